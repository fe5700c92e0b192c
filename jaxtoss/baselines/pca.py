"""Principal components: the projection that takes the noise to be the same in every direction.

>>> cube = jnp.arange(12.0).reshape(3, 4, 1) ** 2 * jnp.array([1.0, 2.0, 3.0])
>>> bool(jnp.allclose(solve(cube, Weights(rank=1)).clean, cube, atol=0.01))
True
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxtoss import admm
from jaxtoss.baselines import solvers
from jaxtoss.baselines.projection import Projection


class Weights(admm.NonNegative):
    """The number of components to keep."""

    rank: admm.Scalar = 8.0


def _whiten(cube: Array) -> tuple[Array, Array]:
    identity = jnp.eye(cube.shape[2], dtype=cube.dtype)
    return identity, identity


solve = solvers.for_cubes(functools.partial(Projection.of, _whiten), Weights)
"""A (height, width, bands) cube, in any units, with only its leading principal components."""
