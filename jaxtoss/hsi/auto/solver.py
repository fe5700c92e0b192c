"""`restore`: its arguments, checked and handed to the model."""

import warnings
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._host import blas
from jaxtoss._numerics.arrays import as_real, check_cube, float_type, is_traced, peek
from jaxtoss.hsi.auto.arguments import given_law
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve.model import CLEAR_PASSES, Prior, SelfTuning
from jaxtoss.hsi.auto.solve.output import ResidualPrior
from jaxtoss.hsi.auto.solve.patches import PatchPrior
from jaxtoss.hsi.auto.solve.rare import keep_rare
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
    driver: admm.Driver = admm.run_in_stages,
    read_noise: ArrayLike | None = None,
    gain: ArrayLike | None = None,
    speckle: ArrayLike | None = None,
    band_correlation: ArrayLike | None = None,
    pixel_correlation: ArrayLike | None = None,
    stripes: bool | str | None = None,
    repeats: bool = True,
    regions: bool = True,
    check: bool = True,
    uncertainty: bool = False,
) -> Restoration:
    """Restore a noisy (height, width, bands) cube in any units, with no settings.

    The model is Y = noise(A ×₃ U + R), with R orthogonal to the r columns of U. The noise law is
    fitted to the cube: a variance read_noise² + gain · x + speckle² · x² in each band, correlation
    between bands and between pixels, detector stripes, saturation and impulses. The coefficient
    images A get a spatial prior, in which each material has a subspace of its own within U, and U
    is refitted to them. R keeps the directions that stand above the noise, and rare features that
    noise cannot explain.

    A part of the law that is None is estimated, and 0 turns it off. Parts by band take one number,
    or one for each band.

    Args:
        mask: True where observed. NaN and infinite entries are missing too.
        sigma: The noise's standard deviation over the scene, by band.
        impulse_density: The share of entries that are impulses, by band.
        saturation: The (low, high) at which values are cut off, either of which may be None, or
            False if there are none.
        rank: The width of U (static).
        noise: The `noise` of an earlier result, held fixed; the other arguments override it.
        basis: A (bands, r) subspace to hold fixed, such as the `basis` of an earlier result.
        prior: `prior(images, sigma, guide, index)` denoises (height, width, r) images with white
            noise of level `sigma`, once a step. It may ignore `guide`, a fixed rough estimate of
            them, and the step's `index`. By default it is a `PatchPrior` that suits the scene's
            contrast, on up to 24 images; any other gets 12.
        residual_prior: `residual_prior(residual, impulse_density)` returns what to keep of the
            remaining (height, width, bands) residual, which is in units of the noise level.
        options: `max_steps` is the number of passes of the prior: 7, or with the default prior
            3 for a scene that stands clear of its noise. There is no penalty.
        driver: By default each stage is compiled on its own, and only if this cube needs it.
        read_noise: The standard deviation at no signal, by band.
        gain: The input's units for each photon, by band.
        speckle: The multiplicative noise as a share of the signal, by band.
        band_correlation: The noise's correlation between bands 1, 2, … apart; up to 8 numbers.
        pixel_correlation: The same between pixels: up to 4 numbers, or a row of them for down the
            columns and one for along the rows.
        stripes: Where to look for detector errors: "columns", "rows", True for both, or False.
        repeats: Whether to treat equal neighbouring rows or columns as one measurement.
        regions: Whether areas of one value keep it, and stay out of the fit.
        check: Whether to test what was removed, and give back what does not look like the noise.
        uncertainty: Whether to give each entry's standard error. It takes up to twice as long.

    Returns:
        A `Restoration` in the input's units. Its `basis` has 12 columns unless `rank` or the bands
        say otherwise; those past the result's `rank` are zero. That `rank` counts all the
        directions that were kept, and so may be larger.

    >>> truth = np.ones((48, 1, 1)) * np.outer(np.linspace(1, 2, 48), np.arange(32))
    >>> noisy = np.random.default_rng(0).normal(truth, 0.1)
    >>> result = restore(noisy)
    >>> round(float(result.noise.sigma.mean()), 1), bool(np.std(result.clean - truth) < 0.05)
    (0.1, True)
    """
    data, seen = check_cube(cube, mask, nan_ok=True)
    dtype, bands = float_type(data), data.shape[2]
    switches = {"repeats": repeats, "regions": regions, "check": check, "uncertainty": uncertainty}
    for name, switch in switches.items():
        if not isinstance(switch, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, got {switch!r}")
    for name, function in (("prior", prior), ("residual_prior", residual_prior)):
        if not callable(function):
            raise ValueError(f"{name} must be a function, got {type(function).__name__}")
    given = given_law(
        bands,
        dtype,
        noise=noise,
        sigma=sigma,
        parts={"read_noise": read_noise, "gain": gain, "speckle": speckle},
        impulse_density=impulse_density,
        saturation=saturation,
        band_correlation=band_correlation,
        pixel_correlation=pixel_correlation,
        stripes=stripes,
        repeats=bool(repeats),
        regions=bool(regions),
    )
    full, by_scene = _options(options), prior is _PATCHES
    free_passes = by_scene and (options is None or options.max_steps is None)
    problem = SelfTuning(
        options=full,
        cube=data.astype(dtype, copy=False),
        mask=seen,
        given=given,
        rank=_checked_rank(rank, basis, bands),
        basis=None if basis is None else _padded_basis(basis, bands).astype(dtype),
        prior=None if by_scene else prior,
        residual_prior=residual_prior,
        clear_passes=CLEAR_PASSES if free_passes else full.max_steps,
        check=bool(check),
        uncertainty=bool(uncertainty),
    )
    with blas.one_thread():
        return driver(problem)


def _options(options: admm.Options | None) -> admm.Options:
    full = admm.with_defaults(options, DEFAULTS)
    if ignored := [n for n in ("penalty", "growth", "max_penalty") if getattr(full, n) is not None]:
        warnings.warn(f"restore is no ADMM, and ignores {' and '.join(ignored)}", stacklevel=3)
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
