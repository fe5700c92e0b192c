"""Black and white. Every threshold is a share of white, so the clip's units do not matter.

share = (value − black) / span. Both come from the median over frames of each frame's quantiles,
which no bad frame and no dead or hot pixel can move.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.arrays import float_type
from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss.video.auto import grid

TAIL = 0.01
"""The share of the values that may lie beyond black or white."""
FENCE = 4.0
"""What lies this many times the range of the middle 80% beyond it is a lamp, and not white."""
FEWEST_STEPS = 32
"""Whole numbers span at least this many, so that one step of rounding is never foreground."""
GLARE = 3.0
"""In shares of white: what is brighter counts as this bright in any decision about its region."""
DARK = 0.02
"""Below this share of white, a ratio of two values is mostly noise."""


class Levels(NamedTuple):
    """Black, the distance from it to white, and the clip's extremes, in the clip's units."""

    black: Tensor
    span: Tensor
    extremes: Tensor
    """They bound the results, and decide nothing."""

    def shares(self, values: Tensor) -> Tensor:
        """`values` as shares of white."""
        return (values.astype(self.span.dtype) - self.black) * (1 / self.span)

    def tamed(self, values: Tensor) -> Tensor:
        """`shares`, without the glare that would let one pixel outweigh its neighbours."""
        return self.shares(values).clip(-1, GLARE)

    def values(self, shares: Tensor) -> Tensor:
        """Shares of white in the clip's units, and within its range."""
        return (self.black + self.span * shares).clip(*self.extremes)

    def including(self, values: Tensor) -> "Levels":
        """The same levels, with a range that holds these values too."""
        xp = namespace(values, self.extremes)
        low, high = (x.astype(self.span.dtype) for x in (values.min(), values.max()))
        extremes = xp.minimum(low, self.extremes[0]), xp.maximum(high, self.extremes[1])
        return self._replace(extremes=xp.stack(extremes))


def measure_levels(video: grid.Video) -> Levels:
    """Black is 0, unless the values are negative or ride on a large offset, as kelvins do."""
    xp, dtype = namespace(video), float_type(video)
    stride = max(1, round(math.sqrt(math.prod(video.shape[2:]) / grid.CELLS)))
    top, left = (min(stride, size) // 2 for size in video.shape[2:])
    sample = video[grid.spaced(len(video), 15), :, top::stride, left::stride].astype(dtype)
    sample = xp.sort(sample.reshape(len(sample), -1), axis=1)
    ranks = (np.array([TAIL, 0.1, 0.9, 1 - TAIL]) * sample.shape[1]).astype(int)
    low, lower, upper, white = xp.sort(sample[:, ranks], axis=0)[len(sample) // 2]
    black = xp.zeros_like(low)
    if video.dtype != np.uint8:
        reach = xp.where(upper > lower, FENCE * (upper - lower), np.inf)
        low, white = xp.maximum(low, lower - reach), xp.minimum(white, upper + reach)
        black = xp.where(low < 0, low, xp.maximum(low - 2 * (white - low), 0))
    span = xp.maximum(
        white - black, FEWEST_STEPS if video.dtype.kind in "iu" else 1e-4 * abs(white)
    )
    # A clip that is exactly black but for a few specks takes its scale from them.
    span = xp.where(span > 0, span, abs(sample).mean() / TAIL)
    extremes = xp.stack([video.min(), video.max()]).astype(dtype)
    return Levels(black, xp.where(span > 0, span, 1), extremes)
