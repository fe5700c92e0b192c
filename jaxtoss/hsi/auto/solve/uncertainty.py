"""The standard error of each entry.

For a denoiser that returns the posterior mean, Var(x | y) = σ² ∂x̂/∂y. The solve measures that
derivative by running its prior a second time, on coefficient images with a small random probe
added. In units of the noise level, an entry's variance is

    Σₖ U²_bk s²ₖ ∂Âₖ/∂Aₖ      the dominant part
    + Σₖ Â²ₖ / ‖Âₖ‖²          the error of U itself
    + the residual's Wiener filter, and signal too faint to pass the noise's edge

and, for a pixel that was not observed, the error of interpolating it. Each term is an image times
a spectrum.
"""

import numpy as np

from jaxtoss._numerics.linalg import local_mean, neighbour_mean
from jaxtoss._numerics.namespace import Tensor, at_least, dot, namespace, pixel_sum
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve.encode import Encoded
from jaxtoss.hsi.auto.solve.estimate import Estimate
from jaxtoss.hsi.auto.solve.split import Images, fill_holes
from jaxtoss.hsi.auto.solve.subspace import Directions

PROBE = 0.3
"""The probe's size in noise levels: small beside the noise, and large beside rounding errors."""

# One probe gives a noisy derivative, so it is averaged over about a patch.
_WINDOW = (1.0, 2.0, 3.0, 2.0, 1.0)
# A flat place shows no response at all, and yet has faint detail: this share of the mean is added.
_EVEN = 0.15
# Smoothing along the bands takes off about half of U's error.
_BASIS_ERROR = 0.5
# The share of the stripes' variance that stays in the result.
_STRIPES_LEFT = 0.1


def _probe(images: Images) -> Tensor:
    """Fixed random signs with the noise's own colour, so that the solve stays a pure function."""
    height, width, count = images.noisy.shape
    signs = np.sign(np.random.default_rng(0).random((count, height, width), np.float32) - 0.5)
    signs = namespace(images.noisy).asarray(signs.transpose(1, 2, 0), images.noisy.dtype)
    return images.colour(signs)


def probed(images: Images) -> Tensor:
    """N, and N with the probe added."""
    return namespace(images.noisy).stack([images.noisy, images.noisy + PROBE * _probe(images)])


def terms(
    copies: Tensor,
    estimate: Estimate,
    images: Images,
    found: Directions,
    encoded: Encoded,
    fit: Fit,
) -> tuple[Tensor, Tensor]:
    """Images and spectra whose product is the estimate's variance, in the solve's units."""
    (plain, probed), basis, passed = copies, images.basis, estimate.passed
    xp, coverage = namespace(basis), encoded.coverage
    live, (level, (mix, *_)), deviation = coverage.live, found.sharp.whitening, images.deviation
    response = (probed - plain) * live / (PROBE * deviation)
    # The squared response is the smoother map, and the product with the probe has the right sum.
    trace = at_least(pixel_sum(response * _probe(images) / deviation), 0)
    derivative = local_mean(response**2, live, _WINDOW) * trace / (pixel_sum(response**2) + 1e-9)
    derivative = xp.minimum(derivative + _EVEN * (trace / coverage.pixels - derivative), 1)
    boost = at_least(coverage.boost / coverage.dilution.mean(), 1)
    # A filled pixel is as far off as its neighbours are rough, and in a wide gap as the scene is.
    rough = fill_holes(local_mean((plain - neighbour_mean(plain, live)) ** 2, live, _WINDOW), live)
    near, wide = (
        local_mean(1 - live, 1 + 0 * live, (1.0,) * side) * (1 - live) for side in (3, 15)
    )
    dominant = derivative * deviation**2 * boost + (1 - live) * rough * (1 + 4 * near**2)

    length = at_least((1 + 2 * images.correlation.sum(axis=1)).prod(), 1)
    leverage = dot(plain**2, 1 / (pixel_sum(plain**2 * live)[0].T + 1e-9))
    inside = dot(basis.T, mix) ** 2
    outside = at_least(1 - inside.sum(axis=0, keepdims=True), 0)
    # The more faint directions pass the edge √(bands / pixels), the more hide just below it.
    hidden = (images.used.sum() / 4 + 2 * (passed**2).sum()) * xp.sqrt(
        length / (coverage.bands * coverage.pixels)
    )
    rest = (dot(passed.T, mix) ** 2).sum(axis=0, keepdims=True) + hidden * outside
    spectra = xp.concatenate([inside, _BASIS_ERROR * length * outside, rest]) * level[None] ** 2
    scene = (fit.bands.factors**2).sum(axis=1)[None]
    stripes = _STRIPES_LEFT * 2 * (encoded.lines.offsets**2).mean(axis=0, keepdims=True)
    maps = dominant, leverage, deviation[..., :1] ** 2, wide**2, 1 + 0 * live
    return xp.concatenate(maps, axis=2), xp.concatenate([spectra, scene, stripes])


def errors(
    terms: tuple[Tensor, Tensor],
    estimate: Estimate,
    clean: Tensor,
    guessed: Tensor,
    left: Tensor,
    noise: Noise,
) -> Tensor:
    """The standard errors of `clean`. What was kept of the input has the input's.

    So have the bands that are `left` as they were. Absent ones have the variance `guessed`.
    """
    xp, law = namespace(clean), Law.of(noise)

    def strip(maps: Tensor, images: Tensor, clean: Tensor) -> tuple[Tensor, None]:
        own = law.sigma**2 * law.growth(clean)
        kept = xp.minimum((clean - estimate.mean - dot(images, estimate.spectra)) ** 2, own)
        variance = xp.where(guessed > 0, guessed, dot(maps, terms[1]) + kept)
        return xp.sqrt(xp.where(left[None, None], own, variance)), None

    return sweep(strip, terms[0], estimate.images, clean)[0]
