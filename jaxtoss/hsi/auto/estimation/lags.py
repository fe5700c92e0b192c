"""The noise's correlation between bands and between pixels, from the errors of prediction.

Between bands, the errors e = P n have the power spectrum

    E (C e)²(ω) = Σ_ω′ (C P Cᵀ)²(ω, ω′) · S(ω′),    S(ω) = θ₀ + 2 Σₖ θₖ cos kω

which is linear in θ. P hides the low frequencies, where the signal is; a short S carries the fit
over to them. Between pixels the errors have the noise's own correlation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.linalg import cosines
from jaxtoss._numerics.platforms import each
from jaxtoss._numerics.selection import median
from jaxtoss.hsi.auto.estimation.layout import Layout
from jaxtoss.hsi.auto.law.correlation import lag_spectra
from jaxtoss.hsi.auto.law.noise import BAND_LAGS, PIXEL_LAGS

# A lag is kept if it is about this large. Weak signal that is left in the errors gives less.
_LEAST_BAND_LAG, _LEAST_PIXEL_LAG = 0.03, 0.06
# It must also explain this share of what the shorter fit left, which faint signal seldom does.
_LEAST_GAIN = 0.15
# Keeps the fit solvable where P hides all that would tell two lags apart.
_RIDGE = 1e-3
# This many bands show the correlation between pixels to about 0.01.
_SAMPLED_BANDS = 15


@jax.jit
def between_bands(errors: Array, level: Array, precision: Array, layout: Layout) -> Array:
    """ρ at lags 1, 2, … from the cube of `errors` y − m, for noise of the given `level`."""
    bands, dtype = errors.shape[2], errors.dtype
    sample, width = layout.sample(errors), errors.shape[1]
    pixels = jnp.maximum(jnp.any(sample != 0, axis=1).sum(dtype=dtype), 1)
    if min(errors.shape[:2]) >= 2:
        # The mixed difference is blind to stripes, and to most of the scene that P lets through.
        right, below, opposite = (layout.sample(errors, n) for n in (1, width, width + 1))
        sample += opposite - right - below
    sample *= jnp.diagonal(precision) / level
    transform = cosines(bands, dtype)
    power = (matmul(sample, transform.T) ** 2).sum(axis=0)
    leak = matmul(matmul(transform, precision), transform.T) ** 2
    terms = np.concatenate([np.ones((1, bands)), lag_spectra(BAND_LAGS, bands)]).astype(dtype)
    design = matmul(terms, leak)
    power *= design[0].sum() / (power.sum() + 1e-30)

    order = np.arange(BAND_LAGS + 1)
    used = (order <= order[:, None]).astype(dtype)
    ridge = np.diag(_RIDGE * bands * order + 1e-6).astype(dtype)
    grams = matmul(design, design.T) * used[:, None] * used[..., None] + ridge
    theta = solve_positive(grams.T, (matmul(design, power) * used).T[:, None])[:, 0].T
    misfit = ((matmul(theta, design) - power) ** 2).sum(axis=1)
    price = 2 * design[0].sum() * (_LEAST_BAND_LAG**2 + 10 / (pixels * bands))
    best = theta[jnp.argmin(misfit * (1 + _LEAST_GAIN * order) + price * order)]
    return jnp.clip(best[1:] / jnp.maximum(best[0], 1e-6), -1, 1)


def some_bands(cube: Array) -> Array:
    """As many bands as `between_pixels` needs."""
    return cube[..., :: max(1, cube.shape[2] // _SAMPLED_BANDS)]


@jax.jit
def between_pixels(errors: Array, cube: Array) -> Array:
    """(2, lags): ρ down the columns and along the rows, from `errors` in some bands of `cube`."""
    seen = (~jnp.isnan(some_bands(cube))).astype(errors.dtype)
    return jnp.stack([_along(errors, seen, axis) for axis in (0, 1)])


def _along(errors: Array, seen: Array, axis: int) -> Array:
    size = errors.shape[axis]
    if size < 4 * PIXEL_LAGS:
        return jnp.zeros(PIXEL_LAGS, errors.dtype)
    both, span = jnp.stack([errors, seen]), size - PIXEL_LAGS - 1

    def covariance(lag: Array) -> Array:
        first, second = (lax.dynamic_slice_in_dim(both, at, span, axis + 1) for at in (0, lag))
        products, pairs = (first * second).sum(axis=(1, 2))
        return products / jnp.maximum(pairs, 1)

    lagged = each(covariance, jnp.arange(PIXEL_LAGS + 2))
    # What lasts beyond the last lag is scene or stripe.
    lagged = lagged[:-1] - lagged[-1]
    rho = jnp.nan_to_num(median(lagged[1:] / lagged[0], axis=1, where=lagged[0] > 0))
    least = _LEAST_PIXEL_LAG + 4 * lax.rsqrt(seen.sum() + 1)
    return jnp.clip(rho, -1, 1) * jnp.cumprod(jnp.abs(rho) > least)
