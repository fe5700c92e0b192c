"""Setting aside the entries that are no measurement of their own: copies, regions and dead lines.

All of them show as neighbours of exactly one value. A quick look at a part of the cube finds
whether there can be any.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.branches import if_needed
from jaxtoss.hsi.auto.estimation.lags import some_bands
from jaxtoss.hsi.auto.estimation.layout import Layout
from jaxtoss.hsi.auto.estimation.regions import find_regions
from jaxtoss.hsi.auto.estimation.repeats import Repeats, find_repeats

# A line is looked at in this many places, where noise does not tie every time.
_PLACES = 24


class Screened(NamedTuple):
    """Cubes on the grid without repeated lines."""

    measured: Array
    """The input, with NaN where it was not observed, in regions and on dead lines."""
    region: Array
    fill: Array
    """By band, a value for the gaps of one that has nothing but regions."""
    repeats: Repeats
    layout: Layout


def screen(cube: Array, repeats: bool, regions: bool) -> Screened:
    """Look over a cube that is NaN where missing, for whichever of the two is wanted."""
    tied, (region, fill, copies) = _look(cube)
    plain = Screened(cube, region, fill, copies, _layout(cube))

    def set_aside() -> Screened:
        measured, region, fill, copies = _set_aside(cube, repeats, regions)
        return Screened(measured, region, fill, copies, _layout(measured))

    return if_needed(tied, set_aside, plain)


@jax.jit
def _layout(cube: Array) -> Layout:
    return Layout.of(~jnp.isnan(cube).all(axis=2), cube.shape[2])


@jax.jit
def _look(cube: Array) -> tuple[Array, tuple[Array, Array, Repeats]]:
    """Whether there may be anything to set aside, and the findings if there is not."""

    def steps(x: Array, axis: int, stride: int = 1) -> Array:
        """NaN where either of the two neighbours is missing."""
        x = jnp.moveaxis(x, axis, 0)
        return jnp.abs(x[1::stride] - x[:-1:stride])

    def all_tie(step: Array, axis: int) -> Array:
        # One sum tells: a tie adds a little, and a step takes off more than all ties can add.
        return (jnp.where(step > 0, -step.shape[axis], step == 0).astype(cube.dtype)).sum(axis) > 0

    flat_lines = [all_tie(steps(cube, a, 1 + cube.shape[a] // _PLACES), 0) for a in (0, 1)]
    equal_pixels = [all_tie(steps(some_bands(cube), axis), 2) for axis in (0, 1)]
    # Every square of four pixels a side holds such a block of 2 × 4.
    upper, lower = cube[:-1:3], cube[1::3]
    flat_blocks = (upper == lower)[:, 3:]
    for shift in range(3):
        for row in (upper, lower):
            flat_blocks &= row[:, shift : shift - 3] == upper[:, 3:]
    tied = jnp.stack([x.any() for x in (*flat_lines, *equal_pixels, flat_blocks)]).any()
    region, fill = jnp.zeros(cube.shape, bool), jnp.zeros_like(cube[0, 0])
    return tied, (region, fill, find_repeats(cube, False))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _set_aside(cube: Array, repeats: bool, regions: bool) -> tuple[Array, Array, Array, Repeats]:
    copies = find_repeats(cube, repeats)
    cube = copies.drop(cube)
    region, dead = find_regions(cube, regions)
    fill = jnp.nan_to_num(jnp.nanmax(jnp.where(dead, jnp.nan, cube), axis=(0, 1)))
    return jnp.where(region | dead, jnp.nan, cube), region, fill, copies
