"""The video methods that do not iterate, in the form that every driver runs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._numerics.arrays import check_video, float_type
from jaxtoss.results import Background

Estimator = Callable[[Array, Any], Array]
"""(frames, height, width, channels) and weights to (height, width, channels)."""


class OneStep(admm.Problem[Array, Background]):
    """Its only step is `estimate`. It stores no foreground: that is video − background."""

    video: Array
    weights: Any
    estimate: Estimator = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        estimate: Estimator,
        video: ArrayLike,
        weights: Any,
        options: admm.Options | None,
        fewest_frames: int = 1,
    ) -> "OneStep":
        """The problem for a video, which is checked."""
        data = check_video(video)
        if len(data) < fewest_frames:
            raise ValueError(f"this method needs at least {fewest_frames} frames, got {len(data)}")
        options = admm.with_defaults(options, admm.Options(max_steps=1, tolerance=0.0))
        return cls(options, data, weights, estimate)

    def init(self) -> Array:
        return jnp.zeros(self.video.shape[1:], float_type(self.video))

    def step(self, state: Array, index: Array) -> tuple[Array, Array]:
        image = self.estimate(self.video.reshape(*self.video.shape[:3], -1), self.weights)
        return image.reshape(state.shape).astype(state.dtype), jnp.zeros(())

    def finish(self, state: Array, end: admm.Solution) -> Background:
        return Background(background=state, **end.diagnostics)
