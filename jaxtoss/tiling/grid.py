"""Equal, overlapping tiles, and the cross-fade that joins their results without a seam."""

import itertools
import math
from typing import NamedTuple

import numpy as np

OVERLAP = 24
FADE = 12
"""The middle of an overlap is shared; the rest lies too near a tile's edge to be used."""


class Span(NamedTuple):
    """One tile's place along an axis."""

    read: slice
    used: slice
    """Where its weight is above zero."""
    fades_in: bool
    fades_out: bool

    @property
    def inner(self) -> slice:
        """`used`, counted from the tile's own edge."""
        return slice(self.used.start - self.read.start, self.used.stop - self.read.start)

    @property
    def finished(self) -> slice:
        """The part of `used` that no later tile adds to."""
        return slice(self.used.start, self.used.stop - FADE * self.fades_out)


def tile_count(length: int, side: int) -> int:
    """How many tiles of `side` cover `length`."""
    return 1 if side >= length else math.ceil((length - OVERLAP) / (side - OVERLAP))


def spans(length: int, side: int) -> list[Span]:
    """The fewest tiles of `side` that cover `length` and overlap by at least `OVERLAP`.

    >>> [(span.read.start, span.read.stop) for span in spans(176, 100)]
    [(0, 100), (76, 176)]
    """
    if side >= length:
        return [Span(slice(0, length), slice(0, length), False, False)]
    if side < 2 * OVERLAP:
        raise ValueError(f"a tile needs at least {2 * OVERLAP} pixels a side, got {side}")
    count = tile_count(length, side)
    starts = [index * (length - side) // (count - 1) for index in range(count)]
    fades = [(one + side + other - FADE) // 2 for one, other in itertools.pairwise(starts)]
    used = zip([0, *fades], [*(fade + FADE for fade in fades), length], strict=True)
    return [
        Span(slice(start, start + side), slice(*part), index > 0, index < count - 1)
        for index, (start, part) in enumerate(zip(starts, used, strict=True))
    ]


class Joiner:
    """Takes tiles row by row, and gives back the part of each that is final."""

    def __init__(self) -> None:
        self._left = np.empty(0)
        self._above: dict[int, np.ndarray] = {}

    def add(self, tile: np.ndarray, row: Span, column: Span) -> np.ndarray:
        """The joined values at (`row.finished`, `column.finished`)."""
        block = np.array(tile[row.inner, column.inner])
        ramp = (np.arange(FADE, dtype=block.dtype)[:, None] + 0.5) / FADE
        if column.fades_in:
            block[:, :FADE] = self._left + ramp * (block[:, :FADE] - self._left)
        if column.fades_out:
            block, self._left = block[:, :-FADE], block[:, -FADE:].copy()
        if row.fades_in:
            above = self._above.pop(column.read.start)
            block[:FADE] = above + ramp[..., None] * (block[:FADE] - above)
        if row.fades_out:
            block, self._above[column.read.start] = block[:-FADE], block[-FADE:].copy()
        return block
