"""The temporal mean: the dominant part of the plain rank-one split.

>>> solve(jnp.array([1, 2, 9], jnp.uint8).reshape(3, 1, 1)).background.item()
4.0
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxtoss import admm
from jaxtoss._numerics.arrays import float_type
from jaxtoss.baselines import solvers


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


solve = solvers.in_one_step(_estimate, Weights)
"""The background of a (frames, height, width[, channels]) video, in its own units."""
