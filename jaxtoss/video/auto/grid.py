"""The coarse grid on which the light and the weights are found, and the ways on to it and off it.

Pictures have their channels first. A thumbnail is a frame averaged down to about `CELLS` cells.
Cells are grouped in blocks, and a block with a margin of one cell is a patch.
"""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from jaxtoss._numerics import warping
from jaxtoss._numerics.namespace import Tensor, dot, namespace
from jaxtoss._numerics.warping import Homography
from jaxtoss.video.auto.stages import each, indices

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

Video = Tensor
"""(frames, channels, height, width), in the clip's own type and units."""
Picture = Tensor
"""(channels, rows, columns), in shares of white."""
Thumbnails = Tensor
"""(frames, channels, rows, columns), in shares of white."""
Shown = Tensor
"""(frames, rows, columns): which cells each frame shows. A frame of another scene shows none."""


def grid_shape(height: int, width: int, frames: int = SHORT) -> tuple[int, int]:
    """Rows and columns of cells: whole blocks, at least two each way."""
    most = min(CELLS * (SHORT / frames) ** 2, MOST_CELLS, height * width / FINEST**2)
    side = BLOCK * max(1.0, math.sqrt(height * width / max(most, CELLS)), max(height, width) / 256)
    return BLOCK * max(2, round(height / side)), BLOCK * max(2, round(width / side))


def thumbnail(picture: Picture, cells: tuple[int, ...] | None = None) -> Picture:
    """The mean of a picture over each cell, by default of a long clip's grid."""
    return _separable(picture, _area_weights, *(cells or grid_shape(*picture.shape[-2:])))


