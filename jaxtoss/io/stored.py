"""Arrays that stay in their file and are read or written a window at a time."""

import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from jaxtoss.io.errors import TRUNCATED
from jaxtoss.io.values import cast, fits, holds
from jaxtoss.io.windows import Slices, Stored, blocks, bounded, chunks_of, extent, load, strips

_COPIED = 1 << 23
# In bytes. Reading past less than this between two rows of a window is quicker than seeking.
_SKIPPED = 4096


def _in_file_order(block: np.ndarray) -> np.ndarray:
    """A transposed block, copied a few rows at a time: a band at a time would miss the cache."""
    if block.ndim != 3 or block.strides[0] >= block.strides[1]:
        return block
    copy = np.empty(block.shape, block.dtype)
    for row in range(0, block.shape[1], 4):
        copy[:, row : row + 4] = block[:, row : row + 4]
    return copy


class RawArray:
    """A C-ordered array at `offset` in a binary file.

    Unlike a memory map it holds no pages in this process, and a full disk raises an error.
    """

    def __init__(
        self, file: IO[bytes], shape: tuple[int, ...], dtype: DTypeLike, offset: int = 0
    ) -> None:
        self.file, self.shape, self.dtype, self.offset = file, shape, np.dtype(dtype), offset
        self.end = offset + math.prod(shape) * self.dtype.itemsize

    def __getitem__(self, window: Slices) -> np.ndarray:
        window = bounded(window, self.shape)
        block = np.empty(extent(window), self.dtype)
        for index, position, run, part in self._runs(window):
            whole = run.shape == block[index].shape
            self._read(position, block[*index, ...] if whole else run)
            if not whole:
                block[index] = run[part]
        return block

    def __setitem__(self, window: Slices, block: np.ndarray) -> None:
        block = _in_file_order(block)
        for index, position, run, part in self._runs(bounded(window, self.shape)):
            if run.shape != block[index].shape:
                self._read(position, run)
            run[part] = block[index]
            self.file.seek(position)
            self.file.write(run.data)

    def allocate(self) -> "RawArray":
        """Extend the file to the array's end, with zeros."""
        self.file.truncate(self.end)
        return self

    def _runs(self, window: Slices) -> Iterator[tuple[tuple, int, np.ndarray, Slices]]:
        """Stretches of the file: their index in the window, position, buffer and wanted part."""
        size, rank = extent(window), len(self.shape)
        cut = max((axis for axis in range(rank) if size[axis] < self.shape[axis]), default=0)
        if (self.shape[-1] - size[-1]) * self.dtype.itemsize < _SKIPPED:
            cut = min(cut, max(1, rank - 2))
        run = np.empty((*size[cut : cut + 1], *self.shape[cut + 1 :]), self.dtype)
        part = (slice(None), *window[cut + 1 :])[:rank]
        steps = [math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize for axis in range(rank)]
        first = self.offset + sum(s.start * n for s, n in zip(window[: cut + 1], steps))  # noqa: B905
        for index in np.ndindex(size[:cut]):
            yield index, first + sum(i * n for i, n in zip(index, steps)), run, part  # noqa: B905

    def _read(self, position: int, into: np.ndarray) -> None:
        self.file.seek(position)
        if self.file.readinto(into.reshape(-1).view(np.uint8)) != into.nbytes:  # pyright: ignore[reportAttributeAccessIssue]
            raise ValueError(TRUNCATED)


class Transposed:
    """An array with its axes rearranged, by default reversed, without reading it.

    None among `axes` adds one. An axis that is left out stays `at` an index, by default 0.
    """

    def __init__(
        self,
        array: Any,
        axes: Sequence[int | None] | None = None,
        at: dict[int, int] | None = None,
        flipped: tuple[int, ...] = (),
    ) -> None:
        self.array, self.dtype, self.at, self.flipped = array, array.dtype, at or {}, flipped
        stored = range(len(array.shape))
        self.axes = tuple(reversed(stored) if axes is None else axes)
        self.shape = tuple(1 if axis is None else array.shape[axis] for axis in self.axes)
        self.chunks = tuple(1 if axis is None else chunks_of(array)[axis] for axis in self.axes)
        self._order = [axis for axis in dict.fromkeys((*self.axes, *stored)) if axis is not None]

    def __getitem__(self, window: Slices) -> np.ndarray:
        block = np.flip(self.array[self._stored(window)], self.flipped).transpose(self._order)
        return block.reshape(extent(bounded(window, self.shape)))

    def __setitem__(self, window: Slices, block: np.ndarray) -> None:
        stored = self._stored(window)
        block = block.reshape([extent(stored)[axis] for axis in self._order])
        self.array[stored] = np.flip(block.transpose(np.argsort(self._order)), self.flipped)

    def _stored(self, window: Slices) -> Slices:
        given, parts = dict(zip(self.axes, bounded(window, self.shape), strict=True)), []
        for axis, n in enumerate(self.array.shape):
            part = given.get(axis) or slice(index := self.at.get(axis, 0), index + 1)
            parts.append(slice(n - part.stop, n - part.start) if axis in self.flipped else part)
        return tuple(parts)


