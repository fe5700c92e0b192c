"""The largest changes and the repairs in a whole scene, gathered block by block for the report.

Blocks come in any order, and the noise levels only after the last. So every band keeps its own
extremes, packed into integers of which the greatest wins, and the ranking waits for the end.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtoss.io.windows import strips
from jaxtoss.tiling.scene import Block
from jaxtoss.tiling.summary import REPAIR_KINDS

# As many as one figure shows legibly.
_PIXELS, _BANDS = 6, 4
# The overview and the spectra each hold at most this many entries, which take 64 MB.
_ENTRIES = 1 << 23
# A cell must get a dot of the figure to itself, or drawing would drop what was kept here.
_OVERVIEW_SIDE, _REPAIRS_SIDE = 300, 200
# The temporary arrays are several times a slab, which stays small beside a tile.
_SLAB_ENTRIES = 1 << 18
# A key has its rank in the upper half, and 32 bits that it carries along in the lower.
_HALF, _LOWER = np.uint64(32), np.uint64(0xFFFFFFFF)
# The overview's ranks: 0 for an entry that is left alone, then these.
_FILLED, _CHANGED = 1, 2


class Cells:
    """An image's pixels in at most `side` by `side` cells."""

    def __init__(self, shape: tuple[int, ...], side: int) -> None:
        self.size = tuple(math.ceil(length / side) for length in shape[:2])
        self.shape = tuple(math.ceil(n / step) for n, step in zip(shape, self.size, strict=False))

    def merge(
        self, how: np.ufunc, into: np.ndarray, block: np.ndarray, corner: tuple[int, int]
    ) -> None:
        """Reduce `block`, whose first pixel is at `corner`, into its cells."""
        for axis in (0, 1):
            step, lines = self.size[axis], np.moveaxis(block, axis, 0)
            first, skipped = divmod(corner[axis], step)
            cuts = range(-skipped, len(lines), step)
            if step > 1:  # `reduceat` is many times slower.
                lines = np.stack([how.reduce(lines[max(cut, 0) : cut + step]) for cut in cuts])
            block = np.moveaxis(lines, 0, axis)
            into = into[(slice(None),) * axis + (slice(first, first + len(cuts)),)]
        how(into, block, out=into)


class Ranked(NamedTuple):
    """A pixel as (row, column, band of its largest change), or a band as (band,)."""

    place: tuple[int, ...]
    score: float


