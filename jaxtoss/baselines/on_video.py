"""The robust-PCA methods on a video: the low-rank part, reduced over time, is the background."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._numerics.arrays import as_float, check_video, white_of
from jaxtoss._numerics.platforms import each
from jaxtoss._numerics.selection import median
from jaxtoss.baselines.robust import RobustPCA, State
from jaxtoss.results import Background

Reduction = Literal["median", "mean"] | int
"""How the low-rank frames become one image: over time, or by taking the frame of this index."""


class PerChannel(admm.Problem[tuple[Array, State], Background]):
    """`method` on one (height, width, frames) cube in [0, 1] for each channel."""

    video: Array
    weights: Any
    method: type[RobustPCA] = eqx.field(static=True)
    reduction: Reduction = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        method: type[RobustPCA],
        video: ArrayLike,
        weights: Any,
        options: admm.Options | None,
        reduction: Reduction,
    ) -> "PerChannel":
        """The problem for a video, which is checked."""
        data = check_video(video)
        frames = len(data)
        if reduction not in ("median", "mean", *range(-frames, frames)):
            raise ValueError(
                f"reduction must be 'median', 'mean' or the index of one of the {frames} frames, "
                f"got {reduction!r}"
            )
        return cls(method.options_for(data, options, cls.white()), data, weights, method, reduction)

    @staticmethod
    def white() -> float:
        """The value that the method expects of white."""
        return 1.0

    def to_cubes(self, frames: Array) -> Array:
        """(frames, height, width, channels) as a stack of cubes."""
        return frames.transpose(3, 1, 2, 0)

    def to_frames(self, cubes: Array) -> Array:
        """The inverse of `to_cubes`, up to a reshape."""
        return cubes.transpose(3, 1, 2, 0)

    @property
    def gain(self) -> float:
        """From the video's units to the method's."""
        return self.white() / white_of(self.video)

    def init(self) -> tuple[Array, State]:
        cubes = self.gain * self.to_cubes(as_float(self.video).reshape(*self.video.shape[:3], -1))
        return cubes, jax.vmap(lambda cube: self._problem(cube).init())(cubes)

    def step(self, state: tuple[Array, State], index: Array) -> tuple[tuple[Array, State], Array]:
        inner, residuals = each(lambda one: self._problem(one[0]).step(one[1], index), state)
        return (state[0], inner), residuals.max()

    def finish(self, state: tuple[Array, State], end: admm.Solution) -> Background:
        frames = self.to_frames(state[1].low_rank).reshape(self.video.shape) / self.gain
        if isinstance(self.reduction, str):
            background = (median if self.reduction == "median" else jnp.mean)(frames, axis=0)
        else:
            background = frames[self.reduction]
        foreground = self.video.astype(frames.dtype) - frames
        return Background(background=background, foreground=foreground, **end.diagnostics)

    def _problem(self, cube: Array) -> RobustPCA:
        return self.method(self.options, cube, self.weights)


class ColourByPixel(PerChannel):
    """`method` on a single (channels, pixels, frames) array in 0..255, as in p-TRPCA's demo."""

    @staticmethod
    def white() -> float:
        return 255.0

    def to_cubes(self, frames: Array) -> Array:
        return frames.reshape(1, len(frames), -1, frames.shape[3]).transpose(0, 3, 2, 1)

    def to_frames(self, cubes: Array) -> Array:
        return cubes[0].T
