"""Sinks that pass blocks on to a writer, and keep what the report shows of them."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxtoss import tiling
from jaxtoss.cli.changes import Changes, Repairs
from jaxtoss.io.windows import ALL, blocks, bounded
from jaxtoss.tiling.scene import Block

# The central window that is kept at full resolution takes 32 MB.
_PREVIEW_ENTRIES = 1 << 23


class _Tap:
    """A sink that sees each block, whether it is written or is adopted from a journal."""

    def __init__(self, writer: Any, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.writer, self.shape, self.dtype = writer, shape, dtype

    def write(self, block: ArrayLike, rows: slice = ALL, columns: slice = ALL) -> None:
        if self.writer is not None:
            self.writer.write(block, rows, columns)
        self._see(np.asarray(block), *bounded((rows, columns), self.shape[:2]))

    def adopt(self, chunks: Any) -> bool:
        if adopted := hasattr(self.writer, "adopt") and self.writer.adopt(chunks):
            for window in blocks(self.shape[:2], chunks.cell, entries=1):
                self._see(chunks.read(*window), *window)
        return adopted

    def _see(self, block: np.ndarray, rows: slice, columns: slice) -> None:
        raise NotImplementedError


class Preview(_Tap):
    """It keeps a central window at full resolution."""

    def __init__(self, writer: Any, scene: tiling.Scene) -> None:
        super().__init__(writer, scene.reader.shape, writer.dtype)
        side = int((_PREVIEW_ENTRIES / self.shape[2]) ** 0.5) + 1
        covered = scene.survey.coverage
        rows = np.flatnonzero(covered.any(axis=1))
        row = rows[len(rows) // 2]
        column = int(np.median(np.flatnonzero(covered[row])))
        height = len(covered) // scene.frames  # The window stays in one image of a series.
        self.window = []
        for at, first, length in (
            (row, row // height * height, height),
            (column, 0, self.shape[1]),
        ):
            start = int(first + np.clip(at - first - side // 2, 0, max(length - side, 0)))
            self.window.append(slice(start, start + min(side, length)))
        self.after = np.zeros((*covered[*self.window].shape, self.shape[2]), np.float32)

    def _see(self, block: np.ndarray, rows: slice, columns: slice) -> None:
        source, target = [], []
        for part, kept in zip((rows, columns), self.window, strict=True):
            start = max(part.start, kept.start)
            stop = max(start, min(part.stop, kept.stop))
            source.append(slice(start - part.start, stop - part.start))
            target.append(slice(start - kept.start, stop - kept.start))
        with np.errstate(over="ignore"):
            self.after[*target] = block[*source]


class WatchedRepairs(_Tap):
    """It keeps a map of the repairs. With no `writer` they go to the report alone."""

    def __init__(self, writer: Any, shape: tuple[int, ...]) -> None:
        super().__init__(writer, shape, np.dtype(np.uint8))
        self.found = Repairs(shape)

    def _see(self, block: np.ndarray, rows: slice, columns: slice) -> None:
        self.found.add(block, (rows.start, columns.start))


class Watched(Preview):
    """The restored cube's sink, which also keeps the largest changes in the whole scene."""

    def __init__(self, writer: Any, scene: tiling.Scene) -> None:
        super().__init__(writer, scene)
        self.scene, self.changes = scene, Changes(self.shape)
        self.errors: Preview | None = None
        self.repairs: WatchedRepairs | None = None

    @functools.cached_property
    def before(self) -> Block:
        return self.scene.read(*self.window)

    def _see(self, block: np.ndarray, rows: slice, columns: slice) -> None:
        super()._see(block, rows, columns)
        self.changes.add(self.scene.read(rows, columns), block, (rows.start, columns.start))
