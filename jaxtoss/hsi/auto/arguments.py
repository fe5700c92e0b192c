"""The arguments of `restore`, checked and given one form."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._numerics.arrays import as_real, float_type, is_traced
from jaxtoss._numerics.namespace import Tensor, namespace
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
_PASSES, _CLEAR_PASSES = 7, 3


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
    **rest: Any,
) -> Job:
    """The job of `restore`'s keywords, for a cube of so many `bands` and of the float `dtype`."""

    def switch(name: str, default: bool = True) -> bool:
        if not isinstance(value := rest.pop(name, default), bool | np.bool_):
            raise ValueError(f"{name} must be True or False, got {value!r}")
        return bool(value)

    for name, function in (("prior", prior), ("residual_prior", residual_prior)):
        if not callable(function):
            raise ValueError(f"{name} must be a function, got {type(function).__name__}")
    if not isinstance(stripes, bool | None) and str(stripes) not in ("columns", "rows"):
        raise ValueError(f'stripes must be True, False, "columns" or "rows", got {stripes!r}')
    if rank is not None and basis is not None:
        raise ValueError("give rank or basis, not both: a basis has its own rank")
    whole = isinstance(rank, int | np.integer) and not isinstance(rank, bool)
    if rank is not None and not (whole and 0 < rank <= bands):
        raise ValueError(f"rank must be a whole number from 1 to {bands}, the bands; got {rank}")
    full = admm.with_defaults(options, admm.Options(_PASSES, tolerance=0.0))
    if ignored := [n for n in ("penalty", "growth", "max_penalty") if getattr(full, n) is not None]:
        warnings.warn(f"restore is no ADMM, and ignores {' and '.join(ignored)}", stacklevel=3)
    free_passes = prior is PATCHES and (options is None or options.max_steps is None)
    work = float_type(np.zeros(0, dtype))
    settings = Settings(
        basis=None if basis is None else _basis(basis, bands).astype(work),
        prior=None if prior is PATCHES else prior,
        residual_prior=None if residual_prior is keep_rare else residual_prior,
        options=admm.Options(full.max_steps, full.tolerance),
        screening=Screening(switch("repeats"), switch("regions")),
        driver=driver,
        rank=None if rank is None else int(rank),
        clear_passes=_CLEAR_PASSES if free_passes else full.max_steps,
        stripes=(stripes not in (False, "rows"), stripes not in (False, "columns")),
        check=switch("check"),
        uncertainty=switch("uncertainty", False),
        repair=switch("repair"),
        with_stripes=switch("with_stripes", False),
    )
    return Job(_given(bands, dtype, **rest), _held(fit, bands, work, rest), settings)


def _basis(basis: ArrayLike, bands: int) -> Tensor:
    columns = as_real(basis, "the basis")
    # A constant cube's result has a basis of zeros.
    empty = not is_traced(columns) and columns.shape[:-1] == (bands,) and not np.any(columns)
    return columns if empty else check_basis(columns, bands)


def _held(fit: Any, bands: int, work: np.dtype, law: dict[str, Any]) -> Fit | None:
    if fit is None:
        return None
    if not isinstance(fit, Fit):
        raise ValueError(f"fit must be a result of jaxtoss.fit, got {type(fit).__name__}")
    if (shape := np.shape(fit.noise.sigma)) != (bands,):
        raise ValueError(f"the fit is of {shape[-1]} bands, and the cube has {bands}")
    if given := [name for name, value in law.items() if value is not None]:
        raise ValueError(f"a fit has its own noise law; give {given[0]} when the fit is made")
    typed = jax.tree.map(lambda x: x.astype(work) if x.dtype.kind == "f" else x, fit.bands)
    return dataclasses.replace(fit, bands=typed)


