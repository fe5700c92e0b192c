"""Many tiny linear systems at once."""

from jax import Array
from jaxtyping import Float

from jaxtoss._numerics.namespace import namespace, repeat


def solve_positive(
    matrix: Float[Array, "size size *batch"], right: Float[Array, "size count *batch"]
) -> Float[Array, "size count *batch"]:
    """matrix⁻¹ · right by Gauss-Jordan elimination; positive definite matrices need no pivoting.

    The batch comes last, so this vectorises across systems, and it compiles to a few kernels
    where `jnp.linalg.solve` takes twenty.
    """
    size, xp = len(matrix), namespace(matrix, right)
    rows = xp.arange(size).reshape(size, *[1] * (matrix.ndim - 1))

    def eliminate(index: Array, system: Array) -> Array:
        column = system[:, index, None]
        row = (system[index] / column[index])[None]
        return xp.where(rows == index, row, system - column * row)

    return repeat(size, eliminate, xp.concatenate([matrix, right], 1))[:, size:]
