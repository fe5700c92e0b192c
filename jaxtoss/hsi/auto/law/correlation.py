"""Stationary correlation along one axis, and the filters that add and remove it.

With mirrored ends, the cosine transform C diagonalises the correlation matrix:

    R = Cᵀ diag(S) C,    S(ω) = 1 + 2 Σₖ ρₖ cos kω

Resampling leaves S near zero at high frequencies, where any error in ρ would be magnified without
bound. So the filters are powers of (S + ε) / (1 + ε).
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import cosines
from jaxtoss._numerics.namespace import Tensor, dot, namespace

# ε for a strong correlation. A lag is known to about 0.01, and S to a few times that.
_FLOOR = 0.1


def lag_spectra(lags: int, size: int) -> np.ndarray:
    """(lags, size): 2 cos kω, for k from 1."""
    return 2 * np.cos(np.pi * np.outer(np.arange(1, lags + 1), np.arange(size)) / size)


def power(rho: Tensor, size: int, floor: float = 0.0) -> Tensor:
    """(S + ε) / (1 + ε) at the `size` frequencies; ε fades from `floor` with the correlation."""
    xp = namespace(rho)
    spectrum = 1 + dot(rho, lag_spectra(len(rho), size).astype(rho.dtype))
    epsilon = floor * xp.minimum(xp.abs(rho).sum(), 1)
    return (xp.maximum(spectrum, 0) + epsilon) / (1 + epsilon)


def _filter(gains: Tensor) -> Tensor:
    transform = cosines(len(gains), gains.dtype)
    return dot(transform.T, gains[:, None] * transform)


class Mixing(NamedTuple):
    """White noise @ mix has the bands' correlation, and a variance of 1 in each."""

    mix: Tensor
    unmix: Tensor
    covariance: Tensor
    """Of the noise once it is unmixed: the identity but for ε."""

    @classmethod
    def of(cls, rho: Tensor, bands: int) -> "Mixing":
        xp = namespace(rho)

        def correlated() -> Mixing:
            floored = power(rho, bands, _FLOOR)
            mix = _filter(floored**0.5)
            size = xp.sqrt((mix**2).sum(axis=0, keepdims=True))
            unmix = _filter(floored**-0.5) * size.T
            return cls(mix / size, unmix, _filter(power(rho, bands) / floored))

        return if_needed(xp.any(rho != 0), correlated, cls(*[xp.eye(bands, dtype=rho.dtype)] * 3))


def across_pixels(images: Tensor, rho: Tensor, exponent: float) -> Tensor:
    """(height, width, r) images under R^exponent for the (2, lags) `rho`; −½ whitens."""

    def filtered() -> Tensor:
        down, across = (_filter(power(rho[a], images.shape[a], _FLOOR) ** exponent) for a in (0, 1))
        return dot(across[None], dot(down, images.reshape(len(images), -1)).reshape(images.shape))

    return if_needed(namespace(rho).any(rho != 0), filtered, images)


def after_filter(rho: Tensor, response: np.ndarray) -> tuple[Tensor, Tensor]:
    """The variance of unit noise under a separable filter, and its independent samples a pixel.

    `response` is the filter's squared gain at evenly spaced frequencies from 0 to π.
    """
    size, response = len(response), response.astype(rho.dtype)
    spectra = namespace(rho).stack([power(lags, size) * response for lags in rho])
    # The trapezium rule: frequency 0 is shared with its mirror image.
    weights = (np.minimum(np.arange(size) + 0.5, 1) / (size - 0.5)).astype(rho.dtype)
    mean, square = dot(spectra, weights), dot(spectra**2, weights)
    return mean.prod(), (mean**2 / square).prod()
