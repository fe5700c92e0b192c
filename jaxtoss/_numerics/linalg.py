"""The small dense algebra and the window sums that the other steps share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from jaxtoss._numerics.namespace import Tensor, dot, namespace
from jaxtoss._numerics.platforms import each_matrix

# Up to this size, elimination across the stack is quicker than products of halves.
_ELIMINATED = 6


def inverse_root(matrix: Tensor) -> Tensor:
    """L⁻¹ for each positive definite matrix LLᵀ."""
    if namespace(matrix) is np:
        return _inverse_root_by_halves(matrix)
    identity = np.eye(matrix.shape[-1], dtype=matrix.dtype)

    def invert(stack: Array) -> Array:
        factor = lax.linalg.cholesky(stack, symmetrize_input=False)
        right = jnp.broadcast_to(identity, stack.shape)
        return lax.linalg.triangular_solve(factor, right, left_side=False, lower=True)

    return each_matrix(invert, matrix)


def _inverse_root_by_halves(matrix: np.ndarray) -> np.ndarray:
    """By products over the whole stack, which beat a call of LAPACK for each small matrix."""
    root = np.zeros_like(matrix)

    def fill(block: np.ndarray, out: np.ndarray) -> None:
        size = block.shape[-1]
        if size <= _ELIMINATED:
            out[...] = _inverse_root_by_rows(block)
            return
        top, bottom = slice(size // 2), slice(size // 2, None)
        first, second = out[..., top, top], out[..., bottom, bottom]
        fill(block[..., top, top], first)
        lower = block[..., bottom, top] @ first.mT
        fill(block[..., bottom, bottom] - lower @ lower.mT.copy(), second)
        np.negative(second @ (lower @ first), out=out[..., bottom, top])

    fill(matrix, root)
    return root


def _inverse_root_by_rows(matrix: np.ndarray) -> np.ndarray:
    size = matrix.shape[-1]
    system = np.zeros((size, 2 * size, matrix.size // size**2), matrix.dtype)
    system[:, :size] = matrix.reshape(-1, size, size).transpose(1, 2, 0)
    system[:, size:] = np.eye(size)[..., None]
    least = np.finfo(matrix.dtype).eps * np.einsum("iin->in", system[:, :size])
    for k in range(size):
        row = system[k, k : size + k + 1]
        row /= np.sqrt(np.maximum(row[0], least[k]))
        system[k + 1 :, k : size + k + 1] -= row[1 : size - k, None] * row
    return system[:, size:].transpose(2, 0, 1).reshape(matrix.shape)


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of each positive definite matrix."""
    root = inverse_root(matrix)
    return dot(root.mT, root)


def eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of each symmetric matrix, largest first, and its eigenvectors.

    Their signs do not depend on the library. A matrix that is not finite gives NaN.
    """
    xp = namespace(matrix)
    if xp is not np:
        vectors, values = each_matrix(lax.linalg.eigh, matrix)
    elif np.isfinite(matrix).all():
        values, vectors = np.linalg.eigh(matrix)
    else:
        values, vectors = matrix[..., 0] * np.nan, matrix * np.nan
    ramp = np.linspace(1, 2, matrix.shape[-1], dtype=matrix.dtype)[None]
    return values[..., ::-1], xp.where(dot(ramp, vectors) < 0, -vectors, vectors)[..., ::-1]


def window_sum(x: Tensor, weights: tuple[float, ...], axes: tuple[int, ...] = (0, 1)) -> Tensor:
    """`x` filtered along each of `axes` by an odd number of centred weights, with zeros outside."""
    for axis in axes:
        if namespace(x) is np:
            x = _window_sum_in_place(x, weights, axis)
            continue
        widths = [(len(weights) // 2,) * 2 if a == axis else (0, 0) for a in range(x.ndim)]
        padded, size = jnp.pad(x, widths), x.shape[axis]
        terms = [w * lax.slice_in_dim(padded, i, i + size, 1, axis) for i, w in enumerate(weights)]
        x = sum(terms[1:], terms[0])
    return x


def _window_sum_in_place(x: np.ndarray, weights: tuple[float, ...], axis: int) -> np.ndarray:
    half, before = len(weights) // 2, (slice(None),) * axis
    total = weights[half] * x
    for shift, weight in enumerate(weights, -half):
        if shift and weight:
            near, far = (*before, slice(-abs(shift))), (*before, slice(abs(shift), None))
            to, source = (near, far) if shift > 0 else (far, near)
            terms = x if weight == 1 else weight * x
            if axis == x.ndim - 1 and total.flags.c_contiguous and abs(shift) < x.shape[axis]:
                # One long line is several times quicker than many short ones. Its seams are reset.
                seam = (..., slice(-shift, None) if shift > 0 else slice(-shift))
                kept = total[seam].copy()
                total.ravel()[to[axis]] += terms.ravel()[source[axis]]
                total[seam] = kept
            else:
                total[to] += terms[source]
    return total


def local_mean(images: Tensor, live: Tensor, weights: tuple[float, ...]) -> Tensor:
    """The weighted mean over the pixels near each one, where (height, width, 1) `live` is 1."""
    return window_sum(images * live, weights) / (window_sum(live, weights) + 1e-9)


def neighbour_mean(cube: Tensor, live: Tensor) -> Tensor:
    """The mean of each entry's four neighbours in its own image, as far as they are `live`."""

    def cross(x: Tensor) -> Tensor:
        return window_sum(x, (1, 0, 1), (0,)) + window_sum(x, (1, 0, 1), (1,))

    return cross(cube * live) / namespace(live).maximum(cross(live), 1)


def cosines(size: int, dtype: DTypeLike) -> np.ndarray:
    """The orthonormal cosine transform, with a frequency in each row."""
    matrix = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return (matrix / np.linalg.norm(matrix, axis=1, keepdims=True)).astype(dtype)


def solve_tridiagonal(lower: Tensor, diagonal: Tensor, upper: Tensor, right: Tensor) -> Tensor:
    """One system in each column. The first of `lower` and the last of `upper` are zero."""
    if namespace(diagonal) is not np:
        solved = lax.linalg.tridiagonal_solve(lower.T, diagonal.T, upper.T, right.T[..., None])
        return solved[..., 0].T
    from scipy.linalg import get_lapack_funcs

    # End to end, they are one system.
    lower, diagonal, upper, flat = (x.T.ravel() for x in (lower, diagonal, upper, right))
    solve: Any = get_lapack_funcs("gtsv", (diagonal,))
    return solve(lower[1:], diagonal, upper[:-1], flat)[3].reshape(right.T.shape).T
