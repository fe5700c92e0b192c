"""Solving a small cube in the shape of a tile, whose programs are compiled already."""

import functools
from typing import Any

import numpy as np

from jaxtoss.tiling.memory import NARROWEST_SQUARE
from jaxtoss.tiling.tasks import Solve


def on_fixed_shape(solve: Solve, side: int) -> Solve:
    """`solve`, on `side` × `side` pixels of which those beyond the cube are missing.

    It must take NaN for missing and let no statistic depend on padding, as `restore` does.
    A narrow cube keeps its own shape.
    """
    return functools.partial(_padded, solve, side)


def _padded(solve: Solve, side: int, cube: np.ndarray, *, mask: Any = None, **keywords: Any) -> Any:
    import jax

    (height, width), full = cube.shape[:2], (side, side)
    if min(height, width) < NARROWEST_SQUARE or max(height, width) > side:
        full = (height, width)
    if full != (height, width) or mask is not None:
        given, cube = cube, np.full((*full, cube.shape[2]), np.nan, cube.dtype)
        np.copyto(cube[:height, :width], given, where=True if mask is None else mask)
    result = solve(cube, **keywords)
    if full == (height, width):
        return result
    return jax.tree.map(
        lambda part: np.asarray(part)[:height, :width] if np.shape(part)[:2] == full else part,
        result,
    )
