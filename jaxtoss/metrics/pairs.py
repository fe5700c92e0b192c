"""The input check that every metric shares."""

from jax import Array
from jax.typing import ArrayLike

from jaxtoss.arrays import as_real, float_type


def as_float_pair(reference: ArrayLike, estimate: ArrayLike) -> tuple[Array, Array]:
    """Both arrays in one floating-point type, after checking that their shapes agree."""
    reference, estimate = as_real(reference, "the reference"), as_real(estimate, "the estimate")
    if reference.shape != estimate.shape:
        raise ValueError(
            f"the reference has shape {reference.shape} but the estimate has {estimate.shape}"
        )
    if reference.size == 0:
        raise ValueError(f"there is nothing to score in an array of shape {reference.shape}")
    dtype = float_type(reference, estimate)
    return reference.astype(dtype), estimate.astype(dtype)
