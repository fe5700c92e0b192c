"""t-SVD shrinkage inside an iteration, by following each slice's leading singular vectors.

When few singular values survive, one step of subspace iteration a round, started from the last
round's vectors, finds them at a small fraction of the cost of an SVD. A slice with too many
survivors for the tracked width gets the dense decomposition instead.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import DTypeLike

from jaxtoss import singular, tsvd
from jaxtoss._numerics.arrays import each_matrix, matmul, stacked_matmul
from jaxtoss.singular import hermitian

WIDTH = 16
# Subspace iteration is accurate only well inside its width, and underestimates a flat spectrum.
# A slice is crowded if its middle value would survive when raised by this factor.
_UNDERESTIMATE = 1.1
# Mostly all slices but this many shrink to nothing, and need not be rebuilt.
_FEW = 4


def first_guess(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Vectors (slices, columns, WIDTH) to start from, for a tensor of (depth, rows, columns).

    >>> first_guess((6, 50, 40), jnp.float32).shape
    (4, 40, 16)
    """
    depth, _, columns = shape
    # Random, so that no pattern in the data is orthogonal to all of them.
    guess = np.random.default_rng(0).standard_normal((columns, WIDTH)) / columns**0.5
    complex_type = jnp.promote_types(dtype, jnp.complex64)
    return jnp.broadcast_to(jnp.asarray(guess, complex_type), (depth // 2 + 1, columns, WIDTH))


def map_singular_values(x: Array, shrink: singular.Shrink, guess: Array) -> tuple[Array, Array]:
    """Nearly `tsvd.map_singular_values(x, shrink, axis=0)`, and the next round's `guess`.

    >>> x = jnp.ones((2, 3, 3))
    >>> halved, _ = map_singular_values(x, lambda s: s / 2, first_guess(x.shape, x.dtype))
    >>> round(halved.mean().item(), 4)
    0.5
    """
    depth, rows, columns = x.shape
    if min(rows, columns) <= 2 * WIDTH:
        return tsvd.map_singular_values(x, shrink, axis=0, gram=True), guess
    planes = tsvd.to_planes(x, axis=0)
    stacked = planes.reshape(-1, 2 * rows, columns)
    left = _orthonormal(stacked_matmul(stacked, guess))
    # With Q = left, the slice is close to Q (Qᴴ M), and shrinking it shrinks only the small factor.
    small = matmul(_embed(hermitian(left)), stacked)
    small = tsvd.combine(small.reshape(-1, 2, WIDTH, columns))
    vectors, values = singular.left_singular(small, gram=True)
    factors = tsvd.separate(singular.rescale(small, vectors, values, shrink))
    factors = factors.reshape(-1, 2 * WIDTH, columns)
    survives = shrink(_UNDERESTIMATE * values) > 0
    occupied, crowded = survives[:, 0], survives[:, WIDTH // 2]

    def from_all() -> Array:
        shrunk = matmul(_embed(left), factors).reshape(planes.shape)
        return tsvd.from_planes(_redo_densely(planes, shrink, crowded, shrunk), depth, axis=0)

    def from_few() -> Array:
        chosen = lax.top_k(occupied.astype(x.dtype), min(_FEW, len(planes)))[1]
        shrunk = matmul(_embed(left[chosen]), factors[chosen]).reshape(-1, rows * columns)
        units = jax.nn.one_hot(2 * chosen[:, None] + jnp.arange(2), 2 * len(planes), dtype=x.dtype)
        waves = tsvd.from_planes(jnp.moveaxis(units, 2, 0).reshape(-1, 2, len(chosen), 2), depth, 0)
        return matmul(waves.reshape(depth, -1), shrunk).reshape(x.shape)

    many = _in_any_member(crowded.any() | (occupied.sum() > _FEW))
    return lax.cond(many, from_all, from_few), _right_vectors(small, vectors, values, guess)


def _embed(m: Array) -> Array:
    """The real matrix that acts on [Re x; Im x] as `m` acts on x."""
    return jnp.block([[m.real, -m.imag], [m.imag, m.real]])


@jax.custom_jvp
def _orthonormal(columns: Array) -> Array:
    return each_matrix(jnp.linalg.qr, columns)[0]


@_orthonormal.defjvp
def _orthonormal_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Only the span matters downstream, so this moves the span and ignores turns inside it."""
    q, r = each_matrix(jnp.linalg.qr, primals[0])
    pivots = jnp.abs(jnp.diagonal(r, axis1=-2, axis2=-1))
    real = pivots > 16 * jnp.finfo(pivots.dtype).eps * pivots.max(axis=-1, keepdims=True)
    # A column that adds no direction is left where it is.
    both = real[..., :, None] & real[..., None, :]
    inverse = each_matrix(jnp.linalg.inv, jnp.where(both, r, jnp.eye(WIDTH, dtype=r.dtype)))
    moved = matmul(tangents[0], jnp.where(both, inverse, 0))
    return q, moved - matmul(q, matmul(hermitian(q), moved))


def _right_vectors(m: Array, vectors: Array, values: Array, fallback: Array) -> Array:
    """Mᴴ U / σ, or the old guess where σ is lost in rounding."""
    values = values[..., None, :]
    resolved = values > jnp.finfo(values.dtype).eps ** 0.5 * values[..., :1]
    right = matmul(hermitian(m), vectors / jnp.where(resolved, values, 1).astype(m.dtype))
    return jnp.where(resolved, right, fallback)


@custom_vmap
def _in_any_member(flag: Array) -> Array:
    """`flag`, or-ed over every enclosing `vmap`, so that a `cond` on it stays a real branch."""
    return flag


@_in_any_member.def_vmap
def _in_any_member_vmap(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_member(flag.any()), False


def _redo_densely(planes: Array, shrink: singular.Shrink, crowded: Array, shrunk: Array) -> Array:
    """Replace the crowded slices of `shrunk`, one at a time."""

    def dense(slice_planes: Array, wanted: Array, tracked: Array) -> Array:
        exact = singular.map_singular_values(tsvd.combine(slice_planes), shrink, gram=True)
        return jnp.where(wanted, tsvd.separate(exact), tracked)

    def one(inputs: tuple[Array, Array, Array]) -> Array:
        return lax.cond(_in_any_member(inputs[1]), dense, lambda *given: given[2], *inputs)

    def every() -> Array:
        return lax.map(jax.checkpoint(one), (planes, crowded, shrunk))  # pyright: ignore[reportPrivateImportUsage]

    return lax.cond(_in_any_member(crowded.any()), every, lambda: shrunk)
