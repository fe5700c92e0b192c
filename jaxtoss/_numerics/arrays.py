"""What every function does to its arrays: check them, pick a float type, multiply them exactly."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def is_traced(*values: Any) -> bool:
    """Whether any value is abstract (under `jit`, `vmap` or `grad`) and so cannot be checked."""
    return any(isinstance(value, jax.core.Tracer) for value in values)  # pyright: ignore[reportAttributeAccessIssue]


def peek(summary: Callable[..., Any], *arrays: Any) -> Any:
    """`summary(xp, *arrays)` as NumPy values, computed where the arrays are, which are not traced.

    `xp` is `numpy` or `jax.numpy`. Only the summary leaves a device.
    """
    if not any(isinstance(array, Array) and array.size > 1 for array in arrays):
        return summary(np, *(jax.device_get(a) if isinstance(a, Array) else a for a in arrays))
    with jax.ensure_compile_time_eval():
        return jax.device_get(_on_device(summary, *arrays))


@functools.partial(jax.jit, static_argnums=0)
def _on_device(summary: Callable[..., Any], *arrays: Any) -> Any:
    return summary(jnp, *arrays)


def extremes(xp: Any, array: Any) -> tuple[Any, Any]:
    """For `peek`: the least and the greatest entry, which show any NaN or infinity."""
    return xp.min(array), xp.max(array)


def _count_not_finite(xp: Any, data: Any, seen: Any) -> Any:
    return xp.count_nonzero(~xp.isfinite(data) if seen is None else ~xp.isfinite(data) & seen)


def _is_binary(xp: Any, mask: Any) -> Any:
    return xp.all((mask == 0) | (mask == 1))


def as_real(x: ArrayLike, name: str = "the array") -> Any:
    """`x` as a NumPy or JAX array of real numbers, with no copy and no device work."""
    if isinstance(x, np.ma.MaskedArray):
        raise ValueError(f"{name} is a masked array; pass its data, and any mask as mask=")
    array = x if isinstance(x, Array) else np.asarray(x)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    # Without 64-bit mode JAX would wrap large integers round.
    if array.dtype.kind in "iu" and array.dtype.itemsize == 8 and isinstance(array, np.ndarray):
        array = array.astype(np.float32)
    return array


def float_type(*arrays: Any) -> np.dtype:
    """float64 if an array has it and JAX's 64-bit mode is on, and otherwise float32."""
    wide = any(array.dtype == np.float64 for array in arrays)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def as_float(x: ArrayLike, name: str = "the array") -> Array:
    """`x` as a JAX array of its `float_type`."""
    array = as_real(x, name)
    return jnp.asarray(array, float_type(array))


def white_of(video: Any) -> int:
    """The value of white: uint8 and uint16 span their whole range, and other types [0, 1]."""
    return np.iinfo(video.dtype).max if video.dtype in (np.uint8, np.uint16) else 1


def check_axis(axis: int, ndim: int) -> int:
    """`axis` counted from the front."""
    if not -ndim <= axis < ndim:
        raise ValueError(f"axis {axis} does not exist in an array of {ndim} dimensions")
    return axis % ndim


def check_cube(cube: ArrayLike, mask: ArrayLike | None = None, *, nan_ok: bool = False) -> tuple:
    """The cube (height, width, bands) and its boolean mask of the same shape, or None.

    A mask may also be (height, width), or broadcast to the cube. A NumPy masked array brings its
    own. Unless `nan_ok`, observed entries must be finite.
    """
    shape = np.shape(cube)
    if len(shape) != 3 or 0 in shape:
        raise ValueError(f"expected a cube of (height, width, bands), got shape {shape}")
    return check_observed(cube, mask, "the cube", nan_ok=nan_ok)


def check_complete_cube(cube: ArrayLike) -> Any:
    """The cube in its `float_type`, for a method that cannot leave entries out."""
    data, mask = check_cube(cube)
    if mask is not None and not mask.all():
        raise ValueError("the comparison methods need every entry, but this cube is masked")
    return data.astype(float_type(data))


def check_observed(
    x: ArrayLike, mask: ArrayLike | None, name: str, *, nan_ok: bool = False
) -> tuple:
    """`check_cube` for an array of any order, whose mask may lack the last axis."""
    hidden = np.ma.getmask(x) if isinstance(x, np.ma.MaskedArray) else np.ma.nomask
    data = as_real(x.data if isinstance(x, np.ma.MaskedArray) else x, name)
    seen = None if mask is None else _check_mask(mask, data.shape)
    if hidden is not np.ma.nomask:
        seen = ~hidden if seen is None else seen & ~hidden
    if not nan_ok and not is_traced(data, seen) and (bad := peek(_count_not_finite, data, seen)):
        raise ValueError(
            f"{name} has {bad} NaN or infinite entries outside the mask; mark them as not observed"
        )
    return data, seen


