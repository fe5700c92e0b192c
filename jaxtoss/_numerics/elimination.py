"""Many tiny linear systems at once."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


def solve_positive(
    matrix: Float[Array, "size size *batch"], right: Float[Array, "size count *batch"]
) -> Float[Array, "size count *batch"]:
    """matrix⁻¹ · right by Gauss-Jordan elimination; positive definite matrices need no pivoting.

    The batch comes last, so this vectorises across systems, and it compiles to a few kernels
    where `jnp.linalg.solve` takes twenty.
    """
    size = len(matrix)
    rows = jnp.arange(size).reshape(size, *[1] * (matrix.ndim - 1))

    def eliminate(index: Array, system: Array) -> Array:
        column = system[:, index, None]
        row = (system[index] / column[index])[None]
        return jnp.where(rows == index, row, system - column * row)

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, right], 1))[:, size:]
