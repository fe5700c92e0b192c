"""Stationary correlation along one axis, and the filters that add and remove it.

With mirrored ends, the cosine transform C diagonalises the correlation matrix:

    R = Cᵀ diag(S) C,    S(ω) = 1 + 2 Σₖ ρₖ cos kω

Resampling leaves S near zero at high frequencies, where any error in ρ would be magnified without
bound. So the filters are powers of (S + ε) / (1 + ε).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import cosines

# ε for a strong correlation. A lag is known to about 0.01, and S to a few times that.
BAND_FLOOR = 0.05
# Larger, since sharpening also spreads edges and ringing over the prior's patches.
PIXEL_FLOOR = 0.1


def lag_spectra(lags: int, size: int) -> np.ndarray:
    """(lags, size): 2 cos kω, for k from 1."""
    return 2 * np.cos(np.pi * np.outer(np.arange(1, lags + 1), np.arange(size)) / size)


def power(rho: Array, size: int, floor: float = 0.0) -> Array:
    """(S + ε) / (1 + ε) at the `size` frequencies; ε fades from `floor` with the correlation."""
    spectrum = 1 + matmul(rho, lag_spectra(len(rho), size).astype(rho.dtype))
    epsilon = floor * jnp.minimum(jnp.abs(rho).sum(), 1)
    return (jnp.maximum(spectrum, 0) + epsilon) / (1 + epsilon)


def _filter(gains: Array) -> Array:
    transform = cosines(len(gains), gains.dtype)
    return matmul(transform.T * gains, transform)


def band_filters(rho: Array, bands: int) -> tuple[Array, Array, Array]:
    """`mix` and its inverse, and the covariance that the noise has once unmixed.

    White noise @ mix has the correlation `rho` and a variance of 1 in every band. The covariance is
    the identity but for ε.
    """
    floored = power(rho, bands, BAND_FLOOR)
    gains = jnp.stack([floored**0.5, floored**-0.5, power(rho, bands) / floored])
    transform = cosines(bands, rho.dtype)
    mix, unmix, covariance = einsum("fa,kf,fb->kab", transform, gains, transform)
    size = jnp.sqrt((mix**2).sum(axis=0))
    return mix / size, unmix * size[:, None], covariance


def across_pixels(images: Array, rho: Array, exponent: float) -> Array:
    """(height, width, r) images under R^exponent for the (2, lags) `rho`; −½ whitens."""

    def filtered() -> Array:
        down, across = (
            _filter(power(lags, size, PIXEL_FLOOR) ** exponent)
            for lags, size in zip(rho, images.shape, strict=False)
        )
        return einsum("jw,iwr->ijr", across, einsum("ih,hwr->iwr", down, images))

    return if_needed(jnp.any(rho != 0), filtered, images)


def after_filter(rho: Array, response: Array) -> tuple[Array, Array]:
    """The variance of unit noise under a separable filter, and its independent samples a pixel.

    `response` is the filter's squared gain at evenly spaced frequencies from 0 to π.
    """
    spectra = jnp.stack([power(lags, len(response)) * response for lags in rho])
    # The trapezium rule: frequency 0 is shared with its mirror image.
    weights = jnp.ones_like(response).at[0].set(0.5) / (len(response) - 0.5)
    mean, square = matmul(spectra, weights), matmul(spectra**2, weights)
    return mean.prod(), (mean**2 / square).prod()
