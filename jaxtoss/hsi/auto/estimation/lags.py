"""The noise's correlation between bands and between pixels, from the errors of prediction.

Between bands, the errors e = P n have the power spectrum

    E (C e)²(ω) = Σ_ω′ (C P Cᵀ)²(ω, ω′) · S(ω′),    S(ω) = θ₀ + 2 Σₖ θₖ cos kω

which is linear in θ. P hides the low frequencies, where the signal is; a short S carries the fit
over to them. Between pixels the errors have the noise's own correlation. The fewer the bands, the
more scene is left in the errors, and the larger a lag must be to count.
"""

import numpy as np

from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.linalg import cosines
from jaxtoss._numerics.namespace import Tensor, at_least, dot, namespace
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy
from jaxtoss.hsi.auto.estimation.prediction import Predictor
from jaxtoss.hsi.auto.law.correlation import lag_spectra
from jaxtoss.hsi.auto.law.noise import BAND_LAGS, PIXEL_LAGS

# A lag is kept if it is about this large. Weak signal that is left in the errors gives less.
_LEAST_BAND_LAG, _LEAST_PIXEL_LAG = 0.03, 0.06


def _scene_in_errors(coverage: Coverage) -> Tensor:
    """The largest lag that the scene itself may give."""
    return (1 / redundancy(coverage.bands) - 1) / 2


def between_bands(errors: Tensor, predictor: Predictor, coverage: Coverage) -> Tensor:
    """ρ at lags 1, 2, … from the cube of `errors` y − m."""
    xp, bands, dtype = namespace(errors), errors.shape[2], errors.dtype
    if min(errors.shape[:2]) >= 3:
        # The mixed difference is blind to stripes, and to most of the scene that P lets through.
        errors = xp.diff(errors[1::2] - errors[:-1:2], axis=1)
    transform = cosines(bands, dtype)
    power = (dot(errors * (predictor.own / predictor.level), transform.T) ** 2).sum(axis=(0, 1))
    turned, absent = dot(transform, predictor.root), transform * (1 - coverage.present[0])
    leak = (np.eye(bands, dtype=dtype) - dot(turned, turned.T) - dot(absent, absent.T)) ** 2
    terms = np.concatenate([np.ones((1, bands)), lag_spectra(BAND_LAGS, bands)]).astype(dtype)
    design = dot(terms, leak)
    power = power * design[0].sum() / (power.sum() + 1e-30)

    order = np.arange(BAND_LAGS + 1, dtype=dtype)
    used = (order[None] <= order[:, None]).astype(dtype)
    # It keeps the fit solvable where P hides all that would tell two lags apart.
    ridge = np.diag(1e-3 * bands * order + 1e-6)[None]
    grams = dot(design, design.T)[None] * used[:, None] * used[..., None] + ridge
    theta = solve_positive(grams.T, (dot(design, power)[None] * used).T[:, None])[:, 0].T
    misfit = ((dot(theta, design) - power[None]) ** 2).sum(axis=1)
    least = _LEAST_BAND_LAG**2 + _scene_in_errors(coverage) ** 2 + 20 / (coverage.pixels * bands)
    best = theta[xp.argmin(misfit + 2 * design[0].sum() * least * order)]
    return xp.clip(best[1:] / at_least(best[0], 1e-6), -1, 1)


def between_pixels(errors: Tensor, seen: Tensor, coverage: Coverage) -> Tensor:
    """(2, lags): ρ down the columns and along the rows of (blocks, height, width, bands) errors."""
    # Fifteen bands show it to about 0.01.
    xp, step = namespace(errors), max(1, errors.shape[3] // 15)
    errors, seen = errors[..., ::step] * 1, seen[..., ::step] * 1
    least = _LEAST_PIXEL_LAG + _scene_in_errors(coverage) + 4 / xp.sqrt(seen.sum() + 1)

    def along(axis: int) -> Tensor:
        span = errors.shape[axis] - PIXEL_LAGS - 1
        if span < PIXEL_LAGS:
            return xp.zeros(PIXEL_LAGS, errors.dtype)

        def products(x: Tensor, lag: int) -> Tensor:
            x = x.swapaxes(1, axis)
            return (x[:, :span] * x[:, lag : lag + span]).sum(axis=0).sum(axis=(0, 1))

        lags = range(PIXEL_LAGS + 2)
        lagged = xp.stack([products(errors, k) / at_least(products(seen, k), 1) for k in lags])
        # What lasts beyond the last lag is scene or stripe.
        lagged = lagged[:-1] - lagged[-1:]
        ordered = xp.sort(xp.where(lagged[:1] > 0, lagged[1:] / lagged[:1], np.inf), axis=1)
        rho = ordered[:, (lagged[0] > 0).sum() // 2]
        rho = xp.where(abs(rho) <= 1, rho, 0)
        return rho * xp.cumprod((abs(rho) > least).astype(rho.dtype))

    return xp.stack([along(1), along(2)])
