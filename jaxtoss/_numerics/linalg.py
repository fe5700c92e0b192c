"""The small dense algebra and the window sums that the other steps share."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.platforms import each_matrix


def inverse_root(matrix: Array) -> Array:
    """L⁻¹ for each positive definite matrix LLᵀ."""
    identity = np.eye(matrix.shape[-1], dtype=matrix.dtype)

    def invert(stack: Array) -> Array:
        factor = lax.linalg.cholesky(stack, symmetrize_input=False)
        right = jnp.broadcast_to(identity, stack.shape)
        return lax.linalg.triangular_solve(factor, right, left_side=False, lower=True)

    return each_matrix(invert, matrix)


def inverse(matrix: Array) -> Array:
    """The inverse of each positive definite matrix."""
    root = inverse_root(matrix)
    return matmul(root.mT, root)


def window_sum(x: Array, weights: tuple[float, ...], axes: tuple[int, ...] = (0, 1)) -> Array:
    """`x` filtered along each of `axes` by an odd number of centred weights, with zeros outside."""
    for axis in axes:
        widths = [(len(weights) // 2,) * 2 if a == axis else (0, 0) for a in range(x.ndim)]
        padded, size = jnp.pad(x, widths), x.shape[axis]
        terms = [w * lax.slice_in_dim(padded, i, i + size, 1, axis) for i, w in enumerate(weights)]
        x = sum(terms[1:], terms[0])
    return x


def neighbour_mean(cube: Array) -> Array:
    """The mean of each entry's four neighbours in its own image."""

    def cross(x: Array) -> Array:
        return window_sum(x, (1, 0, 1), (0,)) + window_sum(x, (1, 0, 1), (1,))

    return cross(cube) / jnp.maximum(cross(jnp.ones_like(cube[..., :1])), 1)


def extent_of(flags: Array) -> Array:
    """The rows and the columns of a (height, width) image up to its last flag; at least one."""
    ends = [(flags.any(axis=1 - a) * jnp.arange(1, flags.shape[a] + 1)).max() for a in (0, 1)]
    return jnp.maximum(jnp.stack(ends), 1).astype(jnp.int32)


def cosines(size: int, dtype: DTypeLike) -> np.ndarray:
    """The orthonormal cosine transform, with a frequency in each row."""
    matrix = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return (matrix / np.linalg.norm(matrix, axis=1, keepdims=True)).astype(dtype)
