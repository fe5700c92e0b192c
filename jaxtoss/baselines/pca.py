"""Principal components: the projection that takes the noise to be the same in every direction."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss.baselines.projection import Projection
from jaxtoss.results import Restoration


class Weights(admm.NonNegative):
    """The number of components to keep."""

    rank: admm.Scalar = 8.0


def _whiten(cube: Array) -> tuple[Array, Array]:
    identity = jnp.eye(cube.shape[2], dtype=cube.dtype)
    return identity, identity


def solve(
    cube: ArrayLike,
    weights: Weights | None = None,
    *,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.solve,
) -> Restoration:
    """A (height, width, bands) cube, in any units, with only its leading principal components.

    >>> cube = jnp.arange(12.0).reshape(3, 4, 1) ** 2 * jnp.array([1.0, 2.0, 3.0])
    >>> bool(jnp.allclose(solve(cube, Weights(rank=1)).clean, cube, atol=0.01))
    True
    """
    weights = admm.weights_or_default(weights, Weights)
    return driver(Projection.of(_whiten, cube, weights.rank, options))
