"""Rows and columns that nearest-neighbour resampling has copied.

A copy is no second measurement. The distinct lines are moved to the front and solved as the
sensor took them; the rest of the array counts as missing, since its shape cannot change.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Eightfold enlargement leaves 7 of 8 neighbours equal; a line with more ties has no content.
_FLAT = 0.9


class Repeats(NamedTuple):
    """Which rows, and which columns, equal the one before."""

    rows: Array
    columns: Array

    @property
    def shares(self) -> Array:
        return jnp.stack([copies.mean() for copies in self])

    def drop(self, cube: Array) -> Array:
        """The distinct pixels of `cube`, and NaN after them."""
        rows, columns = (jnp.nonzero(~c, size=len(c), fill_value=len(c))[0] for c in self)
        return cube.at[rows[:, None], columns].get(mode="fill", fill_value=jnp.nan)

    def put_back(self, cube: Array) -> Array:
        """A result for the distinct pixels, on the input's grid."""
        rows, columns = (jnp.cumsum(~copies) - 1 for copies in self)
        return cube[rows[:, None], columns]


def find_repeats(cube: Array, wanted: bool) -> Repeats:
    """The copies in a cube that is NaN where missing; none unless `wanted`."""
    if not wanted or min(cube.shape[:2]) < 2:
        return Repeats(*(jnp.zeros(size, bool) for size in cube.shape[:2]))

    def same(a: Array, b: Array) -> Array:
        return ((a == b) | (jnp.isnan(a) & jnp.isnan(b))).all(axis=2)

    down, across = same(cube[1:], cube[:-1]), same(cube[:, 1:], cube[:, :-1])

    def copies(as_before: Array, as_beside: Array) -> Array:
        # Equal lines that hardly vary are a fill or the dark, and their number matters.
        return jnp.pad(as_before.all(axis=1) & (as_beside[1:].mean(axis=1) < _FLAT), (1, 0))

    return Repeats(copies(down, across), copies(across.T, down.T))
