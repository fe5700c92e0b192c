"""The small dense algebra and the window sums that the other steps share."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxtoss.arrays import matmul


def inverse_root(matrix: Array) -> Array:
    """L⁻¹ for each positive definite matrix LLᵀ."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def inverse(matrix: Array) -> Array:
    """The inverse of each positive definite matrix."""
    root = inverse_root(matrix)
    return matmul(root.mT, root)


def orthonormal(columns: Array) -> Array:
    """Gram-Schmidt on the columns, in order. A zero column stays zero."""
    q, r = jnp.linalg.qr(columns)
    return q * jnp.sign(jnp.diagonal(r))


def window_sum(x: Array, weights: tuple[float, ...], axes: tuple[int, ...] = (0, 1)) -> Array:
    """`x` filtered along each of `axes` by an odd number of centred weights, with zeros outside."""
    for axis in axes:
        widths = [(len(weights) // 2,) * 2 if a == axis else (0, 0) for a in range(x.ndim)]
        padded, size = jnp.pad(x, widths), x.shape[axis]
        terms = [w * lax.slice_in_dim(padded, i, i + size, 1, axis) for i, w in enumerate(weights)]
        x = sum(terms[1:], terms[0])
    return x


def sample_pixels(cube: Array, entries: int) -> Array:
    """About `entries` entries as (bands, pixels), from pixels spread over all rows and columns."""
    stride = max(1, cube.size // entries)
    while math.gcd(stride, cube.shape[1]) > 1:
        stride += 1
    return cube.reshape(-1, cube.shape[2])[::stride].T
