"""The arguments of `restore` that fix parts of the noise law, checked and given one form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtoss._numerics.arrays import as_real, is_traced
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.law.noise import BAND_LAGS, PIXEL_LAGS, Noise

_STRIPES = {
    None: (True, True), True: (True, True), False: (False, False),
    "columns": (True, False), "rows": (False, True),
}  # fmt: skip


def given_law(
    bands: int,
    dtype: np.dtype,
    *,
    noise: Noise | None,
    sigma: Any,
    parts: dict[str, Any],
    impulse_density: Any,
    saturation: Any,
    band_correlation: Any,
    pixel_correlation: Any,
    stripes: Any,
    repeats: bool,
    regions: bool,
) -> Given:
    """What the arguments fix: each its own part, and `noise` the rest."""

    def by_band(value: Any, name: str, below: float = np.inf) -> Any:
        return None if value is None else _by_band(value, name, bands, dtype, 0, below)

    impulses = growth = trust = None
    if noise is not None:
        if not isinstance(noise, Noise) or jnp.shape(noise.impulses) != (bands, 3):
            raise ValueError(f"noise must be the `noise` of a result with {bands} bands")
        if all(part is None for part in parts.values()):
            trust = None if sigma is not None else noise.trust.astype(dtype)
            sigma = noise.sigma if sigma is None else sigma
            growth = jax.tree.map(lambda x: x.astype(dtype), noise.growth)
        else:
            parts = {name: getattr(noise, name) if v is None else v for name, v in parts.items()}
        saturation = (noise.low, noise.high) if saturation is None else saturation
        impulses = noise.impulses.astype(dtype) if impulse_density is None else None
        band_correlation = noise.band_correlation if band_correlation is None else band_correlation
        pixel_correlation = (
            noise.pixel_correlation if pixel_correlation is None else pixel_correlation
        )
    if not isinstance(stripes, bool | str | None) or stripes not in _STRIPES:
        raise ValueError(f'stripes must be True, False, "columns" or "rows", got {stripes!r}')
    return Given(
        sigma=by_band(sigma, "sigma"),
        growth=growth,
        parts=tuple(by_band(value, name) for name, value in parts.items()),
        impulse_density=by_band(impulse_density, "impulse_density", 1),
        impulses=impulses,
        limits=_limits(saturation, bands, dtype),
        band_correlation=_lags(band_correlation, "band_correlation", (BAND_LAGS,), dtype),
        pixel_correlation=_lags(pixel_correlation, "pixel_correlation", (2, PIXEL_LAGS), dtype),
        trust=trust,
        stripes=_STRIPES[stripes],
        repeats=repeats,
        regions=regions,
    )


def _lags(value: Any, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Correlations at lags 1, 2, …, with zeros up to `shape`."""
    if value is None:
        return None
    lags = as_real(value, name).astype(dtype)
    lags = lags.reshape(1) if lags.ndim == 0 else lags
    if lags.shape[:-1] not in ((), shape[:-1]) or lags.shape[-1] > shape[-1]:
        raise ValueError(f"{name} must have at most the shape {shape}, got {lags.shape}")
    arrays = jnp if is_traced(lags) else np
    lags = arrays.broadcast_to(lags, (*shape[:-1], lags.shape[-1]))
    lags = arrays.pad(lags, [(0, 0)] * (len(shape) - 1) + [(0, shape[-1] - lags.shape[-1])])
    if not is_traced(lags) and not (np.abs(lags) <= 1).all():
        raise ValueError(f"{name} must lie in [-1, 1], got {value}")
    return lags


def _limits(saturation: Any, bands: int, dtype: np.dtype) -> Any:
    """The (2, bands) values at which each band is cut off, or None to estimate them."""
    if saturation is None or saturation is True:
        return None
    ends = (None, None) if saturation is False else saturation
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise ValueError(f"saturation must be (low, high) or False, got {saturation!r}")
    low, high = (
        _by_band(open_end if end is None else end, "saturation", bands, dtype, -np.inf, None)
        for end, open_end in zip(ends, (-np.inf, np.inf), strict=True)
    )
    if is_traced(low, high):
        return jnp.stack([low, high])
    if (low >= high).any():
        raise ValueError(f"saturation must have low < high, got {saturation!r}")
    return np.stack([low, high])


def _by_band(
    value: ArrayLike, name: str, bands: int, dtype: np.dtype, least: float, below: float | None
) -> Array | np.ndarray:
    """One number for each band, in [least, below)."""
    array = as_real(value, name)
    if array.shape not in ((), (bands,)):
        raise ValueError(f"{name} must be one number or {bands}, one a band; got {array.shape}")
    if is_traced(array):
        return jnp.broadcast_to(array.astype(dtype), (bands,))
    array = np.full(bands, array, dtype)
    if not (array >= least).all() or (below is not None and (array >= below).any()):
        raise ValueError(f"{name} must lie in [{least}, {below or np.inf}), got {value}")
    return array
