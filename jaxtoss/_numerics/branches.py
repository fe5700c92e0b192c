"""Branches and loops that run in NumPy and trace in JAX.

Outside a trace the conditions are known, so Python decides.
Under `jit` or `vmap` the same code becomes branches and loops of one program.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.arrays import is_traced
from jaxtoss._numerics.namespace import Tensor, in_numpy, namespace
from jaxtoss._numerics.platforms import blank, in_any_member
from jaxtoss._numerics.sharding import varying_like

Tree = TypeVar("Tree")


def if_needed(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if `needed`. Under `vmap` it is still skipped when no member needs it.

    >>> if_needed(jnp.array(False), lambda: jnp.ones(()), jnp.zeros(())).item()
    0.0
    """
    if not is_traced(needed):
        return compute() if needed else otherwise
    otherwise = varying_like(otherwise, needed)

    def chosen() -> Tree:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), compute(), otherwise)

    return lax.cond(in_any_member(needed), chosen, lambda: otherwise)


def either(
    flag: Tensor, if_set: Callable[[], Tree], otherwise: Callable[[], Tree], data: Any = ()
) -> Tree:
    """The result of one of two computations on `data`. Each is skipped when no member needs it.

    >>> either(jnp.array(False), lambda: 1, lambda: 2)
    2
    """
    if not is_traced(flag):
        return if_set() if flag else otherwise()
    otherwise = jax.jit(otherwise)  # Traced once for both its uses.
    unset = if_needed(~flag, otherwise, varying_like(blank(otherwise), data))
    return if_needed(flag, if_set, unset)


def loop(again: Callable[[Tree], Tensor], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`lax.while_loop`.

    >>> int(loop(lambda x: x < 5, lambda x: 2 * x, np.int32(1)))
    8
    """
    if namespace(*jax.tree.leaves(state)) is np:
        while again(state):
            state = step(state)
        return state
    state = varying_like(jax.tree.map(jnp.asarray, state), state)
    return lax.while_loop(again, lambda last: varying_like(step(last), last), state)


def repeat(count: int, step: Callable[[Tensor, Tree], Tree], state: Tree, data: Any = ()) -> Tree:
    """`lax.fori_loop` from 0, in which the state comes to depend on `data`."""
    if in_numpy((state, data)):
        return functools.reduce(lambda last, k: step(np.int32(k), last), range(count), state)
    # A fixed count makes it a scan, which has a reverse-mode derivative.
    state = varying_like(jax.tree.map(jnp.asarray, state), state, data)
    return lax.fori_loop(0, count, lambda k, last: varying_like(step(k, last), last), state)


def mapped(function: Callable[[Tensor], Tree], stack: Tensor) -> Tree:
    """`lax.map`."""
    if namespace(stack) is jnp:
        return lax.map(function, stack)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(function, stack))


def choose(flag: Tensor, if_set: Tree, otherwise: Tree) -> Tree:
    """One of two pytrees."""
    if namespace(flag) is np:
        return if_set if flag else otherwise
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_set, otherwise)
