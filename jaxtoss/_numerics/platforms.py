"""Ways round the habits of XLA on a CPU. Each is chosen at lowering, so no GPU or TPU gets it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxtoss._numerics.arrays import is_traced
from jaxtoss._numerics.sharding import varying_like

Tree = TypeVar("Tree")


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


def blank(compute: Callable[[], Tree]) -> Tree:
    """Zeros of the types that `compute` returns. Nothing is computed."""
    shapes = jax.eval_shape(compute)
    return jax.tree.map(lambda x: varying_like(jnp.zeros_like(x), x), shapes)


def is_on_cpu(array: Any) -> bool:
    """Whether an eager call on this NumPy or JAX array runs on a CPU."""
    if isinstance(array, Array) and not is_traced(array) and array.committed:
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
