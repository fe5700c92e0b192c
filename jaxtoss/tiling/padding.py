"""Solving a small cube in the shape of a tile, whose programs are compiled already."""

import functools
from typing import Any

import numpy as np

from jaxtoss.tiling.memory import NARROWEST_SQUARE
from jaxtoss.tiling.tasks import Solve


def on_fixed_shape(solve: Solve, side: int) -> Solve:
    """`solve`, on `side` × `side` pixels of which those beyond the cube are missing.

    It must take a mask and let no statistic depend on padding, as `restore` does.
    A narrow cube keeps its own shape.
    """
    return functools.partial(_padded, solve, side)


def _padded(solve: Solve, side: int, cube: np.ndarray, *, mask: Any = None, **keywords: Any) -> Any:
    import jax

    (height, width), full = cube.shape[:2], (side, side)
    if not NARROWEST_SQUARE <= min(height, width) < side or max(height, width) > side:
        return solve(cube, mask=mask, **keywords)
    widths = [(0, side - height), (0, side - width), (0, 0)]
    seen = np.pad(np.broadcast_to(True if mask is None else mask, cube.shape), widths)
    result = solve(np.pad(cube, widths), mask=seen, **keywords)
    return jax.tree.map(
        lambda part: np.asarray(part)[:height, :width] if np.shape(part)[:2] == full else part,
        result,
    )
