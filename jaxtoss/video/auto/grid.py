"""The coarse grid on which the light and the weights are found, and the ways on to it and off it.

A thumbnail is a frame averaged down to about `CELLS` cells, with its channels first. Cells are
grouped in blocks, and a block with a margin of one cell is a patch.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxtoss._numerics import warping
from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.platforms import each
from jaxtoss._numerics.warping import Homography

CELLS = 5000
"""Enough to tell people apart from the scene, at a cost that no frame size changes."""
SHORT, MOST_CELLS, FINEST = 32, 60_000, 3.0
"""The mosaic compares all pairs of up to SHORT frames, so fewer frames afford more cells, which
separate the people of a crowd. Cells shrink no further than FINEST pixels, or noise would rule."""
BLOCK = 4
"""In cells: the side of the pieces that the mosaic is made of."""
PATCH = BLOCK + 2
OVERSAMPLING = 3
"""A cell of a moving camera's frame is the mean of this many samples each way."""

Video = Shaped[Array, "frames height width channels"]
Frame = Shaped[Array, "height width channels"]
Picture = Float[Array, "channels rows columns"]
Coverage = Bool[Array, "frames rows columns"]
"""Which cells each frame shows. A frame of another scene shows none."""
Thumbnails = Float[Array, "frames channels rows columns"]


def grid_shape(height: int, width: int, frames: int = SHORT) -> tuple[int, int]:
    """Rows and columns of cells: whole blocks, at least two each way."""
    most = min(CELLS * (SHORT / frames) ** 2, MOST_CELLS, height * width / FINEST**2)
    side = BLOCK * max(1.0, math.sqrt(height * width / max(most, CELLS)), max(height, width) / 256)
    return BLOCK * max(2, round(height / side)), BLOCK * max(2, round(width / side))


def planes(frame: Shaped[Array, "*batch height width channels"]) -> Array:
    """A frame with its channels first, where CPUs can vectorise along the rows."""
    return jnp.moveaxis(frame, -1, -3)


def thumbnail(
    shares: Float[Array, "height width channels"], cells: tuple[int, ...] | None = None
) -> Picture:
    """The mean of a frame over each cell, by default of a long clip's grid."""
    size, dtype = shares.shape[:2], shares.dtype
    down, across = (w.astype(dtype) for w in map(_area_weights, cells or grid_shape(*size), size))
    rows = matmul(down, shares.reshape(len(shares), -1)).reshape(-1, *shares.shape[1:])
    return matmul(planes(rows), across.T)


def aligned_thumbnail(
    shares: Float[Array, "height width channels"], cells: tuple[int, ...], to_frame: Homography
) -> tuple[Picture, Bool[Array, "rows columns"]]:
    """The same, given the map from cells to the frame's pixels, and the cells that it shows."""
    rows, columns = cells
    side = max(1, min(shares.shape[0] // rows, shares.shape[1] // columns) // OVERSAMPLING)
    to_pooled, to_cells = (warping.from_cells(1 / n, shares.dtype) for n in (side, OVERSAMPLING))
    fine, inside = warping.warp(
        jnp.moveaxis(pool(planes(shares), side), 0, -1),
        warping.compose(to_pooled, to_frame, to_cells),
        (OVERSAMPLING * rows, OVERSAMPLING * columns),
    )
    return pool(planes(fine), OVERSAMPLING), pool(inside.astype(fine.dtype), OVERSAMPLING) > 0.99


def pool(images: Array, side: int, *, greatest: bool = False) -> Array:
    """The mean or the greatest of each square of `side` pixels, less what is left at the edges."""
    if side == 1:
        return images
    *batch, rows, columns = *images.shape[:-2], *(size // side for size in images.shape[-2:])
    strips = images[..., : rows * side, : columns * side].reshape(*batch, rows, side, -1)
    reduce = _greatest if greatest else channel_mean
    return reduce(reduce(strips, -2).reshape(*batch, rows, columns, side), -1)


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


def spaced_among(members: Bool[Array, " frames"], most: int) -> Int[Array, " most"]:
    """The same among the frames that are marked. If they are few, some come twice."""
    ranks = jnp.cumsum(members, dtype=jnp.int32)
    steps = jnp.arange(min(len(members), most), dtype=jnp.int32)
    wanted = steps * (ranks[-1] - 1) // max(len(steps) - 1, 1)
    return jnp.minimum((ranks <= wanted[:, None]).sum(1, dtype=jnp.int32), len(members) - 1)


def best_of_stretches(
    merit: Float[Array, "frames *places"], covered: Bool[Array, "frames *places"], most: int
) -> Int[Array, "most *places"]:
    """Cut the frames that cover a place into equal stretches, and take the best of each."""
    count = min(len(merit), most)
    ranks = jnp.cumsum(covered, 0, dtype=jnp.int32)

    def best(stretch: Array) -> Array:
        first, last = (k * ranks[-1] // count for k in (stretch, stretch + 1))
        within = covered & (ranks > first) & (ranks <= jnp.maximum(last, first + 1))
        return jnp.where(within, merit, -jnp.inf).argmax(0).astype(jnp.int32)

    return each(best, jnp.arange(count, dtype=jnp.int32))


def interpolate(images: Array, to_cells: Homography, shape: tuple[int, ...]) -> Array:
    """`enlarge` for any window: `to_cells` scales and shifts its pixels to the images' cells."""

    def weights(axis: int) -> Array:
        cells, pixels = images.shape[-1 - axis], jnp.arange(shape[1 - axis], dtype=images.dtype)
        centres = jnp.clip(to_cells[axis, axis] * pixels + to_cells[axis, 2], 0, cells - 1)
        return jnp.maximum(1 - jnp.abs(centres[:, None] - jnp.arange(cells, dtype=images.dtype)), 0)

    return _separable(images, weights(1), weights(0))


def channel_mean(images: Array, axis: int = -3) -> Array:
    """The mean along a short axis, as additions: XLA fuses those, and not a reduction."""
    return sum(jnp.unstack(images, axis=axis), jnp.zeros((), images.dtype)) / images.shape[axis]


def distance(first: Array, second: Array, axis: int = -3) -> Array:
    """`channel_mean(|first − second|)`, without ever storing the difference."""
    pairs = zip(jnp.unstack(first, axis=axis), jnp.unstack(second, axis=axis), strict=True)
    return sum((jnp.abs(a - b) for a, b in pairs), jnp.zeros((), first.dtype)) / first.shape[axis]


def _greatest(images: Array, axis: int) -> Array:
    return functools.reduce(jnp.maximum, jnp.unstack(images, axis=axis))


def _separable(images: Array, down: Array | np.ndarray, across: Array | np.ndarray) -> Array:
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


def saturate(size: Array, half: float) -> Array:
    """From 0 towards 1, and one half at `half`."""
    return size / (size + half)


def around(image: Array, combine: Callable[[Array, Array], Array]) -> Array:
    """Combine each pixel with its eight neighbours, with the border repeated."""
    x = jnp.pad(image, 1, "edge")
    x = combine(combine(x[:-2], x[1:-1]), x[2:])
    return combine(combine(x[:, :-2], x[:, 1:-1]), x[:, 2:])


def smooth(images: Array) -> Array:
    """The binomial filter (1, 2, 1) / 4 along the last two axes, with the border repeated."""
    x = jnp.pad(images, [(0, 0)] * (images.ndim - 2) + [(1, 1), (1, 1)], "edge")
    x = x[..., :-2, :] + 2 * x[..., 1:-1, :] + x[..., 2:, :]
    return (x[..., :-2] + 2 * x[..., 1:-1] + x[..., 2:]) / 16
