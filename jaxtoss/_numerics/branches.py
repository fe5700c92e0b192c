"""Work that is skipped when the data does not call for it.

Outside a trace the conditions are known, so Python decides.
Under `jit` or `vmap` the same code becomes branches and loops of one program.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtoss._numerics.arrays import is_traced
from jaxtoss._numerics.platforms import in_any_member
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


def either(flag: Array, if_set: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """The result of one of two computations.

    >>> either(jnp.array(False), lambda: 1, lambda: 2)
    2
    """
    if is_traced(flag):
        return lax.cond(flag, if_set, otherwise)
    return if_set() if flag else otherwise()
