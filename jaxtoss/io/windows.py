"""Windows of arrays: a slice an axis."""

import math
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

Slices = tuple[slice, ...]
ALL = slice(None)


class Stored(Protocol):
    """Whatever has a shape and a type, and gives an array for a tuple of slices of step one."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, window: Any, /) -> Any: ...


def bounded(window: Slices, shape: tuple[int, ...]) -> Slices:
    """One slice an axis, each with a start and a stop inside the array."""
    spans = [range(n)[part] for part, n in zip((*window, *[ALL] * len(shape)), shape, strict=False)]
    if any(span.step != 1 for span in spans):
        raise ValueError("a window takes slices of step one")
    return tuple(slice(span.start, span.start + len(span)) for span in spans)


def extent(window: Slices) -> tuple[int, ...]:
    """The shape of a bounded window."""
    return tuple(part.stop - part.start for part in window)


def strips(shape: tuple[int, ...], entries: int = 1 << 23, whole: int = 0) -> Iterator[Slices]:
    """Windows of about `entries` that cover an array in C order; the last `whole` axes stay so."""
    fitting = (i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= entries)
    axis = min(next(fitting), max(0, len(shape) - whole - 1))
    step = max(1, entries // max(1, math.prod(shape[axis + 1 :])))
    for index in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            yield bounded((*(slice(i, i + 1) for i in index), slice(start, start + step)), shape)


def chunks_of(array: Any) -> tuple[int, ...]:
    """The shape of the pieces that an array is packed in, by any library; else single entries."""
    stated = getattr(array, "chunking", None)  # netCDF4's
    stated = stated() if callable(stated) else getattr(array, "chunks", None)
    sides = stated if isinstance(stated, tuple | list) else (1,) * len(array.shape)
    return tuple(max(min(side, n), 1) for side, n in zip(sides, array.shape, strict=True))


def blocks(shape: tuple[int, ...], chunks: tuple[int, ...], entries: int) -> Iterator[Slices]:
    """Windows of whole `chunks` that cover an array, each of one chunk or about `entries`.

    >>> [window[1] for window in blocks((4, 5), (4, 2), 16)]
    [slice(0, 4, None), slice(4, 5, None)]
    """
    grid = tuple(-(-n // side) for n, side in zip(shape, chunks, strict=True))
    for window in strips(grid, max(entries // math.prod(chunks), 1)):
        sides = zip(window, chunks, strict=True)
        yield bounded(tuple(slice(s.start * side, s.stop * side) for s, side in sides), shape)


def load(array: Stored, window: Slices = ()) -> np.ndarray:
    """A window as a C-ordered array in this machine's byte order."""
    block = array[bounded(window, array.shape)]
    return np.asarray(block, array.dtype.newbyteorder("="), order="C")
