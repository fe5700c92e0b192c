"""The input check that every metric shares."""

from jax import Array
from jax.typing import ArrayLike

from jaxtoss._numerics.arrays import as_float, float_type


def as_float_pair(reference: ArrayLike, estimate: ArrayLike) -> tuple[Array, Array]:
    """Both arrays in one floating-point type, after checking that their shapes agree."""
    first, second = as_float(reference, "the reference"), as_float(estimate, "the estimate")
    if first.shape != second.shape:
        raise ValueError(
            f"the reference has shape {first.shape} but the estimate has {second.shape}"
        )
    if first.size == 0:
        raise ValueError(f"there is nothing to score in an array of shape {first.shape}")
    dtype = float_type(first, second)
    return first.astype(dtype), second.astype(dtype)
