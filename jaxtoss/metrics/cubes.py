"""Scores of a restored (height, width, bands) cube in [0, 1]. Nothing is clipped or rounded.

A series (dates, height, width, bands) gets the mean of its cubes' scores.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtoss._numerics.platforms import each
from jaxtoss.metrics.features import feature_similarity
from jaxtoss.metrics.pairs import as_float_pair
from jaxtoss.metrics.structural import WINDOW, ssim_factors

_Score = Callable[[ArrayLike, ArrayLike], Array]


def _of_cubes(metric: _Score) -> _Score:
    """The metric of one cube, compiled, and extended to a series."""

    @functools.wraps(metric)
    def score(reference: ArrayLike, estimate: ArrayLike) -> Array:
        pair = as_float_pair(reference, estimate)
        return each(lambda two: metric(*two), pair).mean() if pair[0].ndim == 4 else metric(*pair)

    return jax.jit(score)


@_of_cubes
def mpsnr(reference: ArrayLike, estimate: ArrayLike) -> Array:
    """The mean over bands of -10 log₁₀(MSE), in dB; infinite if a band is exact.

    >>> round(float(mpsnr(jnp.zeros((4, 4, 2)), jnp.full((4, 4, 2), 0.1))), 3)
    20.0
    """
    return -10 * jnp.log10(_band_errors(*_cubes(reference, estimate))).mean()


@_of_cubes
def mssim(reference: ArrayLike, estimate: ArrayLike) -> Array:
    """The mean over bands of SSIM, with an 11 x 11 Gaussian window (smaller only if it must be).

    >>> cube = jnp.eye(8)[..., None]
    >>> round(float(mssim(cube, cube)), 3)
    1.0
    """

    def ssim(first: Array, second: Array) -> Array:
        luminance, contrast = ssim_factors(first, second, min(WINDOW, *first.shape))
        return jnp.mean(luminance * contrast)

    return _mean_over_bands(ssim, *_cubes(reference, estimate))


@_of_cubes
def fsim(reference: ArrayLike, estimate: ArrayLike) -> Array:
    """The mean over bands of FSIM, which compares phase congruency and gradient magnitude.

    >>> cube = jnp.eye(8)[..., None]
    >>> round(float(fsim(cube, cube)), 3)
    1.0
    """
    return _mean_over_bands(feature_similarity, *_cubes(reference, estimate))


@_of_cubes
def ergas(reference: ArrayLike, estimate: ArrayLike) -> Array:
    """ERGAS as in the paper's tables: 100 √(mean over bands of MSE / mean), on a 0..255 scale.

    The band's mean is not squared; `ergas_textbook` squares it.

    >>> round(float(ergas(jnp.full((4, 4, 2), 0.5), jnp.full((4, 4, 2), 0.6))), 1)
    225.8
    """
    reference, estimate = _cubes(reference, estimate)
    return _relative_error(255 * _band_errors(reference, estimate), reference.mean(axis=(0, 1)))


@_of_cubes
def ergas_textbook(reference: ArrayLike, estimate: ArrayLike) -> Array:
    """Wald's ERGAS, which has no unit: 100 √(mean over bands of MSE / mean²).

    >>> round(float(ergas_textbook(jnp.full((4, 4, 2), 0.5), jnp.full((4, 4, 2), 0.6))), 3)
    20.0
    """
    reference, estimate = _cubes(reference, estimate)
    return _relative_error(_band_errors(reference, estimate), reference.mean(axis=(0, 1)) ** 2)


@_of_cubes
def sam(reference: ArrayLike, estimate: ArrayLike) -> Array:
    """The mean over pixels of the angle between the two spectra, in degrees.

    >>> round(float(sam(jnp.array([[[1.0, 0.0]]]), jnp.array([[[1.0, 1.0]]]))), 3)
    45.0
    """
    first, second = (_unit_spectra(cube) for cube in _cubes(reference, estimate))
    # Unlike the arc cosine, this form keeps small angles accurate in float32.
    apart, along = (jnp.linalg.norm(x, axis=2) for x in (first - second, first + second))
    return jnp.degrees(2 * jnp.arctan2(apart, along)).mean()


def score_cube(reference: ArrayLike, estimate: ArrayLike) -> dict[str, Array]:
    """Every cube metric, by name.

    >>> cube = jnp.eye(8)[..., None]
    >>> float(score_cube(cube, cube)["ergas"])
    0.0
    """
    metrics = {
        "mpsnr": mpsnr,
        "mssim": mssim,
        "fsim": fsim,
        "ergas": ergas,
        "ergas_textbook": ergas_textbook,
        "sam": sam,
    }
    return {name: metric(reference, estimate) for name, metric in metrics.items()}


def _cubes(reference: ArrayLike, estimate: ArrayLike) -> tuple[Array, Array]:
    reference, estimate = as_float_pair(reference, estimate)
    if reference.ndim != 3:
        raise ValueError(
            "expected (height, width, bands) cubes, or series of them along a first axis; "
            f"got shape {reference.shape}"
        )
    return reference, estimate


def _band_errors(reference: Array, estimate: Array) -> Array:
    return jnp.mean((reference - estimate) ** 2, axis=(0, 1))


def _relative_error(errors: Array, levels: Array) -> Array:
    return 100 * jnp.sqrt(jnp.mean(errors / jnp.where(errors == 0, 1, levels)))


def _unit_spectra(cube: Array) -> Array:
    squared = jnp.sum(cube**2, axis=2, keepdims=True)
    return cube / jnp.sqrt(jnp.where(squared == 0, 1, squared))


def _mean_over_bands(
    measure: Callable[[Array, Array], Array], reference: Array, estimate: Array
) -> Array:
    bands = tuple(255 * jnp.moveaxis(cube, 2, 0) for cube in (reference, estimate))
    return each(lambda pair: measure(*pair), bands).mean()
