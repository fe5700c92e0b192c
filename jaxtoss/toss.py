"""The split of a tensor along one mode into a part inside a subspace and the orthogonal rest.

A subspace of a mode of length n is given by a basis of shape (n, r), or (n,) for rank one. Any
independent columns will do; they are orthonormalised to U. Only `projector` and `reflection`
form an n × n matrix. Axes and ranks are static.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxtoss._numerics.arrays import (
    as_float,
    as_real,
    check_axis,
    fibres,
    float_type,
    is_traced,
    matmul,
    peek,
    precision,
)
from jaxtoss._numerics.derivatives import first_order
from jaxtoss._numerics.orthonormal import orthonormal


class Parts(NamedTuple):
    """The two parts of a split, each of the input's shape: X = dominant + residual."""

    dominant: Array
    residual: Array


def mode_product(x: ArrayLike, matrix: ArrayLike, axis: int = -1) -> Array:
    """X ×ₙ M: multiply every fibre along `axis`, of length n, by the (m, n) matrix M.

    >>> mode_product(jnp.ones((2, 3, 4)), jnp.ones((5, 3)), axis=1).shape
    (2, 5, 4)
    """
    x, matrix = as_float(x), as_float(matrix, "the matrix")
    axis = check_axis(axis, x.ndim)
    if matrix.ndim != 2 or matrix.shape[1] != x.shape[axis]:
        raise ValueError(
            f"expected a matrix of (m, {x.shape[axis]}) for axis {axis} of shape {x.shape}, "
            f"got {matrix.shape}"
        )
    if axis == x.ndim - 1:
        return jnp.tensordot(x, matrix, (axis, 1), precision=precision())
    return jnp.moveaxis(jnp.tensordot(matrix, x, (1, axis), precision=precision()), 0, axis)


def check_basis(basis: ArrayLike, length: int | None = None) -> Array | np.ndarray:
    """The basis as an (n, r) array, refused if it has the wrong length or is degenerate.

    It may end in zero columns, as that of a `restore` result does.

    >>> check_basis(np.ones(3), 3).shape
    (3, 1)
    """
    columns = as_real(basis, "the basis")
    given = columns.shape
    if columns.ndim == 1:
        columns = columns[:, None]
    if columns.ndim != 2 or columns.size == 0 or length not in (None, columns.shape[0]):
        n = "n" if length is None else length
        raise ValueError(f"expected a basis of shape ({n},) or ({n}, rank), got {given}")
    if columns.shape[1] > columns.shape[0]:
        raise ValueError(f"the basis is degenerate: shape {given} has more columns than rows")
    if not is_traced(columns):
        used = columns.shape[1] - int(peek(_padding, columns).sum())
        sound, singular = peek(_conditioning, columns[:, :used])
        if not sound:
            raise ValueError("the basis is degenerate: a column is zero, NaN or infinite")
        if singular[-1] <= _dependence(float_type(columns)) * singular[0]:
            raise ValueError("the basis is degenerate: its columns are linearly dependent")
    return columns


def _padding(xp: Any, columns: Any) -> Any:
    """Which columns are among the zero ones at the end. The first never is."""
    later = xp.cumsum(xp.any(columns != 0, axis=0)[::-1].astype("int32"))[::-1]
    return (later == 0) & (xp.arange(columns.shape[1]) > 0)


def _conditioning(xp: Any, columns: Any) -> tuple[Any, Any]:
    """Whether every column is finite and not zero, and the singular values at equal peaks."""
    columns = columns.astype(np.float64 if xp is np else float_type(columns))
    peaks = xp.abs(columns).max(axis=0, keepdims=True)
    sound = xp.all(xp.isfinite(peaks) & (peaks > 0))
    scaled = xp.where(sound, columns, 1) / xp.where(sound, peaks, 1)
    return sound, xp.linalg.svd(scaled, compute_uv=False)


