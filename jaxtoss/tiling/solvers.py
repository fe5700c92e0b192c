"""What a run needs of whatever restores its windows, and the choice between the two kinds."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from jaxtoss.hsi.auto.grid import Tile
from jaxtoss.tiling.custom import Custom, Solve
from jaxtoss.tiling.engine import Engine, is_restore
from jaxtoss.tiling.sampling import SampledAreas, Shares
from jaxtoss.tiling.scene import Window
from jaxtoss.tiling.summary import Findings, Summary


class TileSolver(Protocol):
    """It is fitted on samples, and then restores tiles. It can be pickled if its function can."""

    @property
    def bands(self) -> np.ndarray:
        """(bands,), True for those that its results have."""
        ...

    @property
    def fills(self) -> bool:
        """Whether it fills gaps in."""
        ...

    @staticmethod
    def samples(
        shape: tuple[int, ...], tile: tuple[int, int], shares: Shares, frames: int
    ) -> list[SampledAreas]:
        """Where to read its samples in a cube of `shape`, which may be a series of `frames`."""
        ...

    def fit(self, window: Window, sample: SampledAreas) -> tuple[Any, Findings]:
        """What one sample shows."""
        ...

    def under(self, fits: Sequence[Any], low: np.ndarray, high: np.ndarray) -> "TileSolver":
        """The solver of the tiles, from what `fit` found. The bands span `low` to `high`."""
        ...

    def restore(self, window: Window, tile: Tile) -> tuple[Any, Findings]:
        """The `Restoration` of a tile with its halo."""
        ...

    def conclude(self, summary: Summary, sums: dict[str, np.ndarray]) -> None:
        """Put its model in the `summary` of all the tiles, whose findings gave these `sums`."""
        ...

    def warnings(self) -> list[str]:
        """What the user should know of its fit."""
        ...


def solver_of(
    solve: Solve, fitted: np.ndarray, gaps: bool, uncertainty: bool = False
) -> TileSolver:
    """That of a cube with data in the `fitted` bands, and perhaps with `gaps` in them."""
    if is_restore(solve):
        return Engine.of(solve, fitted, uncertainty)
    return Custom(solve, fitted, gaps, uncertainty)
