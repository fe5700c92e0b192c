"""Restoring a cube from file to file, in one piece or in tiles that share one model."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxtoss.hsi.auto import grid, restore
from jaxtoss.tiling import memory
from jaxtoss.tiling.custom import Solve
from jaxtoss.tiling.devices import Devices, Workers
from jaxtoss.tiling.engine import is_restore
from jaxtoss.tiling.scene import Scene
from jaxtoss.tiling.solvers import TileSolver, solver_of
from jaxtoss.tiling.sources import CUBE, CubeSink
from jaxtoss.tiling.summary import MOMENTS, REPAIR_KINDS, REPAIRS, ROUNDING, SUMMED, Summary, gather
from jaxtoss.tiling.tasks import Piece, Recipe

if TYPE_CHECKING:
    from jaxtoss.tiling.journal import TileJournal


def restore_tiles(
    scene: Scene,
    output: CubeSink,
    tile: tuple[int, int] | None = None,
    *,
    solve: Solve | None = None,
    removed: CubeSink | None = None,
    on_solve: Callable[[int, int], object] = lambda done, total: None,
    uncertainty: CubeSink | None = None,
    repairs: CubeSink | None = None,
) -> Summary:
    """Restore `scene` into `output` with `solve`, by default `jaxtoss.restore`.

    `jaxtoss.restore`, or a `functools.partial` of it, gives the values that it gives for the whole
    array, unless a `tile` (height, width) replaces its own. Any other `solve` gets the fitted bands
    and `mask=`: of the whole cube, or of samples of the `tile`'s shape and then of each tile with
    their `noise=`. Tiles are solved on threads and on all local devices, and each loses its halo.
    `on_solve(done, total)` counts the samples and the tiles.

    Nodata and bad bands stay out of the fit and keep their values. `removed`, `uncertainty` and
    `repairs` get what was taken out, the standard errors and each entry's `Repair`, all zero at
    the entries that were left alone.

    >>> import tempfile
    >>> from jaxtoss import hsi, io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/in.npy", np.full((8, 8, 4), 0.5, np.float32))
    ...     with io.open_cube(f"{folder}/in.npy") as cube:
    ...         with io.create_cube(f"{folder}/out.npy", cube.shape, cube.dtype) as output:
    ...             restore_tiles(Scene(cube), output, solve=hsi.solve).tiles
    1
    """
    solve, survey = restore if solve is None else solve, scene.survey
    survey.check()
    given = {CUBE: output, "removed": removed, "uncertainty": uncertainty, "repairs": repairs}
    tile = tile or (grid.tile_for(scene.reader.shape, scene.frames) if is_restore(solve) else None)
    solver = solver_of(solve, survey.fitted, survey.has_gaps, uncertainty is not None)
    run = Run(scene, tile, solver)
    samples, total = len(run.samples), len(run.samples) + len(run.tiles)

    def count(done: int) -> None:
        if done < total:
            on_solve(done, total)

    summary = run.restore(
        {name: sink for name, sink in given.items() if sink is not None},
        run.devices(memory.default_budget()),
        on_sample=lambda done, _: done < samples and count(done),
        on_tile=lambda done, _: count(samples + done),
    )
    for warning in run.solver.warnings():
        warnings.warn(warning, stacklevel=2)
    return summary


class Run:
    """The samples and the tiles of one scene, and the course of their solves."""

    def __init__(self, scene: Scene, tile: tuple[int, int] | None, solver: TileSolver) -> None:
        shape, frames = scene.reader.shape, scene.frames
        height, width = shape[0] // frames, shape[1]
        self.scene, self.solver = scene, solver
        self.tile = (min(tile[0], height), min(tile[1], width)) if tile else (height, width)
        self.tiles = grid.tiles(shape, self.tile, frames)
        self.samples = solver.samples(shape, self.tile, scene.survey.shares, frames)
        self.moments = False
        """Whether the summary is to have them."""
        self.resumed = 0
        """How many tiles an earlier run had finished."""

    def devices(self, budget: float) -> Devices:
        """This process's devices, with as many tiles at once as fit in `budget` bytes."""
        shape = (*self.tile, self.scene.reader.shape[2])
        count = memory.tiles_in_flight(shape, budget, self.scene.entry_bytes)
        return Devices(min(count, len(self.tiles)))

    def restore(
        self,
        sinks: Mapping[str, CubeSink],
        workers: Workers,
        on_sample: Callable[[int, int], object],
        on_tile: Callable[[int, int], object],
        journal: "TileJournal | None" = None,
    ) -> Summary:
        """Fit, then solve each tile and write it. The callbacks get how many of all are done.

        With a `journal`, a tile is written by whoever solves it, and one that it has is skipped.
        """
        summary = Summary(len(self.tiles))
        if self.samples:
            self._fit(workers, summary, on_sample)
        further = [name for name in (journal.chunks if journal else sinks) if name != CUBE]
        nodata = self.scene.metadata.nodata
        recipe = Recipe(self.solver, sinks[CUBE].dtype, nodata, further, self.moments)
        energy, sums, due = np.zeros(np.count_nonzero(self.solver.bands)), {}, []

        def take(tile: grid.Tile, piece: Piece) -> None:
            for name in list(piece.blocks):
                sinks[name].write(piece.blocks.pop(name), *tile.core)
            gather(summary, piece.findings, tile, self.scene.reader.shape[:2])
            np.add(energy, piece.removed_energy, out=energy)
            for name, part in piece.findings.arrays.items():
                if name.startswith(SUMMED):
                    sums[name] = sums.get(name, 0) + part

        for tile in self.tiles:
            if earlier := journal and journal.finished(tile):
                take(tile, earlier)
            else:
                due.append(tile)
        self.resumed = len(self.tiles) - len(due)
        on_tile(self.resumed, len(self.tiles))
        task = functools.partial(journal.keep, recipe.restore) if journal else recipe.restore
        with contextlib.closing(workers.map(task, self.scene, due)) as pieces:
            for done, (tile, piece) in enumerate(pieces, self.resumed + 1):
                take(tile, piece)
                on_tile(done, len(self.tiles))
        if journal:
            journal.deliver(sinks, self.tiles)
        self._conclude(summary, energy, sums)
        return summary

    def _conclude(self, summary: Summary, energy: np.ndarray, sums: dict[str, np.ndarray]) -> None:
        """Give the summary the sums over all tiles, for the fitted bands."""
        survey = self.scene.survey
        fitted = survey.fitted[self.solver.bands]
        summary.removed_rms = np.sqrt(energy[fitted] / np.maximum(survey.counts[survey.fitted], 1))
        if ROUNDING in sums:
            summary.rounding_energy = sums[ROUNDING][fitted]
        if REPAIRS in sums:
            summary.repairs = dict(zip(REPAIR_KINDS, sums[REPAIRS].tolist(), strict=True))
        summary.moments = sums.get(MOMENTS)
        self.solver.conclude(summary, sums)

    def _fit(
        self, workers: Workers, summary: Summary, on_sample: Callable[[int, int], object]
    ) -> None:
        found, survey = {}, self.scene.survey
        on_sample(0, len(self.samples))
        for sample, (fit, findings) in workers.map(self.solver.fit, self.scene, self.samples):
            found[self.samples.index(sample)] = fit
            summary.record(findings)
            on_sample(len(found), len(self.samples))
        fits = [found[index] for index in sorted(found)]
        self.solver = self.solver.under(fits, survey.low, survey.high)
