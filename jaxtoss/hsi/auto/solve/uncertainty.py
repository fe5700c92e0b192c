"""The standard error of each entry.

For a denoiser that returns the posterior mean, Var(x | y) = σ² ∂x̂/∂y. The solve measures that
derivative by running its prior a second time, on coefficient images with a small random probe
added. In units of the noise level, an entry's variance is

    Σₖ U²_bk s²ₖ ∂Âₖ/∂Aₖ      the dominant part
    + Σₖ Â²ₖ / ‖Âₖ‖²          the error of U itself
    + the residual's Wiener filter, and signal too faint to pass the noise's edge

and, for a pixel that was not observed, the error of interpolating it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.linalg import neighbour_mean
from jaxtoss.hsi.auto.estimation.coverage import Coverage
from jaxtoss.hsi.auto.estimation.frame import Frame
from jaxtoss.hsi.auto.solve.subspace import fill_holes
from jaxtoss.hsi.auto.solve.weighting import Weighting, local_mean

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


def probe(like: Array) -> Array:
    """Fixed random signs, so that the solve stays a pure function of its input."""
    return jax.random.rademacher(jax.random.key(0), like.shape, like.dtype)


def variance(
    images: Array, probed: Array, basis: Array, residual: Array, weighting: Weighting, frame: Frame
) -> Array:
    """The estimate's variance over the level². `residual` is the Wiener filter of R."""
    live, mix = frame.coverage.live, frame.whitening.mix
    pixels, bands = jnp.maximum(live.sum(), 1), len(basis)
    response = (probed - images) * live / (PROBE * weighting.deviation)
    pushed = weighting.colour(probe(images)) / weighting.deviation
    # The squared response is the smoother map, and the product with the probe has the right sum.
    trace = jnp.maximum((response * pushed).sum(axis=(0, 1)), 0)
    derivative = (
        local_mean(response**2, live, _WINDOW) * trace / ((response**2).sum(axis=(0, 1)) + 1e-9)
    )
    derivative = jnp.minimum(derivative + _EVEN * (trace / pixels - derivative), 1)
    boost = jnp.maximum(frame.coverage.boost / frame.coverage.dilution.mean(), 1)
    dominant = derivative * weighting.deviation**2 * boost + _interpolation(images, frame.coverage)

    length = jnp.maximum(frame.noise.pixel_correlation_length.prod(), 1)
    leverage = matmul(images**2, 1 / ((images**2 * live).sum(axis=(0, 1)) + 1e-9))[..., None]
    outside = jnp.maximum(1 - (matmul(mix.T, basis) ** 2).sum(axis=1), 0)
    # The more faint directions pass the edge √(bands / pixels), the more hide just below it.
    hidden = (jnp.any(basis != 0, axis=0).sum() / 4 + 2 * jnp.trace(residual)) * jnp.sqrt(
        length / (bands * pixels)
    )
    rest = (mix * matmul(residual, mix)).sum(axis=0) + hidden * outside + frame.doubt
    level = jnp.where(frame.whitening.level > 0, frame.whitening.level, jnp.inf)
    stripes = _STRIPES_LEFT * ((frame.noise.stripes.offset / level) ** 2).sum(axis=0)
    return (
        matmul(dominant, matmul(basis.T, mix) ** 2)
        + _BASIS_ERROR * length * leverage * outside
        + rest * weighting.deviation[..., :1] ** 2
        + stripes
    )


def _interpolation(images: Array, coverage: Coverage) -> Array:
    """The variance of a filled pixel: its neighbours' roughness, and more in a wide gap."""
    live, whole = coverage.live, coverage.mean(images**2)
    rough = fill_holes(local_mean((images - neighbour_mean(images)) ** 2, live, _WINDOW), live)
    missing = (~live).astype(images.dtype)
    everywhere = jnp.ones_like(live)
    near, wide = (local_mean(missing, everywhere, (1.0,) * side) for side in (3, 15))
    return missing * (rough * (1 + 4 * near**2) + whole * wide**2 / 2)
