"""Noise as sensors make it: it grows with the signal, is resampled, or belongs to a detector."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtoss.noise.additive import as_cube, check_range, gaussian, pick_columns


class Simulated(NamedTuple):
    """A noisy cube and its truth, which differs from the scene only if that was resampled too."""

    truth: Array
    noisy: Array


def shot(key: Array, cube: ArrayLike, photons: ArrayLike, read_noise: ArrayLike = 0.0) -> Array:
    """(Poisson(photons · x) + read_noise · N(0, 1)) / photons, for `photons` at x = 1.

    >>> round(float(shot(jax.random.key(0), jnp.ones((40, 40, 10)), 100).std()), 2)
    0.1
    """
    cube = as_cube(cube)
    _check_positive("photons", photons)
    count_key, read_key = jax.random.split(key)
    counts = jax.random.poisson(count_key, photons * jnp.maximum(cube, 0)).astype(cube.dtype)
    return gaussian(read_key, counts, read_noise) / photons


def speckle(key: Array, cube: ArrayLike, looks: ArrayLike) -> Array:
    """x · Gamma(looks) / looks: multiplicative noise with a standard deviation of 1 / √looks.

    >>> round(float(speckle(jax.random.key(0), jnp.ones((40, 40, 10)), 16).std()), 2)
    0.25
    """
    cube = as_cube(cube)
    _check_positive("looks", looks)
    return cube * jax.random.gamma(key, looks, cube.shape, cube.dtype) / looks


def detector_gains(key: Array, cube: ArrayLike, spread: ArrayLike = 0.05) -> Array:
    """x · (1 + spread · N(0, 1)), drawn once for each column of each band, as a pushbroom has it.

    >>> bool((jnp.diff(detector_gains(jax.random.key(0), jnp.ones((4, 5, 6))), axis=0) == 0).all())
    True
    """
    cube = as_cube(cube)
    check_range("spread", spread)
    return cube * (1 + spread * jax.random.normal(key, (1, *cube.shape[1:]), cube.dtype))


def dust(key: Array, cube: ArrayLike, column_share: float = 0.1, depth: ArrayLike = 0.2) -> Array:
    """Dim about `column_share` of the columns, each by up to `depth` and alike in all bands.

    >>> bool(dust(jax.random.key(0), jnp.ones((4, 50, 6))).min() > 0.8)
    True
    """
    cube = as_cube(cube)
    check_range("column_share", column_share, most=1)
    check_range("depth", depth, most=1)
    place, size = jax.random.uniform(key, (2, 1, cube.shape[1], 1), cube.dtype)
    return cube * jnp.where(place < column_share, 1 - depth * size, 1)


def partial_stripes(
    key: Array,
    cube: ArrayLike,
    *,
    band_share: float = 1 / 3,
    column_share: float = 1 / 8,
    amplitude: ArrayLike = 0.25,
) -> Array:
    """As `stripes`, but each runs over only a quarter to a half of its column.

    >>> hit = jax.jit(partial_stripes)(jax.random.key(0), jnp.zeros((40, 16, 3))) != 0
    >>> int(hit.any(axis=0).sum()), bool(hit.sum(axis=0).max() <= 20)
    (2, True)
    """
    cube = as_cube(cube)
    check_range("amplitude", amplitude)
    place_key, shape_key = jax.random.split(key)
    hit = pick_columns(place_key, cube, band_share, column_share)[None]
    start, length, size = jax.random.uniform(shape_key, (3, *hit.shape), cube.dtype)
    along = (jnp.arange(len(cube), dtype=cube.dtype) / len(cube))[:, None, None] - start / 2
    hit &= (along >= 0) & (along < (1 + length) / 4)
    return cube + jnp.where(hit, amplitude * (2 * size - 1), 0)


def spikes(
    key: Array, cube: ArrayLike, pixel_share: float = 0.02, height: ArrayLike = 3.0
) -> Array:
    """Cosmic rays: in about `pixel_share` of the pixels, (½, 1, ½) times ⅙ to 1 of `height`.

    >>> int((jax.jit(spikes)(jax.random.key(0), jnp.zeros((1, 1, 9)), pixel_share=1) > 0).sum())
    3
    """
    cube = as_cube(cube)
    check_range("pixel_share", pixel_share, most=1)
    check_range("height", height)
    chance, place, size = jax.random.uniform(key, (3, *cube.shape[:2], 1), cube.dtype)
    centre = 1 + jnp.floor(place * max(cube.shape[2] - 2, 0))
    distance = jnp.abs(jnp.arange(cube.shape[2], dtype=cube.dtype)[None, None] - centre)
    peak = jnp.where(chance < pixel_share, height * (1 + 5 * size) / 6, 0)
    return cube + peak * jnp.maximum(1 - distance / 2, 0)


def _half_step(cube: Array, axis: int, forward: bool) -> Array:
    """The mean of each entry and its neighbour along `axis`; the last is its own neighbour."""
    index = np.clip(np.arange(cube.shape[axis]) + (1 if forward else -1), 0, cube.shape[axis] - 1)
    return (cube + jnp.take(cube, index, axis)) / 2


def _between_pixels(cube: Array) -> Array:
    return _half_step(_half_step(cube, 0, True), 1, True)


def _between_bands(cube: Array) -> Array:
    return (_half_step(cube, 2, True) + _half_step(cube, 2, False)) / 2


def _finer_grid(cube: Array) -> Array:
    """Five pixels for every four."""
    rows, columns = (np.arange(size) * 4 // 5 for size in cube.shape[:2])
    return cube[rows[:, None], columns]


class _Kind(NamedTuple):
    """What happens to a scene, in turn. `fault(keys, cube, strength)` is all but white noise."""

    fault: Callable[[Array, Array, ArrayLike], Array] = lambda keys, cube, s: cube
    sigma: float = 0.0
    resample: Callable[[Array], Array] = lambda cube: cube


def _chain(keys: Array, cube: Array, s: ArrayLike) -> Array:
    return detector_gains(keys[1], shot(keys[0], cube, 50 / s**2, 2 / s), 0.02 * s)


_KINDS = {
    "white": _Kind(sigma=0.05),
    "shot": _Kind(lambda keys, cube, s: shot(keys[0], cube, 100 / s**2, 2 / s)),
    "counts": _Kind(lambda keys, cube, s: shot(keys[0], cube, 2 / s**2)),
    "speckle": _Kind(lambda keys, cube, s: speckle(keys[0], cube, 16 / s**2)),
    "bilinear": _Kind(sigma=0.1, resample=_between_pixels),
    "nearest": _Kind(sigma=0.05, resample=_finer_grid),
    "spectral": _Kind(sigma=0.08, resample=_between_bands),
    "gains": _Kind(lambda keys, cube, s: detector_gains(keys[0], cube, 0.05 * s), 0.01),
    "dust": _Kind(lambda keys, cube, s: dust(keys[0], cube, depth=0.2 * s), 0.01),
    "partial": _Kind(lambda keys, cube, s: partial_stripes(keys[0], cube, amplitude=s / 4), 0.02),
    "spikes": _Kind(lambda keys, cube, s: spikes(keys[0], cube, height=3 * s), 0.02),
    "chain": _Kind(_chain, resample=lambda cube: _between_pixels(_between_bands(cube))),
}
SENSORS = tuple(_KINDS)
"""The kinds that `sensor` knows."""


def sensor(key: Array, cube: ArrayLike, kind: str, strength: ArrayLike = 1.0) -> Simulated:
    """One of the `SENSORS` on a (height, width, bands) cube; `strength` multiplies its amplitude.

    docs/baselines.md lists what each kind does.

    >>> truth, noisy = sensor(jax.random.key(0), jnp.ones((40, 40, 10)), "bilinear")
    >>> round(float((noisy - truth).std()), 2)
    0.05
    """
    if kind not in _KINDS:
        raise ValueError(f"the kind of noise must be one of {', '.join(SENSORS)}, got {kind!r}")
    _check_positive("strength", strength)
    cube, keys, (fault, sigma, resample) = as_cube(cube), jax.random.split(key, 3), _KINDS[kind]
    noisy = gaussian(keys[2], fault(keys, cube, strength), sigma * strength)
    return Simulated(resample(cube), resample(noisy))


def _check_positive(name: str, value: ArrayLike) -> None:
    if isinstance(value, int | float) and not 0 < value < float("inf"):
        raise ValueError(f"{name} must be above zero, got {value}")
