"""The work on one window of a cube. It is the same on a thread, on a worker and in a Dask array."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtoss._numerics.namespace import compact
from jaxtoss.hsi.auto.grid import Tile
from jaxtoss.io.values import cast, recast
from jaxtoss.io.windows import ALL, strips
from jaxtoss.tiling.rounding import round_keeping_totals
from jaxtoss.tiling.scene import Block, Window, of_bands
from jaxtoss.tiling.solvers import TileSolver
from jaxtoss.tiling.sources import CUBE, TYPES, UNROUNDED
from jaxtoss.tiling.summary import MOMENTS, REPAIR_KINDS, REPAIRS, ROUNDING, Findings

# Casting and subtracting go by slabs of this size, which stay in the processor's cache.
_SLAB_ENTRIES = 1 << 17


class Piece(NamedTuple):
    """What one tile gives."""

    blocks: dict[str, np.ndarray]
    """Its core of each output, with all the bands."""
    findings: Findings
    removed_energy: np.ndarray
    """(the solver's bands,): the sum of the squares of what was taken out."""


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """How each window of one cube becomes its part of the outputs."""

    solver: TileSolver
    dtype: np.dtype
    nodata: float | None = None
    further: Sequence[str] = ()
    """Which of `TYPES` are wanted."""
    moments: bool = False

    @property
    def _bands(self) -> slice | np.ndarray:
        return ALL if self.solver.bands.all() else np.flatnonzero(self.solver.bands)

    def restore(self, window: Window, tile: Tile) -> Piece:
        """Solve a tile, and cut its halo off."""
        core = Block(*(array[tile.inner] for array in window.block))
        if not self.solver.fills:
            core = core._replace(kept=np.broadcast_to(~compact(core.observed), core.kept.shape))
        parts, findings = self._solved(window, tile)
        blocks = {name: np.zeros(core.stored.shape, TYPES[name]) for name in self.further}
        if UNROUNDED in blocks:
            blocks[UNROUNDED][...] = np.nan
        if not parts:
            blocks[CUBE] = recast(core.stored, self.dtype, self.nodata, self.nodata)
            return Piece(blocks, findings, np.zeros(np.count_nonzero(self.solver.bands)))

        kept, empty = compact(core.kept), compact(core.kept).all(axis=2, keepdims=True)
        if UNROUNDED in blocks:
            blocks[UNROUNDED][..., self._bands] = np.where(empty, np.nan, parts["clean"])
        if self.moments:
            findings.arrays[MOMENTS] = _moments(parts["clean"], empty)
        if (kept := of_bands(kept, self.solver.bands) if kept.shape[2] > 1 else kept).any():
            # There a solver may have left NaN, and whatever it did is undone.
            parts = {name: np.where(kept, 0, part) for name, part in parts.items()}
        output = clean = parts.pop("clean")
        if not np.isfinite([clean.min(), clean.max()]).all():
            raise ValueError("the solve broke down: its result is not finite")
        if "repairs" in parts:
            findings.arrays[REPAIRS] = _count_kinds(parts["repairs"])
        for name in parts.keys() & blocks.keys():
            blocks[name][..., self._bands] = parts[name]
        if self.dtype.kind in "iu":
            skipped = np.broadcast_to(kept, clean.shape)
            output, squares = round_keeping_totals(clean, self.dtype, skipped, self.nodata)
            findings.arrays[ROUNDING] = squares
        blocks[CUBE], energy = np.empty(core.stored.shape, self.dtype), np.zeros(clean.shape[2])
        for rows, *_ in strips(clean.shape, _SLAB_ENTRIES, whole=2):
            slab = Block(*(array[rows] for array in core))
            taken = self._store(clean[rows], output[rows], slab, blocks[CUBE][rows])
            energy += _sum_of_squares(taken)
            if "removed" in blocks:
                blocks["removed"][rows][..., self._bands] = taken
        return Piece(blocks, findings, energy)

    def _solved(self, window: Window, tile: Tile) -> tuple[dict[str, Any], Findings]:
        """The cores of the result's cubes; none for a window of nothing but nodata."""
        if compact(window.block.kept).all():
            return {}, Findings(0, 0, {})
        result, findings = self.solver.restore(window, tile)
        parts = {}
        for name in ("clean", "uncertainty", "repairs"):
            if (part := getattr(result, name, None)) is not None:
                parts[name] = np.asarray(part)[tile.inner]
            elif name in self.further:
                raise ValueError(f"the result of this solve has no {name} to write")
        return parts, findings

    def _store(
        self, clean: np.ndarray, output: np.ndarray, given: Block, block: np.ndarray
    ) -> np.ndarray:
        """Fill `block` with `output` and with what is left alone; return what was taken out."""
        bands, kept, stored = self._bands, given.kept, of_bands(given.stored, self.solver.bands)
        rounded = block.dtype.kind in "iu"
        block[..., bands] = output if rounded else cast(output, block.dtype, avoid=self.nodata)
        if clean.dtype == np.float32 and not np.can_cast(stored.dtype, np.float32):
            # What the solver left as it was must not come back rounded to float32.
            kept = kept.copy()
            with np.errstate(over="ignore"):
                kept[..., bands] |= given.observed[..., bands] & (clean == np.float32(stored))
        if compact(kept).any():
            block[kept] = recast(given.stored[kept], block.dtype, self.nodata, self.nodata)
        taken = stored - clean
        if compact(given.observed).all():
            return taken
        return np.where(of_bands(given.observed, self.solver.bands), taken, 0)


def _moments(clean: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Over the pixels that are whole. A band that has no value in any of them counts as zero."""
    present, total = np.isfinite(clean).any(axis=(0, 1)), np.zeros((1 + clean.shape[2],) * 2)
    wanted = ~np.broadcast_to(empty[..., 0], clean.shape[:2])
    for rows, *_ in strips(clean.shape, 8 * _SLAB_ENTRIES, whole=2):
        spectra = np.where(present, clean[rows][wanted[rows]], 0)
        whole = np.pad(spectra[np.isfinite(spectra).all(axis=1)], [(0, 0), (1, 0)]).astype(float)
        whole[:, 0] = 1
        total += whole.T @ whole
    return total


def _count_kinds(repairs: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(REPAIR_KINDS), np.int64)
    for rows, *_ in strips(repairs.shape, _SLAB_ENTRIES, whole=2):
        if np.count_nonzero(slab := repairs[rows]):
            counts += [np.count_nonzero(slab == kind + 1) for kind in range(len(counts))]
    return counts


def _sum_of_squares(values: np.ndarray) -> np.ndarray:
    """By band; in float64 only where float32, which is much faster, loses the range."""
    total = np.einsum("hwb,hwb->b", values, values)
    in_range = ((total > 1e-25) & (total < np.inf)).all()
    return total if in_range else np.einsum("hwb,hwb->b", values, values, dtype=np.float64)
