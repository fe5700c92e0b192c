"""Restoring a float array of (height, width, bands) in tiles: in memory, or lazily with Dask.

NaN marks no data, and stays. Both ways take the samples and the tiles that a file would get.
"""

import dataclasses
import functools
import uuid
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtoss.io.cubes.cube import Metadata
from jaxtoss.io.windows import ALL, extent, load
from jaxtoss.tiling import grid
from jaxtoss.tiling.cubes import restore_tiles
from jaxtoss.tiling.devices import process_devices
from jaxtoss.tiling.sampling import Area, choose_samples
from jaxtoss.tiling.scene import Scene
from jaxtoss.tiling.shared_model import Fit, pooled
from jaxtoss.tiling.sources import CUBE
from jaxtoss.tiling.tasks import Piece, Recipe, Solve, sample_count

SolverFor = Callable[[np.ndarray], Solve]
"""From the flags of the bands that have data to the solver of those bands."""


class _Held:
    """An array as a source and as a sink."""

    metadata = Metadata(nodata=np.nan)

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def read(self, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        return load(self.array, (rows, columns))

    def write(self, block: Any, rows: slice = ALL, columns: slice = ALL) -> None:
        self.array[rows, columns] = block


def restore_array(cube: np.ndarray, tile: tuple[int, int], solver: SolverFor) -> np.ndarray:
    """The restored cube."""
    scene, output = Scene(_Held(cube)), _Held(np.empty(cube.shape, cube.dtype))
    scene.survey.check()
    summary = restore_tiles(scene, output, tile, solve=solver(scene.survey.fitted))
    _check(summary.status)
    return output.array


def restore_lazily(cube: Any, tile: tuple[int, int], solver: SolverFor) -> Any:
    """A Dask array of the restored cube, with a task for each tile. Only samples are read now."""
    import dask.array as da
    from dask.delayed import delayed

    name, meta = f"restore-{uuid.uuid4().hex}", np.empty((0, 0, 0), cube.dtype)
    rows, columns = (grid.spans(n, side) for n, side in zip(cube.shape, tile, strict=False))
    tile = (min(tile[0], cube.shape[0]), min(tile[1], cube.shape[1]))
    if len(rows) == len(columns) == 1:
        whole = functools.partial(restore_array, tile=tile, solver=solver)
        return cube.rechunk(-1).map_blocks(whole, name=name, meta=meta)
    # As a key of its own, the model reaches each worker once.
    job = delayed(_Job(_samples(cube, tile), solver, rows, columns), f"fit-{name}", traverse=False)
    windows = da.concatenate([cube[span.read] for span in rows], axis=0)
    windows = da.concatenate([windows[:, span.read] for span in columns], axis=1)
    cores = [extent(tuple(span.core for span in spans)) for spans in (rows, columns)]
    restored = da.map_blocks(
        _restored,
        windows.rechunk((*tile, -1)),
        job,
        name=name,
        meta=meta,
        chunks=(*cores, cube.shape[2:]),
    )
    # The last core may be the longest, which Zarr does not allow of a chunk.
    return restored.rechunk((cores[0][0], cores[1][0], -1))


def _samples(cube: Any, tile: tuple[int, int]) -> list[np.ndarray]:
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

    samples = choose_samples(cube.shape, tile, sample_count(cube.shape, tile), shares)
    (parts,) = compute([[strip(*window) for window in sample.windows] for sample in samples])
    return [np.concatenate(strips, axis=1) for strips in parts]


class _Job:
    """The model that the samples give, and the solve of a tile under it."""

    def __init__(
        self,
        samples: list[np.ndarray],
        solver: SolverFor,
        rows: list[grid.Span],
        columns: list[grid.Span],
    ) -> None:
        survey = Scene(_Held(np.concatenate(samples))).survey
        survey.check()
        fitted, self.rows, self.columns = survey.fitted, rows, columns
        if not fitted.all():
            warnings.warn(
                f"the samples have no data in the bands {np.flatnonzero(~fitted).tolist()}, "
                "which are left as they are",
                stacklevel=4,
            )
        # Nothing tells whether a tile that is not read yet has gaps.
        recipe = Recipe(solver(fitted), fitted, True, samples[0].dtype, np.nan)
        found = [recipe.fit(Scene(_Held(sample)).read()) for sample in samples]
        _check(max(findings.status for _, findings in found))
        self.fits: list[Fit] = [fit for fit, _ in found]
        self.low, self.high = survey.low[fitted], survey.high[fitted]
        self.recipe = dataclasses.replace(recipe, shared=pooled(self.fits, self.low, self.high))
        self.metadata = Metadata(nodata=np.nan, good_bands=tuple(fitted.tolist()))

    def restore(self, window: np.ndarray, row: int, column: int) -> Piece:
        scene, fitted = Scene(_Held(window), metadata=self.metadata), self.recipe.fitted
        if scene.survey.counts.any():
            scene.survey.check()
        # The cube's range is not known, and what this tile goes beyond is no saturation.
        low = np.minimum(self.low, scene.survey.low[fitted])
        high = np.maximum(self.high, scene.survey.high[fitted])
        tile, shared = grid.Tile(self.rows[row], self.columns[column]), pooled(self.fits, low, high)
        return process_devices(window.shape).run(self.recipe.restore, scene.read(), tile, **shared)


def _restored(window: np.ndarray, job: _Job, block_id: tuple[int, ...] = ()) -> np.ndarray:
    piece = job.restore(window, *block_id[:2])
    _check(piece.findings.status)
    return piece.blocks[CUBE]


def _check(status: int) -> None:
    from jaxtoss.admm import Status

    if status == Status.NON_FINITE:
        raise ValueError("the solve broke down: a step was not finite")