def _given(bands: int, dtype: np.dtype, noise: Noise | None = None, **law: Any) -> Given:
    """What the arguments fix: each its own part of the `law`, and `noise` the rest."""
    parts, shape = ("read_noise", "gain", "speckle"), {}
    others = "sigma", "impulse_density", "saturation", "band_correlation", "pixel_correlation"
    if unknown := law.keys() - {*parts, *others}:
        raise TypeError(f"restore() got an unexpected keyword argument {min(unknown)!r}")
    law = {name: value for name, value in law.items() if value is not None}
    if noise is not None:
        if not isinstance(noise, Noise) or np.shape(noise.impulses) != (bands, 3):
            raise ValueError(f"noise must be the `noise` of a result with {bands} bands")
        held = noise if is_traced(*jax.tree.leaves(noise)) else jax.device_get(noise)
        by_parts = any(name in law for name in parts)
        shape = {
            "growth": None if by_parts else held.growth,
            "trust": None if by_parts or "sigma" in law else held.trust,
            "impulses": None if "impulse_density" in law else held.impulses,
        }
        names = *(parts if by_parts else ["sigma"]), "band_correlation", "pixel_correlation"
        law = {n: getattr(held, n) for n in names} | {"saturation": (held.low, held.high)} | law

    def by_band(name: str, below: float = np.inf) -> Tensor:
        if name not in law:
            return None
        array = _by_band(law[name], name, bands, dtype)
        if not is_traced(array) and not ((array >= 0) & (array < below)).all():
            raise ValueError(f"{name} must lie in [0, {below}), got {law[name]}")
        return array

    def lags(name: str, *most: int) -> Tensor:
        return _lags(law[name], name, most, dtype) if name in law else None

    return Given(
        sigma=by_band("sigma"),
        parts=tuple(map(by_band, parts)),
        impulse_density=by_band("impulse_density", 1),
        limits=_limits(law.get("saturation", True), bands, dtype),
        band_correlation=lags("band_correlation", BAND_LAGS),
        pixel_correlation=lags("pixel_correlation", 2, PIXEL_LAGS),
        **jax.tree.map(lambda x: x.astype(dtype), shape),
    )


def _by_band(value: ArrayLike, name: str, bands: int, dtype: np.dtype) -> Tensor:
    array = as_real(value, name)
    if array.shape not in ((), (bands,)):
        raise ValueError(f"{name} must be one number or {bands}, one a band; got {array.shape}")
    return (namespace(array) if is_traced(array) else np).full(bands, array, dtype)


def _lags(value: ArrayLike, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Tensor:
    """Correlations at lags 1, 2, …, with zeros up to `shape`."""
    lags = as_real(value, name)
    xp = namespace(lags) if is_traced(lags) else np
    lags = xp.atleast_1d(xp.asarray(lags, dtype))
    if lags.shape[:-1] not in ((), shape[:-1]) or lags.shape[-1] > shape[-1]:
        raise ValueError(f"{name} must have at most the shape {shape}, got {lags.shape}")
    if xp is np and not (abs(lags) <= 1).all():
        raise ValueError(f"{name} must lie in [-1, 1], got {value}")
    lags = xp.broadcast_to(lags, (*shape[:-1], lags.shape[-1]))
    return xp.concatenate([lags, xp.zeros(shape, dtype)], axis=-1)[..., : shape[-1]]


def _limits(saturation: Any, bands: int, dtype: np.dtype) -> Tensor:
    """The (2, bands) values at which each band is cut off, or None to estimate them."""
    if saturation is True:
        return None
    ends = (None, None) if saturation is False else saturation
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise ValueError(f"saturation must be (low, high) or False, got {saturation!r}")
    low, high = (
        _by_band(open_end if end is None else end, "saturation", bands, dtype)
        for end, open_end in zip(ends, (-np.inf, np.inf), strict=True)
    )
    if not is_traced(low, high) and not (low < high).all():
        raise ValueError(f"saturation must have low < high, got {saturation!r}")
    return namespace(low, high).stack([low, high])
