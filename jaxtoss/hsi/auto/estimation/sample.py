"""The blocks of a scene on which it is fitted.

They lie on a grid, since noise that is seen twice would pass for signal. They are taken in an
order that spreads over the image, and those with little data come last. So the choice is the same
for an array, a file, and a cube that is not computed yet.
"""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxtoss._numerics.namespace import Tensor, namespace

Area = tuple[slice, slice]

# So many entries give the law's shared parts, and so many pixels each band's level to 1%.
_ENTRIES, _FEWEST_PIXELS = 640_000, 6144
# So many blocks see most materials of a scene. With few bands they are large, and show its texture.
_BLOCKS = 24
# A block with data in a smaller share of its pixels is taken only for want of better ones.
_ENOUGH_DATA = 0.5


def candidates(shape: tuple[int, ...], frames: int = 1) -> tuple[np.ndarray, tuple[int, int], int]:
    """The (blocks, 2) corners in a cube of `shape`, in order; their size; and how many to take.

    The cube may be a series of `frames`, one below the other. A block lies in one of them.
    """
    height, width, bands = shape[0] // frames, *shape[1:]
    starts = height * np.arange(frames)
    pixels = max(_ENTRIES // max(bands, 10), _FEWEST_PIXELS)
    if frames * height * width <= pixels * 5 // 4:
        return np.stack([starts, 0 * starts], axis=1), (height, width), frames
    side = math.isqrt(pixels // _BLOCKS) // 8 * 8
    longest = side * side // min(height, width, side)
    size = min(height, longest), min(width, longest)
    tops, lefts = (
        np.linspace(0, length - n, length // n).astype(int)
        for length, n in zip((height, width), size, strict=True)
    )
    tops = np.add.outer(starts, tops).ravel()
    corners = np.stack(np.meshgrid(tops, lefts, indexing="ij"), axis=2).reshape(-1, 2)
    total, golden = len(corners), (math.sqrt(5) - 1) / 2
    count = min(total, -(-pixels // math.prod(size)))
    # Evenly spaced picks could all fall in one column of the grid; golden offsets cannot.
    offsets = (0.5 + golden * np.arange(count)) % 1 * (total > 2 * count)
    ranks = golden * np.arange(total) % 1
    ranks[((np.arange(count) + offsets) * total / count).astype(int)] = -1
    return corners[np.argsort(ranks, kind="stable")], size, count


def _best(shares: Tensor, count: int) -> Tensor:
    xp = namespace(shares)
    return xp.argsort(-xp.minimum(shares, _ENOUGH_DATA), stable=True)[:count]


def choose_blocks(
    shape: tuple[int, ...], shares: Callable[[list[Area]], Sequence[float]], frames: int = 1
) -> list[Area]:
    """The sample of a cube of `shape`. `shares(areas)` tells which share of their pixels has data.

    >>> len(choose_blocks((800, 800, 224), lambda areas: [1] * len(areas)))
    24
    """
    corners, (height, width), count = candidates(shape, frames)

    def areas(chosen: np.ndarray) -> list[Area]:
        return [(slice(y, y + height), slice(x, x + width)) for y, x in chosen.tolist()]

    found = np.zeros(0)
    while (found >= _ENOUGH_DATA).sum() < count and len(found) < len(corners):
        # Ever more at a time, since each look at a lazy array is a computation of its own.
        found = np.append(found, shares(areas(corners[len(found) :][: max(count, len(found))])))
    return areas(corners[_best(found, count)])


def sample_of(cube: Tensor, beside: Tensor | None, frames: int) -> tuple[Tensor, Tensor | None]:
    """(blocks, height, width, bands) of a cube that is not finite where missing, and of another."""
    xp = namespace(*jax.tree.leaves((cube, beside)))
    if xp is np:
        areas = choose_blocks(
            cube.shape, lambda at: [np.isfinite(cube[a]).any(2).mean() for a in at], frames
        )
        return jax.tree.map(lambda x: np.stack([x[area] for area in areas]), (cube, beside))
    corners, size, count = candidates(cube.shape, frames)

    def cut(image: Tensor, at: Tensor) -> Tensor:
        return jax.vmap(
            lambda c: jax.lax.dynamic_slice(image, (*c, 0 * c[0]), (*size, image.shape[2]))
        )(at)

    live = xp.isfinite(cube).any(axis=2, keepdims=True).astype(np.float32)
    corners = xp.asarray(corners, np.int32)
    chosen = corners[_best(cut(live, corners).mean(axis=(1, 2, 3)), count)]
    return jax.tree.map(lambda x: cut(x, chosen), (cube, beside))
