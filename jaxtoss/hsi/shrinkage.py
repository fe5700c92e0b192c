"""t-SVD shrinkage inside an iteration, by following each slice's leading singular vectors.

When few singular values survive, one step of subspace iteration a round, started from the last
round's vectors, finds them at a small fraction of the cost of an SVD. A slice with too many
survivors for the tracked width gets the dense decomposition instead.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxtoss import singular, tsvd
from jaxtoss._numerics import tracking
from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.platforms import in_any_member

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
    return tracking.first_guess(depth // 2 + 1, columns, WIDTH, dtype)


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
    # A slice is close to left · small, and shrinking it shrinks only the small factor.
    left, small = tracking.factorise(planes.reshape(-1, 2 * rows, columns), guess)
    vectors, values = singular.left_singular(small, gram=True)
    factors = tsvd.separate(singular.rescale(small, vectors, values, shrink))
    factors = factors.reshape(-1, 2 * WIDTH, columns)
    survives = shrink(_UNDERESTIMATE * values) > 0
    occupied, crowded = survives[:, 0], survives[:, WIDTH // 2]

    def from_all() -> Array:
        shrunk = matmul(tracking.embed(left), factors).reshape(planes.shape)
        return tsvd.from_planes(_redo_densely(planes, shrink, crowded, shrunk), depth, axis=0)

    def from_few() -> Array:
        chosen = lax.top_k(occupied.astype(x.dtype), min(_FEW, len(planes)))[1]
        shrunk = matmul(tracking.embed(left[chosen]), factors[chosen]).reshape(-1, rows * columns)
        units = jax.nn.one_hot(
            jnp.stack([2 * chosen, 2 * chosen + 1], 1), 2 * len(planes), dtype=x.dtype
        )
        waves = tsvd.from_planes(jnp.moveaxis(units, 2, 0).reshape(-1, 2, len(chosen), 2), depth, 0)
        return matmul(waves.reshape(depth, -1), shrunk).reshape(x.shape)

    many = in_any_member(crowded.any() | (occupied.sum() > _FEW))
    return lax.cond(many, from_all, from_few), tracking.next_guess(small, vectors, values, guess)


def _redo_densely(planes: Array, shrink: singular.Shrink, crowded: Array, shrunk: Array) -> Array:
    """Replace the crowded slices of `shrunk`. A CPU decomposes only those, one at a time."""

    def dense(slice_planes: Array, wanted: Array, tracked: Array) -> Array:
        exact = singular.map_singular_values(tsvd.combine(slice_planes), shrink, gram=True)
        return jnp.where(wanted[..., None, None, None], tsvd.separate(exact), tracked)

    def one(inputs: tuple[Array, Array, Array]) -> Array:
        return lax.cond(in_any_member(inputs[1]), dense, lambda *given: given[2], *inputs)

    def in_turn(*inputs: Array) -> Array:
        return lax.map(jax.checkpoint(one), inputs)  # pyright: ignore[reportPrivateImportUsage]

    def every() -> Array:
        return lax.platform_dependent(planes, crowded, shrunk, cpu=in_turn, default=dense)

    return lax.cond(in_any_member(crowded.any()), every, lambda: shrunk)
