"""The small dense algebra and the window sums that the other steps share."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.platforms import each_matrix

_SAMPLE_PIXELS, _SAMPLE_ENTRIES = 3000, 300_000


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


def sample_pixels(cube: Array) -> Array:
    """A few thousand pixels as (pixels, bands), spread over all rows and columns."""
    height, width, bands = cube.shape
    stride = max(1, height * width // max(_SAMPLE_PIXELS, _SAMPLE_ENTRIES // bands))
    while math.gcd(stride, width) > 1:
        stride += 1
    return cube.reshape(-1, bands)[::stride]
