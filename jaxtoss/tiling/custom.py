"""Any other `solve` than `jaxtoss.restore`: it solves samples, then tiles under their `noise=`."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from jaxtoss.hsi.auto.grid import Tile
from jaxtoss.tiling.sampling import SampledAreas, Shares, choose_samples
from jaxtoss.tiling.scene import Block, Window, of_bands
from jaxtoss.tiling.shared_model import ENOUGH_PIXELS, SampleFit, pooled
from jaxtoss.tiling.summary import Findings, Summary

Solve = Callable[..., Any]
"""`solve(cube, mask=...)` to a `Restoration`; for tiles it also takes the shared model."""


@dataclasses.dataclass(frozen=True, eq=False)
class Custom:
    """The `Solver` of a `Solve`, which sees float32 windows of the fitted `bands` alone."""

    solve: Solve
    bands: np.ndarray
    masked: bool
    """Either every tile has a mask or none has, so that they share one compilation."""
    uncertainty: bool
    shared: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The model that the samples gave, as keywords of `solve`."""
    rank: int | None = None
    fills: bool = True

    @staticmethod
    def samples(
        shape: tuple[int, ...], tile: tuple[int, int], shares: Shares, frames: int
    ) -> list[SampledAreas]:
        """They have a tile's shape. A cube that is one tile needs none."""
        pixels, each = math.prod(shape[:2]), math.prod(tile)
        count = math.ceil(min(ENOUGH_PIXELS, pixels) / each) if each < pixels else 0
        return choose_samples(shape, tile, count, shares)

    def fit(self, window: Window, sample: SampledAreas) -> tuple[SampleFit, Findings]:
        result = self._solved(window.block)
        return SampleFit.of(result), Findings.of(result, None, with_model=False)

    def under(self, fits: Sequence[SampleFit], low: np.ndarray, high: np.ndarray) -> Self:
        shared = pooled(fits, low[self.bands], high[self.bands])
        return dataclasses.replace(self, shared=shared, rank=max(fit.rank for fit in fits))

    def restore(self, window: Window, tile: Tile) -> tuple[Any, Findings]:
        result = self._solved(window.block, **({"uncertainty": True} if self.uncertainty else {}))
        return result, Findings.of(result, tile, with_model=not self.shared)

    def conclude(self, summary: Summary, sums: dict[str, np.ndarray]) -> None:
        if self.shared:
            summary.noise, summary.rank = self.shared["noise"], self.rank

    def warnings(self) -> list[str]:
        return []

    def _solved(self, window: Block, **more: Any) -> Any:
        cube, mask = of_bands(window.stored, self.bands), None
        if self.masked:
            mask = np.ascontiguousarray(of_bands(window.observed, self.bands))
            cube = np.where(mask, cube, 0)
        cube = cube.astype(np.float32, order="C", copy=False)
        return self.solve(cube, mask=mask, **self.shared | more)
