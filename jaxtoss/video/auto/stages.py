"""How the stages are compiled, and how they loop over frames on each platform."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtoss._numerics.platforms import in_any_member
from jaxtoss._numerics.sharding import varying_like

Function = TypeVar("Function", bound=Callable)
Tree = TypeVar("Tree")

BATCH = 8
"""Frames at a time on an accelerator: enough to fill it, without the whole clip as floats."""


def broadcasting(function: Function) -> Function:
    """`function` under NumPy's rules of promotion, whichever its caller has chosen."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return call  # pyright: ignore[reportReturnType]


def stage(function: Function) -> Function:
    """`function` compiled, with whatever is no array as a static argument."""
    return eqx.filter_jit(broadcasting(function))  # pyright: ignore[reportReturnType]


def each_frame(function: Callable[[Any], Any], items: Any) -> Any:
    """`function` along the first axis: in turn on a CPU, and in batches elsewhere."""
    function = jax.jit(function)  # Traced once for both its uses.
    return lax.platform_dependent(
        items,
        cpu=lambda xs: lax.map(function, xs),
        default=lambda xs: lax.map(function, xs, batch_size=BATCH),
    )


def repeat(count: int, improve: Callable[[Array, Tree], Tree], start: Tree, data: Any) -> Tree:
    """`count` rounds of `improve(round, value)`, in which the value comes to depend on `data`."""
    return lax.fori_loop(0, count, improve, varying_like(start, start, data))


def either(flag: Array | bool, yes: Callable[[], Tree], no: Callable[[], Tree], data: Any) -> Tree:
    """The costly `yes()` or the cheap `no()`, of `data`. A Python flag compiles only its own."""
    if isinstance(flag, bool):
        return yes() if flag else no()

    def chosen() -> Tree:
        return varying_like(select(flag, yes(), no()), data)

    return lax.cond(in_any_member(flag), chosen, lambda: varying_like(no(), data))


def select(flag: Array, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` on every leaf, with the flag's axes as their first."""

    def where(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(flag, range(flag.ndim, jnp.ndim(a))), a, b)

    return jax.tree.map(where, yes, no)


def take(stacked: Tree, index: Array | int) -> Tree:
    """One member of a stacked pytree. The only member is taken without a copy."""
    return jax.tree.map(lambda x: x[0 if len(x) == 1 else index], stacked)
