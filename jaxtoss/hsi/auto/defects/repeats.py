"""Rows and columns that nearest-neighbour resampling has copied.

A copy is no second measurement, so the distinct lines are solved as the sensor took them. Bands
that were enlarged by different factors, as Sentinel-2's are, are solved apart.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import Tensor, at_least, namespace

# Eightfold enlargement leaves 7 of 8 neighbours equal; a line with more ties has no content.
_FLAT = 0.9
# Lines that agree in every band at so many places are worth comparing whole.
_PLACES = 8


class Repeats(NamedTuple):
    """Which rows, and which columns, equal the one before."""

    rows: Tensor
    columns: Tensor

    @property
    def any(self) -> Tensor:
        return self.rows.any() | self.columns.any()

    def shares(self, like: Tensor) -> Tensor:
        """Of the rows and of the columns of a cube `like` this that have data."""
        xp = namespace(like)
        live, copies = xp.isfinite(like).any(axis=2), xp.stack([x.sum() for x in self])
        lines = xp.stack([live.any(axis=1).sum(), live.any(axis=0).sum()]).astype(like.dtype)
        return copies.astype(like.dtype) / at_least(lines, 1)

    def drop(self, cube: Tensor, trimmed: bool) -> Tensor:
        """The distinct pixels. NaN follows them, unless NumPy may give a `trimmed` cube."""
        xp = namespace(cube)
        if xp is np and trimmed:
            return cube[~self.rows][:, ~self.columns]
        rows, columns = (xp.argsort(copies, stable=True) for copies in self)
        spare = self.rows[rows][:, None, None] | self.columns[columns][None, :, None]
        return xp.where(spare, np.nan, cube[rows][:, columns])

    def put_back(self, image: Tensor) -> Tensor:
        """A result for the distinct pixels, on the input's grid."""
        rows, columns = (namespace(image).cumsum(~copies) - 1 for copies in self)
        return image[rows][:, columns]


def _same(a: Tensor, b: Tensor) -> Tensor:
    return (a == b) | ((a != a) & (b != b))


def _copied_rows(cube: Tensor) -> Tensor:
    """(height − 1, bands). Equal rows that hardly vary are a fill or the dark, and no copies."""
    rows = cube[1:]
    pairs = (rows[:, 1:] == rows[:, 1:]) & (rows[:, :-1] == rows[:, :-1])
    ties, pairs = (x.sum(axis=1, dtype=np.float32) for x in (rows[:, 1:] == rows[:, :-1], pairs))
    return _same(rows, cube[:-1]).all(axis=1) & (ties < _FLAT * pairs)


def find_repeats(cube: Tensor, wanted: bool) -> Repeats:
    """The copies that all bands have, in a cube that is NaN where missing."""
    xp = namespace(cube)

    def along(x: Tensor) -> Tensor:
        def compared() -> Tensor:
            copies = _same(x[1:], x[:-1]).all(axis=(1, 2)) & _copied_rows(x).any(axis=1)
            return xp.pad(copies, (1, 0))

        few = x[:, :: 1 + x.shape[1] // _PLACES]
        alike = _same(few[1:], few[:-1]).all(axis=(1, 2)).any()
        return if_needed(alike & wanted, compared, xp.zeros(len(x), bool))

    return Repeats(along(cube), along(cube.swapaxes(0, 1)))


def enlargement(blocks: Tensor) -> Tensor:
    """By band, the side in pixels of one measurement in (count, height, width, bands) blocks."""
    xp = namespace(blocks)

    def along(x: Tensor) -> Tensor:
        rows = x.reshape(-1, *x.shape[2:])
        copies = _copied_rows(rows).sum(axis=0, dtype=np.float32)
        distinct = (~_same(rows[1:], rows[:-1])).any(axis=1).sum(axis=0, dtype=np.float32)
        # The first line of each block differs from the last of the one before, but is no new cell.
        return 1 + copies / at_least(distinct - (len(x) - 1), 1)

    side = xp.round(xp.minimum(along(blocks), along(blocks.swapaxes(1, 2))))
    # A band that does not vary goes with the finest of the others.
    varies = (blocks[:, 1:] > blocks[:, :-1]).any(axis=(0, 1, 2)) | (blocks.shape[1] == 1)
    finest = xp.where(varies, side, side.max()).min()
    return xp.where(varies, side, finest).astype(np.int32)
