"""The arguments of `restore`, checked and given one form."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._numerics.arrays import as_real, float_type, is_traced, peek
from jaxtoss.hsi.auto.estimation.fit import Fit, Screening
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.job import Job
from jaxtoss.hsi.auto.law.noise import BAND_LAGS, PIXEL_LAGS, Noise
from jaxtoss.hsi.auto.solve.patches import PatchPrior
from jaxtoss.hsi.auto.solve.rare import keep_rare
from jaxtoss.hsi.auto.solve.settings import Prior, ResidualPrior, Settings
from jaxtoss.toss import check_basis

PATCHES = PatchPrior()
"""It stands for the patch prior that suits the scene."""

# The passes of the prior for a faint scene, and for one that stands clear of its noise.
_DEFAULTS, _CLEAR_PASSES = admm.Options(max_steps=7, tolerance=0.0), 3
_STRIPES = {
    None: (True, True), True: (True, True), False: (False, False),
    "columns": (True, False), "rows": (False, True),
}  # fmt: skip


def checked_job(
    bands: int,
    dtype: np.dtype,
    *,
    fit: Fit | None = None,
    rank: int | None = None,
    basis: ArrayLike | None = None,
    prior: Prior = PATCHES,
    residual_prior: ResidualPrior = keep_rare,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.run_in_stages,
    stripes: bool | str | None = None,
    repeats: bool = True,
    regions: bool = True,
    check: bool = True,
    uncertainty: bool = False,
    repair: bool = True,
    **law: Any,
) -> Job:
    """The job of `restore`'s keywords, for a cube of so many `bands` and of the float `dtype`."""
    switches = {"check": check, "uncertainty": uncertainty, "repair": repair}
    for name, switch in (switches | {"repeats": repeats, "regions": regions}).items():
        if not isinstance(switch, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, got {switch!r}")
    for name, function in (("prior", prior), ("residual_prior", residual_prior)):
        if not callable(function):
            raise ValueError(f"{name} must be a function, got {type(function).__name__}")
    if not isinstance(stripes, bool | str | None) or stripes not in _STRIPES:
        raise ValueError(f'stripes must be True, False, "columns" or "rows", got {stripes!r}')
    full, work = _options(options), float_type(np.zeros(0, dtype))
    free_passes = prior is PATCHES and (options is None or options.max_steps is None)
    settings = Settings(
        None if basis is None else _padded_basis(basis, bands).astype(work),
        None if prior is PATCHES else prior,
        None if residual_prior is keep_rare else residual_prior,
        _checked_rank(rank, basis, bands),
        _CLEAR_PASSES if free_passes else full.max_steps,
        _STRIPES[stripes],
        **{name: bool(switch) for name, switch in switches.items()},
    )
    screening = Screening(bool(repeats), bool(regions))
    return Job(
        _given(bands, dtype, **law), _held(fit, bands, work, law), screening, settings, full, driver
    )


def _held(fit: Any, bands: int, work: np.dtype, law: dict[str, Any]) -> Fit | None:
    if fit is None:
        return None
    if not isinstance(fit, Fit):
        raise ValueError(f"fit must be a result of jaxtoss.fit, got {type(fit).__name__}")
    if np.shape(fit.noise.sigma) != (bands,):
        raise ValueError(
            f"the fit is of {np.shape(fit.noise.sigma)[-1]} bands, and the cube has {bands}"
        )
    if told := [name for name, value in law.items() if value is not None]:
        raise ValueError(f"a fit has its own noise law; give {told[0]} when the fit is made")
    typed = jax.tree.map(lambda x: x.astype(work) if x.dtype.kind == "f" else x, fit.bands)
    return dataclasses.replace(fit, bands=typed)


def _given(
    bands: int,
    dtype: np.dtype,
    noise: Noise | None = None,
    sigma: Any = None,
    read_noise: Any = None,
    gain: Any = None,
    speckle: Any = None,
    impulse_density: Any = None,
    saturation: Any = None,
    band_correlation: Any = None,
    pixel_correlation: Any = None,
) -> Given:
    """What the arguments fix: each its own part, and `noise` the rest."""

    noise = noise if is_traced(*jax.tree.leaves(noise)) else jax.device_get(noise)

    def by_band(value: Any, name: str, below: float = np.inf) -> Any:
        return None if value is None else _by_band(value, name, bands, dtype, 0, below)

    parts = {"read_noise": read_noise, "gain": gain, "speckle": speckle}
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


def _options(options: admm.Options | None) -> admm.Options:
    full = admm.with_defaults(options, _DEFAULTS)
    if ignored := [n for n in ("penalty", "growth", "max_penalty") if getattr(full, n) is not None]:
        warnings.warn(f"restore is no ADMM, and ignores {' and '.join(ignored)}", stacklevel=4)
    return admm.Options(full.max_steps, full.tolerance)


def _checked_rank(rank: Any, basis: Any, bands: int) -> int | None:
    if rank is None:
        return None
    if basis is not None:
        raise ValueError("give rank or basis, not both: a basis has its own rank")
    if isinstance(rank, bool) or not isinstance(rank, int | np.integer) or not 0 < rank <= bands:
        raise ValueError(f"rank must be a whole number from 1 to {bands}, the bands; got {rank}")
    return int(rank)


def _used_columns(xp: Any, basis: Any) -> Any:
    return xp.any(basis != 0, axis=0)


def _padded_basis(basis: ArrayLike, bands: int) -> Any:
    """A basis that may end in zero columns, as those of results do."""
    columns = as_real(basis, "the basis")
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or columns.shape[0] != bands or not 0 < columns.shape[1] <= bands:
        raise ValueError(f"expected a basis of ({bands}, rank ≤ {bands}), got {np.shape(basis)}")
    if not is_traced(columns):
        used = np.flatnonzero(peek(_used_columns, columns))
        if used.size:
            check_basis(columns[:, : used[-1] + 1])
    return columns
