"""Restoring a cube from file to file, in one piece or in tiles that share one model."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxtoss.tiling import grid, memory
from jaxtoss.tiling.devices import Devices, Workers
from jaxtoss.tiling.scene import Scene, sample_places
from jaxtoss.tiling.shared_model import pooled
from jaxtoss.tiling.sources import CUBE, CubeSink
from jaxtoss.tiling.summary import Summary, gather
from jaxtoss.tiling.tasks import Piece, Recipe, Solve, sample_count

if TYPE_CHECKING:
    from jaxtoss.tiling.journal import Journal


def restore_tiles(
    scene: Scene,
    output: CubeSink,
    tile: tuple[int, int] | None = None,
    *,
    solve: Solve | None = None,
    removed: CubeSink | None = None,
    on_solve: Callable[[int, int], object] = lambda done, total: None,
    uncertainty: CubeSink | None = None,
) -> Summary:
    """Restore `scene` into `output` with `solve`, by default `jaxtoss.restore`.

    With a `tile` (height, width) smaller than the cube, the noise is fitted once, on mosaics of
    that shape. Then the tiles are solved under it, on threads and on all local
    devices, and each loses its halo. `on_solve(done, total)` counts the samples and the tiles.
    Nodata and bad bands stay out of the fit and keep their values. `removed` and `uncertainty`
    get what was taken out and the standard errors, both zero at the entries that were left alone.

    >>> import tempfile
    >>> from jaxtoss import hsi, io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/in.npy", np.full((8, 8, 4), 0.5, np.float32))
    ...     with io.open_cube(f"{folder}/in.npy") as cube:
    ...         with io.create_cube(f"{folder}/out.npy", cube.shape, cube.dtype) as output:
    ...             restore_tiles(Scene(cube), output, solve=hsi.solve).tiles
    1
    """
    if solve is None:
        from jaxtoss.hsi.auto import restore as solve
    given = {CUBE: output, "removed": removed, "uncertainty": uncertainty}
    run = Run(scene, tile)
    samples, total = len(run.samples), len(run.samples) + len(run.tiles)

    def count(done: int) -> None:
        if done < total:
            on_solve(done, total)

    return run.restore(
        solve,
        {name: sink for name, sink in given.items() if sink is not None},
        local_devices((*run.tile, scene.reader.shape[2]), memory.default_budget()),
        on_sample=lambda done, _: done < samples and count(done),
        on_tile=lambda done, _: count(samples + done),
    )


def local_devices(tile: tuple[int, ...], budget: float) -> Devices:
    """This process's devices, for tiles of (height, width, bands) within `budget` bytes."""
    return Devices(memory.tiles_in_flight(tile, budget))


class Run:
    """The samples and the tiles of one scene, and the course of their solves."""

    def __init__(self, scene: Scene, tile: tuple[int, int] | None) -> None:
        scene.survey.check()
        height, width = scene.reader.shape[:2]
        self.scene = scene
        self.tile = (min(tile[0], height), min(tile[1], width)) if tile else (height, width)
        self.tiles = grid.tiles((height, width), self.tile)
        self.samples = sample_places(scene, self.tile, sample_count((height, width), self.tile))
        self.resumed = 0
        """How many tiles an earlier run had finished."""

    def restore(
        self,
        solve: Solve,
        sinks: Mapping[str, CubeSink],
        workers: Workers,
        on_sample: Callable[[int, int], object],
        on_tile: Callable[[int, int], object],
        journal: "Journal | None" = None,
    ) -> Summary:
        """Fit, then solve each tile and write it. The callbacks get how many of all are done.

        With a `journal`, a tile is written by whoever solves it, and one that it has is skipped.
        """
        survey, summary = self.scene.survey, Summary(len(self.tiles))
        further = [name for name in sinks if name != CUBE]
        nodata, dtype = self.scene.metadata.nodata, sinks[CUBE].dtype
        recipe = Recipe(solve, survey.fitted, survey.has_gaps, dtype, nodata, further)
        if self.samples:
            recipe = self._fitted(recipe, workers, summary, on_sample)
        energy, due = np.zeros(np.count_nonzero(survey.fitted)), []

        def take(tile: grid.Tile, piece: Piece) -> None:
            for name in list(piece.blocks):
                sinks[name].write(piece.blocks.pop(name), *tile.core)
            gather(summary, piece.findings, tile, self.scene.reader.shape[:2])
            np.add(energy, piece.removed_energy, out=energy)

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
        summary.removed_rms = np.sqrt(energy / np.maximum(survey.counts[survey.fitted], 1))
        return summary

    def _fitted(
        self,
        recipe: Recipe,
        workers: Workers,
        summary: Summary,
        on_sample: Callable[[int, int], object],
    ) -> Recipe:
        found, survey = {}, self.scene.survey
        on_sample(0, len(self.samples))
        for sample, (fit, findings) in workers.map(recipe.fit, self.scene, self.samples):
            found[self.samples.index(sample)] = fit
            summary.record(findings)
            on_sample(len(found), len(self.samples))
        fits = [found[index] for index in sorted(found)]
        shared = pooled(fits, survey.low[survey.fitted], survey.high[survey.fitted])
        summary.noise, summary.rank = shared["noise"], max(fit.rank for fit in fits)
        return dataclasses.replace(recipe, shared=shared)
