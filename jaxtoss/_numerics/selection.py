"""Exact order statistics. An accelerator sorts; a CPU, on which XLA sorts slowly, counts.

There a value is built bit by bit, each bit by counting the entries below a trial value: 8 passes
for uint8 and 32 for float32, over blocks small enough to stay in the cache.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtoss._numerics.arrays import float_type
from jaxtoss._numerics.sharding import varying_like

_BLOCK = 2048
# With fewer columns than this, a loop over the rows has too little to do in each turn.
_FEWEST_COLUMNS_TO_LOOP = 256
# Up to this many rows, trying each entry takes fewer passes than trying each bit.
_MOST_ROWS_TO_TRY = 16


@functools.partial(jax.jit, static_argnames="axis")
def median(values: ArrayLike, axis: int = 0, where: ArrayLike | None = None) -> Array:
    """The median along `axis` in floating point, as `numpy.median` gives it, NaN included.

    With `where`, only of the entries that it marks. It is differentiable.

    >>> float(median(jnp.array([9, 1, 4, 2], jnp.uint8)))
    3.0
    """
    shape = jnp.shape(values)
    if where is not None:
        where = _columns(jnp.broadcast_to(jnp.asarray(where, bool), shape), axis)
    return _median(_columns(_comparable(values), axis), where).reshape(_without(shape, axis))


@functools.partial(jax.jit, static_argnames="axis")
def order_statistic(values: ArrayLike, position: ArrayLike, axis: int = 0) -> Array:
    """`sort(values, axis)` at the traced `position`, counted from 0. It has no derivative.

    >>> float(order_statistic(jnp.array([9.0, -1.0, 4.0]), 1))
    4.0
    """
    columns = lax.stop_gradient(_columns(_comparable(values), axis))
    position = jnp.asarray(position).astype(jnp.int32)
    found = _by_platform(lambda find, block: find(_to_keys(block), position), columns)
    return _from_keys(found, columns.dtype).reshape(_without(jnp.shape(values), axis))


@jax.custom_jvp
def _median(values: Array, where: Array | None) -> Array:
    lower, upper = _by_platform(_middle_pair, values, where).astype(float_type(values))
    return lower / 2 + upper / 2


@_median.defjvp
def _median_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values, where = primals
    middle = _median(values, where)
    ties = values[None].astype(middle.dtype) == _by_platform(
        _middle_pair, lax.stop_gradient(values), where
    )[:, None].astype(middle.dtype)
    if where is not None:
        ties &= where[None]
    share = jnp.mean(ties.astype(middle.dtype) / ties.sum(1, middle.dtype, keepdims=True), axis=0)
    return middle, jnp.sum(share * tangents[0], axis=0)


def _middle_pair(
    find: Callable[[Array, Array], Array], values: Array, where: Array | None
) -> Array:
    """The two middle entries of each column; for an odd count they are the same."""
    keys, size, invalid = _to_keys(values), jnp.int32(len(values)), jnp.isnan(values)
    if where is not None:
        keys = jnp.where(where, keys, ~jnp.zeros_like(keys))
        size, invalid = where.sum(axis=0, dtype=jnp.int32), invalid & where
    upper = find(keys, size // 2)
    below = _count_below(keys, upper, looped=find is _search)
    next_below = jnp.max(jnp.where(keys < upper[None], keys, 0), axis=0)
    lower = jnp.where(2 * below == size, next_below, upper)
    pair = _from_keys(jnp.stack([lower, upper]), values.dtype)
    if where is None and not jnp.issubdtype(values.dtype, jnp.floating):
        return pair
    return jnp.where(
        (invalid.any(axis=0) | (size == 0))[None], jnp.nan, pair.astype(float_type(values))
    )


def _by_platform(reduce: Callable[..., Array], *columns: Array | None) -> Array:
    """`reduce(find, *columns)`, where `find(keys, position)` is the platform's way to select."""
    return lax.platform_dependent(
        *columns,
        cpu=functools.partial(_in_blocks, functools.partial(reduce, _search)),
        default=functools.partial(reduce, _sort),
    )


