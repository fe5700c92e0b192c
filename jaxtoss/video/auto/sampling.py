"""The frames that a fit is made on: which ones, and at what size.

Every decision is taken on frames reduced to at most PIXELS, and the fit holds SAMPLE of them. A
long recording is first looked through, and each stretch gives its calmest two frames in a row.
So a brief empty moment is kept, with the evidence that nothing moved in it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxtoss._numerics.arrays import float_type
from jaxtoss._numerics.namespace import Tensor, dot, namespace
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.stages import each, each_frame, stage

PIXELS = 130_000
"""Enough to register frames to a fraction of a pixel, and few enough to stay in a CPU's cache."""
SMALLEST = 24
"""Pictures with a shorter side, in pixels, have too few tiles to be aligned."""
SAMPLE, LOOKS = 256, 4096
"""The most frames that are fitted, and the most that they are chosen from."""
GLIMPSE = 1200
"""The pixels by which a frame's calm is judged."""


class FrameSource(Protocol):
    """A clip whose frames can be visited more than once."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(frames, height, width[, channels])."""
        ...

    @property
    def dtype(self) -> np.dtype: ...

    def each(self, function: Callable[..., Tensor], positions: Tensor, *settings: Any) -> Tensor:
        """`function(frame, *settings)` at rising positions, stacked. A frame has three axes."""
        ...


class HeldClip(NamedTuple):
    """An array as a `FrameSource`."""

    video: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return self.video.shape

    @property
    def dtype(self) -> np.dtype:
        return self.video.dtype

    @stage
    def each(self, function: Callable[..., Tensor], positions: Tensor, *settings: Any) -> Tensor:
        video = self.video.reshape(*self.shape[:3], -1)
        return each_frame(lambda position: function(video[position], *settings), positions)


def side_for(shape: tuple[int, ...], pixels: int = PIXELS) -> int:
    """How many pixels of a frame of this shape, each way, make one of at most so many."""
    wanted = math.ceil(math.sqrt(shape[0] * shape[1] / pixels))
    # An even side does not cut through the 2 × 2 pixels that share a colour in compressed video.
    return max(1, min(wanted + wanted % 2 * (wanted > 1), min(shape[:2]) // SMALLEST))


def reduced(frame: Tensor) -> Tensor:
    """A (height, width, channels) frame as planes of at most PIXELS, in its own type."""
    xp, side, dtype = namespace(frame), side_for(frame.shape), float_type(frame)
    frame = frame if frame.dtype.kind in "iu" else frame.astype(dtype, copy=False)
    if side == 1:
        return xp.moveaxis(frame, 2, 0).copy()
    (height, width), channels = (n // side for n in frame.shape[:2]), frame.shape[2]
    strips = frame[: height * side, : width * side].reshape(height, side, -1)
    rows = strips[:, 0].astype(np.uint16 if frame.dtype == np.uint8 and side < 256 else dtype)
    for k in range(1, side):
        rows += strips[:, k]
    weights = np.tile(np.eye(channels, dtype=dtype), side) / side**2
    means = dot(weights, rows.astype(dtype).reshape(height * width, -1).T)
    means = means.reshape(channels, height, width)
    return xp.rint(means).astype(frame.dtype) if frame.dtype.kind in "iu" else means


def positions_in(source: FrameSource) -> Tensor:
    """The frames to fit, in rising order."""
    count = source.shape[0]
    if count < 4 * SAMPLE:
        return grid.spaced(count, SAMPLE)
    looks = grid.spaced(count, min(count, LOOKS) // SAMPLE * SAMPLE)
    return _calmest_pairs(source.each(_glimpse, looks), looks)


def _glimpse(frame: Tensor) -> Tensor:
    step = side_for(frame.shape, GLIMPSE)
    return grid.channel_mean(frame[step // 2 :: step, step // 2 :: step].astype(np.float32), -1)


@stage
def _calmest_pairs(glimpses: Tensor, looks: Tensor) -> Tensor:
    def calmest(stretch: tuple[Tensor, Tensor]) -> Tensor:
        seen, positions = stretch
        return positions[((seen[1:] - seen[:-1]) ** 2).sum(2).sum(1).argmin() + np.arange(2)]

    stretches = (x.reshape(SAMPLE // 2, -1, *x.shape[1:]) for x in (glimpses, looks))
    return each(calmest, tuple(stretches)).ravel()
