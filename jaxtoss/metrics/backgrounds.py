"""Scores of a background image, as the SBMnet benchmark computes them.

Images are (height, width, 3) RGB or (height, width) grey in 0..255. They are rounded and clipped
to 8 bits first. All scores but CQM compare grey = 0.299 R + 0.587 G + 0.114 B.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtoss.metrics.pairs import as_float_pair
from jaxtoss.metrics.structural import WINDOW, ssim_factors

_ERROR_LEVEL = 20
_PSNR_OF_EQUAL_IMAGES = 99.0
_SCALE_EXPONENTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)


@jax.jit
def age(reference: ArrayLike, estimate: ArrayLike) -> Array:
    """Average grey-level error: the mean of the rounded absolute differences.

    >>> float(age(jnp.zeros((2, 2, 3)), jnp.full((2, 2, 3), 7)))
    7.0
    """
    return _grey_errors(reference, estimate).mean()


@jax.jit
def peps(reference: ArrayLike, estimate: ArrayLike) -> Array:
    """The share (0 to 1) of error pixels: those more than 20 grey levels off.

    >>> float(peps(jnp.zeros((2, 2)), 30 * jnp.eye(2)))
    0.5
    """
    return jnp.mean(_grey_errors(reference, estimate) > _ERROR_LEVEL)


@jax.jit
def pceps(reference: ArrayLike, estimate: ArrayLike) -> Array:
    """The share (0 to 1) of error pixels whose four neighbours are in error or outside.

    >>> float(pceps(jnp.zeros((2, 2)), 30 * jnp.eye(2)))
    0.0
    """
    wrong = jnp.pad(_grey_errors(reference, estimate) > _ERROR_LEVEL, 1, constant_values=True)
    vertical, horizontal = wrong[:-2, 1:-1] & wrong[2:, 1:-1], wrong[1:-1, :-2] & wrong[1:-1, 2:]
    return jnp.mean(wrong[1:-1, 1:-1] & vertical & horizontal)


@jax.jit
def psnr(reference: ArrayLike, estimate: ArrayLike) -> Array:
    """10 log₁₀(255² / MSE) of the grey images, in dB; 99 if they are equal.

    >>> round(float(psnr(jnp.zeros((2, 2)), jnp.ones((2, 2)))), 2)
    48.13
    """
    reference, estimate = _rgb(reference, estimate)
    return _decibels(_grey(reference - estimate))


@jax.jit
def ms_ssim(reference: ArrayLike, estimate: ArrayLike) -> Array:
    """SSIM over five scales. Under 176 pixels a side, the window shrinks to fit the coarsest.

    >>> round(float(ms_ssim(jnp.eye(2), jnp.eye(2))), 3)
    1.0
    """
    first, second = (_grey(image) for image in _rgb(reference, estimate))
    window = max(1, min(WINDOW, min(first.shape) // 16))
    score = jnp.ones((), first.dtype)
    for scale, exponent in enumerate(_SCALE_EXPONENTS, start=1):
        luminance, contrast = ssim_factors(first, second, window)
        factor = luminance * contrast if scale == len(_SCALE_EXPONENTS) else contrast
        # Anticorrelated images would otherwise raise a negative number to a fraction.
        score *= jnp.maximum(factor.mean(), 0) ** exponent
        first, second = _halve(first), _halve(second)
    return score


@jax.jit
def cqm(reference: ArrayLike, estimate: ArrayLike) -> Array:
    """Colour quality: 0.9449 PSNR(Y) + 0.0551 (PSNR(U) + PSNR(V)) / 2, in dB.

    >>> round(float(cqm(jnp.zeros((2, 2)), jnp.ones((2, 2)))), 2)
    50.93
    """
    first, second = (_reversible_yuv(image) for image in _rgb(reference, estimate))
    y, u, v = (_decibels(difference) for difference in first - second)
    return 0.9449 * y + 0.0551 * (u + v) / 2


def score_background(reference: ArrayLike, estimate: ArrayLike) -> dict[str, Array]:
    """Every background metric, by name.

    >>> float(score_background(jnp.eye(2), jnp.eye(2))["psnr"])
    99.0
    """
    metrics = {
        "age": age,
        "peps": peps,
        "pceps": pceps,
        "psnr": psnr,
        "ms_ssim": ms_ssim,
        "cqm": cqm,
    }
    return {name: metric(reference, estimate) for name, metric in metrics.items()}


def _rgb(reference: ArrayLike, estimate: ArrayLike) -> tuple[Array, Array]:
    """Both images as (3, height, width), holding whole numbers in 0..255."""
    pair = jnp.stack(as_float_pair(reference, estimate))
    shape = pair.shape[1:]
    if len(shape) < 2 or shape[2:] not in ((), (1,), (3,)):
        raise ValueError(f"expected (height, width) or (height, width, 3) images, got {shape}")
    pair = jnp.broadcast_to(pair.reshape(2, *shape[:2], -1), (2, *shape[:2], 3))
    pair = jnp.moveaxis(jnp.clip(jnp.floor(pair + 0.5), 0, 255), 3, 1)
    return pair[0], pair[1]


def _grey_thousandths(image: Array) -> Array:
    """Whole numbers, so that float32 and float64 round them alike."""
    red, green, blue = image
    return 299 * red + 587 * green + 114 * blue


def _grey(image: Array) -> Array:
    return _grey_thousandths(image) / 1000


def _grey_errors(reference: ArrayLike, estimate: ArrayLike) -> Array:
    reference, estimate = _rgb(reference, estimate)
    return (jnp.abs(_grey_thousandths(reference - estimate)) + 500) // 1000


def _decibels(difference: Array) -> Array:
    error = jnp.mean(difference**2)
    return jnp.where(error == 0, _PSNR_OF_EQUAL_IMAGES, 10 * jnp.log10(255**2 / error))


def _halve(image: Array) -> Array:
    image = jnp.pad(image, [(0, side % 2) for side in image.shape], mode="edge")
    return image.reshape(image.shape[0] // 2, 2, -1, 2).mean(axis=(1, 3))


def _reversible_yuv(image: Array) -> Array:
    red, green, blue = image
    # The benchmark subtracts unsigned bytes, which stop at 0.
    u, v = jnp.maximum(red - green, 0), jnp.maximum(blue - green, 0)
    return jnp.stack([(red + 2 * green + blue) // 4, u, v])
