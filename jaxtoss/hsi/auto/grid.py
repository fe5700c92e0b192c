"""A regular grid of tiles. Each is solved with a halo round it, which is then cut off."""

import itertools
import math
from typing import NamedTuple

HALO = 8
"""In pixels. This far from a tile's edge the error is that of its middle."""
OVERLAP = 2 * HALO
# A tile has about so many entries, so that it takes a few hundred megabytes. Its side is within
# these bounds, halo included: a larger one would keep cores idle, and a smaller shows too little.
_ENTRIES, _SIDES = 12_000_000, (64, 272)
# Of a narrow tile. Filters along it are matrices of this size.
_LONGEST = 2048


class Span(NamedTuple):
    """One tile's place along an axis."""

    read: slice
    core: slice
    """The part that it answers for. All cores but the last have one length."""

    @property
    def inner(self) -> slice:
        """`core`, counted from the tile's own edge."""
        return slice(self.core.start - self.read.start, self.core.stop - self.read.start)


class Tile(NamedTuple):
    """One tile's place in the image."""

    row: Span
    column: Span

    @property
    def windows(self) -> list[tuple[slice, slice]]:
        """What to read, as `Scene.mosaic` takes it."""
        return [(self.row.read, self.column.read)]

    @property
    def core(self) -> tuple[slice, slice]:
        """What to write."""
        return self.row.core, self.column.core

    @property
    def inner(self) -> tuple[slice, slice]:
        """Where `core` lies in what was read."""
        return self.row.inner, self.column.inner


def tile_count(length: int, side: int) -> int:
    """How many tiles of `side` cover `length`. The image's own edges need no halo."""
    if length <= max(side, 2 * (side - HALO)):
        return 1 if length <= side else 2
    return math.ceil((length - HALO) / (side - OVERLAP))


def spans(length: int, side: int) -> list[Span]:
    """The fewest tiles of `side` whose cores cover `length`. None reaches beyond the image.

    >>> [(span.read.start, span.core.start) for span in spans(250, 100)]
    [(0, 0), (76, 84), (150, 168)]
    """
    if side >= length:
        return [Span(slice(0, length), slice(0, length))]
    if side < 2 * OVERLAP:
        raise ValueError(f"a tile needs at least {2 * OVERLAP} pixels a side, got {side}")
    count = tile_count(length, side)
    step = min(math.ceil(length / count), side - (OVERLAP if count > 2 else HALO))
    cuts = [*range(0, count * step, step), length]
    centred = [min(max(cut - (side - step) // 2, 0), length - side) for cut in cuts[:-2]]
    return [
        Span(slice(start, start + side), slice(*core))
        for start, core in zip([*centred, length - side], itertools.pairwise(cuts), strict=True)
    ]


def row_spans(height: int, side: int, frames: int = 1) -> list[Span]:
    """The `spans` of each of so many images that lie one below the other in `height` rows."""
    each = height // frames
    return [
        Span(*(slice(top + part.start, top + part.stop) for part in span))
        for top, span in itertools.product(range(0, height, each), spans(each, side))
    ]


def tiles(shape: tuple[int, ...], tile: tuple[int, int] | None, frames: int = 1) -> list[Tile]:
    """The tiles of an image or a series, row by row; with no `tile`, each image as one."""
    height, width = tile or shape[:2]
    both = row_spans(shape[0], height, frames), spans(shape[1], width)
    return [Tile(*pair) for pair in itertools.product(*both)]


def tile_for(shape: tuple[int, ...], frames: int = 1) -> tuple[int, int]:
    """The (height, width) of the tiles of a cube, halo included. Only its shape decides.

    >>> tile_for((200, 200, 80)), tile_for((800, 800, 224)), tile_for((10_000, 1, 30))
    ((200, 200), (216, 216), (2016, 1))
    """
    shape = (shape[0] // frames, *shape[1:])
    side = min(max(math.isqrt(_ENTRIES // shape[2]), _SIDES[0]), _SIDES[1])
    longest = min(side**2 // min(*shape[:2], side), _LONGEST)

    def even(length: int) -> int:
        count = tile_count(length, longest)
        return min(math.ceil(length / count) + HALO * min(count - 1, 2), longest)

    return even(shape[0]), even(shape[1])
