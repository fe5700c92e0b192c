"""The data of `restore`, of any shape, as a checked cube; and the result in the data's shape."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtoss._numerics.arrays import as_real, check_observed, float_type, is_traced
from jaxtoss._numerics.folding import Folding
from jaxtoss._numerics.namespace import Tensor
from jaxtoss._numerics.platforms import is_on_cpu
from jaxtoss.results import Restoration


class Spectra(NamedTuple):
    """Cubes of floats."""

    data: Tensor
    observed: Tensor
    """`data`, with NaN wherever it was not observed."""
    stated: Tensor | None
    """The standard deviations that came with it."""
    folding: Folding


def checked_spectra(
    cube: ArrayLike, mask: ArrayLike | None, variance: ArrayLike | None, band_axis: int | None
) -> Spectra:
    """From the arguments of these names."""
    shape = np.shape(cube)
    if band_axis is None and (len(shape) != 3 or 0 in shape):
        hint = "; band_axis= takes spectra of another shape" * (0 not in shape)
        raise ValueError(f"expected a cube of (height, width, bands), got shape {shape}{hint}")
    folding = Folding.of(shape, -1 if band_axis is None else band_axis)
    mask = None if mask is None else _over_bands(mask, "mask", folding)
    data, seen = check_observed(cube, mask, "the cube", nan_ok=True)
    xp = jnp if is_traced(data, seen, variance) or not is_on_cpu(data) else np
    data, stated = xp.asarray(data, float_type(data)), None
    if variance is not None:
        stated = xp.asarray(_over_bands(variance, "variance", folding))
        stated = deviations(stated).astype(data.dtype)
        stated = xp.broadcast_to(stated, shape)
        seen = xp.isfinite(stated) if seen is None else xp.isfinite(stated) & xp.asarray(seen)
    observed = data
    if seen is not None or xp is jnp or np.isinf(data).any():
        seen = xp.isfinite(data) if seen is None else xp.isfinite(data) & xp.asarray(seen)
        observed = xp.where(seen, data, np.nan)
    cubes = jax.tree.map(folding.fold, (data, observed, stated))
    if xp is np and band_axis is not None:  # The sweeps want each spectrum in one piece.
        cubes = jax.tree.map(np.ascontiguousarray, cubes)
    return Spectra(*cubes, folding=folding)


def deviations(variance: Tensor) -> Tensor:
    """Its root, and zero where it is negative or NaN."""
    # NumPy takes the root first, since float32 may not hold the square.
    floats = variance if variance.dtype.kind == "f" else variance.astype(np.float32)
    return (jnp if isinstance(floats, jax.Array) else np).where(floats > 0, floats, 0) ** 0.5


def _over_bands(given: ArrayLike, name: str, folding: Folding) -> Tensor:
    """An array that broadcasts to the data, from one that may lack the bands' axis."""
    array, shape, single = as_real(given, f"the {name}"), folding.shape, folding.with_bands(1).shape
    flat = tuple(n for axis, n in enumerate(shape) if axis != folding.bands)
    if array.shape == flat:
        return array.reshape(single)
    if array.ndim != len(shape) or any(m not in (1, n) for m, n in zip(array.shape, shape)):  # noqa: B905
        raise ValueError(f"expected a {name} of shape {shape} or {flat}, got {array.shape}")
    return array


def unfolded(result: Restoration, folding: Folding) -> Restoration:
    """The result for a folded cube, with its cubes and the check's maps in the array's shape."""

    def shaped(path: tuple, part: Any) -> Any:
        if path[0].name == "check" and part.ndim == 2:
            return folding.unfold(part[..., None]).squeeze(folding.bands)
        return folding.unfold(part) if part.ndim == 3 else part

    axis = folding.bands - len(folding.shape)
    return dataclasses.replace(jax.tree_util.tree_map_with_path(shaped, result), axis=axis)
