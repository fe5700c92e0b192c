"""Noise that does not depend on the signal: the paper's cases, stripes and dead lines."""

from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtoss._numerics.arrays import as_float, check_cube

Order = Literal["impulses-first", "gaussian-first"]


class Case(NamedTuple):
    """Gaussian noise of a given *variance*, mixed with salt and pepper."""

    variance: float | Array
    impulse_density: float | Array = 0.0


CASES = {1: Case(0.1), 2: Case(0.2), 3: Case(0.01, 0.1), 4: Case(0.1, 0.1)}
"""The paper's four noise cases."""


def paper_case(case: int | Case) -> Case:
    """The case of this number, or the one given, checked."""
    if not isinstance(case, Case):
        if case not in CASES:
            raise ValueError(f"the noise case must be 1, 2, 3, 4 or a Case, got {case!r}")
        case = CASES[case]
    check_range("variance", case.variance)
    return case


def corrupt(
    key: Array,
    cube: ArrayLike,
    case: int | Case,
    *,
    order: Order = "impulses-first",
    clip: bool = True,
) -> Array:
    """Add one of the paper's noise cases (1 to 4), or any `Case`, to a cube.

    The paper states neither the order nor the clipping. The defaults, impulses, then Gaussian
    noise, then a clip to [0, 1], fit the one noisy score that it prints.

    >>> noisy = corrupt(jax.random.key(0), jnp.full((20, 20, 10), 0.5), case=2)
    >>> float(noisy.min()), float(noisy.max())
    (0.0, 1.0)
    """
    case = paper_case(case)
    if order not in get_args(Order):
        raise ValueError(f"order must be one of {get_args(Order)}, got {order!r}")
    gaussian_key, impulse_key = jax.random.split(key)
    sigma = case.variance**0.5
    if order == "impulses-first":
        noisy = gaussian(gaussian_key, impulses(impulse_key, cube, case.impulse_density), sigma)
    else:
        noisy = impulses(impulse_key, gaussian(gaussian_key, cube, sigma), case.impulse_density)
    return jnp.clip(noisy, 0, 1) if clip else noisy


def gaussian(key: Array, cube: ArrayLike, sigma: ArrayLike) -> Array:
    """Add σ·N(0, 1), unclipped. `sigma` is one standard deviation, or one for each band.

    >>> round(float(gaussian(jax.random.key(0), jnp.ones((20, 20, 10)), 0.3).std()), 1)
    0.3
    """
    cube = as_cube(cube)
    check_range("sigma", sigma)
    sigma = jnp.asarray(sigma, cube.dtype)
    if sigma.shape not in ((), cube.shape[2:]):
        raise ValueError(
            f"sigma must be a number or have shape {cube.shape[2:]}, got {sigma.shape}"
        )
    return cube + sigma * jax.random.normal(key, cube.shape, cube.dtype)


def impulses(key: Array, cube: ArrayLike, density: ArrayLike) -> Array:
    """Salt and pepper: each entry becomes 0, or 1, with probability `density` / 2.

    >>> round(float((impulses(jax.random.key(0), jnp.ones((20, 20, 10)), 0.2) == 0).mean()), 1)
    0.1
    """
    cube = as_cube(cube)
    check_range("the impulse density", density, most=1)
    draw = jax.random.uniform(key, cube.shape, cube.dtype)
    return jnp.where(draw < density, (2 * draw < density).astype(cube.dtype), cube)


def bandwise_gaussian(key: Array, cube: ArrayLike, low: float = 0.02, high: float = 0.2) -> Array:
    """Add unclipped Gaussian noise whose σ is drawn for each band, uniformly in [low, high].

    >>> bandwise_gaussian(jax.random.key(0), jnp.ones((20, 20, 10))).shape
    (20, 20, 10)
    """
    cube = as_cube(cube)
    check_range("the lowest sigma", low)
    check_range("high - low", high - low)
    level_key, noise_key = jax.random.split(key)
    sigma = jax.random.uniform(level_key, cube.shape[2:], cube.dtype, low, high)
    return gaussian(noise_key, cube, sigma)


def stripes(
    key: Array,
    cube: ArrayLike,
    *,
    band_share: float = 0.3,
    column_share: float = 0.2,
    amplitude: float = 0.25,
) -> Array:
    """Shift whole columns by offsets drawn uniformly within ±`amplitude`.

    `band_share` of the bands are hit, each in its own `column_share` of the columns.

    >>> int((stripes(jax.random.key(0), jnp.ones((20, 20, 10)))[0] != 1).sum())
    12
    """
    cube = as_cube(cube)
    check_range("amplitude", amplitude)
    place_key, offset_key = jax.random.split(key)
    hit = pick_columns(place_key, cube, band_share, column_share)
    offsets = jax.random.uniform(offset_key, hit.shape, cube.dtype, -amplitude, amplitude)
    return cube + jnp.where(hit, offsets, 0)


def dead_lines(
    key: Array, cube: ArrayLike, *, band_share: float = 0.2, column_share: float = 0.05
) -> Array:
    """Set whole columns to 0: in `band_share` of the bands, `column_share` of the columns.

    >>> int((dead_lines(jax.random.key(0), jnp.ones((20, 20, 10)))[0] == 0).sum())
    2
    """
    cube = as_cube(cube)
    return jnp.where(pick_columns(key, cube, band_share, column_share), 0, cube)


def pick_columns(key: Array, cube: Array, band_share: float, column_share: float) -> Array:
    """A (width, bands) mask that holds the shares exactly, up to rounding."""
    check_range("band_share", band_share, most=1)
    check_range("column_share", column_share, most=1)
    _, width, bands = cube.shape
    band_key, column_key = jax.random.split(key)
    band_order = jax.random.permutation(band_key, bands)
    columns = jnp.broadcast_to(jnp.arange(width)[:, None], (width, bands))
    column_order = jax.random.permutation(column_key, columns, independent=True)
    return (band_order + 0.5 <= band_share * bands) & (column_order + 0.5 <= column_share * width)


def as_cube(cube: ArrayLike) -> Array:
    return as_float(check_cube(cube, nan_ok=True)[0])


def check_range(name: str, value: ArrayLike, most: float = float("inf")) -> None:
    """Plain numbers only: arrays may be traced."""
    if isinstance(value, int | float) and not 0 <= value <= most:
        raise ValueError(f"{name} must lie in [0, {most}], got {value}")
