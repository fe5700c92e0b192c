"""`restore` and `fit`: a whole array, taken through its sample and its tiles."""

import dataclasses
import operator
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._host.threads import side_by_side
from jaxtoss._numerics.arrays import is_traced
from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import Tensor, constant, dot, namespace
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto import grid
from jaxtoss.hsi.auto.arguments import PATCHES, checked_job
from jaxtoss.hsi.auto.defects.kinds import Repair
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.estimation.sample import sample_of
from jaxtoss.hsi.auto.job import Job, unsuited
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve.rare import keep_rare
from jaxtoss.hsi.auto.solve.settings import Prior, ResidualPrior
from jaxtoss.hsi.auto.solve.tile import joined
from jaxtoss.hsi.auto.spectra import checked_spectra, unfolded
from jaxtoss.results import Restoration

_OF_THE_DATA = ("cube", "mask", "variance", "band_axis")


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
    prior: Prior = PATCHES,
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
    fit: Fit | None = None,
    repair: bool = True,
    band_axis: int | None = None,
    variance: ArrayLike | None = None,
) -> Restoration:
    """Restore a noisy (height, width, bands) cube in any units, with no settings.

    The model is Y = noise(A ×₃ U + R), with R orthogonal to the r columns of U. The noise law is
    fitted to a sample: a variance read_noise² + gain · x + speckle² · x² in each band, correlation
    between bands and between pixels, detector stripes, saturation and impulses. The coefficient
    images A get a spatial prior, in which each material has a subspace of its own within U, and U
    is refitted to them. R keeps the directions that stand above the noise, and rare features that
    noise cannot explain. A large cube is solved in tiles, as `jaxtoss restore` solves it.

    Removing noise moves no entry by more than six noise levels. Anything larger is a repair, and
    is flagged in the result's `repairs`.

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
        driver: By default a call on a CPU runs in NumPy, and compiles nothing.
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
        fit: A result of `jaxtoss.fit`, in place of this cube's own. It brings the whole law.
        repair: Whether to fill gaps and to remove impulses, stripes and dead lines.
        band_axis: The axis of the bands, which an array that is not 3-D needs (static). With one
            other axis it is a table or a line of spectra. With more than two it is a series of
            images, which share one fit; they lie along the last two neighbouring axes, unless
            those are under half as wide as another two.
        variance: Each entry's noise variance, up to a factor in each band, as weights. It may lack
            the bands' axis. An infinite one marks a gap, and zero or NaN an unknown one.

    Returns:
        A `Restoration` in the input's shape and units. Its `basis` has 12 columns unless `rank` or
        the bands say otherwise; those past the result's `rank` are zero. That `rank` counts all the
        directions that were kept, and so may be larger.

    >>> truth = np.ones((48, 1, 1)) * np.outer(np.linspace(1, 2, 48), np.arange(32))
    >>> noisy = np.random.default_rng(0).normal(truth, 0.1)
    >>> result = restore(noisy)
    >>> round(float(result.noise.sigma.mean()), 1), bool(np.std(result.clean - truth) < 0.05)
    (0.1, True)
    """
    keywords = {name: value for name, value in locals().items() if name not in _OF_THE_DATA}
    data, observed, stated, folding = checked_spectra(cube, mask, variance, band_axis)
    job = checked_job(data.shape[2], data.dtype, with_stripes=True, **keywords)
    found = job.fit(*sample_of(observed, stated, folding.frames))
    if fit is not None and not is_traced(found.status) and (said := unsuited(found)):
        warnings.warn(said, stacklevel=2)
    tiles = grid.tiles(data.shape, grid.tile_for(data.shape, folding.frames), folding.frames)
    result = joined(_each_tile(job, found, (observed, stated), tiles), tiles)
    result, device = unfolded(_completed(result, data, observed, repair), folding), _device(cube)
    return jax.tree.map(lambda x: jax.device_put(x, device) if namespace(x) is np else x, result)


