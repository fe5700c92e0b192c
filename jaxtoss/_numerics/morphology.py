"""Erosion, dilation and the filling of holes in (height, width, channels) images."""

import functools
import operator

import numpy as np

from jaxtoss._numerics.branches import if_needed, loop, repeat
from jaxtoss._numerics.namespace import Tensor, at_least, namespace


def padded(flags: Tensor, before: int, after: int, axis: int) -> Tensor:
    """`flags` with so many unset ones at either end of an axis."""
    return namespace(flags).pad(flags, [(before, after) if a == axis else (0, 0) for a in range(3)])


def eroded(flags: Tensor, count: int, *axes: int) -> Tensor:
    """Whether `count` flags in a row are set, for each first of them. The `axes` get shorter.

    >>> eroded(np.array([[[1, 1, 0, 1]]], bool), 2, 2).ravel().tolist()
    [True, False, False]
    """
    for axis in axes:
        size = max(flags.shape[axis] - count + 1, 0)
        runs = (flags[(*[slice(None)] * axis, slice(i, i + size))] for i in range(count))
        flags = functools.reduce(operator.and_, runs)
    return flags


def dilated(firsts: Tensor, count: int, *axes: int) -> Tensor:
    """The flags that the runs of `eroded` cover. The `axes` get their length back."""
    for axis in axes:
        firsts = ~eroded(~padded(firsts, count - 1, count - 1, axis), count, axis)
    return firsts


def flooded(flags: Tensor, down: Tensor, across: Tensor, reach: int) -> Tensor:
    """`flags`, grown `reach` times over each entry's links to the next `down` and `across`."""

    def grown(_: Tensor, x: Tensor) -> Tensor:
        x = x | padded(x[1:] & down, 0, 1, 0) | padded(x[:-1] & down, 1, 0, 0)
        return x | padded(x[:, 1:] & across, 0, 1, 1) | padded(x[:, :-1] & across, 1, 0, 1)

    return if_needed(flags.any(), lambda: repeat(reach, grown, flags), flags)


def fill_holes(images: Tensor, live: Tensor) -> Tensor:
    """`images` with each pixel that is not `live` set to a mean of ever more distant live ones."""
    xp = namespace(images)

    def widen(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        (stack, reach), summed = state, state[0]
        for axis in (0, 1):
            index = np.arange(live.shape[axis], dtype=np.int32)
            before, after = (xp.take(summed, index + d, axis, mode="clip") for d in (-reach, reach))
            summed = before + summed + after
        filled = summed / at_least(summed[..., -1:], 1)
        return xp.where(stack[..., -1:] > 0, stack, filled), reach + (reach + 1) // 2

    def has_holes(state: tuple[Tensor, Tensor]) -> Tensor:
        return (state[0][..., -1] == 0).any() & (state[1] < max(live.shape))

    stack = xp.concatenate([images * live, live], axis=2)
    return loop(has_holes, widen, (stack, np.int32(1)))[0][..., :-1]