def _dependence(dtype: DTypeLike) -> float:
    """The relative size below which a direction is only rounding error."""
    return 16 * float(jnp.finfo(dtype).eps)


def orthonormalize(basis: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    """U (n, r) with UᵀU = I and the span of `basis`; orthonormal columns stay as they are.

    A degenerate basis raises a ValueError. A traced one cannot raise, and gives NaN.

    >>> orthonormalize(jnp.array([0.0, 2.0])).tolist()
    [[0.0], [1.0]]
    """
    columns = check_basis(basis)
    return _unit_columns(jnp.asarray(columns, float_type(columns) if dtype is None else dtype))


@jax.jit
def _unit_columns(columns: Array) -> Array:
    padding = _padding(jnp, columns)
    columns = columns / jnp.where(padding, 1, jnp.abs(columns).max(axis=0))[None]
    if columns.shape[1] == 1:
        return columns / jnp.linalg.norm(columns)
    q = orthonormal(columns)
    pivots = jnp.sum(q * columns, axis=0)
    least = jnp.where(padding, jnp.inf, pivots).min()
    return jnp.where(least > _dependence(q.dtype) * pivots.max(), q, jnp.nan)


def uniform_subspace(length: int, dtype: DTypeLike = jnp.float32) -> Array:
    """The (length, 1) basis with 1/√length in every entry: its dominant part is the mean.

    >>> uniform_subspace(4).ravel().tolist()
    [0.5, 0.5, 0.5, 0.5]
    """
    if length < 1:
        raise ValueError(f"expected a length of at least 1, got {length}")
    return jnp.full((length, 1), length**-0.5, dtype)


def principal_subspace(
    x: ArrayLike, rank: int = 1, axis: int = -1, *, center: bool = False
) -> Array:
    """The `rank` leading principal directions of the fibres along `axis`, as an (n, rank) basis.

    They are the leading eigenvectors of FᵀF, where F has one fibre a row, less the mean fibre if
    `center`. Each is signed to have a non-negative sum.

    >>> principal_subspace(jnp.outer(jnp.arange(5.0), jnp.array([3.0, 4.0]))).ravel().round(3)
    Array([0.6, 0.8], dtype=float32)
    """
    x = as_float(x)
    length = x.shape[check_axis(axis, x.ndim)]
    if not 1 <= rank <= length:
        raise ValueError(f"expected a rank from 1 to {length}, the axis's length, got {rank}")
    rows = fibres(x, axis)
    if center:
        rows = rows - rows.mean(axis=0, keepdims=True)
    if rank <= len(rows) < length:
        # Few long fibres: their n × n Gram matrix would outgrow the data.
        leading = jnp.linalg.svd(rows, full_matrices=False)[2][:rank].T
    else:
        leading = _leading_eigenvectors(matmul(rows.T, rows), rank)
    return leading * jnp.where(leading.sum(axis=0, keepdims=True) < 0, -1, 1).astype(x.dtype)


def _leading_eigenvectors(gram: Array, rank: int) -> Array:
    """The last `rank` columns of `eigh`, reversed, with a first derivative that survives ties."""
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(gram))
    values, vectors = values[::-1], vectors[:, ::-1]
    gaps = values[None, :rank] - values[:, None]
    apart = jnp.abs(gaps) > _dependence(gram.dtype) * values[0]
    # First-order perturbation theory. The change is zero in value and carries only the derivative.
    change = matmul(vectors.T, matmul(first_order(gram, "a principal subspace"), vectors[:, :rank]))
    return vectors[:, :rank] + matmul(vectors, change / jnp.where(apart, gaps, jnp.inf))


def _fitted(x: ArrayLike, basis: ArrayLike, axis: int) -> tuple[Array, Array]:
    """The tensor, and the orthonormal basis in the tensor's float type."""
    x = as_float(x)
    columns = check_basis(basis, x.shape[check_axis(axis, x.ndim)])
    return x, _unit_columns(jnp.asarray(columns, x.dtype))


