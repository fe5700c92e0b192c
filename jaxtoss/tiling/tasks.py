"""The work on one window of a cube. It is the same on a thread, on a worker and in a Dask array."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtoss.io.values import cast, recast
from jaxtoss.io.windows import ALL, strips
from jaxtoss.tiling.grid import Tile
from jaxtoss.tiling.memory import release
from jaxtoss.tiling.rounding import round_keeping_totals
from jaxtoss.tiling.scene import Block, compact
from jaxtoss.tiling.shared_model import ENOUGH_PIXELS, Fit
from jaxtoss.tiling.sources import CUBE
from jaxtoss.tiling.summary import ROUNDING, Findings

Solve = Callable[..., Any]
"""`solve(cube, mask=...)` to a `Restoration`; for tiles it also takes the shared model."""

# Casting and subtracting go by slabs of this size, which stay in the processor's cache.
_SLAB_ENTRIES = 1 << 17


class Piece(NamedTuple):
    """What one tile gives."""

    blocks: dict[str, np.ndarray]
    """Its core of each output, with all the bands."""
    findings: Findings
    removed_energy: np.ndarray
    """(fitted bands,): the sum of the squares of what was taken out."""


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """How each window of one cube is solved. It can be pickled if `solve` can."""

    solve: Solve
    fitted: np.ndarray
    """(bands,), False for those that the solver does not see."""
    masked: bool
    """Either every tile has a mask or none has, so that they share one compilation."""
    dtype: np.dtype
    nodata: float | None = None
    further: Sequence[str] = ()
    """Which of "removed" and "uncertainty" are wanted."""
    shared: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The model that the samples gave, as keywords of `solve`."""

    @property
    def _bands(self) -> slice | np.ndarray:
        return ALL if self.fitted.all() else np.flatnonzero(self.fitted)

    def fit(self, window: Block, place: object = None) -> tuple[Fit, Findings]:
        """What a sample shows."""
        result = self._solved(window)
        return Fit.of(result), Findings.of(result, None, with_model=False)

    def restore(self, window: Block, tile: Tile, **shared: Any) -> Piece:
        """Solve a tile, and cut its halo off. `shared` replaces a part of the shared model."""
        core = Block(*(array[tile.inner] for array in window))
        shape = (*core.stored.shape[:2], int(self.fitted.sum()))
        clean = error = np.broadcast_to(np.float32(0), shape)
        findings, bars = Findings(0, 0, {}), "uncertainty" in self.further
        if not compact(core.kept).all():
            result = self._solved(window, **shared, **({"uncertainty": True} if bars else {}))
            findings = Findings.of(result, tile, with_model=not self.shared)
            clean = np.asarray(result.clean)[tile.inner]
            error = np.asarray(result.uncertainty)[tile.inner] if bars else error
            del result
            release()
        if not np.isfinite([clean.min(), clean.max()]).all():
            raise ValueError("the solve broke down: its result is not finite")
        output = clean
        if self.dtype.kind in "iu":
            kept = compact(core.kept)
            skipped = np.broadcast_to(self._of_fitted(kept) if kept.shape[2] > 1 else kept, shape)
            output, squares = round_keeping_totals(clean, self.dtype, skipped, self.nodata)
            findings.arrays[ROUNDING] = squares
        types = {CUBE: self.dtype} | dict.fromkeys(self.further, np.float32)
        blocks = {name: np.zeros(core.stored.shape, dtype) for name, dtype in types.items()}
        energy = np.zeros(shape[2])
        for rows, *_ in strips(shape, _SLAB_ENTRIES, whole=2):
            slab = Block(*(array[rows] for array in core))
            taken = self._store(clean[rows], output[rows], slab, blocks[CUBE][rows])
            energy += _sum_of_squares(taken)
            if "removed" in blocks:
                blocks["removed"][rows][..., self._bands] = taken
            if bars:
                left_alone = slab.kept[..., self._bands]
                blocks["uncertainty"][rows][..., self._bands] = np.where(left_alone, 0, error[rows])
        return Piece(blocks, findings, energy)

    def _solved(self, window: Block, **more: Any) -> Any:
        """The one place where `solve` is called."""
        cube, mask = self._of_fitted(window.stored), None
        if self.masked:
            mask = np.ascontiguousarray(self._of_fitted(window.observed))
            cube = np.where(mask, cube, 0)
        cube = cube.astype(np.float32, order="C", copy=False)
        return self.solve(cube, mask=mask, **self.shared | more)

    def _of_fitted(self, array: np.ndarray) -> np.ndarray:
        return array if self.fitted.all() else array.compress(self.fitted, axis=2)

    def _store(
        self, clean: np.ndarray, output: np.ndarray, window: Block, block: np.ndarray
    ) -> np.ndarray:
        """Fill `block` with `output` and with what is left alone; return what was taken out."""
        bands, kept, stored = self._bands, window.kept, self._of_fitted(window.stored)
        rounded = block.dtype.kind in "iu"
        block[..., bands] = output if rounded else cast(output, block.dtype, avoid=self.nodata)
        if not np.can_cast(stored.dtype, np.float32):
            # What the solver left as it was must not come back rounded to float32.
            kept = kept.copy()
            with np.errstate(over="ignore"):
                kept[..., bands] |= window.observed[..., bands] & (clean == np.float32(stored))
        if compact(kept).any():
            block[kept] = recast(window.stored[kept], block.dtype, self.nodata, self.nodata)
        taken = stored - clean
        return np.where(self._of_fitted(window.observed), taken, 0) if self.masked else taken


def _sum_of_squares(values: np.ndarray) -> np.ndarray:
    """By band; in float64 only where float32, which is much faster, loses the range."""
    total = np.einsum("hwb,hwb->b", values, values)
    in_range = ((total > 1e-25) & (total < np.inf)).all()
    return total if in_range else np.einsum("hwb,hwb->b", values, values, dtype=np.float64)


def sample_count(shape: tuple[int, ...], tile: tuple[int, int]) -> int:
    """How many samples of a tile's shape to fit on; none for a cube that is one tile."""
    pixels, each = math.prod(shape[:2]), math.prod(tile)
    return math.ceil(min(ENOUGH_PIXELS, pixels) / each) if each < pixels else 0
