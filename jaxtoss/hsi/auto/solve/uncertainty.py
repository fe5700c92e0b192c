"""The standard error of each entry.

For a denoiser that returns the posterior mean, Var(x | y) = σ² ∂x̂/∂y. The solve measures that
derivative by running its prior a second time, on coefficient images with a small random probe
added. In units of the noise level, an entry's variance is

    Σₖ U²_bk s²ₖ ∂Âₖ/∂Aₖ      the dominant part
    + Σₖ Â²ₖ / ‖Âₖ‖²          the error of U itself
    + the residual's Wiener filter, and signal too faint to pass the noise's edge

and, for a pixel that was not observed, the error of interpolating it.
"""

import numpy as np

from jaxtoss._numerics.linalg import local_mean, neighbour_mean
from jaxtoss._numerics.morphology import fill_holes
from jaxtoss._numerics.namespace import Tensor, at_least, dot, namespace, pixel_sum
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve.encode import Encoded
from jaxtoss.hsi.auto.solve.estimate import LowRankEstimate
from jaxtoss.hsi.auto.solve.split import CoefficientImages
from jaxtoss.hsi.auto.solve.subspace import Directions

# In noise levels: small beside the noise, and large beside rounding errors.
_PROBE = 0.3
# Directions below the edge √(bands / pixels) cannot be seen. The more detail the prior finds above
# it, the more of them there are: so many at the edge, for each of its degrees of freedom a pixel.
_HIDDEN = 3.5
# In pixels. So far into a gap, its fill knows no more than the scene's mean.
_REACH = 7
# The share of the stripes' variance that stays in the result.
_STRIPES_LEFT = 0.2


def probed(images: CoefficientImages) -> Tensor:
    """N, and N with fixed random signs of the noise's colour added: the solve stays pure."""
    xp, (height, width, count) = namespace(images.noisy), images.noisy.shape
    signs = np.sign(np.random.default_rng(0).random((count, height, width), np.float32) - 0.5)
    probe = images.colour(xp.asarray(signs.transpose(1, 2, 0), images.noisy.dtype))
    return xp.stack([images.noisy, images.noisy + _PROBE * probe])


def variance_of(
    copies: Tensor,
    images: CoefficientImages,
    estimate: LowRankEstimate,
    clean: Tensor,
    encoded: Encoded,
    found: Directions,
    noise: Noise,
    fit: Fit,
    relative_variance: Tensor | None,
) -> Tensor:
    """That of `clean`, in the solve's units, from the prior's results for the `probed` images."""
    xp, coverage, law = namespace(clean), encoded.coverage, Law.of(noise)
    live, length = coverage.live, at_least(noise.pixel_correlation_length.prod(), 1)
    probe, response = (
        (x[1] - x[0]) * live / (_PROBE * images.deviation) for x in (probed(images), copies)
    )

    def nearby(x: Tensor) -> Tensor:
        return local_mean(x, live, (1, 2, 3, 2, 1))

    # The squared response is the smoother map, and the product with the probe has the right sum.
    trace = at_least(pixel_sum(response * probe), 0)
    derivative = xp.minimum(nearby(response**2) * trace / (pixel_sum(response**2) + 1e-9), 1)
    gaps = at_least(coverage.weight / coverage.inflation.mean(), 1)
    # A filled pixel is as far off as its neighbours are rough, and in a wide gap as the scene is.
    rough = fill_holes(nearby((copies[0] - neighbour_mean(copies[0], live)) ** 2), live)
    near, wide = (local_mean(1 - live, 1 + 0 * live, (1,) * (2 * n + 1)) for n in (1, _REACH))
    dominant = derivative * images.deviation**2 * gaps + (1 - live) * rough * (1 + 4 * near**2)

    level, mix = found.sharp.whitening.level[None], found.sharp.whitening.mixing.mix
    inside = dot(images.basis.T, mix) ** 2
    outside = at_least(1 - inside.sum(axis=0, keepdims=True), 0)
    leverage = dot(copies[0] ** 2, length / (pixel_sum(copies[0] ** 2 * live)[0].T + 1e-9))
    edge = xp.sqrt(length * coverage.bands / coverage.pixels)
    hidden = _HIDDEN * trace.sum() / coverage.pixels * edge / coverage.bands
    rest = ((dot(estimate.passed.T, mix) ** 2).sum(axis=0)[None] + hidden * outside) * level**2
    stripes = _STRIPES_LEFT * (encoded.lines.offsets**2).mean(axis=0)[None, None]
    scene = (fit.bands.factors**2).sum(axis=1)[None]
    maps = xp.concatenate([dominant, leverage, (1 - live) * wide**2], axis=2)
    spectra = xp.concatenate([inside * level**2, outside * level**2, scene])

    def strip(maps: Tensor, scores: Tensor, clean: Tensor, factor: Tensor) -> tuple[Tensor, None]:
        # What was kept of the input has the input's error.
        growth, kept = law.growth(clean), clean - estimate.mean - dot(scores, estimate.spectra)
        growth = growth if factor is None else growth * factor
        kept = xp.minimum(kept**2, law.sigma**2 * growth)
        return dot(maps, spectra) + rest[None] / found.growth * growth + stripes + kept, None

    return sweep(strip, maps, estimate.images, clean, relative_variance)[0]