def aligned_thumbnail(picture: Picture, cells: tuple[int, ...], to_frame: Homography) -> tuple:
    """The same, given the map from cells to the picture's pixels, and the cells that it shows."""
    side = max(1, min(picture.shape[1] // cells[0], picture.shape[2] // cells[1]) // OVERSAMPLING)
    to_pooled, to_cells = (warping.from_cells(1 / n, picture.dtype) for n in (side, OVERSAMPLING))
    shape = OVERSAMPLING * cells[0], OVERSAMPLING * cells[1]
    to_pooled = warping.compose(to_pooled, to_frame, to_cells)
    fine, inside = warping.warp(pool(picture, side), to_pooled, shape)
    return pool(fine, OVERSAMPLING), pool(inside, OVERSAMPLING, operator.and_)


def pool(images: Tensor, side: int, combine: Callable | None = None) -> Tensor:
    """The mean of each square of `side` pixels, or their `combine`. The edges' rest is left out."""
    height, width = (size // side * side for size in images.shape[-2:])
    join = combine or operator.add
    rows = functools.reduce(join, (images[..., k:height:side, :] for k in range(side)))
    squares = functools.reduce(join, (rows[..., k:width:side] for k in range(side)))
    return squares if combine or side == 1 else squares * (1 / side**2)


def repeated(cells: Tensor, side: int, shape: tuple[int, ...]) -> Tensor:
    """Each cell's value at each of its pixels, in an image of `shape` that `pool` has reduced."""
    for axis in (-1, -2):
        places = np.minimum(np.arange(shape[axis]) // side, cells.shape[axis] - 1)
        cells = namespace(cells).take(cells, places, axis=axis, mode="clip")
    return cells


def interpolate(images: Tensor, to_cells: Homography, shape: tuple[int, ...]) -> Tensor:
    """Bilinear interpolation at pixels that `to_cells` scales and shifts to the images' cells."""
    xp = namespace(images, to_cells)
    for k, axis in enumerate((-1, -2)):
        last = images.shape[axis] - 1
        places = to_cells[k, k] * np.arange(shape[1 - k], dtype=images.dtype) + to_cells[k, 2]
        places = places.clip(0, last)
        first = xp.floor(places)
        low, high = (xp.take(images, first.astype(np.int32) + n, axis, mode="clip") for n in (0, 1))
        images = low + (places - first).reshape(-1, *[1] * k) * (high - low)
    return images


def enlarge(images: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Bilinear interpolation of small images over a larger one."""
    return _separable(images, _linear_weights, *shape)


def blur(images: Tensor, radius: int) -> Tensor:
    """The mean over a square of side 2·radius + 1 that is cut off at the border."""
    return _separable(images, _box_weights, radius, radius)


def patch_cells(rows: int, columns: int) -> np.ndarray:
    """The flat index of each cell of each block's patch, as (PATCH, PATCH, blocks)."""
    cells = _patch_cells(rows)[:, None, :, None] * columns + _patch_cells(columns)[:, None]
    return cells.reshape(PATCH, PATCH, -1).astype(np.int32)


def patch_means(images: Tensor) -> Tensor:
    """The mean over each block's patch."""
    return _separable(images, _patch_weights, 0, 0)


def spaced(count: int, most: int) -> np.ndarray:
    """At most `most` indices, spread evenly over range(count)."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int32)


def spaced_among(members: Tensor, most: int) -> Tensor:
    """The same among the frames that are marked. If they are few, some come twice."""
    ranks, steps = members.cumsum(dtype=np.int32), indices(min(len(members), most), members)
    wanted = steps * (ranks[-1] - 1) // max(len(steps) - 1, 1)
    return (ranks <= wanted[:, None]).sum(1, dtype=np.int32).clip(0, len(members) - 1)


def best_of_stretches(merit: Tensor, covered: Tensor, most: int) -> Tensor:
    """Cut the frames that cover a place into equal stretches, and take the best of each."""
    xp, count = namespace(merit), min(len(merit), most)
    ranks = covered.cumsum(0, dtype=np.int32)

    def best(stretch: Tensor) -> Tensor:
        first, last = (k * ranks[-1] // count for k in (stretch, stretch + 1))
        within = covered & (ranks > first) & (ranks <= xp.maximum(last, first + 1))
        return xp.where(within, merit, -np.inf).argmax(0).astype(np.int32)

    return each(best, indices(count, merit))


def channel_mean(images: Tensor, axis: int = -3) -> Tensor:
    """The mean along a short axis, as additions: XLA fuses those, and not a reduction."""
    return _mean_of([images[place] for place in _along(images, axis)])


def distance(first: Tensor, second: Tensor, axis: int = -3) -> Tensor:
    """`channel_mean(|first − second|)`, without ever storing the whole difference."""
    return _mean_of([abs(first[place] - second[place]) for place in _along(first, axis)])


def saturate(size: Tensor, half: float) -> Tensor:
    """From 0 towards 1, and one half at `half`."""
    return size / (size + half)


def around(images: Tensor, combine: Callable, radius: int = 1) -> Tensor:
    """Combine each pixel with those in the square around it, with the border repeated."""
    xp, (height, width), span = namespace(images), images.shape[-2:], range(2 * radius + 1)
    x = xp.concatenate([*[images[..., :1]] * radius, images, *[images[..., -1:]] * radius], -1)
    x = xp.concatenate([*[x[..., :1, :]] * radius, x, *[x[..., -1:, :]] * radius], -2)
    x = functools.reduce(combine, (x[..., k : k + height, :] for k in span))
    return functools.reduce(combine, (x[..., k : k + width] for k in span))


def smooth(images: Tensor) -> Tensor:
    """The binomial filter (1, 2, 1) / 4 along the last two axes, with the border repeated."""
    x = namespace(images).pad(images, [(0, 0)] * (images.ndim - 2) + [(1, 1), (1, 1)], "edge")
    x = x[..., :-2, :] + 2 * x[..., 1:-1, :] + x[..., 2:, :]
    return (x[..., :-2] + 2 * x[..., 1:-1] + x[..., 2:]) / 16


def _along(images: Tensor, axis: int) -> list[tuple]:
    rest = (slice(None),) * (images.ndim - 1 - axis % images.ndim)
    return [(..., k, *rest) for k in range(images.shape[axis])]


def _mean_of(terms: list[Tensor]) -> Tensor:
    return terms[0] if len(terms) == 1 else sum(terms[1:], terms[0]) * (1 / len(terms))


def _separable(images: Tensor, weights: Callable, down: int, across: int) -> Tensor:
    height, width = images.shape[-2:]
    images = dot(images, _matrix(weights, across, width, images.dtype).T)
    rows = _matrix(weights, down, height, images.dtype)
    # With a batch of its own, XLA does not transpose the images there and back.
    return dot(namespace(images).broadcast_to(rows, (*images.shape[:-2], *rows.shape)), images)


@functools.lru_cache(64)
def _matrix(weights: Callable, setting: int, size: int, dtype: np.dtype) -> np.ndarray:
    return weights(setting, size).astype(dtype)


def _patch_cells(size: int) -> np.ndarray:
    return np.clip(np.arange(-1, BLOCK + 1)[:, None] + np.arange(0, size, BLOCK), 0, size - 1)


def _patch_weights(_: int, size: int) -> np.ndarray:
    return np.eye(size)[_patch_cells(size)].mean(0)


def _area_weights(cells: int, pixels: int) -> np.ndarray:
    covered = np.clip(np.linspace(0, pixels, cells + 1)[:, None] - np.arange(pixels), 0, 1)
    return np.diff(covered, axis=0) * cells / pixels


def _linear_weights(pixels: int, cells: int) -> np.ndarray:
    centres = np.clip((np.arange(pixels) + 0.5) * cells / pixels - 0.5, 0, cells - 1)
    return np.maximum(1 - np.abs(centres[:, None] - np.arange(cells)), 0)


def _box_weights(radius: int, size: int) -> np.ndarray:
    near = np.abs(np.arange(size)[:, None] - np.arange(size)) <= radius
    return near / near.sum(1, keepdims=True)