def coefficients(x: ArrayLike, basis: ArrayLike, axis: int = -1) -> Array:
    """A = X ×ₙ Uᵀ: the shape of `x` with r in place of n, also when r is 1.

    >>> coefficients(jnp.ones((2, 4)), jnp.ones(4)).tolist()
    [[2.0], [2.0]]
    """
    x, u = _fitted(x, basis, axis)
    return mode_product(x, u.T, axis)


def expand(coefficients: ArrayLike, basis: ArrayLike, axis: int = -1) -> Array:
    """A ×ₙ U, the paper's A ⊙ μ at rank one: the shape of A with n in place of r.

    >>> expand(jnp.array([[2.0]]), jnp.ones(4)).tolist()
    [[1.0, 1.0, 1.0, 1.0]]
    """
    a = as_float(coefficients, "the coefficients")
    return mode_product(a, orthonormalize(basis, a.dtype), axis)


def split(x: ArrayLike, basis: ArrayLike, axis: int = -1) -> Parts:
    """X₊ = X ×ₙ UUᵀ and X₋ = X − X₊, for `x` of any order and a basis of (n,) or (n, r).

    >>> parts = split(jnp.array([[1.0, 2.0, 3.0, 6.0]]), jnp.ones(4))
    >>> parts.dominant.tolist(), parts.residual.tolist()
    ([[3.0, 3.0, 3.0, 3.0]], [[-2.0, -1.0, 0.0, 3.0]])
    """
    x, u = _fitted(x, basis, axis)
    dominant = mode_product(mode_product(x, u.T, axis), u, axis)
    return Parts(dominant, x - dominant)


def reflect(x: ArrayLike, basis: ArrayLike, axis: int = -1) -> Array:
    """X ×ₙ (2UUᵀ − I) = X₊ − X₋, of the shape of `x`.

    >>> reflect(jnp.array([1.0, 2.0]), jnp.array([1.0, 0.0])).tolist()
    [1.0, -2.0]
    """
    dominant, residual = split(x, basis, axis)
    return dominant - residual


def split_by_reflection(x: ArrayLike, basis: ArrayLike, axis: int = -1) -> Parts:
    """The ± form of `split`: X± = ½(X ± X ×ₙ R), with R the reflection.

    >>> split_by_reflection(jnp.array([1.0, 2.0]), jnp.array([1.0, 0.0])).residual.tolist()
    [0.0, 2.0]
    """
    x = as_float(x)
    mirrored = reflect(x, basis, axis)
    return Parts((x + mirrored) / 2, (x - mirrored) / 2)


def projector(basis: ArrayLike) -> Array:
    """The (n, n) matrix P = UUᵀ, for inspection.

    >>> projector(jnp.array([2.0, 0.0])).tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """
    u = orthonormalize(basis)
    return matmul(u, u.T)


def reflection(basis: ArrayLike) -> Array:
    """The (n, n) matrix R = 2P − I, for inspection.

    >>> reflection(jnp.array([2.0, 0.0])).tolist()
    [[1.0, 0.0], [0.0, -1.0]]
    """
    p = projector(basis)
    return 2 * p - jnp.eye(len(p), dtype=p.dtype)


def fiber_inner(x: ArrayLike, y: ArrayLike, axis: int = -1) -> Array:
    """⟨X, Y⟩₍ₙ₎: the inner product of each pair of fibres; the shape of `x` without `axis`.

    >>> fiber_inner(jnp.ones((2, 3)), jnp.ones((2, 3))).tolist()
    [3.0, 3.0]
    """
    x, y = as_float(x), as_float(y)
    if x.shape != y.shape:
        raise ValueError(f"expected two tensors of one shape, got {x.shape} and {y.shape}")
    return jnp.sum(x * y, axis=check_axis(axis, x.ndim))
