"""Where to take the samples on which a caller's own `solve` measures the noise.

A sample has a tile's shape, and is made of upright strips from all over the image. The choice looks
at as few strips as it can, so it is the same for a cube in a file and for one not yet computed.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Area = tuple[slice, slice]
Shares = Callable[[list[Area]], Sequence[float]]
"""It tells for each area which share of its pixels has data."""

_STRIP_WIDTH = 32
# A strip with data in a smaller share of its pixels is taken only for want of better ones.
_ENOUGH_DATA = 0.25
_GOLDEN = 0.618034


class SampledAreas(NamedTuple):
    """The areas of one sample, which have one height, from left to right."""

    windows: list[Area]


def choose_samples(
    size: tuple[int, ...],
    shape: tuple[int, int],
    count: int,
    shares: Shares,
) -> list[SampledAreas]:
    """Up to `count` samples of `shape` from an image of `size`.

    >>> (sample,) = choose_samples((40, 256), (40, 64), 1, lambda areas: [1] * len(areas))
    >>> [columns.start for _, columns in sample.windows]
    [64, 128]
    """
    if not count:
        return []
    strips = max(1, shape[1] // _STRIP_WIDTH)
    widths = np.diff(np.linspace(0, shape[1], strips + 1).astype(int)).tolist()
    areas = _candidates(size, (shape[0], max(widths)), strips)
    wanted, order = strips * count, _spread_out(len(areas), strips * count)
    seen: dict[int, float] = {}
    full: list[int] = []
    while len(full) < wanted and len(seen) < len(order):
        # Ever more at a time, since each look at a lazy array is a computation of its own.
        batch = order[len(seen) : len(seen) + max(wanted - len(full), len(seen) // 2)]
        seen |= zip(batch, shares([areas[index] for index in batch]), strict=True)
        full += [index for index in batch if seen[index] >= _ENOUGH_DATA]
    count = max(1, min(count, math.ceil(len(full) / strips)))
    rest = sorted((i for i in seen if seen[i] < _ENOUGH_DATA), key=lambda index: -seen[index])
    chosen = sorted([*full[:wanted], *rest[: max(0, strips - len(full))]])
    picks = [areas[chosen[i * len(chosen) // (strips * count)]] for i in range(strips * count)]
    return [
        SampledAreas(
            [
                (rows, slice(columns.start, columns.start + width))
                for (rows, columns), width in zip(picks[first::count], widths, strict=True)
            ]
        )
        for first in range(count)
    ]


def _candidates(size: tuple[int, ...], shape: tuple[int, int], least: int) -> list[Area]:
    """`least` or more areas of `shape`, apart: noise that is seen twice would pass for signal."""
    rows, slack = divmod(size[0], shape[0])
    lefts = np.linspace(0, size[1] - shape[1], max(least, size[1] // shape[1])).astype(int).tolist()
    corners = (
        (row * shape[0] + slack * (column % 2), left)
        for row in range(rows)
        for column, left in enumerate(lefts)
    )
    return [(slice(top, top + shape[0]), slice(left, left + shape[1])) for top, left in corners]


def _spread_out(total: int, first: int) -> list[int]:
    """All numbers below `total`: `first` evenly spaced ones, then the rest from all over."""
    # Evenly spaced picks could all fall in one column of the grid; golden offsets cannot.
    steps = np.arange(first)
    offsets = (0.5 + _GOLDEN * steps) % 1 if total > 2 * first else 0
    picks = ((steps + offsets) * total / first).astype(int)
    return [*dict.fromkeys([*picks.tolist(), *np.argsort(_GOLDEN * np.arange(total) % 1).tolist()])]