def _sort(keys: Array, position: Array) -> Array:
    rows = jnp.broadcast_to(position, (1, keys.shape[1]))
    return jnp.take_along_axis(jnp.sort(keys, axis=0), rows, axis=0, mode="clip")[0]


def _search(keys: Array, position: Array) -> Array:
    """The largest key that has at most `position` entries below it."""
    keys = varying_like(keys, position)
    if len(keys) <= _MOST_ROWS_TO_TRY:
        below = sum((row[None] < keys).astype(jnp.int32) for row in keys)
        return jnp.where(below <= position.reshape(1, -1), keys, 0).max(axis=0)

    def settle_bit(index: Array, found: Array) -> Array:
        trial = found | (_top_bit(keys) >> index.astype(keys.dtype))
        return jnp.where(_count_below(keys, trial) <= position, trial, found)

    return lax.fori_loop(0, 8 * keys.dtype.itemsize, settle_bit, jnp.zeros_like(keys[0]))


def _count_below(keys: Array, bound: Array, looped: bool = True) -> Array:
    if not looped or keys.shape[1] < _FEWEST_COLUMNS_TO_LOOP:
        return jnp.sum(keys < bound[None], axis=0, dtype=jnp.int32)

    def add(row: Array, count: Array) -> Array:
        return count + (keys[row] < bound).astype(jnp.int32)

    return lax.fori_loop(0, len(keys), add, jnp.zeros_like(bound, jnp.int32), unroll=8)


def _in_blocks(reduce: Callable[..., Array], values: Array, *others: Array | None) -> Array:
    """`reduce`, which maps (rows, columns) to (..., columns), one block of columns at a time."""
    total = values.shape[1]
    if total <= _BLOCK:
        return reduce(values, *others)

    def block(start: ArrayLike) -> Array:
        cut = functools.partial(
            lax.dynamic_slice_in_dim, start_index=start, slice_size=_BLOCK, axis=1
        )
        return reduce(*jax.tree.map(cut, (values, *others)))

    def fill(index: Array, result: Array) -> Array:
        # Both slices clamp their start, so the last block overlaps the one before it.
        return lax.dynamic_update_slice_in_dim(result, block(index * _BLOCK), index * _BLOCK, -1)

    like = jax.eval_shape(block, 0)
    blank = varying_like(jnp.zeros((*like.shape[:-1], total), like.dtype), like)
    return lax.fori_loop(0, -(-total // _BLOCK), fill, blank)


def _columns(values: Array, axis: int) -> Array:
    values = jnp.moveaxis(values, axis, 0)
    if len(values) == 0:
        raise ValueError("expected at least one value along the axis")
    return values.reshape(len(values), -1)


def _without(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return tuple(size for index, size in enumerate(shape) if index != axis % len(shape))


def _comparable(values: ArrayLike) -> Array:
    values = jnp.asarray(values)
    unsigned = jnp.issubdtype(values.dtype, jnp.unsignedinteger)
    return values if unsigned else values.astype(float_type(values))


def _to_keys(values: Array) -> Array:
    """Unsigned integers in the same order as the values."""
    if jnp.issubdtype(values.dtype, jnp.unsignedinteger):
        return values
    raw = lax.bitcast_convert_type(values, jnp.dtype(f"uint{8 * values.dtype.itemsize}"))
    return jnp.where(jnp.signbit(values), ~raw, raw | _top_bit(raw))


def _from_keys(keys: Array, dtype: jnp.dtype) -> Array:
    if jnp.issubdtype(dtype, jnp.unsignedinteger):
        return keys
    top = _top_bit(keys)
    return lax.bitcast_convert_type(jnp.where(keys >= top, keys ^ top, ~keys), dtype)


def _top_bit(keys: Array) -> Array:
    return jnp.ones((), keys.dtype) << (8 * keys.dtype.itemsize - 1)
