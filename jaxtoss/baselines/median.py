"""The temporal median: right wherever the background shows more than half of the time."""

from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._numerics.selection import median
from jaxtoss.baselines.one_step import OneStep
from jaxtoss.results import Background


class Weights(admm.NonNegative):
    """There is nothing to set."""


def _estimate(video: Array, weights: Weights) -> Array:
    return median(video, axis=0)


def solve(
    video: ArrayLike,
    weights: Weights | None = None,
    *,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.solve,
) -> Background:
    """The background of a (frames, height, width[, channels]) video, in its own units.

    >>> import jax.numpy as jnp
    >>> solve(jnp.array([1, 2, 9], jnp.uint8).reshape(3, 1, 1)).background.item()
    2.0
    """
    weights = admm.weights_or_default(weights, Weights)
    return driver(OneStep.of(_estimate, video, weights, options))
