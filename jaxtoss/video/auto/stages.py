"""One text for two libraries: a stage runs at once in NumPy, and is one program in JAX."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax

from jaxtoss._host.blas import one_thread
from jaxtoss._host.threads import side_by_side
from jaxtoss._numerics import platforms
from jaxtoss._numerics.arrays import is_traced
from jaxtoss._numerics.namespace import Tensor, in_numpy, namespace
from jaxtoss._numerics.sharding import varying_like

Function = TypeVar("Function", bound=Callable)
Tree = TypeVar("Tree")

BATCH = 8
"""Frames at a time on an accelerator: enough to fill it, without the whole clip as floats."""


def placed(tree: Tree) -> Tree:
    """The arrays as NumPy's if the call is eager and on a CPU, and else as JAX's."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    leaves = jax.tree.leaves(arrays)
    eager = not is_traced(*leaves) and all(map(platforms.is_on_cpu, leaves))
    return eqx.combine(jax.tree.map(np.asarray if eager else jax.numpy.asarray, arrays), rest)


def constant(tree: Tree) -> Tree:
    """`tree`, with no derivative."""
    return tree if in_numpy(tree) else lax.stop_gradient(tree)


def stage(function: Function) -> Function:
    """`function` under NumPy's rules of promotion, and compiled if any argument is JAX's."""

    @eqx.filter_jit
    @functools.wraps(function)
    def compiled(*arguments: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not in_numpy(arguments):
            return compiled(*arguments)
        with np.errstate(all="ignore"), one_thread(for_jax=False):
            return function(*arguments)

    return call  # pyright: ignore[reportReturnType]


def each_frame(function: Callable[[Any], Any], items: Any) -> Any:
    """`function` along the first axis: on threads in NumPy, and in batches on an accelerator."""
    if in_numpy(items):
        count = len(jax.tree.leaves(items)[0])
        return stacked(side_by_side(lambda k: function(take(items, k)), range(count)), count)
    function = jax.jit(function)  # Traced once for both its uses.
    return lax.platform_dependent(
        items,
        cpu=lambda xs: lax.map(function, xs),
        default=lambda xs: lax.map(function, xs, batch_size=BATCH),
    )


def in_turn(step: Callable[[Any, Any], tuple], state: Any, items: Any) -> tuple[Any, Any]:
    """`lax.scan`."""
    if not in_numpy((state, items)):
        return lax.scan(step, varying_like(jax.tree.map(jax.numpy.asarray, state), items), items)

    def advance(index: int) -> Any:
        nonlocal state
        state, output = step(state, take(items, index))
        return output

    count = len(jax.tree.leaves(items)[0])
    outputs = stacked(map(advance, range(count)), count)
    return state, outputs


def each(function: Callable[[Any], Any], items: Any) -> Any:
    """`function` along the first axis, one at a time."""
    return in_turn(lambda _, item: (None, function(item)), None, items)[1]


def stacked(trees: Any, count: int) -> Any:
    """So many NumPy pytrees as one, which never holds them twice."""
    whole = None
    for index, tree in zip(range(count), trees, strict=True):
        if index == 0:
            whole = jax.tree.map(lambda x: np.empty((count, *x.shape), x.dtype), tree)
        for into, part in zip(jax.tree.leaves(whole), jax.tree.leaves(tree), strict=True):
            into[index] = part
    return whole


def take(stack: Tree, index: Tensor) -> Tree:
    """One member of a stacked pytree. The only member is taken without a copy."""
    return jax.tree.map(lambda x: x[0 if len(x) == 1 else index], stack)


def updated(array: Tensor, index: Any, value: Tensor) -> Tensor:
    """`array.at[index].set(value)`."""
    if not in_numpy((array, index, value)):
        return jax.numpy.asarray(array).at[index].set(value)
    array = array.copy()
    array[index] = value
    return array


def indices(count: int, like: Tensor) -> Tensor:
    """`arange`, in the library of `like`."""
    return namespace(like).arange(count, dtype=np.int32)
