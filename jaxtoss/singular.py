"""Functions of a matrix that act on its singular values, with a derivative that stays finite."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.derivatives import last_derivative
from jaxtoss._numerics.platforms import each_matrix

Shrink = Callable[[Array], Array]
"""Maps singular values, (..., k) in falling order, entry by entry to new ones, and 0 to 0."""
_NAME = "a function of singular values"


def hermitian(matrices: Array) -> Array:
    """The conjugate transpose of each matrix.

    >>> hermitian(jnp.ones((5, 2, 3))).shape
    (5, 3, 2)
    """
    return jnp.conj(matrices).mT


def left_singular(matrices: Array, *, gram: bool = False) -> tuple[Array, Array]:
    """U (..., m, m) and falling σ (..., m) of matrices (..., m, n) with m ≤ n; no derivative.

    With `gram` they come from `eigh` of MMᴴ. That is several times faster than an SVD, but
    resolves σ only down to √eps · σ₁.

    >>> left_singular(jnp.array([[3.0, 4.0]]))[1].tolist()
    [5.0]
    """
    matrices = lax.stop_gradient(matrices)
    if not gram:
        # LAPACK's SVD may not return from NaN or infinity. They come back in through `matrices`.
        finite = jnp.where(jnp.isfinite(matrices), matrices, 0)
        return each_matrix(lambda m: jnp.linalg.svd(m, full_matrices=False)[:2], finite)
    squares, vectors = each_matrix(jnp.linalg.eigh, matmul(matrices, hermitian(matrices)))
    return vectors[..., ::-1], jnp.sqrt(jnp.maximum(squares[..., ::-1], 0))


def map_singular_values(matrices: Array, shrink: Shrink, *, gram: bool = False) -> Array:
    """U shrink(σ) Vᴴ for each real or complex matrix M = U σ Vᴴ of (..., m, n).

    No square factor is formed on the long side. First derivatives, in M and in whatever `shrink`
    closes over, are finite at zero and at tied singular values. A second derivative that involves M
    raises an error. See `left_singular` for `gram`.

    >>> map_singular_values(jnp.array([[6.0, 8.0]]), lambda s: s / 2).round(4).tolist()
    [[3.0, 4.0]]
    """
    if matrices.shape[-2] > matrices.shape[-1]:
        return map_singular_values(matrices.mT, shrink, gram=gram).mT
    return rescale(matrices, *left_singular(matrices, gram=gram), shrink)


def rescale(matrices: Array, vectors: Array, values: Array, shrink: Shrink) -> Array:
    """`map_singular_values` for matrices whose `left_singular` is already known.

    >>> m = jnp.array([[6.0, 8.0]])
    >>> rescale(m, *left_singular(m), lambda s: s / 2).round(4).tolist()
    [[3.0, 4.0]]
    """
    shrunk, slopes = jax.jvp(shrink, (values,), (jnp.ones_like(values),))
    slopes = lax.stop_gradient(slopes)
    gains = jnp.where(values > 0, shrunk / jnp.where(values > 0, values, 1), slopes)
    return _apply_gains(matrices, gains, vectors, values, slopes)


@jax.custom_jvp
def _apply_gains(m: Array, gains: Array, u: Array, values: Array, slopes: Array) -> Array:
    return matmul(matmul(u * gains[..., None, :].astype(u.dtype), hermitian(u)), m)


@functools.partial(_apply_gains.defjvp, symbolic_zeros=True)
def _apply_gains_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The result is g(MMᴴ) M, so the Daleckii–Krein formula gives its derivative.

    Divided differences of the gains take the place of the SVD's 1/(σᵢ² − σⱼ²), and have a limit.
    """
    m, gains, u, values, slopes = primals
    dm, dgains = tangents[:2]
    rows = matmul(hermitian(u), last_derivative(m, _NAME))
    inner = jnp.zeros_like(rows)
    if not isinstance(dgains, SymbolicZero):
        inner = dgains[..., None].astype(m.dtype) * rows
    if isinstance(dm, SymbolicZero):
        return _apply_gains(*primals), matmul(u, inner)
    gains = last_derivative(gains, _NAME)

    def pairs(x: Array) -> tuple[Array, Array]:
        return x[..., :, None], x[..., None, :]

    precision = jnp.finfo(values.dtype)
    (si, sj), (gi, gj), (bi, bj) = pairs(values), pairs(gains), pairs(slopes - gains)
    tied = jnp.abs(si - sj) <= precision.eps**0.5 * (si + sj)
    null = si + sj <= jnp.maximum(precision.eps * values[..., :1, None], precision.tiny**0.25)
    rise = jnp.where(tied, bi + bj, gi - gj)
    run = jnp.where(tied, (si + sj) ** 2, (si - sj) * (si + sj))
    divided = jnp.where(null, 0, rise / jnp.where(null, 1, run)).astype(m.dtype)

    drows = matmul(hermitian(u), dm)
    dgram = matmul(drows, hermitian(rows))
    inner += gains[..., None].astype(m.dtype) * drows
    inner += matmul(divided * (dgram + hermitian(dgram)), rows)
    return _apply_gains(*primals), matmul(u, inner)
