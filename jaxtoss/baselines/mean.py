"""The temporal mean: the dominant part of the plain rank-one split."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._numerics.arrays import float_type
from jaxtoss.baselines.one_step import OneStep
from jaxtoss.results import Background


class Weights(admm.NonNegative):
    """There is nothing to set."""


def _estimate(video: Array, weights: Weights) -> Array:
    dtype = float_type(video)

    def by_frames(video: Array) -> Array:
        """A CPU would copy a uint8 clip to floats before it summed them."""
        zero = jnp.zeros_like(video[0], dtype)
        return lax.scan(lambda total, frame: (total + frame.astype(dtype), None), zero, video)[0]

    total = lax.platform_dependent(video, cpu=by_frames, default=lambda v: v.sum(0, dtype))
    return total / len(video)


def solve(
    video: ArrayLike,
    weights: Weights | None = None,
    *,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.solve,
) -> Background:
    """The background of a (frames, height, width[, channels]) video, in its own units.

    >>> solve(jnp.array([1, 2, 9], jnp.uint8).reshape(3, 1, 1)).background.item()
    4.0
    """
    weights = admm.weights_or_default(weights, Weights)
    return driver(OneStep.of(_estimate, video, weights, options))
