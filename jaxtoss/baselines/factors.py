"""Orthonormal factors, for the methods that fix a rank."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtoss import singular
from jaxtoss._numerics.arrays import is_traced, matmul, unfold


def whole_rank(rank: Any) -> int:
    """A rank as the Python number that fixes a shape.

    >>> whole_rank(4.0)
    4
    """
    if is_traced(rank):
        raise ValueError("this method's rank fixes its shapes, so it cannot be traced")
    if isinstance(rank, str) or jnp.ndim(rank) or not (rank >= 1 and rank % 1 == 0):
        raise ValueError(f"rank must be a whole number of at least 1, got {rank!r}")
    return int(rank)


def leading(cube: Array, axis: int, rank: int) -> Array:
    """At most `rank` leading left singular vectors of the unfolding along `axis`, as columns."""
    return singular.left_singular(unfold(cube, axis), gram=True)[0][:, :rank]


def spectral_norm(cube: Array) -> Array:
    """σ₁ of the matrix of pixels × bands."""
    return singular.left_singular(unfold(cube, 2), gram=True)[1][0]


def reciprocal(size: Array) -> Array:
    """1 / size, as the unit of a penalty; 1 where a black cube or a zero weight leaves none."""
    return 1 / jnp.where((size > 0) & jnp.isfinite(size), size, 1)


def best_basis(target: Array, images: Array) -> Array:
    """The V with VᵀV = I that brings U Vᵀ nearest to T: the polar factor of A = TᵀU.

    T is (height, width, bands) and U (height, width, rank). Where A lacks rank, V is not unique,
    and an SVD routine would choose. This takes the limit of polar(A + εI) as ε falls to zero.

    >>> best_basis(jnp.ones((1, 1, 3)), jnp.zeros((1, 1, 2))).tolist()
    [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]
    """
    product = matmul(unfold(target, 2), unfold(images, 2).T)
    determined = _polar(product, jnp.finfo(product.dtype).eps)
    free = jnp.eye(*product.shape, dtype=product.dtype)
    free -= matmul(determined, matmul(determined.T, free))
    free -= matmul(free, matmul(determined.T, determined))
    return _polar(determined + free, -1.0)


def _polar(matrix: Array, least: Any) -> Array:
    """P Qᵀ of the thin SVD, over the singular values above `least` · σ₁."""
    # LAPACK's SVD may not return from NaN or infinity.
    finite = jnp.where(jnp.isfinite(matrix), matrix, 0)
    left, values, right = jnp.linalg.svd(finite, full_matrices=False)
    return matmul(jnp.where((values > least * values[0])[None], left, 0), right)
