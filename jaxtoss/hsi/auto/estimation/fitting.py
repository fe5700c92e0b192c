"""From a sample's blocks to a `Fit`: screen them, survey them, and take the rounds."""

import dataclasses

import equinox as eqx
import jax
import numpy as np

from jaxtoss._numerics.arrays import float_type
from jaxtoss._numerics.branches import if_needed, mapped
from jaxtoss._numerics.namespace import Tensor, at_least, band_products, namespace, pixel_sum
from jaxtoss.hsi.auto.defects import spikes
from jaxtoss.hsi.auto.defects.regions import find_regions
from jaxtoss.hsi.auto.defects.repeats import enlargement, find_repeats
from jaxtoss.hsi.auto.estimation import growth, levels
from jaxtoss.hsi.auto.estimation.coverage import Coverage
from jaxtoss.hsi.auto.estimation.fit import Bands, Fit, Screening, by_resolution
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.estimation.impulses import RAREST
from jaxtoss.hsi.auto.estimation.rounds import fit_law
from jaxtoss.hsi.auto.estimation.step import Round, Sample
from jaxtoss.hsi.auto.estimation.survey import WILD, BandStatistics, survey
from jaxtoss.hsi.auto.estimation.weights import calibration, screened
from jaxtoss.hsi.auto.law.noise import Growth, Noise
from jaxtoss.problem import Status


def fit_weighted(blocks: Tensor, stated: Tensor | None, given: Given, screening: Screening) -> Fit:
    """`_fit_blocks`, with the law from the entries whose `stated` standard deviations are alike."""
    xp = namespace(blocks)
    blocks = xp.where(xp.isfinite(blocks), blocks, np.nan)
    if stated is None:
        return _fit_blocks(blocks, given, screening)
    image, stated = (x.reshape(-1, *blocks.shape[2:]) for x in (blocks, stated))
    follows, pixels, entries = screened(image, stated)
    # A few counts tell their own variance better than any file does.
    counts = survey(image).counts.any()
    if given.growth is None and all(part is None for part in given.parts):
        terms = xp.where(follows | counts, np.nan, xp.zeros(image.shape[2], image.dtype))
        given = dataclasses.replace(given, parts=(None, terms, terms))
    alike = (pixels & entries) | counts
    fit = _fit_blocks(blocks, given, screening, alike.reshape(blocks.shape))

    def of_all() -> Bands:
        # The other pixels may be of other materials, whose gaps must be predicted too.
        whole = _fit_blocks(blocks, given, screening).bands
        return fit.bands._replace(mean=whole.mean, factors=whole.factors)

    partial: Tensor = ~(pixels.all() | counts)
    bands = if_needed(partial, of_all, fit.bands)
    factors = calibration(xp.where(alike, image, np.nan), stated, fit.noise)
    return dataclasses.replace(fit, bands=bands, calibration=xp.where(counts, 0, factors))


def _fit_blocks(
    blocks: Tensor, given: Given, screening: Screening, fitted: Tensor | None = None
) -> Fit:
    """The fit of (count, height, width, bands) blocks, which are NaN where missing.

    Entries that are not `fitted` only tell each band's range.
    """
    xp = namespace(blocks)
    sides = enlargement(blocks) if screening.repeats else xp.ones(blocks.shape[3], np.int32)

    def by_band(fit: Fit) -> tuple:
        names = "sigma", "impulses", "low", "high", "growth", "trust"
        return fit.units, fit.bands, *(getattr(fit.noise, name) for name in names)

    def join(own: Tensor, whole: Fit, new: Fit) -> Fit:
        parts = jax.tree.map(
            lambda a, b: xp.where(own.reshape(-1, *[1] * (a.ndim - 1)), b, a),
            *map(by_band, (whole, new)),
        )
        rank, status = whole.rank + new.rank, xp.maximum(whole.status, new.status)
        return dataclasses.replace(eqx.tree_at(by_band, whole, parts), rank=rank, status=status)

    def fit_group(own: Tensor) -> Fit:
        group = xp.where(own[None, None, None], blocks, np.nan)
        image = _image(group, screening)
        found = survey(image)
        image = image if fitted is None else _image(xp.where(fitted, group, np.nan), screening)
        return _fit_image(image, len(blocks), found, sides, given)

    return by_resolution(sides, fit_group, join)


def _screened(block: Tensor, screening: Screening) -> Tensor:
    """A block without its copies and its flat lines, and with an empty row after it."""
    xp, repeats = namespace(block), find_repeats(block, screening.repeats)
    block = if_needed(repeats.any, lambda: repeats.drop(block, trimmed=False), block)
    dead = find_regions(block, False)[1]
    return xp.concatenate([xp.where(dead, np.nan, block), np.nan * block[:1]])


def _image(blocks: Tensor, screening: Screening) -> Tensor:
    """The screened blocks, one below the other."""
    image = mapped(lambda block: _screened(block, screening), blocks).reshape(-1, *blocks.shape[2:])
    # Whether flat places are chance shows only in all the blocks together.
    return namespace(image).where(find_regions(image, screening.regions)[0], np.nan, image)


