"""`restore`: its arguments, checked and handed to the model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._numerics import blas
from jaxtoss._numerics.arrays import as_real, check_cube, float_type, is_traced
from jaxtoss.hsi.auto.calibrate import Known
from jaxtoss.hsi.auto.completion import is_sparse
from jaxtoss.hsi.auto.likelihood import Noise
from jaxtoss.hsi.auto.model import Prior, ResidualPrior, SelfTuning
from jaxtoss.hsi.auto.patches import PatchPrior
from jaxtoss.hsi.auto.rare import keep_rare
from jaxtoss.results import Restoration
from jaxtoss.toss import check_basis

DEFAULTS = admm.Options(max_steps=7, tolerance=0.0)
_PATCHES = PatchPrior()


def restore(
    cube: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    impulse_density: ArrayLike | None = None,
    saturation: tuple[Any, Any] | bool | None = None,
    rank: int | None = None,
    noise: Noise | None = None,
    basis: ArrayLike | None = None,
    prior: Prior = _PATCHES,
    residual_prior: ResidualPrior = keep_rare,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.solve,
) -> Restoration:
    """Restore a noisy (height, width, bands) cube in any units, with no settings.

    The model is Y = noise(A ×₃ U + R), with R orthogonal to the r columns of U. The noise law is
    fitted band by band: Gaussian noise, saturation, impulses, stripes and dead lines. The
    coefficient images A get a spatial prior while U is refitted to them. R keeps the directions
    that stand above the noise, and rare features that noise cannot explain.

    Args:
        mask: True where observed. NaN and infinite entries are missing too.
        sigma: The Gaussian noise's standard deviation: one number, or one for each band.
        impulse_density: The share of entries that are impulses, likewise.
        saturation: The (low, high) at which values are cut off, either of which may be None, or
            False if there are none.
        rank: The width of U (static).
        noise: The `noise` of an earlier result, held fixed; the three arguments above override it.
        basis: A (bands, r) subspace to hold fixed, such as the `basis` of an earlier result.
        prior: `prior(images, sigma, guide, index)` denoises (height, width, r) images with white
            noise of level `sigma`, once a step. It may ignore `guide`, a fixed rough estimate of
            them, and the step's `index`.
        residual_prior: `residual_prior(residual, impulse_density)` returns what to keep of the
            remaining (height, width, bands) residual, which is in units of the noise level.
        options: `max_steps` is the number of passes of the prior.

    Returns:
        A `Restoration` in the input's units. Its `basis` has 12 columns unless `rank` or the bands
        say otherwise; those past the result's `rank` are zero. That `rank` counts every direction
        above the noise, and so may be larger.

    >>> truth = np.ones((48, 1, 1)) * np.outer(np.linspace(1, 2, 48), np.arange(32))
    >>> noisy = np.random.default_rng(0).normal(truth, 0.1)
    >>> result = restore(noisy)
    >>> round(float(result.noise.sigma.mean()), 1), bool(np.std(result.clean - truth) < 0.05)
    (0.1, True)
    """
    data, seen = check_cube(cube, mask, nan_ok=True)
    dtype, bands = float_type(data), data.shape[2]

    def by_band(value: Any, name: str, below: float) -> Any:
        return None if value is None else _by_band(value, name, bands, dtype, 0, below)

    impulses = None
    if noise is not None:
        if not isinstance(noise, Noise) or jnp.shape(noise.impulses) != (bands, 3):
            raise ValueError(f"noise must be the `noise` of a result with {bands} bands")
        sigma = noise.sigma if sigma is None else sigma
        saturation = (noise.low, noise.high) if saturation is None else saturation
        impulses = noise.impulses.astype(dtype) if impulse_density is None else None
    known = Known(
        by_band(sigma, "sigma", np.inf),
        by_band(impulse_density, "impulse_density", 1),
        impulses,
    )

    if rank is not None:
        if basis is not None:
            raise ValueError("give rank or basis, not both: a basis has its own rank")
        if (
            isinstance(rank, bool)
            or not isinstance(rank, int | np.integer)
            or not 0 < rank <= bands
        ):
            raise ValueError(
                f"rank must be a whole number from 1 to {bands}, the bands; got {rank}"
            )
        rank = int(rank)
    for name, function in (("prior", prior), ("residual_prior", residual_prior)):
        if not callable(function):
            raise ValueError(f"{name} must be a function, got {type(function).__name__}")
    problem = SelfTuning(
        options=admm.with_defaults(options, DEFAULTS),
        cube=data.astype(dtype, copy=False),
        mask=seen,
        known=known,
        limits=_limits(saturation, bands, dtype),
        basis=None if basis is None else _padded_basis(basis, bands).astype(dtype),
        prior=prior,
        residual_prior=residual_prior,
        rank=rank,
        may_be_sparse=_may_be_sparse(data, seen),
    )
    with blas.one_thread():
        return driver(problem)


def _may_be_sparse(data: Any, mask: Any) -> bool:
    """False if the cube is known not to need completion, which then need not be compiled."""
    if is_traced(data, mask):
        return True
    observed = np.isfinite(np.asarray(data))
    if mask is not None:
        observed &= np.asarray(mask)
    return not observed.all() and bool(is_sparse(observed))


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


def _padded_basis(basis: ArrayLike, bands: int) -> Any:
    """A basis that may end in zero columns, as those of results do."""
    columns = as_real(basis, "the basis")
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or columns.shape[0] != bands or not 0 < columns.shape[1] <= bands:
        raise ValueError(f"expected a basis of ({bands}, rank ≤ {bands}), got {np.shape(basis)}")
    if not is_traced(columns):
        host = np.asarray(columns)
        used = np.flatnonzero(host.any(axis=0))
        if used.size:
            check_basis(host[:, : used[-1] + 1])
    return columns