class Cropped:
    """A window of an array, without reading it."""

    def __init__(self, array: Stored, window: Slices) -> None:
        self.array, self.dtype, self._window = array, array.dtype, bounded(window, array.shape)
        self.shape = extent(self._window)

    def __getitem__(self, window: Slices) -> np.ndarray:
        parts = zip(bounded(window, self.shape), self._window, strict=True)
        return self.array[tuple(slice(a.start + b.start, a.stop + b.start) for a, b in parts)]


class Folded:
    """A (pixels, bands) matrix, with its pixels row by row, as a cube."""

    def __init__(self, matrix: Any, height: int, width: int) -> None:
        self.matrix, self.dtype = matrix, matrix.dtype
        self.shape = (height, width, matrix.shape[1])

    def __getitem__(self, window: Slices) -> np.ndarray:
        window = bounded(window, self.shape)
        return np.concatenate([lines[:, window[1]].copy() for _, _, lines in self._lines(window)])

    def __setitem__(self, window: Slices, block: np.ndarray) -> None:
        window = bounded(window, self.shape)
        for done, pixels, lines in self._lines(window):
            lines[:, window[1]] = block[done : done + len(lines)]
            self.matrix[pixels, window[2]] = lines.reshape(-1, lines.shape[2])

    def _lines(self, window: Slices) -> Iterator[tuple[int, slice, np.ndarray]]:
        (rows, _, bands), width = window, self.shape[1]
        for top in range(rows.start, rows.stop, 16):
            pixels = slice(top * width, min(top + 16, rows.stop) * width)
            lines = self.matrix[pixels, bands]
            yield top - rows.start, pixels, lines.reshape(-1, width, lines.shape[1])


class Joined:
    """Cubes of one height and width, with their bands one after another."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts, self.dtype = parts, np.result_type(*(part.dtype for part in parts))
        self._starts = np.cumsum([part.shape[2] for part in parts])
        self.shape = (*parts[0].shape[:2], int(self._starts[-1]))

    def __getitem__(self, window: Slices) -> np.ndarray:
        rows, columns, bands = bounded(window, self.shape)
        blocks = [load(part, (rows, columns)) for part in self.parts]
        return np.concatenate(blocks, axis=2, dtype=self.dtype)[..., bands]

    def __setitem__(self, window: Slices, block: np.ndarray) -> None:
        for part, bands in zip(self.parts, self.split(block), strict=True):
            part[window[:2]] = cast(bands, part.dtype)

    def split(self, block: np.ndarray) -> list[np.ndarray]:
        """Each part's share of a block of all the bands."""
        return np.split(block, self._starts[:-1], axis=2)


Hidden = Callable[[np.ndarray, Slices], np.ndarray]
"""From a block and its window to True at the entries that are no data."""


class Marked:
    """An array with one `nodata` value at all its hidden entries, however the file tells them."""

    def __init__(self, array: Any, hidden: Hidden, nodata: float | None) -> None:
        self.array, self.hidden, self.nodata, self.shape = array, hidden, nodata, array.shape
        own = array.dtype.newbyteorder("=")
        self.dtype = own if fits(nodata or 0, own) else np.promote_types(own, np.float32)

    def __getitem__(self, window: Slices) -> np.ndarray:
        block = load(self.array, window := bounded(window, self.shape))
        hidden = self.hidden(block, window)
        return np.where(hidden, self.dtype.type(self.nodata), block) if hidden.any() else block

    def __setitem__(self, window: Slices, block: np.ndarray) -> None:
        """Entries that stay hidden keep the file's own marks."""
        marks, old = holds(block, self.nodata), load(self.array, window)
        self.array[window] = np.where(marks, old, cast(np.where(marks, 0, block), old.dtype))


def free_value(array: Stored, hidden: Hidden, declared: Iterable[float | None]) -> float | None:
    """A nodata value that no valid entry holds, if any is needed: a declared one, or an extreme."""
    choices = [value for value in dict.fromkeys(declared) if value is not None]
    needed = bool(choices)
    if array.dtype.kind in "iu":
        choices += sorted((np.iinfo(array.dtype).min, np.iinfo(array.dtype).max), key=abs)[::-1]
    for window in strips(array.shape, whole=2):
        gone = hidden(block := load(array, window), window)
        needed |= bool(gone.any())
        choices = [value for value in choices if not (holds(block, value) & ~gone).any()]
    return float((*choices, np.nan)[0]) if needed else None


def copy(source: Stored, target: Any) -> Any:
    """Store all of `source` in `target`, so that each chunk of either is packed about once."""
    packed = getattr(target, "shards", None) or chunks_of(target)
    chunks = packed if math.prod(packed) > 1 else chunks_of(source)
    for window in blocks(source.shape, chunks, _COPIED):
        target[window] = load(source, window)
    return target


def scratch(
    shape: tuple[int, ...], dtype: DTypeLike, stack: ExitStack, folder: Path | None = None
) -> RawArray:
    """An array of zeros in a nameless file that lasts as long as `stack`."""
    file = stack.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
    return RawArray(file, shape, dtype).allocate()


def unpacked(stream: Any, stack: ExitStack) -> IO[bytes]:
    """A compressed stream as a temporary file, in which windows can be found."""
    shutil.copyfileobj(stream, file := scratch((0,), "u1", stack).file)
    file.seek(0)
    return file


def size_of(file: IO[bytes]) -> int:
    """The length of an open file in bytes."""
    return os.fstat(file.fileno()).st_size
