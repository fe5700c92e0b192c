"""The coarse grid on which every decision is made, and the ways on to it and off it.

A thumbnail is a frame averaged down to about `CELLS` cells, with its channels first. Cells are
grouped in blocks, and a block with a margin of one cell is a patch.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Shaped

from jaxtoss.arrays import matmul

CELLS = 5000
BLOCK = 4
PATCH = BLOCK + 2

Thumbnails = Float[Array, "frames channels rows columns"]


def grid_shape(height: int, width: int) -> tuple[int, int]:
    """Rows and columns of cells: whole blocks, at least two each way."""
    side = BLOCK * max(1.0, math.sqrt(height * width / CELLS))
    return BLOCK * max(2, round(height / side)), BLOCK * max(2, round(width / side))


def planes(frame: Shaped[Array, "height width channels"], dtype: np.dtype) -> Array:
    """One frame as floats with its channels first, where CPUs can vectorise along the rows."""
    return jnp.moveaxis(frame, -1, 0).astype(dtype)


def thumbnails(video: Shaped[Array, "frames height width channels"], dtype: np.dtype) -> Thumbnails:
    """Each frame on the grid. Only one frame at a time is held as floats."""
    shape = grid_shape(*video.shape[1:3])
    return lax.map(lambda frame: shrink(planes(frame, dtype), shape), video)


def shrink(images: Array, shape: tuple[int, ...]) -> Array:
    """The mean over each cell of a `shape` grid laid on the last two axes."""
    return _separable(images, *map(_area_weights, shape, images.shape[-2:]))


def enlarge(images: Array, shape: tuple[int, ...]) -> Array:
    """Bilinear interpolation of the last two axes."""
    return _separable(images, *map(_linear_weights, shape, images.shape[-2:]))


def blur(images: Array, radius: int) -> Array:
    """The mean over a square of side 2·radius + 1 that is cut off at the border."""
    return _separable(images, *(_box_weights(size, radius) for size in images.shape[-2:]))


def patch_indices(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices that turn (rows, columns) into (PATCH, PATCH, block rows, block columns)."""
    down, across = _patch_cells(rows), _patch_cells(columns)
    return down[:, None, :, None], across[None, :, None, :]


def patch_means(images: Array) -> Array:
    """The mean over each block's patch."""
    return _separable(images, *(np.eye(n)[_patch_cells(n)].mean(0) for n in images.shape[-2:]))


def spaced(count: int, most: int) -> np.ndarray:
    """At most `most` indices, spread evenly over range(count)."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int32)


def channel_mean(images: Array, axis: int = -3) -> Array:
    """The mean along a short axis, as additions: XLA fuses those and not a reduction."""
    parts = jnp.unstack(images, axis=axis)
    return sum(parts[1:], parts[0]) / len(parts) if len(parts) <= 4 else images.mean(axis)


def _separable(images: Array, down: np.ndarray, across: np.ndarray) -> Array:
    down, across = down.astype(images.dtype), across.astype(images.dtype)
    return matmul(down, matmul(images, across.T))


def _patch_cells(size: int) -> np.ndarray:
    return np.clip(np.arange(-1, BLOCK + 1)[:, None] + np.arange(0, size, BLOCK), 0, size - 1)


def _area_weights(cells: int, pixels: int) -> np.ndarray:
    covered = np.clip(np.linspace(0, pixels, cells + 1)[:, None] - np.arange(pixels), 0, 1)
    return np.diff(covered, axis=0) * cells / pixels


def _linear_weights(pixels: int, cells: int) -> np.ndarray:
    centres = np.clip((np.arange(pixels) + 0.5) * cells / pixels - 0.5, 0, cells - 1)
    return np.maximum(1 - np.abs(centres[:, None] - np.arange(cells)), 0)


def _box_weights(size: int, radius: int) -> np.ndarray:
    near = np.abs(np.arange(size)[:, None] - np.arange(size)) <= radius
    return near / near.sum(1, keepdims=True)
