"""Many tiny linear systems at once."""

import itertools

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxtoss._numerics.branches import repeat
from jaxtoss._numerics.namespace import namespace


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


def identity_like(matrix: Float[Array, "size size *batch"]) -> np.ndarray:
    """I, shaped to broadcast against matrices whose batch comes last."""
    return np.eye(len(matrix), dtype=matrix.dtype)[(..., *[None] * (matrix.ndim - 2))]


def invert_positive(matrix: Float[Array, "size size *batch"]) -> Float[Array, "size size *batch"]:
    """matrix⁻¹, by `solve_positive`."""
    if len(matrix) == 1:
        return 1 / matrix
    identity = namespace(matrix).broadcast_to(identity_like(matrix), matrix.shape)
    return solve_positive(matrix, identity)


def minimise_non_negative(
    matrix: Float[Array, "batch size size"],
    right: Float[Array, "batch size"],
    allowed: Bool[Array, "batch size"],
) -> Float[Array, "batch size"]:
    """argmin ½ xᵀ matrix x − rightᵀ x over x ≥ 0 that is zero where not `allowed`.

    It tries every support, and so suits only a few unknowns.

    >>> right = np.array([[2.0, -1.0]])
    >>> minimise_non_negative(np.eye(2)[None], right, right != 0).round(3)
    array([[2., 0.]])
    """
    xp, size = namespace(matrix, right), right.shape[1]
    identity = np.eye(size, dtype=matrix.dtype)[..., None, None]
    supports = np.array([*itertools.product((False, True), repeat=size)]).T[..., None]
    used = (supports & allowed.T[:, None]).astype(matrix.dtype)
    slope = right.T[:, None] * used
    system = matrix.T[:, :, None] * used[None] * used[:, None] * (1 + 1e-5 * identity)
    x = solve_positive(system + identity * (1 - used[None] + 1e-20), slope[:, None])[:, 0]
    best = xp.argmax(xp.where((x >= 0).all(axis=0), (x * slope).sum(axis=0), -1), axis=0)
    return abs(xp.take_along_axis(x, best[None, None], axis=1)[:, 0].T)
