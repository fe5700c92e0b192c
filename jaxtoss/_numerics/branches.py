"""Work that is skipped when the data does not call for it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtoss._numerics.platforms import in_any_member
from jaxtoss._numerics.sharding import varying_like

Tree = TypeVar("Tree")


def if_needed(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if `needed`. Under `vmap` it is still skipped when no member needs it.

    >>> if_needed(jnp.array(False), lambda: jnp.ones(()), jnp.zeros(())).item()
    0.0
    """
    otherwise = varying_like(otherwise, needed)

    def chosen() -> Tree:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), compute(), otherwise)

    return lax.cond(in_any_member(needed), chosen, lambda: otherwise)
