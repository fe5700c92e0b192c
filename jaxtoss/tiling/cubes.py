"""Restoring a cube from file to file, in one piece or in tiles that share one model."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtoss.io.values import cast, recast
from jaxtoss.tiling.grid import Joiner, Span, spans
from jaxtoss.tiling.memory import release
from jaxtoss.tiling.scene import Block, Scene
from jaxtoss.tiling.shared_model import ENOUGH_PIXELS, Fit, pooled
from jaxtoss.tiling.sources import CubeSink
from jaxtoss.tiling.summary import Summary, record_findings

Solve = Callable[..., Any]
"""`solve(cube, mask=...)` to a `Restoration`; for tiles it also takes `noise=, basis=, rank=`."""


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

    With a `tile` (height, width) smaller than the cube, the noise and the subspace are fitted once,
    on mosaics of that shape; then each tile is solved under them, and neighbours cross-fade.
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
    scene.survey.check()
    height, width = scene.reader.shape[:2]
    tile = (min(tile[0], height), min(tile[1], width)) if tile else (height, width)
    places = list(itertools.product(spans(height, tile[0]), spans(width, tile[1])))
    run = _Run(scene, solve, output, removed, uncertainty, Summary(len(places)))
    pixels = min(ENOUGH_PIXELS, np.count_nonzero(scene.survey.coverage))
    samples = math.ceil(pixels / math.prod(tile)) if len(places) > 1 else 0
    fits = []
    for window in scene.samples(tile, samples):
        on_solve(len(fits), samples + len(places))
        release()
        fits.append(Fit.of(run.solved(window)))
    if fits:
        run.share(fits)
    for done, place in enumerate(places, start=samples):
        on_solve(done, samples + len(places))
        if fits:
            release()
        run.restore(*place)
    counts = np.maximum(scene.survey.counts[scene.survey.fitted], 1)
    return dataclasses.replace(run.summary, removed_rms=np.sqrt(run.removed_energy / counts))


class _Run:
    """The state between tiles. A tile's arrays are local to one call, and so are freed by it."""

    def __init__(
        self,
        scene: Scene,
        solve: Solve,
        output: CubeSink,
        removed: CubeSink | None,
        uncertainty: CubeSink | None,
        summary: Summary,
    ) -> None:
        self.scene, self.solve, self.output, self.removed = scene, solve, output, removed
        self.summary, self.joiner, self.shared = summary, Joiner(), {}
        self.uncertainty, self.error_joiner = uncertainty, Joiner()
        fitted = scene.survey.fitted
        self.bands = slice(None) if fitted.all() else np.flatnonzero(fitted)
        # Either every tile has a mask or none has, so that they share one compilation.
        self.masked = (scene.survey.counts[fitted] < scene.survey.coverage.size).any()
        self.removed_energy = np.zeros(np.count_nonzero(fitted))

    def share(self, fits: list[Fit]) -> None:
        survey = self.scene.survey
        self.shared = pooled(fits, survey.low[self.bands], survey.high[self.bands])
        self.summary.noise, self.summary.rank = self.shared["noise"], max(f.rank for f in fits)

    def solved(self, window: Block, **more: Any) -> Any:
        cube, observed = window.stored[..., self.bands], window.observed[..., self.bands]
        cube = np.where(observed, cube, 0) if self.masked else cube
        mask = observed if self.masked else None
        result = self.solve(cube.astype(np.float32, copy=False), mask=mask, **self.shared, **more)
        self.summary.record(result)
        return result

    def restore(self, row: Span, column: Span) -> None:
        window = self.scene.read(row.read, column.read)
        clean = error = np.zeros((*window.kept.shape[:2], len(self.removed_energy)), np.float32)
        if not window.kept.all():
            result = self.solved(window, **({"uncertainty": True} if self.uncertainty else {}))
            record_findings(self.summary, result, (row, column), self.scene.reader.shape[:2])
            clean = np.asarray(result.clean)
            error = np.asarray(result.uncertainty) if self.uncertainty else error
            del result
        clean = self.joiner.add(clean, row, column)
        if not np.isfinite([clean.min(), clean.max()]).all():
            raise ValueError("the solve broke down: its result is not finite")
        done = (row.inner.start, column.inner.start)
        part = tuple(slice(start, start + n) for start, n in zip(done, clean.shape, strict=False))
        window = Block(*(array[part] for array in window))
        self._write(clean, window, row.finished, column.finished)
        if self.uncertainty:
            block = np.zeros(window.stored.shape, np.float32)
            block[..., self.bands] = self.error_joiner.add(error, row, column)
            self.uncertainty.write(np.where(window.kept, 0, block), row.finished, column.finished)

    def _write(self, clean: np.ndarray, window: Block, rows: slice, columns: slice) -> None:
        nodata = self.scene.metadata.nodata
        block = np.zeros(window.stored.shape, self.output.dtype)
        block[..., self.bands] = cast(clean, block.dtype, avoid=nodata)
        kept = window.kept
        if not np.can_cast(window.stored.dtype, np.float32):
            # What the solver left as it was must not come back rounded to float32.
            kept, stored = kept.copy(), window.stored[..., self.bands]
            with np.errstate(over="ignore"):
                same = window.observed[..., self.bands] & (clean == stored.astype(np.float32))
            kept[..., self.bands] |= same
        if kept.any():
            block[kept] = recast(window.stored[kept], block.dtype, nodata, nodata)
        self.output.write(block, rows, columns)
        taken = np.where(
            window.observed[..., self.bands], window.stored[..., self.bands] - clean, 0
        )
        self.removed_energy += np.einsum("hwb,hwb->b", taken, taken, dtype=np.float64)
        if self.removed:
            block = np.zeros(window.stored.shape, np.float32)
            block[..., self.bands] = taken
            self.removed.write(block, rows, columns)
