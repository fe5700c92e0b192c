"""Structural similarity (Wang, Bovik, Sheikh, Simoncelli 2004) of grey images in 0..255."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

WINDOW = 11
_SIGMA = 1.5
_LUMINANCE_FLOOR = (0.01 * 255) ** 2
_CONTRAST_FLOOR = (0.03 * 255) ** 2


def similarity(first: Array, second: Array, floor: float) -> Array:
    """(2ab + floor) / (a² + b² + floor): 1 where the two agree."""
    return (2 * first * second + floor) / (first**2 + second**2 + floor)


def ssim_factors(first: Array, second: Array, window: int) -> tuple[Array, Array]:
    """The luminance and contrast maps, whose product is SSIM, wherever the window fits."""
    # Centring keeps the variances accurate in float32.
    centre = first.mean()
    first, second = first - centre, second - centre
    moments = jnp.stack([first, second, first**2 + second**2, first * second])
    first_mean, second_mean, squares, product = _window_means(moments, window)
    variances = squares - first_mean**2 - second_mean**2
    covariance = product - first_mean * second_mean
    return (
        similarity(first_mean + centre, second_mean + centre, _LUMINANCE_FLOOR),
        (2 * covariance + _CONTRAST_FLOOR) / (variances + _CONTRAST_FLOOR),
    )


def _window_means(images: Array, window: int) -> Array:
    taps = np.exp(-((np.arange(window) - (window - 1) / 2) ** 2) / (2 * _SIGMA**2))
    for axis in (1, 2):
        length = images.shape[axis] - window + 1
        shifted = [lax.slice_in_dim(images, at, at + length, axis=axis) for at in range(window)]
        terms = [float(tap) * part for tap, part in zip(taps / taps.sum(), shifted, strict=True)]
        images = sum(terms[1:], terms[0])
    return images
