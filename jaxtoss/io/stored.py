"""Arrays that stay in their file and are read or written a window at a time."""

import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from jaxtoss.io.windows import ALL, Stored, Window, bounded, extent, strips


class RawArray:
    """A C-ordered array at `offset` in a binary file.

    Unlike a memory map it holds no pages in this process, and a full disk raises an error.
    """

    def __init__(
        self, file: IO[bytes], shape: tuple[int, ...], dtype: DTypeLike, offset: int = 0
    ) -> None:
        self.file, self.shape, self.dtype, self.offset = file, shape, np.dtype(dtype), offset
        self.end = offset + math.prod(shape) * self.dtype.itemsize

    def __getitem__(self, window: Window) -> np.ndarray:
        window = bounded(window, self.shape)
        block = np.empty(extent(window), self.dtype)
        if self._contiguous(window):
            return self._read(self._position(window), block)
        run = np.empty((*extent(window)[1:2], *self.shape[2:]), self.dtype)
        for index, position in self._runs(window):
            block[index] = self._read(position, run)[ALL, *window[2:]]
        return block

    def __setitem__(self, window: Window, block: np.ndarray) -> None:
        window = bounded(window, self.shape)
        run = np.empty((*extent(window)[1:2], *self.shape[2:]), self.dtype)
        for index, position in self._runs(window):
            if extent(window)[2:] != self.shape[2:]:
                self._read(position, run)
            run[ALL, *window[2:]] = block[index]
            self.file.seek(position)
            self.file.write(run.data)

    def fill(self, values: Stored) -> "RawArray":
        """Store the whole of another array of this shape."""
        for window in strips(self.shape):
            self.file.seek(self.offset + self.dtype.itemsize * _first_entry(window, self.shape))
            self.file.write(np.ascontiguousarray(values[window], self.dtype).data)
        self.file.flush()
        return self

    def allocate(self) -> "RawArray":
        """Extend the file to the array's end, with zeros."""
        self.file.truncate(self.end)
        return self

    def _contiguous(self, window: Window) -> bool:
        return extent(window)[1:] == self.shape[1:]

    def _position(self, window: Window) -> int:
        return self.offset + _first_entry(window[:2], self.shape) * self.dtype.itemsize

    def _runs(self, window: Window) -> Iterator[tuple[int, int]]:
        """For each index of the first axis, where its stretch of the second begins."""
        stride = math.prod(self.shape[1:]) * self.dtype.itemsize
        return ((i, self._position(window) + i * stride) for i in range(extent(window)[0]))

    def _read(self, position: int, into: np.ndarray) -> np.ndarray:
        self.file.seek(position)
        if self.file.readinto(into.reshape(-1).view(np.uint8)) != into.nbytes:  # pyright: ignore[reportAttributeAccessIssue]
            raise ValueError("the file ends before its data does: it is truncated")
        return into


def _first_entry(window: Window, shape: tuple[int, ...]) -> int:
    return sum(part.start * math.prod(shape[i + 1 :]) for i, part in enumerate(window))


class Transposed:
    """`array.transpose(axes)`, without reading it."""

    def __init__(self, array: Any, axes: tuple[int, ...] | None = None) -> None:
        self.array, self.dtype = array, array.dtype
        self.axes = tuple(reversed(range(len(array.shape)))) if axes is None else axes
        self.shape = tuple(array.shape[axis] for axis in self.axes)

    def __getitem__(self, window: Window) -> np.ndarray:
        return self.array[self._stored(window)].transpose(self.axes)

    def __setitem__(self, window: Window, block: np.ndarray) -> None:
        self.array[self._stored(window)] = block.transpose(np.argsort(self.axes))

    def _stored(self, window: Window) -> Window:
        window = bounded(window, self.shape)
        return tuple(window[axis] for axis in np.argsort(self.axes))


class Folded:
    """A (pixels, bands) matrix, with its pixels row by row, as a cube."""

    def __init__(self, matrix: Stored, height: int, width: int) -> None:
        self.matrix, self.dtype = matrix, matrix.dtype
        self.shape = (height, width, matrix.shape[1])

    def __getitem__(self, window: Window) -> np.ndarray:
        rows, columns, bands = window = bounded(window, self.shape)
        block, width = np.empty(extent(window), self.dtype), self.shape[1]
        for top in range(rows.start, rows.stop, 16):
            count = min(16, rows.stop - top)
            lines = self.matrix[slice(top * width, (top + count) * width), bands]
            block[top - rows.start :][:count] = lines.reshape(count, width, -1)[:, columns]
        return block


class Reshaped:
    """An array with axes of length one added or dropped."""

    def __init__(self, array: Stored, shape: tuple[int, ...]) -> None:
        self.array, self.shape, self.dtype = array, shape, array.dtype

    def __getitem__(self, window: Window) -> np.ndarray:
        window = bounded(window, self.shape)
        long = (part for part, n in zip(window, self.shape, strict=True) if n != 1)
        stored = tuple(ALL if n == 1 else next(long) for n in self.array.shape)
        return self.array[stored].reshape(extent(window))


class Picked:
    """An array at one index along some of its axes, which are dropped."""

    def __init__(self, array: Any, indices: dict[int, int]) -> None:
        self.array, self.indices, self.dtype = array, indices, array.dtype
        self.shape = tuple(n for axis, n in enumerate(array.shape) if axis not in indices)

    def __getitem__(self, window: Window) -> np.ndarray:
        return self.array[self._stored(window)].squeeze(tuple(self.indices))

    def __setitem__(self, window: Window, block: np.ndarray) -> None:
        self.array[self._stored(window)] = np.expand_dims(block, tuple(self.indices))

    def _stored(self, window: Window) -> Window:
        parts = list(bounded(window, self.shape))
        for axis, index in sorted(self.indices.items()):
            parts.insert(axis, slice(index, index + 1))
        return tuple(parts)


def scratch_file(stack: ExitStack) -> IO[bytes]:
    """A nameless temporary file that lasts as long as `stack`."""
    return stack.enter_context(tempfile.TemporaryFile())


def unpacked(stream: Any, stack: ExitStack) -> IO[bytes]:
    """A compressed stream as a temporary file, in which windows can be found."""
    file = scratch_file(stack)
    shutil.copyfileobj(stream, file)
    file.seek(0)
    return file


def size_of(file: IO[bytes]) -> int:
    """The length of an open file in bytes."""
    return os.fstat(file.fileno()).st_size