class Changes:
    """Where the output differs most from the input. A gap has no input, and so no change."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, bands = shape, shape[2]
        self.cells = Cells(shape, min(_OVERVIEW_SIDE, math.isqrt(_ENTRIES // bands) or 1))
        self._overview = np.zeros((*self.cells.shape, bands), np.uint64)
        # Whatever the levels, the worst pixels of all are among the worst of each band.
        self._peaks = np.zeros((min(max(2 * _ENTRIES // bands**2, 1), _PIXELS), bands), np.uint64)
        self._energy, self._counts = np.zeros((2, bands))
        self.spectra: dict[int, np.ndarray] = {}
        """The output at each pixel of `_peaks`, by row * width + column."""

    def add(self, before: Block, after: np.ndarray, corner: tuple[int, int]) -> None:
        """Take in a block whose first pixel is at `corner`."""
        for rows, columns, _ in strips(after.shape, _SLAB_ENTRIES, whole=1):
            slab = Block(*(array[rows, columns] for array in before))
            at = (corner[0] + rows.start, corner[1] + columns.start)
            with np.errstate(over="ignore", invalid="ignore"):
                output = after[rows, columns].astype(np.float32)
                change = np.where(slab.observed, slab.stored.astype(np.float32) - output, 0)
            self._energy += np.einsum("hwb,hwb->b", change, change, dtype=float)
            self._counts += slab.observed.sum(axis=(0, 1))
            size = np.abs(change).view(np.uint32)  # Such floats sort as their bits do.
            rank = np.where(slab.observed, 2 * size + (change < 0) + _CHANGED, ~slab.kept)
            self.cells.merge(np.maximum, self._overview, _keys(rank, output.view(np.uint32)), at)
            self._keep_peaks(size, output, at)

    def _keep_peaks(self, size: np.ndarray, output: np.ndarray, corner: tuple[int, int]) -> None:
        least = np.maximum(self._peaks.min(axis=0) >> _HALF, 1)
        if not (live := np.flatnonzero(size.max(axis=(0, 1)) >= least)).size:
            return
        rows, columns = np.indices(size.shape[:2]).reshape(2, -1)
        pixels = (rows + corner[0]) * self.shape[1] + columns + corner[1]
        sizes = size.reshape(len(pixels), -1)[:, live]
        keys = _keys(sizes, pixels.astype(np.uint32)[:, None]) * (sizes > 0)
        both, kept = np.concatenate([self._peaks[:, live], keys]), len(self._peaks)
        self._peaks[:, live] = np.partition(both, -kept, axis=0)[-kept:]
        wanted = np.unique(self._peaks[self._peaks > 0] & _LOWER).astype(np.int64)
        for index in np.flatnonzero(np.isin(pixels, wanted)):
            self.spectra[int(pixels[index])] = output[rows[index], columns[index]].copy()
        self.spectra = {pixel: self.spectra[pixel] for pixel in wanted.tolist()}

    @property
    def _rms(self) -> np.ndarray:
        return np.sqrt(self._energy / np.maximum(self._counts, 1))

    def _in_levels(self, sizes: np.ndarray, sigma: np.ndarray | None) -> np.ndarray:
        levels = self._rms if sigma is None else np.where(sigma > 0, sigma, self._rms)
        return sizes / np.where(levels > 0, levels, np.inf)

    def worst_pixels(self, sigma: np.ndarray | None) -> list[Ranked]:
        """By their largest change in any band, over its `sigma` or else its RMS change."""
        scores = self._in_levels(_as_floats(self._peaks >> _HALF), sigma).ravel()
        pixels, bands = (self._peaks & _LOWER).ravel(), np.indices(self._peaks.shape)[1].ravel()
        worst: dict[int, Ranked] = {}
        for index in np.lexsort((bands, pixels, -scores)):
            if len(worst) == _PIXELS or not scores[index] > 0:
                break
            place = (*divmod(int(pixels[index]), self.shape[1]), int(bands[index]))
            worst.setdefault(int(pixels[index]), Ranked(place, float(scores[index])))
        return list(worst.values())

    def worst_bands(self, sigma: np.ndarray | None) -> list[Ranked]:
        """By their RMS change over `sigma`; with none, by their largest over their RMS change."""
        peaks = _as_floats(self._peaks.max(axis=0) >> _HALF)
        scores = self._in_levels(peaks if sigma is None else self._rms, sigma)
        order = np.argsort(-scores, kind="stable")[:_BANDS]
        return [Ranked((int(band),), float(scores[band])) for band in order if scores[band] > 0]

    def pictures(self, band: int) -> tuple[np.ndarray, np.ndarray]:
        """A band's input and output at the most changed pixel of each cell; NaN for none."""
        keys = self._overview[..., band]
        rank = keys >> _HALF
        after = np.where(rank >= _FILLED, _as_floats(keys & _LOWER), np.nan)
        size, negative = np.divmod(np.maximum(rank, _CHANGED) - _CHANGED, 2)
        change = np.where(negative, -1, 1) * _as_floats(size)
        return np.where(rank >= _CHANGED, after + change, np.nan), after

    def backdrop(self) -> np.ndarray:
        """The output of the band that has most data, and of those the middle one."""
        fullest = np.flatnonzero(self._counts == self._counts.max())
        return self.pictures(int(fullest[len(fullest) // 2]))[1]


class Repairs:
    """Which kinds of repair each cell of the scene has in any band, and how many entries each."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.cells = Cells(shape, _REPAIRS_SIDE)
        self._found = np.zeros((*self.cells.shape, len(REPAIR_KINDS)), bool)
        self.counts: dict[str, int] = dict.fromkeys(REPAIR_KINDS, 0)

    def add(self, kinds: np.ndarray, corner: tuple[int, int]) -> None:
        """Take in a block whose first pixel is at `corner`."""
        for index, name in enumerate(REPAIR_KINDS):
            if count := int(np.count_nonzero(marked := kinds == index + 1)):
                self.counts[name] += count
                self.cells.merge(np.logical_or, self._found[..., index], marked.any(axis=2), corner)

    def maps(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each kind with its cells."""
        return zip(REPAIR_KINDS, np.moveaxis(self._found, 2, 0), strict=True)


def _keys(rank: np.ndarray, carried: np.ndarray) -> np.ndarray:
    keys = rank.astype(np.uint64)
    keys <<= _HALF
    keys |= carried
    return keys


def _as_floats(bits: np.ndarray) -> np.ndarray:
    return bits.astype(np.uint32).view(np.float32)
