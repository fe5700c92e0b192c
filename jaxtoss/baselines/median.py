"""The temporal median: right wherever the background shows more than half of the time.

>>> import jax.numpy as jnp
>>> solve(jnp.array([1, 2, 9], jnp.uint8).reshape(3, 1, 1)).background.item()
2.0
"""

from jax import Array

from jaxtoss import admm
from jaxtoss._numerics.selection import median
from jaxtoss.baselines import solvers


class Weights(admm.NonNegative):
    """There is nothing to set."""


def _estimate(video: Array, weights: Weights) -> Array:
    return median(video, axis=0)


solve = solvers.in_one_step(_estimate, Weights)
"""The background of a (frames, height, width[, channels]) video, in its own units."""
