"""One text for two array libraries: NumPy runs it at once, and JAX traces it.

A function takes `xp = namespace(array)` and goes on as usual. With NumPy arrays nothing is
compiled, shapes may follow the data, and work that the data does not call for is skipped. With
JAX arrays every shape is static, and the same lines become one program.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtoss._numerics.arrays import matmul

Tensor = Any
"""A NumPy or a JAX array."""


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and else `numpy`."""
    return np if all(isinstance(x, np.ndarray | np.generic | int | float) for x in arrays) else jnp


def in_numpy(tree: Any) -> bool:
    """Whether no leaf is JAX's."""
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def known_false(flag: Tensor) -> bool:
    """Whether `flag` is false, and known to be so without running a program."""
    return namespace(flag) is np and not flag


def dot(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` at full precision."""
    if namespace(a, b) is jnp:
        return matmul(a, b)
    if a.ndim > 2 and b.ndim == 2 and a.size:  # One large product, and not many small ones.
        return (a.reshape(-1, a.shape[-1]) @ b).reshape(*a.shape[:-1], b.shape[1])
    return a @ b


def gram(a: Tensor, b: Tensor) -> Tensor:
    """Σ aᵀ b over all but the last axis."""
    return dot(a.reshape(-1, a.shape[-1]).T, b.reshape(-1, b.shape[-1]))


def last_sum(x: Tensor) -> Tensor:
    """The sum over the last axis, which is kept. NumPy's own is slow over a short one."""
    return dot(x, np.ones((x.shape[-1], 1), x.dtype))


def pixel_sum(cube: Tensor, dtype: Any = None) -> Tensor:
    """(1, 1, bands): the sum over a cube's pixels."""
    return cube.sum(axis=0, keepdims=True, dtype=dtype).sum(axis=1, keepdims=True)


def extremes(x: Tensor, axis: int | tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The least and the greatest, NaN aside. NumPy's own `nanmin` warns of an empty line."""
    if namespace(x) is np:
        return np.fmin.reduce(x, axis, keepdims=True), np.fmax.reduce(x, axis, keepdims=True)
    return jnp.nanmin(x, axis, keepdims=True), jnp.nanmax(x, axis, keepdims=True)


def band_products(a: Tensor, b: Tensor) -> Tensor:
    """(bands,): Σ a b over the pixels of two cubes."""
    return np.einsum("hwb,hwb->b", a, b) if namespace(a, b) is np else (a * b).sum(axis=(0, 1))


def pixel_products(a: Tensor, b: Tensor) -> Tensor:
    """(height, width, 1): Σ a b over the bands."""
    return (np.vecdot(a, b) if namespace(a, b) is np else (a * b).sum(axis=2))[..., None]


def at_least(x: Tensor, least: float) -> Tensor:
    """`maximum`, in the form that NumPy runs fastest."""
    return namespace(x).clip(x, least, np.inf)


def leading(array: Tensor, count: Tensor, most: int | None = None) -> Tensor:
    """The first `count` columns, and at least one. JAX pads them with zeros, up to `most`."""
    array = array[..., :most]
    if namespace(array, count) is np:
        array = array[..., : max(int(count), 1)]
    index = np.arange(array.shape[-1], dtype=array.dtype).reshape(*[1] * (array.ndim - 1), -1)
    return array * (index < count.astype(array.dtype)).astype(array.dtype)


def constant(value: Any, like: Tensor, dtype: Any = None) -> Tensor:
    """A read-only array of one value in the shape of `like`. It takes no memory."""
    return namespace(like).broadcast_to(np.asarray(value, dtype or like.dtype), like.shape)


def compact(flags: Tensor) -> Tensor:
    """`flags` with one entry along each axis that NumPy has broadcast it along."""
    if namespace(flags) is not np:
        return flags
    return flags[tuple(slice(None if stride else 1) for stride in flags.strides)]
