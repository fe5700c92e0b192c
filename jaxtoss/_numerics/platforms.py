"""Ways round the habits of XLA on a CPU. Each is chosen at lowering, so no GPU or TPU gets it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxtoss._numerics.sharding import varying_like

Tree = TypeVar("Tree")

_SLAB_ROWS = 32


def each(function: Callable[[Any], Any], items: Any) -> Any:
    """`function` along the first axis of a pytree: in turn on a CPU, and as one batch elsewhere.

    One frame, band or channel stays in a CPU's cache, but would not fill an accelerator.

    >>> each(jnp.sum, jnp.ones((2, 3))).tolist()
    [3.0, 3.0]
    """
    function = jax.jit(function)  # Traced once for both its uses.
    return lax.platform_dependent(
        items, cpu=lambda xs: lax.map(function, xs), default=jax.vmap(function)
    )


def by_slabs(function: Callable[[Array], Array], images: Array, reach: int) -> Array:
    """A `function` of images that keeps their shape, and whose rows see `reach` rows either way.

    On a CPU it takes a few rows at a time, so that what it holds meanwhile stays small.

    >>> by_slabs(lambda x: x + jnp.roll(x, 1, 0), jnp.arange(100), 1)[-2:].tolist()
    [195, 197]
    """
    if len(images) < 2 * _SLAB_ROWS:
        return function(images)
    function, rows = jax.jit(function), _SLAB_ROWS + 2 * reach

    def in_turn(whole: Array) -> Array:
        def fill(index: Array, result: Array) -> Array:
            first = jnp.minimum(index * _SLAB_ROWS, len(whole) - _SLAB_ROWS)
            top = jnp.clip(first - reach, 0, len(whole) - rows)
            found = function(lax.dynamic_slice_in_dim(whole, top, rows))
            found = lax.dynamic_slice_in_dim(found, first - top, _SLAB_ROWS)
            return lax.dynamic_update_slice_in_dim(result, found, first, 0)

        return lax.fori_loop(0, -(-len(whole) // _SLAB_ROWS), fill, jnp.zeros_like(whole))

    return lax.platform_dependent(images, cpu=in_turn, default=function)


def each_matrix(decompose: Callable[[Array], Any], matrices: Array) -> Any:
    """`decompose` of every matrix in a stack: in turn on a CPU, and as one batch elsewhere.

    jaxlib's batched CPU routines wait for XLA's thread pool from a thread of that same pool, so a
    few of them at once, from threads or from one program, can block each other for good.
    """

    def in_turn(stack: Array) -> Any:
        return decompose(stack) if stack.ndim == 2 else lax.map(in_turn, stack)

    if matrices.ndim == 2:
        return decompose(matrices)
    return lax.platform_dependent(matrices, cpu=in_turn, default=decompose)


def computed_once(compute: Callable[[], Tree], index: Array) -> Tree:
    """`compute()`, held in memory once however many expressions use it.

    XLA would inline a cheap expression into each user, and then copy the loop's state to keep the
    inputs alive. Its CPU back end drops `optimization_barrier` too early to help, but it cannot
    see through a branch on the step's `index`, which is never negative.
    """
    compute = jax.jit(compute)  # Traced once for all its uses.

    def behind_a_branch() -> Tree:
        return lax.cond(index >= 0, compute, lambda: blank(compute))

    return lax.platform_dependent(cpu=behind_a_branch, default=compute)


def written_apart(compute: Callable[[], Array], index: Array) -> Array:
    """`computed_once` for one array with a long formula, in a buffer that no operand of it has.

    XLA likes to write a result over an operand, and its quicker code generator then runs a loop
    without vectors, ten times slower. A result of another shape is never written over one.
    """
    compute = jax.jit(compute)  # Traced once for both its uses.
    shape = jax.eval_shape(compute).shape
    return computed_once(lambda: compute().reshape(-1, shape[-1]), index).reshape(shape)


def blank(compute: Callable[[], Tree]) -> Tree:
    """Zeros of the types that `compute` returns. Nothing is computed."""
    shapes = jax.eval_shape(compute)
    return jax.tree.map(lambda x: varying_like(jnp.zeros_like(x), x), shapes)


def is_on_cpu(array: Any) -> bool:
    """Whether an eager call on this NumPy or JAX array runs on a CPU."""
    if isinstance(array, Array) and array.committed:
        return all(device.platform == "cpu" for device in array.devices())
    default = jax.config.jax_default_device or jax.default_backend()  # pyright: ignore[reportAttributeAccessIssue]
    return getattr(default, "platform", default) == "cpu"


@custom_vmap
def in_any_member(flag: Array) -> Array:
    """`flag`, or-ed over every enclosing `vmap`, so that a `cond` on it stays a real branch."""
    return flag


@in_any_member.def_vmap
def _in_any_member_vmap(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_member(flag.any()), False
