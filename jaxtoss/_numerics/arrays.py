"""What every function does to its arrays: check them, pick a float type, multiply them exactly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def is_traced(*values: Any) -> bool:
    """Whether any value is abstract (under `jit`, `vmap` or `grad`) and so cannot be checked."""
    return any(isinstance(value, jax.core.Tracer) for value in values)  # pyright: ignore[reportAttributeAccessIssue]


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
    hidden = np.ma.getmask(cube) if isinstance(cube, np.ma.MaskedArray) else np.ma.nomask
    data = as_real(cube.data if isinstance(cube, np.ma.MaskedArray) else cube, "the cube")
    if data.ndim != 3 or data.size == 0:
        raise ValueError(f"expected a cube of (height, width, bands), got shape {data.shape}")
    seen = None if mask is None else _check_mask(mask, data.shape)
    if hidden is not np.ma.nomask:
        seen = ~hidden if seen is None else seen & ~hidden
    if not nan_ok and not is_traced(data, seen):
        bad = ~np.isfinite(data) if seen is None else ~np.isfinite(data) & np.asarray(seen)
        if bad.any():
            raise ValueError(
                f"the cube has {bad.sum()} NaN or infinite entries outside the mask; "
                "mark them as not observed"
            )
    return data, seen


def _check_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    mask = as_real(mask, "the mask")
    if mask.dtype != bool and not is_traced(mask) and not np.isin(mask, (0, 1)).all():
        raise ValueError("the mask must be True (or 1) where observed and False (or 0) if not")
    given = mask.shape
    if given == shape[:2]:
        mask = mask[..., None]
    if mask.ndim != 3 or any(m not in (1, n) for m, n in zip(mask.shape, shape, strict=True)):
        raise ValueError(f"expected a mask of shape {shape} or {shape[:2]}, got {given}")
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
    if data.dtype.kind == "f" and not is_traced(data):
        # The extremes show any NaN or infinity without a boolean copy of the clip.
        host = np.asarray(data)
        if not np.isfinite([host.min(), host.max()]).all():
            raise ValueError("the video has NaN or infinite entries")
    return data


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """`a @ b` at full precision, which GPUs and TPUs do not use by default."""
    if all(jnp.iscomplexobj(x) and jnp.ndim(x) >= 2 for x in (a, b)):
        return stacked_matmul(jnp.concatenate([jnp.real(a), jnp.imag(a)], axis=-2), jnp.asarray(b))
    return jnp.matmul(a, b, precision="highest")


def stacked_matmul(stacked: Array, b: Array) -> Array:
    """The complex product A B, given Re A stacked on Im A.

    It is one real product, since XLA's complex ones are several times slower on a CPU.
    """
    blocks = matmul(stacked, jnp.concatenate([b.real, b.imag], axis=-1))
    (rr, ri), (ir, ii) = (jnp.split(half, 2, axis=-1) for half in jnp.split(blocks, 2, axis=-2))
    return jax.lax.complex(rr - ii, ri + ir)


def each_matrix(decompose: Callable[[Array], Any], matrices: Array) -> Any:
    """`decompose` of every matrix in a stack: in turn on a CPU, and as one batch elsewhere.

    jaxlib's batched CPU routines wait for XLA's thread pool from a thread of that same pool, so a
    few of them at once, from threads or from one program, can block each other for good.
    """

    def in_turn(stack: Array) -> Any:
        return decompose(stack) if stack.ndim == 2 else jax.lax.map(in_turn, stack)

    if matrices.ndim == 2:
        return decompose(matrices)
    return jax.lax.platform_dependent(matrices, cpu=in_turn, default=decompose)


def computed_once(compute: Callable[[], Array], index: Array) -> Array:
    """`compute()`, held in memory once however many expressions use it.

    XLA would inline a cheap expression into each user, and then copy the loop's state to keep the
    inputs alive. Its CPU back end drops `optimization_barrier` too early to help, but it cannot
    see through a branch on the step's `index`, which is never negative.
    """
    compute = jax.jit(compute)  # Traced once for both its uses.
    return jax.lax.cond(index >= 0, compute, lambda: jnp.zeros_like(jax.eval_shape(compute)))


def einsum(subscripts: str, *operands: ArrayLike) -> Array:
    """`jnp.einsum` at full precision."""
    return jnp.einsum(subscripts, *operands, precision="highest")