def _check_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    mask = as_real(mask, "the mask")
    if mask.dtype != bool and not is_traced(mask) and not peek(_is_binary, mask):
        raise ValueError("the mask must be True (or 1) where observed and False (or 0) if not")
    given = mask.shape
    if given == shape[:-1]:
        mask = mask[..., None]
    if mask.ndim != len(shape) or any(
        m not in (1, n) for m, n in zip(mask.shape, shape, strict=True)
    ):
        raise ValueError(f"expected a mask of shape {shape} or {shape[:-1]}, got {given}")
    return (jnp if isinstance(mask, Array) else np).broadcast_to(mask.astype(bool), shape)


def check_video(video: ArrayLike) -> Any:
    """The video (frames, height, width[, channels]) in its own type, with finite entries."""
    data = as_real(video, "the video")
    if data.ndim not in (3, 4) or data.size == 0:
        raise ValueError(
            "expected a video of (frames, height, width, channels) or (frames, height, width), "
            f"got shape {data.shape}"
        )
    if data.ndim == 4 and data.shape[2] == 3 and data.shape[3] > 4:
        raise ValueError(
            f"expected a video of (frames, height, width, channels), but shape {data.shape} "
            "looks like (height, width, 3, frames); move the frames to the front"
        )
    checkable = data.dtype.kind == "f" and not is_traced(data)
    if checkable and not np.isfinite(peek(extremes, data)).all():
        raise ValueError("the video has NaN or infinite entries")
    return data


def precision() -> str | None:
    """Full precision, which GPUs and TPUs do not use by default, unless the caller chose another.

    The choice is `jax.default_matmul_precision`, which is part of the key of every `jit`.
    """
    return None if jax.config.jax_default_matmul_precision else "highest"  # pyright: ignore[reportAttributeAccessIssue]


def full_precision() -> AbstractContextManager:
    """A context in which a caller's own products and convolutions get the `precision` too."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # pyright: ignore[reportAttributeAccessIssue]


def along(vector: Any, axis: int, ndim: int) -> Any:
    """A vector shaped to broadcast along `axis` of an array, with no promotion of rank."""
    return vector.reshape([-1 if k == axis % ndim else 1 for k in range(ndim)])


def fibres(x: Array, axis: int) -> Array:
    """The matrix with one fibre along `axis` in each row."""
    return jnp.moveaxis(x, axis, -1).reshape(-1, x.shape[axis])


def unfold(x: Array, axis: int) -> Array:
    """The matrix with one fibre along `axis` in each column."""
    return jnp.moveaxis(x, check_axis(axis, x.ndim), 0).reshape(x.shape[axis], -1)


def fold(matrix: Array, axis: int, shape: tuple[int, ...]) -> Array:
    """The tensor of this shape whose `unfold` is `matrix`."""
    others = (n for k, n in enumerate(shape) if k != axis % len(shape))
    return jnp.moveaxis(matrix.reshape(shape[axis], *others), 0, axis)


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """`a @ b` at the `precision`."""
    if all(jnp.iscomplexobj(x) and jnp.ndim(x) >= 2 for x in (a, b)):
        return stacked_matmul(jnp.concatenate([jnp.real(a), jnp.imag(a)], axis=-2), jnp.asarray(b))
    with jax.numpy_rank_promotion("allow"):  # A matrix times a stack is what is meant.
        return jnp.matmul(a, b, precision=precision())


def stacked_matmul(stacked: Array, b: Array) -> Array:
    """The complex product A B, given Re A stacked on Im A.

    It is one real product, since XLA's complex ones are several times slower on a CPU.
    """
    blocks = matmul(stacked, jnp.concatenate([b.real, b.imag], axis=-1))
    (rr, ri), (ir, ii) = (jnp.split(half, 2, axis=-1) for half in jnp.split(blocks, 2, axis=-2))
    return jax.lax.complex(rr - ii, ri + ir)


def einsum(subscripts: str, *operands: ArrayLike) -> Array:
    """`jnp.einsum` at the `precision`."""
    return jnp.einsum(subscripts, *operands, precision=precision())
