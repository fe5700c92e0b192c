"""Stored arrays of spectra that are not three-dimensional, read and written as a cube."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxtoss._numerics.folding import Folding
from jaxtoss.io.stored import Transposed
from jaxtoss.io.windows import Slices, Stored, bounded, extent, load


class Stacked:
    """An array as the cube of its `folding`, without reading it."""

    def __init__(self, array: Any, folding: Folding) -> None:
        self.array, self.folding = array, folding
        self.shape, self.dtype = folding.cube_shape, array.dtype

    def __getitem__(self, window: Slices) -> np.ndarray:
        block = np.empty(extent(window := bounded(window, self.shape)), self.dtype)
        for frame, inside, rows in self._frames(window):
            block[rows] = frame[inside]
        return block

    def __setitem__(self, window: Slices, block: np.ndarray) -> None:
        for frame, inside, rows in self._frames(bounded(window, self.shape)):
            frame[inside] = block[rows]

    def _frames(self, window: Slices) -> Iterator[tuple[Transposed, Slices, slice]]:
        """Each image that a window meets, the window in it, and which of its rows those are."""
        folding, rows = self.folding, window[0]
        height = self.shape[0] // folding.frames
        lengths = [folding.shape[a] for a in folding.series]
        for number in range(rows.start // height, -(-rows.stop // height)):
            at = dict(zip(folding.series, map(int, np.unravel_index(number, lengths)), strict=True))
            top = number * height
            first, last = max(rows.start, top), min(rows.stop, top + height)
            inside = (slice(first - top, last - top), *window[1:])
            yield (
                Transposed(self.array, folding.cube_axes, at),
                inside,
                slice(first - rows.start, last - rows.start),
            )


class Repeated:
    """One cube for each of so many `frames`, one below the other."""

    def __init__(self, array: Stored, frames: int) -> None:
        self.array, self.dtype = array, array.dtype
        self.shape = (frames * array.shape[0], *array.shape[1:])

    def __getitem__(self, window: Slices) -> np.ndarray:
        rows, *rest = bounded(window, self.shape)
        own = np.arange(rows.start, rows.stop) % self.array.shape[0]
        return load(self.array, (slice(own.min(), own.max() + 1), *rest))[own - own.min()]


def dimension_names(folding: Folding) -> tuple[str, ...]:
    """For the axes of a new file."""
    image = ("y", "x") if len(folding.image) == 2 else ("spectrum",)
    names = dict(zip(folding.image, image, strict=False)) | {folding.bands: "band"}
    return tuple(names.get(axis, f"axis{axis}") for axis in range(len(folding.shape)))