def fit(
    cube: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    impulse_density: ArrayLike | None = None,
    saturation: tuple[Any, Any] | bool | None = None,
    noise: Noise | None = None,
    read_noise: ArrayLike | None = None,
    gain: ArrayLike | None = None,
    speckle: ArrayLike | None = None,
    band_correlation: ArrayLike | None = None,
    pixel_correlation: ArrayLike | None = None,
    repeats: bool = True,
    regions: bool = True,
    band_axis: int | None = None,
    variance: ArrayLike | None = None,
) -> Fit:
    """Learn the noise law and the subspace of a (height, width, bands) cube from a sample of it.

    It minimises −mean log p(y | m), where m predicts each entry from its pixel's other bands. The
    arguments are those of `restore`, and `restore(cube, fit=fit(cube))` gives `restore(cube)`.

    >>> truth = np.ones((48, 1, 1)) * np.outer(np.linspace(1, 2, 48), np.arange(32))
    >>> noisy = np.random.default_rng(0).normal(truth, 0.1)
    >>> lower = restore(noisy[24:], fit=fit(noisy[:24]))
    >>> bool(np.std(lower.clean - truth[24:]) < 0.05)
    True
    """
    keywords = {name: value for name, value in locals().items() if name not in _OF_THE_DATA}
    data, observed, stated, folding = checked_spectra(cube, mask, variance, band_axis)
    job = checked_job(data.shape[2], data.dtype, **keywords)
    return job.fit(*sample_of(observed, stated, folding.frames))


def _device(cube: Any) -> Any:
    """The one that a result belongs on, or None for the default."""
    placed = isinstance(cube, jax.Array) and not is_traced(cube) and cube.committed
    return next(iter(cube.devices())) if placed and len(cube.devices()) == 1 else None


def _each_tile(job: Job, found: Fit, cubes: tuple, tiles: list[grid.Tile]) -> list[Restoration]:
    """`cubes` are the observed values and their stated standard deviations."""

    def solve(window: tuple) -> Restoration:
        return job.restore(window[0], found, window[1])

    windows = [jax.tree.map(operator.itemgetter(tile.windows[0]), cubes) for tile in tiles]
    plain = job.settings.prior is job.settings.residual_prior is None
    if plain and not is_traced(*jax.tree.leaves((job, found, cubes))):
        return list(side_by_side(solve, windows))
    if len(tiles) == 1 or not is_traced(cubes[0]):
        return list(map(solve, windows))
    stacked = jax.lax.map(solve, jax.tree.map(lambda *parts: jnp.stack(parts), *windows))
    return [jax.tree.map(operator.itemgetter(k), stacked) for k in range(len(tiles))]


def _completed(result: Restoration, data: Tensor, observed: Tensor, repair: bool) -> Restoration:
    """The result with the parts that follow from `clean`."""
    xp = namespace(result.clean)
    observed = xp.asarray(observed)

    def strip(clean: Tensor, stripes: Tensor, repairs: Tensor, observed: Tensor) -> tuple:
        def repaired() -> Tensor:
            whole = (repairs == np.uint8(Repair.IMPULSE)) | (repairs == np.uint8(Repair.DEAD_LINE))
            return xp.where(
                whole, removed, xp.where(repairs == np.uint8(Repair.STRIPE), stripes, 0)
            )

        removed = xp.where(xp.isnan(observed), 0, observed - clean)
        sparse = if_needed(repairs.any(), repaired, constant(0, clean))
        return (removed, sparse, dot(clean, result.basis)), None

    # With no repairs, a gap keeps whatever it held.
    clean = result.clean if repair else xp.where(xp.isnan(observed), data, result.clean)
    with np.errstate(all="ignore"):
        (removed, sparse, scores), _ = sweep(strip, clean, result.sparse, result.repairs, observed)
    parts = {"clean": clean, "removed": removed, "sparse": sparse, "coefficients": scores}
    return dataclasses.replace(result, **parts)
