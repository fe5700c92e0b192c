"""Any other `solve` than `jaxtoss.restore`: it solves samples, then tiles under their `noise=`."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxtoss.hsi.auto import Noise
from jaxtoss.hsi.auto.grid import Tile
from jaxtoss.tiling.sampling import SampledAreas, Shares, choose_samples
from jaxtoss.tiling.scene import Block, Window, of_bands
from jaxtoss.tiling.summary import Findings, Summary

Solve = Callable[..., Any]
"""`solve(cube, mask=...)` to a `Restoration`; for tiles it also takes the shared `noise=`."""

# So many measure a band's level to under 1%, and meet most of a scene's materials.
_ENOUGH_PIXELS = 40_000


@dataclasses.dataclass(frozen=True, eq=False)
class Custom:
    """The `TileSolver` of a `Solve`, which sees float32 windows of the fitted `bands` alone."""

    solve: Solve
    bands: np.ndarray
    masked: bool
    """Either every tile has a mask or none has, so that they share one compilation."""
    uncertainty: bool
    noise: Noise | None = None
    """The law that the samples gave. Each tile finds its own subspace."""
    rank: int | None = None
    fills: bool = True

    @staticmethod
    def samples(
        shape: tuple[int, ...], tile: tuple[int, int], shares: Shares, frames: int
    ) -> list[SampledAreas]:
        """They have a tile's shape. A cube that is one tile needs none."""
        pixels, each = math.prod(shape[:2]), math.prod(tile)
        count = math.ceil(min(_ENOUGH_PIXELS, pixels) / each) if each < pixels else 0
        return choose_samples(shape, tile, count, shares)

    def fit(self, window: Window, sample: SampledAreas) -> tuple[tuple[Noise, int], Findings]:
        result = self._solved(window.block)
        found = jax.device_get(result.noise), int(result.rank)
        return found, Findings.of(result, None, with_model=False)

    def under(self, fits: Sequence[tuple[Noise, int]], low: np.ndarray, high: np.ndarray) -> Self:
        laws, ranks = zip(*fits, strict=True)
        noise = mean_noise(laws, low[self.bands], high[self.bands])
        return dataclasses.replace(self, noise=noise, rank=max(ranks))

    def restore(self, window: Window, tile: Tile) -> tuple[Any, Findings]:
        result = self._solved(window.block, **({"uncertainty": True} if self.uncertainty else {}))
        return result, Findings.of(result, tile, with_model=self.noise is None)

    def conclude(self, summary: Summary, sums: dict[str, np.ndarray]) -> None:
        if self.noise is not None:
            summary.noise, summary.rank = self.noise, self.rank

    def warnings(self) -> list[str]:
        return []

    def _solved(self, block: Block, **more: Any) -> Any:
        cube, mask = of_bands(block.stored, self.bands), None
        if self.masked:
            mask = np.ascontiguousarray(of_bands(block.observed, self.bands))
            cube = np.where(mask, cube, 0)
        cube = cube.astype(np.float32, order="C", copy=False)
        if self.noise is not None:
            more["noise"] = self.noise
        return self.solve(cube, mask=mask, **more)


def mean_noise(laws: Sequence[Noise], low: np.ndarray, high: np.ndarray) -> Noise:
    """The one law of all the samples, for a cube whose bands span `low` to `high`."""
    mean = jax.tree.map(lambda *parts: np.mean(parts, axis=0), *laws)
    # Each sample has its own typical level, so the variances are averaged in the input's units.
    terms = np.mean([[n.read_noise**2, n.gain, n.speckle**2] for n in laws], axis=0, dtype=float).T
    reach = np.maximum(mean.growth.typical - mean.growth.dark, 0).astype(float)[:, None]
    square = np.where(mean.sigma > 0, mean.sigma, np.inf).astype(float)[:, None] ** 2
    shares = (terms * reach ** np.arange(3) / square).astype(mean.growth.shares.dtype)
    floor, ceiling = np.max([n.low for n in laws], axis=0), np.min([n.high for n in laws], axis=0)
    return mean.replace(
        growth=dataclasses.replace(mean.growth, shares=shares),
        # What looked like saturation in a sample is none if the cube goes beyond it elsewhere.
        low=np.where(floor <= low.astype(np.float32), floor, -np.inf),
        high=np.where(ceiling >= high.astype(np.float32), ceiling, np.inf),
    )
