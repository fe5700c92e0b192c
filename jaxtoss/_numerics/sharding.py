"""Loops inside `jax.shard_map`, where an array's type says along which mesh axes it varies.

A loop's carry must keep its type, and both arms of a branch must agree. `jnp.zeros(shape)` varies
along no axis, while whatever is computed from the data does.
"""

from typing import Any, TypeVar

import jax
from jax import lax

Tree = TypeVar("Tree")


def varying_like(tree: Tree, *sources: Any) -> Tree:
    """`tree`, marked to vary wherever a leaf of `sources` does. It computes nothing."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return varying_along(tree, varying_axes(sources))


def varying_along(tree: Tree, axes: frozenset) -> Tree:
    """`tree`, marked to vary along these mesh axes."""

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def varying_axes(tree: Any) -> frozenset:
    """The mesh axes along which any array or shape in `tree` varies."""

    def of(leaf: Any) -> frozenset:
        kind = jax.typeof(leaf) if isinstance(leaf, jax.Array) else leaf
        # JAX 0.9 calls it `vma`.
        if hasattr(kind, "manual_axis_type"):
            return getattr(kind.manual_axis_type, "varying", frozenset())
        return getattr(kind, "vma", None) or frozenset()

    return frozenset().union(*map(of, jax.tree.leaves(tree)))
