"""An exact median that never sorts, since XLA sorts slowly on CPUs."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


@functools.partial(jax.jit, static_argnames="axis")
def median(values: ArrayLike, axis: int = 0) -> Array:
    """The median along `axis`, as `numpy.median` gives it, in floating point.

    The middle value is built bit by bit, each bit by counting the entries below a trial
    value: 8 passes for uint8, 32 for float32. It is differentiable, and NaN spreads.

    >>> float(median(jnp.array([9, 1, 4, 2], jnp.uint8)))
    3.0
    """
    values = jnp.moveaxis(jnp.asarray(values), axis, 0)
    if values.shape[0] == 0:
        raise ValueError("the median needs at least one value along its axis")
    return _median(values)


@jax.custom_jvp
def _median(values: Array) -> Array:
    lower, upper = _middle_pair(values)
    dtype = jnp.promote_types(values.dtype, jnp.float32)
    middle = lower.astype(dtype) / 2 + upper.astype(dtype) / 2
    return jnp.where(jnp.isnan(values).any(axis=0), jnp.nan, middle)


@_median.defjvp
def _median_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,), (tangent,) = primals, tangents
    middle = _median(values)
    ties = [values == end for end in _middle_pair(lax.stop_gradient(values))]
    share = sum(tie / tie.sum(axis=0, dtype=middle.dtype) for tie in ties) / 2
    return middle, jnp.sum(share * tangent, axis=0)


def _middle_pair(values: Array) -> tuple[Array, Array]:
    """The two middle entries along axis 0; for an odd count they are the same."""
    if not jnp.issubdtype(values.dtype, jnp.unsignedinteger):
        values = values.astype(jnp.promote_types(values.dtype, jnp.float32))
    keys = _to_keys(values)
    size, bits = keys.shape[0], 8 * keys.dtype.itemsize

    def settle_bit(index: Array, found: Array) -> Array:
        trial = found | (jnp.ones((), keys.dtype) << (bits - 1 - index).astype(keys.dtype))
        return jnp.where(_count(keys, trial) <= size // 2, trial, found)

    upper = lax.fori_loop(0, bits, settle_bit, jnp.zeros(keys.shape[1:], keys.dtype))
    lower = upper
    if size % 2 == 0:
        next_below = jnp.max(jnp.where(keys < upper, keys, 0), axis=0)
        lower = jnp.where(_count(keys, upper) == size // 2, next_below, upper)
    return _from_keys(lower, values.dtype), _from_keys(upper, values.dtype)


def _count(keys: Array, bound: Array) -> Array:
    return jnp.sum(keys < bound, axis=0, dtype=jnp.int32)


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
