"""The coarse grid on which every decision is made, and the ways on to it and off it.

A thumbnail is a frame averaged down to about `CELLS` cells, with its channels first. Cells are
grouped in blocks, and a block with a margin of one cell is a patch.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Shaped

from jaxtoss._numerics.arrays import matmul

CELLS = 5000
BLOCK = 4
PATCH = BLOCK + 2

Thumbnails = Float[Array, "frames channels rows columns"]


def grid_shape(height: int, width: int) -> tuple[int, int]:
    """Rows and columns of cells: whole blocks, at least two each way."""
    side = BLOCK * max(1.0, math.sqrt(height * width / CELLS), max(height, width) / 256)
    return BLOCK * max(2, round(height / side)), BLOCK * max(2, round(width / side))


def planes(frame: Shaped[Array, "height width channels"], dtype: np.dtype) -> Array:
    """One frame as floats with its channels first, where CPUs can vectorise along the rows."""
    return jnp.moveaxis(frame, -1, 0).astype(dtype)


def thumbnails(video: Shaped[Array, "frames height width channels"], dtype: np.dtype) -> Thumbnails:
    """The mean of each frame over each cell. Only one frame at a time is held as floats."""
    size = video.shape[1:3]
    down, across = (w.astype(dtype) for w in map(_area_weights, grid_shape(*size), size))

    def shrink(frame: Array) -> Array:
        rows = matmul(down, frame.reshape(len(frame), -1).astype(dtype))
        return matmul(planes(rows.reshape(-1, *frame.shape[1:]), dtype), across.T)

    return lax.map(shrink, video)


def pool(image: Shaped[Array, "height width *channels"], side: int, dtype: np.dtype) -> Array:
    """The mean over squares of `side` pixels. What is left over at the far edges is dropped."""
    rows, columns = image.shape[0] // side, image.shape[1] // side
    strips = image[: rows * side, : columns * side].reshape(rows, side, -1).astype(dtype)
    return channel_mean(channel_mean(strips, 1).reshape(rows, columns, side, *image.shape[2:]), 2)


def enlarge(images: Array, shape: tuple[int, ...], side: int | None = None) -> Array:
    """Bilinear interpolation of the last two axes. Give `side` to undo `pool`."""
    sizes = zip(shape, images.shape[-2:], strict=True)
    return _separable(images, *(_linear_weights(n, cells, side or n / cells) for n, cells in sizes))


def blur(images: Array, radius: int) -> Array:
    """The mean over a square of side 2·radius + 1 that is cut off at the border."""
    return _separable(images, *(_box_weights(size, radius) for size in images.shape[-2:]))


def patch_cells(rows: int, columns: int) -> np.ndarray:
    """The flat index of each cell of each block's patch, as (PATCH, PATCH, blocks)."""
    cells = _patch_cells(rows)[:, None, :, None] * columns + _patch_cells(columns)[:, None]
    return cells.reshape(PATCH, PATCH, -1).astype(np.int32)


def patch_means(images: Array) -> Array:
    """The mean over each block's patch."""
    return _separable(images, *(np.eye(n)[_patch_cells(n)].mean(0) for n in images.shape[-2:]))


def spaced(count: int, most: int) -> np.ndarray:
    """At most `most` indices, spread evenly over range(count)."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int32)


def channel_mean(images: Array, axis: int = -3) -> Array:
    """The mean along a short axis, as additions: XLA fuses those, and not a reduction."""
    return sum(jnp.unstack(images, axis=axis), jnp.zeros((), images.dtype)) / images.shape[axis]


def distance(first: Array, second: Array, axis: int = -3) -> Array:
    """`channel_mean(|first − second|)`, without ever storing the difference."""
    pairs = zip(jnp.unstack(first, axis=axis), jnp.unstack(second, axis=axis), strict=True)
    return sum((jnp.abs(a - b) for a, b in pairs), jnp.zeros((), first.dtype)) / first.shape[axis]


def _separable(images: Array, down: np.ndarray, across: np.ndarray) -> Array:
    down, across = down.astype(images.dtype), across.astype(images.dtype)
    # With `down` as a batch of its own, XLA does not transpose the images there and back.
    batch = jnp.broadcast_to(down, (*images.shape[:-2], *down.shape))
    return matmul(batch, matmul(images, across.T))


def _patch_cells(size: int) -> np.ndarray:
    return np.clip(np.arange(-1, BLOCK + 1)[:, None] + np.arange(0, size, BLOCK), 0, size - 1)


def _area_weights(cells: int, pixels: int) -> np.ndarray:
    covered = np.clip(np.linspace(0, pixels, cells + 1)[:, None] - np.arange(pixels), 0, 1)
    return np.diff(covered, axis=0) * cells / pixels


def _linear_weights(pixels: int, cells: int, side: float) -> np.ndarray:
    centres = np.clip((np.arange(pixels) + 0.5) / side - 0.5, 0, cells - 1)
    return np.maximum(1 - np.abs(centres[:, None] - np.arange(cells)), 0)


def _box_weights(size: int, radius: int) -> np.ndarray:
    near = np.abs(np.arange(size)[:, None] - np.arange(size)) <= radius
    return near / near.sum(1, keepdims=True)
