"""Restoring a float array of (height, width, bands) in tiles: in memory, or lazily with Dask.

NaN marks no data, and stays. Both ways take the samples and the tiles that a file would get.
"""

import functools
import uuid
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtoss._numerics.folding import Folding
from jaxtoss.admm import Status
from jaxtoss.hsi.auto import grid
from jaxtoss.io.cubes.cube import Companion, Metadata
from jaxtoss.io.windows import ALL, extent, load
from jaxtoss.tiling.cubes import restore_tiles
from jaxtoss.tiling.custom import Custom, Solve
from jaxtoss.tiling.devices import process_devices
from jaxtoss.tiling.engine import Engine, is_restore
from jaxtoss.tiling.sampling import Area, SampledAreas
from jaxtoss.tiling.scene import Scene
from jaxtoss.tiling.solvers import solver_of
from jaxtoss.tiling.sources import CUBE
from jaxtoss.tiling.summary import Findings, check_warnings
from jaxtoss.tiling.tasks import Piece, Recipe

SolverFor = Callable[[np.ndarray], Solve]
"""From the flags of the bands that have data to what solves a cube with those bands."""

_WHOLE = [(ALL, ALL)]


class _ArrayStore:
    """An array as a source and as a sink."""

    metadata = Metadata(nodata=np.nan)

    def __init__(
        self, array: np.ndarray, errors: np.ndarray | None = None, frames: int = 1
    ) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.errors = None if errors is None else Companion("variance", errors)
        self.folding = Folding((frames, len(array) // frames, *array.shape[1:]), (1, 2), 3)

    def read(self, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        return load(self.array, (rows, columns))

    def write(self, block: Any, rows: slice = ALL, columns: slice = ALL) -> None:
        self.array[rows, columns] = block


def restore_array(
    cube: np.ndarray,
    errors: np.ndarray | None,
    tile: tuple[int, int],
    solver: SolverFor,
    frames: int,
) -> np.ndarray:
    """The restored cube, which may be a series of `frames` and have stated standard `errors`."""
    scene = Scene(_ArrayStore(cube, errors, frames))
    output = _ArrayStore(np.empty(cube.shape, cube.dtype))
    scene.survey.check()
    summary = restore_tiles(scene, output, tile, solve=solver(scene.survey.fitted))
    _check(summary.status)
    _warn(check_warnings(summary.check, np.flatnonzero(scene.survey.fitted)))
    return output.array


def restore_lazily(
    cube: Any, errors: Any, tile: tuple[int, int], solver: SolverFor, frames: int
) -> Any:
    """The same as a Dask array, with a task for each tile. Only samples are read now."""
    import dask.array as da
    from dask.delayed import delayed

    name, meta = f"restore-{uuid.uuid4().hex}", np.empty((0, 0, 0), cube.dtype)
    rows, columns = grid.row_spans(len(cube), tile[0], frames), grid.spans(cube.shape[1], tile[1])
    tile = (min(tile[0], len(cube) // frames), min(tile[1], cube.shape[1]))
    errors = None if errors is None else da.asarray(errors)
    if len(rows) == len(columns) == 1:
        whole = functools.partial(restore_array, tile=tile, solver=solver, frames=1)
        both = (None if x is None else x.rechunk(-1) for x in (cube, errors))
        return da.map_blocks(whole, *both, name=name, meta=meta)
    kind = Engine if is_restore(solver(np.ones(cube.shape[2], bool))) else Custom
    samples = _samples(cube, errors, tile, kind, frames)
    # As a key of its own, the model reaches each worker once.
    graph = delayed(_TileGraph(samples, solver, rows, columns), f"fit-{name}", traverse=False)

    def windows(array: Any) -> Any:
        array = da.concatenate([array[span.read] for span in rows], axis=0)
        array = da.concatenate([array[:, span.read] for span in columns], axis=1)
        return array.rechunk((*tile, -1))

    cores = [extent(tuple(span.core for span in spans)) for spans in (rows, columns)]
    restored = da.map_blocks(
        _restored,
        *(None if x is None else windows(x) for x in (cube, errors)),
        graph,
        name=name,
        meta=meta,
        chunks=(*cores, cube.shape[2:]),
    )
    # The last core may be the longest, which Zarr does not allow of a chunk.
    return restored.rechunk((cores[0][0], cores[1][0], -1)) if frames == 1 else restored


def _samples(
    cube: Any, errors: Any, tile: tuple[int, int], kind: type[Engine | Custom], frames: int
) -> list[tuple[_ArrayStore, SampledAreas]]:
    from dask.base import compute

    first: dict[tuple[int, int], np.ndarray] = {}

    def strip(rows: slice, columns: slice) -> Any:
        held = first.get((rows.start, columns.start))
        return cube[rows, columns] if held is None else held[:, : columns.stop - columns.start]

    def shares(areas: list[Area]) -> tuple[float, ...]:
        if not first:  # Unless they turn out empty, these strips are the samples.
            strips = compute(*(cube[area] for area in areas))
            first.update(zip(((r.start, c.start) for r, c in areas), strips, strict=True))
        return compute(*(np.isfinite(strip(*area)).any(axis=2).mean() for area in areas))

    def mosaic(part: Callable[[Area], Any], sample: SampledAreas) -> np.ndarray:
        return np.concatenate(compute(*map(part, sample.windows)), axis=1)

    return [
        (
            _ArrayStore(
                mosaic(lambda a: strip(*a), at),
                None if errors is None else mosaic(errors.__getitem__, at),
            ),
            at,
        )
        for at in kind.samples(cube.shape, tile, shares, frames)
    ]


class _TileGraph:
    """The model that the samples give, and the solve of a tile under it."""

    def __init__(
        self,
        samples: list[tuple[_ArrayStore, SampledAreas]],
        solver: SolverFor,
        rows: list[grid.Span],
        columns: list[grid.Span],
    ) -> None:
        survey = Scene(_ArrayStore(np.concatenate([held.array for held, _ in samples]))).survey
        survey.check()
        fitted, self.rows, self.columns = survey.fitted, rows, columns
        if not fitted.all():
            empty = np.flatnonzero(~fitted).tolist()
            _warn([f"the samples have no data in the bands {empty}, which are left as they are"])
        # Nothing tells whether a tile that is not read yet has gaps.
        self.solver = solver_of(solver(fitted), fitted, True)
        found = [self.solver.fit(Scene(held).window(_WHOLE), at) for held, at in samples]
        _check(max(findings.status for _, findings in found))
        self.fits, self.low, self.high = [fit for fit, _ in found], survey.low, survey.high
        _warn(self.solver.under(self.fits, self.low, self.high).warnings())

    def restore(self, window: _ArrayStore, tile: grid.Tile) -> Piece:
        metadata = Metadata(nodata=np.nan, good_bands=tuple(self.solver.bands.tolist()))
        scene = Scene(window, metadata=metadata)
        if scene.survey.counts.any():
            scene.survey.check()
        # The cube's range is not known, and what this tile goes beyond is no saturation.
        low, high = np.minimum(self.low, scene.survey.low), np.maximum(self.high, scene.survey.high)
        recipe = Recipe(self.solver.under(self.fits, low, high), window.dtype, np.nan)
        return process_devices(window.shape).run(recipe.restore, scene.window(_WHOLE), tile)


def _restored(
    window: np.ndarray, errors: np.ndarray | None, graph: _TileGraph, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    tile = grid.Tile(graph.rows[block_id[0]], graph.columns[block_id[1]])
    piece = graph.restore(_ArrayStore(window, errors), tile)
    _check(piece.findings.status)
    _warn(_tile_warnings(piece.findings, tile, np.flatnonzero(graph.solver.bands)))
    return piece.blocks[CUBE]


def _tile_warnings(findings: Findings, tile: grid.Tile, numbers: np.ndarray) -> list[str]:
    """Those that name no place read alike in every tile, so that Python shows them once."""
    check, place = findings.check, ""
    if check is not None and check.structure.any():
        place = f" (in the tile from row {tile.row.core.start}, column {tile.column.core.start})"
    return [line + place for line in check_warnings(check, numbers)]


def _warn(lines: list[str]) -> None:
    for line in lines:
        warnings.warn(line, stacklevel=4)


def _check(status: int) -> None:
    if status == Status.NON_FINITE:
        raise ValueError("the solve broke down: a step was not finite")
