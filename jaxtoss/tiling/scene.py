"""A cube in a file, and which of its entries are observed, to be filled in, or left alone."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxtoss.io.values import cast, holds
from jaxtoss.io.windows import ALL, Stored, load
from jaxtoss.tiling.references import References
from jaxtoss.tiling.sources import CubeSource

_STRIP_ENTRIES = 1 << 23
_SAMPLE_WIDTH = 32


class Block(NamedTuple):
    """Three arrays of (rows, columns, bands)."""

    stored: np.ndarray
    observed: np.ndarray
    kept: np.ndarray
    """Nodata and bad bands, which go to the output as they are."""


class Survey(NamedTuple):
    """What one pass over the cube shows."""

    counts: np.ndarray
    """(bands,) observed entries."""
    low: np.ndarray
    high: np.ndarray
    coverage: np.ndarray
    """(height, width), True where any band is observed."""
    fitted: np.ndarray
    """(bands,), False for a band that is wholly nodata or bad."""
    to_fill: int
    not_finite: int
    """Entries that nothing declares missing, and yet are NaN or infinite."""
    fill_like: dict[float, int]
    """How many observed entries hold each of the usual fill values."""

    def check(self) -> None:
        """Refuse a cube that leaves nothing to fit, or that float32 cannot hold."""
        if not self.counts.any():
            raise ValueError(
                "it has no valid data: every entry is nodata, missing or in a bad band"
            )
        if max(-self.low.min(), self.high.max()) > 1e37:
            raise ValueError("it has values beyond 1e37; if they mark gaps, pass --nodata")


@dataclasses.dataclass
class Scene:
    """A cube to restore. Entries that are `missing`, not finite or False in `mask` are filled in.

    `mask` is (height, width, 1) or the cube's shape. `metadata` is the reader's unless given.
    With `references` the cube is read in dark-subtracted counts, and `metadata` becomes that of
    the reflectance.
    """

    reader: CubeSource
    mask: Stored | None = None
    missing: float | None = None
    metadata: Any = None
    references: References | None = None

    def __post_init__(self) -> None:
        self.metadata = self.metadata or self.reader.metadata
        if self.references:
            self.metadata = self.references.describe(self.metadata)
        shape = self.reader.shape
        if self.mask is not None and self.mask.shape not in (shape, (*shape[:2], 1)):
            raise ValueError(f"expected a mask of {shape} or {shape[:2]}, got {self.mask.shape}")

    def read(self, rows: slice = ALL, columns: slice = ALL) -> Block:
        """A window of the cube."""
        window, declared = self._declared(rows, columns)
        return window._replace(observed=declared & np.isfinite(window.stored))

    def _declared(self, rows: slice, columns: slice) -> tuple[Block, np.ndarray]:
        stored = self.reader.read(rows, columns)
        kept = self.metadata.excluded(stored, rows, columns)
        declared = ~kept
        if self.missing is not None:
            gaps = holds(stored, self.missing)
            declared &= ~gaps
            kept &= ~(gaps & self.metadata.usable_bands(stored.shape[2]))
        if self.mask is not None:
            mask = load(self.mask, (rows, columns))
            if mask.dtype != bool and not np.isin(mask, (0, 1, 255)).all():
                raise ValueError("the mask must be 1 (or 255) where observed and 0 where not")
            declared &= mask != 0
        if self.references:
            nodata = holds(stored, self.metadata.nodata) | ~self.references.lit_bands
            stored, gaps = self.references.counts(stored, rows, columns)
            if self.metadata.nodata is not None:
                stored = np.where(kept, cast(stored, stored.dtype, self.metadata.nodata), stored)
                stored[nodata] = self.metadata.nodata
            declared &= ~gaps
        return Block(stored, declared, kept), declared

    @functools.cached_property
    def survey(self) -> Survey:
        """The ranges and the gaps of the whole cube, read in strips."""
        height, width, bands = self.reader.shape
        counts, left_alone = np.zeros(bands, int), np.zeros(bands, int)
        low, high = np.full(bands, np.inf), np.full(bands, -np.inf)
        coverage, not_finite = np.empty((height, width), bool), 0
        fill_like = dict.fromkeys((0.0, -9999.0, -32768.0), 0)
        step = max(1, _STRIP_ENTRIES // (width * bands))
        for rows in (slice(top, top + step) for top in range(0, height, step)):
            (stored, _, kept), declared = self._declared(rows, ALL)
            observed = declared & np.isfinite(stored)
            not_finite += np.count_nonzero(declared) - np.count_nonzero(observed)
            coverage[rows] = observed.any(axis=2)
            if observed.all():
                counts += observed[..., 0].size
            else:
                counts += observed.sum(axis=(0, 1))
                left_alone += kept.sum(axis=(0, 1))
                stored = np.where(observed, stored, np.float32("nan"))
            # Row by row first, which vectorises far better.
            low = np.fmin(low, np.fmin.reduce(np.fmin.reduce(stored)))
            high = np.fmax(high, np.fmax.reduce(np.fmax.reduce(stored)))
            for value in fill_like:
                if low.min() <= value:
                    fill_like[value] += int(np.count_nonzero(stored == value))
        to_fill = int(height * width * bands - counts.sum() - left_alone.sum())
        fitted = left_alone < height * width
        return Survey(counts, low, high, coverage, fitted, to_fill, int(not_finite), fill_like)

    def samples(self, shape: tuple[int, int], count: int) -> Iterator[Block]:
        """`count` mosaics of `shape`: upright strips from all over the part that has data."""
        if not count:
            return
        strips = max(1, shape[1] // _SAMPLE_WIDTH)
        widths = np.diff(np.linspace(0, shape[1], strips + 1).astype(int))
        corners = self._spread_out((shape[0], widths.max()), strips, strips * count)
        for first in range(count):
            parts = [
                self.read(slice(top, top + shape[0]), slice(left, left + width))
                for (top, left), width in zip(corners[first::count], widths, strict=True)
            ]
            yield Block(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))

    def _spread_out(self, shape: tuple[int, int], distinct: int, count: int) -> list[tuple]:
        """The corners of `count` blocks that are not mostly empty, `distinct` or more different.

        Different blocks do not overlap: noise that is seen twice would pass for signal.
        """
        covered = self.survey.coverage
        (rows, slack), width = divmod(covered.shape[0], shape[0]), covered.shape[1]
        lefts = np.linspace(0, width - shape[1], max(distinct, width // shape[1])).astype(int)
        corners = [
            (row * shape[0] + slack * (column % 2), int(left))
            for row in range(rows)
            for column, left in enumerate(lefts)
        ]
        shares = np.array([covered[y:, x:][: shape[0], : shape[1]].mean() for y, x in corners])
        full = np.flatnonzero(shares >= min(shares.max() / 4, np.sort(shares)[-distinct]))
        # Evenly spaced picks could all fall in one column of the grid; golden offsets cannot.
        picks = (np.arange(count) + (0.5 + 0.618 * np.arange(count)) % 1) * len(full) / count
        picks = picks if len(full) > 2 * count else np.arange(count) * len(full) / count
        return [corners[index] for index in full[picks.astype(int)]]
