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
    shares: Array
    """Of the rows and of the columns that have data."""
    any: Array

    def drop(self, cube: Array) -> Array:
        """The distinct pixels of `cube`, and NaN after them."""
        rows, columns = (jnp.nonzero(~c, size=len(c), fill_value=len(c))[0] for c in self[:2])
        return cube.at[rows[:, None], columns].get(mode="fill", fill_value=jnp.nan)

    def put_back(self, cube: Array) -> Array:
        """A result for the distinct pixels, on the input's grid."""
        rows, columns = (jnp.cumsum(~copies) - 1 for copies in self[:2])
        return cube[rows[:, None], columns]


def find_repeats(cube: Array, wanted: bool) -> Repeats:
    """The copies in a cube that is NaN where missing; none unless `wanted`."""
    if not wanted or min(cube.shape[:2]) < 2:
        none = (jnp.zeros(size, bool) for size in cube.shape[:2])
        return Repeats(*none, shares=jnp.zeros(2, cube.dtype), any=jnp.array(False))

    def same(a: Array, b: Array) -> Array:
        return ((a == b) | (jnp.isnan(a) & jnp.isnan(b))).all(axis=2)

    down, across = same(cube[1:], cube[:-1]), same(cube[:, 1:], cube[:, :-1])
    live = ~jnp.isnan(cube).all(axis=2)

    def copies(as_before: Array, as_beside: Array, live: Array) -> tuple[Array, Array]:
        pairs = (live[:, 1:] & live[:, :-1])[1:]
        # Equal lines that hardly vary are a fill or the dark, and their number matters.
        varies = (as_beside[1:] & pairs).sum(axis=1) < _FLAT * pairs.sum(axis=1)
        found = jnp.pad(as_before.all(axis=1) & varies, (1, 0))
        return found, found.sum() / jnp.maximum(live.any(axis=1).sum(), 1)

    (rows, in_rows), (columns, in_columns) = (
        copies(down, across, live),
        copies(across.T, down.T, live.T),
    )
    shares = jnp.stack([in_rows, in_columns]).astype(cube.dtype)
    return Repeats(rows, columns, shares, shares.any())
