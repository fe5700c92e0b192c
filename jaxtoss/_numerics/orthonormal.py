"""The one orthonormaliser, with a derivative that stays finite on dependent columns."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss._numerics.platforms import each_matrix


@jax.custom_jvp
def orthonormal(columns: Array) -> Array:
    """Gram-Schmidt on the columns of each real or complex matrix. A zero column stays zero.

    >>> orthonormal(jnp.array([[0.0, 0.0], [-2.0, 0.0]])).ravel().tolist() == [0, 0, -1, 0]
    True
    """
    return _factors(columns)[0]


def orthonormal_columns(matrix: Tensor) -> Tensor:
    """`orthonormal` of one real matrix, in the library that it comes in."""
    if namespace(matrix) is jnp:
        return orthonormal(matrix)
    q, r = np.linalg.qr(matrix)
    return q * np.sign(np.diagonal(r))


def _factors(columns: Array) -> tuple[Array, Array]:
    """Q and R with no negative pivot. Householder's pivots are real."""
    q, r = each_matrix(lambda m: tuple(jnp.linalg.qr(m)), columns)
    signs = jnp.sign(jnp.diagonal(r, axis1=-2, axis2=-1).real).astype(q.dtype)
    return q * signs[..., None, :], r * signs[..., :, None]


@orthonormal.defjvp
def _orthonormal_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """dQ = dA R⁻¹ − Q T, with the triangular T that makes Qᴴ dQ skew."""
    q, r = _factors(primals[0])
    rank = q.shape[-1]
    pivots = jnp.diagonal(r, axis1=-2, axis2=-1).real
    real = pivots > 16 * jnp.finfo(pivots.dtype).eps * pivots.max(axis=-1, keepdims=True)
    # A column that adds no direction is left where it is.
    both = real[..., :, None] & real[..., None, :]
    inverse = each_matrix(
        jnp.linalg.inv, jnp.where(both, r[..., :rank], jnp.eye(rank, dtype=r.dtype))
    )
    moved = matmul(tangents[0][..., :rank], jnp.where(both, inverse, 0))
    inside = matmul(jnp.conj(q).mT, moved)
    both_ways = inside + jnp.conj(inside).mT
    return q, moved - matmul(q, (jnp.triu(both_ways) + jnp.triu(both_ways, 1)) / 2)
