"""Minimum noise fraction (Green, Berman, Switzer and Craig 1988): PCA of the whitened cube.

The noise is the difference between each pixel and its lower right neighbour, over √2.

>>> cube = jnp.arange(12.0).reshape(3, 4, 1) ** 2 * jnp.array([1.0, 2.0, 3.0])
>>> bool(jnp.allclose(solve(cube, Weights(rank=1)).clean, cube, atol=0.01))
True
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxtoss import admm
from jaxtoss.baselines import solvers
from jaxtoss.baselines.projection import Projection, covariance


class Weights(admm.NonNegative):
    """The number of components to keep."""

    rank: admm.Scalar = 8.0


def _whiten(cube: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(covariance(cube[:-1, :-1] - cube[1:, 1:]) / 2)
    # Constant or copied bands leave directions with no noise to divide by.
    floor = jnp.finfo(cube.dtype).eps * values[-1]
    roots = jnp.sqrt(jnp.where(floor > 0, jnp.maximum(values, floor), 1))[None]
    return vectors / roots, (vectors * roots).T


solve = solvers.for_cubes(functools.partial(Projection.of, _whiten), Weights)
"""A (height, width, bands) cube, in any units, with only its least noisy components."""
