"""Windows of an array whose chunks are far larger than they are, such as whole compressed bands."""

import itertools
import math
import shutil
import tempfile
from contextlib import ExitStack

import numpy as np

from jaxtoss.io.stored import RawArray, scratch
from jaxtoss.io.windows import Slices, Stored, bounded, chunks_of, extent, load

# Below this many times the window's size, unpacking anew costs less than a temporary file.
_WASTEFUL = 8
# In entries. Less than this is unpacked in no time.
_SMALL = 1 << 18


class Unpacked:
    """An array that unpacks a chunk into a temporary file when a second window needs little of it.

    So a run over all tiles unpacks each chunk twice at most, and a lone window writes nothing.
    """

    def __init__(self, array: Stored, stack: ExitStack) -> None:
        self.array, self.shape, self.dtype, self._stack = array, array.shape, array.dtype, stack
        self.chunks = chunks_of(array)
        self._met: set[tuple[int, ...]] = set()
        self._held: set[tuple[int, ...]] = set()
        self._file: RawArray | None = None

    def __getitem__(self, window: Slices) -> np.ndarray:
        window = bounded(window, self.shape)
        sides = zip(window, self.chunks, strict=True)
        spans = [range(part.start // side, -(-part.stop // side)) for part, side in sides]
        touched = math.prod(map(len, spans)) * math.prod(self.chunks)
        if touched < max(_WASTEFUL * math.prod(extent(window)), _SMALL):
            return load(self.array, window)
        indices = list(itertools.product(*spans))
        new = self._met.isdisjoint(indices)
        self._met.update(indices)
        if new or not (file := self._temporary()):
            return load(self.array, window)
        block = np.empty(extent(window), self.dtype)
        for index in indices:
            places = zip(index, self.chunks, strict=True)
            chunk = bounded(tuple(slice(k * n, (k + 1) * n) for k, n in places), self.shape)
            slot = tuple(slice(k, k + 1) for k in index)
            if index not in self._held:
                file[*slot, *_within(chunk, chunk)] = load(self.array, chunk)[(None,) * len(slot)]
                self._held.add(index)
            block[_within(chunk, window)] = file[*slot, *_within(window, chunk)][(0,) * len(slot)]
        return block

    def _temporary(self) -> RawArray | None:
        """The file of one chunk after another, unless it would take over half of the free space."""
        shape = (*(-(-n // k) for n, k in zip(self.shape, self.chunks, strict=True)), *self.chunks)
        size = math.prod(shape) * self.dtype.itemsize
        if not self._file and 2 * size < shutil.disk_usage(tempfile.gettempdir()).free:
            self._file = scratch(shape, self.dtype, self._stack)
        return self._file


def _within(part: Slices, whole: Slices) -> Slices:
    """What two windows share, counted from the corner of the second."""
    pairs = zip(part, whole, strict=True)
    return tuple(slice(max(a.start - b.start, 0), min(a.stop, b.stop) - b.start) for a, b in pairs)


def unpacking(array: Stored, stack: ExitStack) -> Stored:
    """`array`, as `Unpacked` if it has chunks."""
    return Unpacked(array, stack) if math.prod(chunks_of(array)) > 1 else array
