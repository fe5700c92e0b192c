"""A cube in a file, and which of its entries are observed, to be filled in, or left alone."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.namespace import compact
from jaxtoss.io.cubes.cube import Metadata
from jaxtoss.io.values import cast, holds
from jaxtoss.io.windows import ALL, Stored, load
from jaxtoss.tiling.references import References
from jaxtoss.tiling.sampling import Area, choose_samples
from jaxtoss.tiling.sources import CubeSource

# A strip of this size stays in the processor's cache for all that the survey does with it.
_STRIP_ENTRIES = 1 << 21
# Other formats than raw ones may be packed in chunks, which each thin strip would unpack anew.
_SQUARE_ENTRIES = 1 << 24
# In pixels. A wider area that the file rejects in all bands lies outside the instrument's field.
_WIDEST_GAP = 3


class Block(NamedTuple):
    """Three arrays of (rows, columns, bands). The two of flags may be read-only broadcasts."""

    stored: np.ndarray
    observed: np.ndarray
    kept: np.ndarray
    """Nodata and bad bands, which go to the output as they are."""


class Window(NamedTuple):
    """What a solver gets of a scene."""

    block: Block
    errors: np.ndarray | None = None
    """The standard deviations that the file states."""


def of_bands(cube: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """The bands of `cube` that are flagged, with no copy if all are."""
    return cube if bands.all() else cube.compress(bands, axis=2)


class CubeStatistics(NamedTuple):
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

    @property
    def has_gaps(self) -> bool:
        """Whether any entry of the fitted bands is not observed."""
        return bool((self.counts[self.fitted] < self.coverage.size).any())

    def shares(self, areas: list[Area]) -> list[float]:
        """Which share of each area's pixels has data."""
        return [float(self.coverage[area].mean()) for area in areas]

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
    the reflectance. A reader's own `errors` are weights, and its `flagged` entries are gaps.
    """

    reader: CubeSource
    mask: Stored | None = None
    missing: float | None = None
    metadata: Metadata = None  # pyright: ignore[reportAssignmentType]
    references: References | None = None

    def __post_init__(self) -> None:
        self.metadata = self.metadata or self.reader.metadata
        if self.references:
            self.metadata = self.references.describe(self.metadata)
        shape = self.reader.shape
        if self.mask is not None and self.mask.shape not in (shape, (*shape[:2], 1)):
            raise ValueError(f"expected a mask of {shape} or {shape[:2]}, got {self.mask.shape}")

    @property
    def frames(self) -> int:
        """How many images of a series lie one below the other in the cube."""
        return folding.frames if (folding := getattr(self.reader, "folding", None)) else 1

    @property
    def entry_bytes(self) -> int:
        """What an entry of a window counts as in memory. Weights add three arrays of floats."""
        own = 4 if self.references else self.reader.dtype.itemsize
        return own + 8 * bool(getattr(self.reader, "errors", None))

    def window(self, areas: Sequence[Area]) -> Window:
        """The `mosaic` of these areas, with the file's errors."""
        block, errors = self.mosaic(areas), getattr(self.reader, "errors", None)
        if errors is None:
            return Window(block)
        parts = [load(errors.array, area) for area in areas]
        if self.references:
            parts = [x / self.references.pattern(*a) for x, a in zip(parts, areas, strict=True)]
        return Window(block, np.concatenate(parts, axis=1))

    def read(self, rows: slice = ALL, columns: slice = ALL) -> Block:
        """A window of the cube."""
        return self._read(rows, columns)[0]

    def mosaic(self, windows: Sequence[Area]) -> Block:
        """Windows of one height, side by side."""
        parts = [self.read(*window) for window in windows]
        if len(parts) == 1:
            return parts[0]
        return Block(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))

    def _read(self, rows: slice, columns: slice) -> tuple[Block, int]:
        """A window, and how many of its entries are not finite though nothing declares them."""
        stored, declared, kept = self._declared(rows, columns)
        not_finite = 0
        if stored.dtype.kind == "f" and not (finite := np.isfinite(stored)).all():
            not_finite, declared = int(np.count_nonzero(declared & ~finite)), declared & finite
        flags = (
            f if f.shape == stored.shape else np.broadcast_to(f, stored.shape)
            for f in (declared, kept)
        )
        return Block(stored, *flags), not_finite

    def _declared(self, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A `Block` whose flags have one entry along the axes that they cannot vary along."""
        stored, metadata = self.reader.read(rows, columns), self.metadata
        by_band = metadata.nodata is None and metadata.footprint is None
        kept = metadata.excluded(stored[:1, :1] if by_band else stored, rows, columns)
        declared = ~kept
        if self.missing is not None:
            gaps = holds(stored, self.missing)
            declared = declared & ~gaps
            kept = kept & ~(gaps & metadata.usable_bands(stored.shape[2]))
        if self.mask is not None:
            mask = load(self.mask, (rows, columns))
            if mask.dtype != bool and not np.isin(mask, (0, 1, 255)).all():
                raise ValueError("the mask must be 1 (or 255) where observed and 0 where not")
            declared = declared & (mask != 0)
        if (rejected := self._rejected(rows, columns)) is not None:
            declared, kept = declared & ~rejected, kept | self._outside[rows, columns, None]
        if self.references:
            nodata = holds(stored, self.metadata.nodata) | ~self.references.lit_bands
            stored, gaps = self.references.counts(stored, rows, columns)
            if self.metadata.nodata is not None:
                stored = np.where(kept, cast(stored, stored.dtype, self.metadata.nodata), stored)
                stored[nodata] = self.metadata.nodata
            declared = declared & ~gaps
        return stored, declared, kept

    def _rejected(self, rows: slice, columns: slice) -> np.ndarray | None:
        """The entries that the file flags, or gives no weight."""
        errors, flagged = (getattr(self.reader, name, None) for name in ("errors", "flagged"))
        marks = [np.isinf(load(errors.array, (rows, columns)))] if errors else []
        marks += [load(flagged.array, (rows, columns))] if flagged else []
        return np.any(marks, axis=0) if marks else None

    @functools.cached_property
    def _outside(self) -> np.ndarray:
        """(height, width): wide areas that are rejected in all bands. To fill them is to invent."""
        from scipy import ndimage

        empty = np.zeros(self.reader.shape[:2], bool)
        for area in self._areas():
            empty[area] = np.all(self._rejected(*area), axis=2)  # pyright: ignore[reportArgumentType]
        wide = ndimage.binary_erosion(empty, np.ones((_WIDEST_GAP + 1,) * 2))
        return ndimage.binary_propagation(wide, mask=empty)

    @functools.cached_property
    def survey(self) -> CubeStatistics:
        """The ranges and the gaps of the whole cube, read a part at a time."""
        height, width, bands = self.reader.shape
        counts, left_alone = np.zeros(bands, int), np.zeros(bands, int)
        low, high = np.full(bands, np.inf), np.full(bands, -np.inf)
        coverage, not_finite = np.empty((height, width), bool), 0
        fill_like = dict.fromkeys((0.0, -9999.0, -32768.0), 0)
        for area in self._areas():
            (stored, observed, kept), undeclared = self._read(*area)
            not_finite += undeclared
            observed, kept, pixels = compact(observed), compact(kept), stored[..., 0].size
            if observed.all():
                coverage[area], counts = True, counts + pixels
            else:
                coverage[area] = observed.any(axis=2)
                counts += observed.sum(axis=(0, 1)) * (pixels // observed[..., 0].size)
                left_alone += kept.sum(axis=(0, 1)) * (pixels // kept[..., 0].size)
                stored = np.where(observed, stored, np.float32("nan"))
            # Row by row first, which vectorises far better.
            low = np.fmin(low, np.fmin.reduce(np.fmin.reduce(stored)))
            high = np.fmax(high, np.fmax.reduce(np.fmax.reduce(stored)))
            for value in fill_like:
                if low.min() <= value <= high.max():
                    fill_like[value] += int(np.count_nonzero(holds(stored, value)))
        to_fill = int(height * width * bands - counts.sum() - left_alone.sum())
        fitted = left_alone < height * width
        return CubeStatistics(counts, low, high, coverage, fitted, to_fill, not_finite, fill_like)

    def _areas(self) -> Iterator[Area]:
        height, width, bands = self.reader.shape
        raw = getattr(self.reader, "format", "npy") in ("envi", "npy")
        across = min(
            width, _STRIP_ENTRIES // bands if raw else math.isqrt(_SQUARE_ENTRIES // bands)
        )
        down = max(1, (_STRIP_ENTRIES if raw else _SQUARE_ENTRIES) // (across * bands))
        for top, left in itertools.product(range(0, height, down), range(0, width, across)):
            yield slice(top, top + down), slice(left, left + across)

    def samples(self, shape: tuple[int, int], count: int) -> Iterator[Block]:
        """Up to `count` mosaics of `shape`: upright strips from all over the part that has data."""
        samples = choose_samples(self.reader.shape, shape, count, self.survey.shares)
        return (self.mosaic(sample.windows) for sample in samples)