def _fit_image(
    image: Tensor, blocks: int, found: BandStatistics, sides: Tensor, given: Given
) -> Fit:
    xp, dtype = namespace(image), float_type(image)
    units, limits = found.units, found.limits if given.limits is None else given.limits
    values = units.scaled(image, dtype)
    seen = (abs(values) < WILD) & (units.span > 0)[None, None]
    values, coverage = xp.where(seen, values, 0), Coverage.of(seen, dtype)
    zero = units.scaled(xp.where(found.counts, found.least, 0), dtype)
    own, photon = given.in_units(units, dtype), (found.photon * units.step).astype(dtype)
    sample = Sample(values, seen.astype(dtype), coverage, blocks, zero, photon, own)
    best, history, steps, moving = fit_law(sample, units.scaled_limits(limits, dtype))

    noise, ones = best.noise, 1 + 0 * zero
    if given.impulses is None and given.impulse_density is None:
        real = best.free & (noise.impulses > 10 * RAREST) & (coverage.present[0].T > 0)
        noise = noise.replace(impulses=xp.where(real, noise.impulses, 0))
    noise, excess = _as_given(noise, best.predicted, sample)
    share = ones
    if not given.has_level:
        share = levels.removed_share(noise.sigma, best.scene, coverage.bands)
    noise = noise.replace(
        sigma=units.span * noise.sigma if given.sigma is None else given.sigma,
        growth=given.growth or growth.from_zero(noise.growth.in_units(*units)),
        low=limits[0].astype(image.dtype),
        high=limits[1].astype(image.dtype),
        trust=share if given.trust is None else given.trust,
    )
    bands = Bands(
        mean=best.mean[0, 0],
        factors=best.factors,
        spread=best.spread[0, 0],
        information=best.information[0, 0],
        borrowed=best.borrowed[0, 0],
        pair=spikes.population(best.z, best.noise.impulse_density, coverage)[1] * ones,
        pixels=coverage.pixels * ones,
        excess=excess,
        side=sides,
        told=(ones > 0) & given.has_level,
        non_negative=found.non_negative,
        unfollowed=_unfollowed(best, sample),
    )
    status = xp.where(moving, Status.STEP_LIMIT.value, Status.CONVERGED.value).astype(np.int32)
    return Fit(status, steps, history, noise, best.rank, units, bands)


def _as_given(noise: Noise, signal: Tensor, sample: Sample) -> tuple[Noise, Tensor]:
    """The law with the given σ and terms of v, and its level over the one that was found.

    The terms that are not given share what is left of σ².
    """
    xp, given, coverage, law = namespace(signal), sample.given, sample.coverage, noise.growth
    sigma = noise.sigma if given.sigma is None else given.sigma
    free, t = xp.isnan(given.terms(noise.sigma)), growth.powers(signal, law.dark, law.typical)
    means = growth.sums(coverage.live + 0 * signal, t) / coverage.pixels
    if any(part is not None for part in given.parts):
        reach = (law.typical - law.dark)[:, None] ** np.arange(3, dtype=sigma.dtype)[None]
        fixed = xp.where(free, 0, given.terms(sigma)) * reach
        taken = (fixed * means).sum(axis=1)
        if given.sigma is None:
            sigma = xp.sqrt(xp.where(free.any(axis=1), xp.maximum(sigma**2, taken), taken))
        # If the fit has none of the free terms, the lowest of them gets it all.
        rest = xp.where(free, law.shares + np.array([[1e-4, 1e-7, 1e-10]], sigma.dtype), 0)
        factor = at_least(sigma**2 - taken, 0) / ((rest * means).sum(axis=1) + 1e-30)
        shares = (fixed + rest * factor[:, None]) / (sigma**2 + 1e-30)[:, None]
        law = Growth(law.dark, law.typical, shares)
    excess = sigma * xp.sqrt((law.shares * means).sum(axis=1)) / noise.sigma
    # Fewer pixels than this show no floor of the noise.
    shown = (coverage.pixels > 81) & (coverage.present[0, 0] > 0) & given.has_level
    return noise.replace(sigma=sigma, growth=law), xp.where(shown, excess, 1)


def _unfollowed(best: Round, sample: Sample) -> Tensor:
    """The bands in which the slope of y on m is three standard errors below a half."""
    xp, seen, count = namespace(sample.seen), sample.seen, at_least(pixel_sum(sample.seen), 1)
    x, y = (seen * (a - pixel_sum(seen * a) / count) for a in (best.predicted, sample.values))
    power, count = band_products(x, x) + 1e-30, count[0, 0]
    slope = band_products(x, y) / power + 3 * xp.sqrt(band_products(y, y) / count / power)
    # Impulses flatten the slope. Clipping does too, but never turns it.
    least = xp.where(best.noise.saturates, 0, at_least(1 - best.noise.impulse_density, 0.6) / 2)
    # A prediction that is faint beside the noise is partly noise itself.
    return (slope < least) & (3 * power > best.spread[0, 0] ** 2 * count + 1e-20)
