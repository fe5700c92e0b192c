"""What can be read off the raw values: each band's range, its saturation, and dead lines."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# Fewer equal values than this along a line may be chance.
_SHORTEST_DEAD_LINE = 8


class Survey(NamedTuple):
    """A cube scaled to [0, 1] band by band, with what it takes to undo that."""

    values: Array
    """NaN where missing or dead, and throughout a constant band."""
    origin: Array
    greatest: Array
    span: Array
    """Zero for a constant or missing band."""
    present: Array
    """Whether the band has any observed entry."""
    saturated: Array
    """(2, bands): whether values pile up at the band's least, and at its greatest."""

    def scaled(self, level: Array) -> Array:
        """A value for each band, in the units of `values`."""
        return _scaled(level, self.origin, self.span)


def _scaled(level: Array, origin: Array, span: Array) -> Array:
    ratio = (level - origin) / jnp.where(span > 0, span, 1)
    # A compiler may divide through the reciprocal, which can miss 1 by a rounding error.
    return jnp.where((level - origin == span) & (span > 0), 1, ratio)


def survey(cube: Array, observed: Array) -> Survey:
    """Look over a cube of (height, width, bands)."""
    dead = _dead_lines(cube, observed, 0) | _dead_lines(cube, observed, 1)
    usable = observed & ~dead
    present = usable.any(axis=(0, 1))
    least = jnp.where(present, jnp.where(usable, cube, jnp.inf).min(axis=(0, 1)), 0)
    greatest = jnp.where(present, jnp.where(usable, cube, -jnp.inf).max(axis=(0, 1)), 0)
    span = greatest - least
    values = jnp.where(usable & (span > 0), _scaled(cube, least, span), jnp.nan)
    ends = jnp.array([0, 1], cube.dtype)
    return Survey(
        values, least, greatest, span, present, jax.lax.map(lambda e: _piles_up(values, e), ends)
    )


def _dead_lines(cube: Array, observed: Array, axis: int) -> Array:
    """Lines along `axis` that hold a single value, in bands where few lines do."""
    least = jnp.where(observed, cube, jnp.inf).min(axis, keepdims=True)
    greatest = jnp.where(observed, cube, -jnp.inf).max(axis, keepdims=True)
    long = observed.sum(axis, keepdims=True) >= _SHORTEST_DEAD_LINE
    flat = long & (least == greatest)
    return flat & (3 * flat.sum(axis=(0, 1)) < long.sum(axis=(0, 1)))


def _piles_up(values: Array, end: Array) -> Array:
    """Whether more entries sit at `end` than at the next level, which rounding would also fill."""
    distance = jnp.abs(values - end)
    next_level = jnp.where(distance > 0, distance, jnp.inf).min(axis=(0, 1))
    surplus = jnp.where(distance == 0, 1, jnp.where(distance == next_level, -2, 0))
    return surplus.sum(axis=(0, 1)) > 0
