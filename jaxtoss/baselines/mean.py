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
    # Frame by frame, so that a uint8 clip is never copied to floats.
    zero = jnp.zeros(video.shape[1:], float_type(video))
    return lax.scan(lambda total, frame: (total + frame, None), zero, video)[0] / len(video)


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
