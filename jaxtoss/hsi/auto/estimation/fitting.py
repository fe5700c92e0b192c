"""From a sample's blocks to a `Fit`: screen them, survey them, and take the rounds."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtoss._numerics.arrays import float_type
from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import eigen
from jaxtoss._numerics.namespace import Tensor, choose, gram, mapped, namespace
from jaxtoss.hsi.auto.defects import spikes
from jaxtoss.hsi.auto.defects.regions import find_regions
from jaxtoss.hsi.auto.defects.repeats import enlargement, find_repeats
from jaxtoss.hsi.auto.estimation import levels, rounds
from jaxtoss.hsi.auto.estimation.completion import complete
from jaxtoss.hsi.auto.estimation.coverage import Coverage
from jaxtoss.hsi.auto.estimation.fit import Bands, Fit, Screening, by_resolution
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.estimation.growth import from_zero
from jaxtoss.hsi.auto.estimation.impulses import COMMONEST, NEVER, RAREST
from jaxtoss.hsi.auto.estimation.state import Round, Sample, first_round
from jaxtoss.hsi.auto.estimation.survey import WILD, Survey, survey
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.problem import Status

# The least noise level, as a share of the band's span: float32 resolves no less.
_QUIETEST = 2e-5


def fit_blocks(blocks: Tensor, given: Given, screening: Screening) -> Fit:
    """The fit of (count, height, width, bands) blocks, which are not finite where missing."""
    xp = namespace(blocks)
    blocks = xp.where(xp.isfinite(blocks), blocks, np.nan)
    sides = enlargement(blocks) if screening.repeats else xp.ones(blocks.shape[3], np.int32)

    def join(own: Tensor, whole: Fit, new: Fit) -> Fit:
        def by_band(a: Tensor, b: Tensor) -> Tensor:
            return xp.where(own.reshape(-1, *[1] * (a.ndim - 1)), b, a)

        def parts(fit: Fit) -> tuple:
            noise = fit.noise
            return (
                fit.units,
                fit.bands,
                noise.sigma,
                noise.impulses,
                noise.low,
                noise.high,
                noise.growth,
                noise.trust,
            )

        whole = eqx.tree_at(parts, whole, jax.tree.map(by_band, parts(whole), parts(new)))
        return eqx.tree_at(
            lambda f: (f.rank, f.status),
            whole,
            (whole.rank + new.rank, xp.maximum(whole.status, new.status)),
        )

    def fit_group(own: Tensor) -> Fit:
        return _fit_group(xp.where(own[None, None, None], blocks, np.nan), sides, given, screening)

    return by_resolution(sides, fit_group, join)


def _screened(block: Tensor, screening: Screening) -> Tensor:
    """A block without its copies and its flat lines, and with an empty row after it."""
    xp, repeats = namespace(block), find_repeats(block, screening.repeats)
    block = if_needed(repeats.any, lambda: repeats.drop(block, trimmed=False), block)
    dead = find_regions(block, False)[1]
    return xp.concatenate([xp.where(dead, np.nan, block), np.nan * block[:1]])


def _fit_group(blocks: Tensor, sides: Tensor, given: Given, screening: Screening) -> Fit:
    xp, dtype = namespace(blocks), float_type(blocks)
    image = mapped(lambda block: _screened(block, screening), blocks).reshape(-1, *blocks.shape[2:])
    # Whether flat places are chance shows only in all the blocks together.
    image = xp.where(find_regions(image, screening.regions)[0], np.nan, image)
    found = survey(image)
    found = (
        found if given.limits is None else found._replace(limits=given.limits.astype(image.dtype))
    )
    units, own = found.units, given.in_units(found.units, dtype)
    values = units.scaled(image, dtype)
    seen = (abs(values) < WILD) & (units.span > 0)[None, None]
    values, coverage, seen = xp.where(seen, values, 0), Coverage.of(seen, dtype), seen.astype(dtype)

    ones = 1 + 0 * values[0, 0]
    held = {
        name: getattr(own, name) for name in ("growth", "band_correlation", "pixel_correlation")
    }
    shares = xp.zeros((len(ones), 3), dtype) if own.impulses is None else own.impulses
    noise = Noise(ones, shares, *units.scaled_limits(found.limits, dtype), **held)
    told = given.impulse_density is not None or given.impulses is not None
    at_limit = xp.where(
        noise.saturates & (told | spikes.scattered(values, seen, Law.of(noise), coverage)),
        COMMONEST * ones,
        0,
    )
    # A few photons above the dark look like impulses, so among counts there are none.
    anywhere = xp.where(found.counts.any() & (not told), NEVER * ones, COMMONEST)
    zero = units.scaled(xp.where(found.counts, found.least, 0), dtype)
    floor = xp.where(coverage.present > 0, _QUIETEST * coverage.present, 1)
    sample = Sample(
        values,
        seen,
        coverage,
        zero,
        found.counts,
        floor,
        xp.stack([at_limit, at_limit, anywhere], axis=1),
    )

    first = first_round(sample, noise)
    first, due = if_needed(
        coverage.is_sparse, lambda: _from_completion(first, sample), (first, np.True_)
    )
    best, history, steps, moving = rounds.fit_law(sample, len(blocks), first, own, due)
    noise = _in_input_units(best, found, given, coverage)
    # Impulses flatten the input's slope on its prediction. Clipping does too, but never turns it.
    least_slope = xp.where(noise.saturates, 0, (1 - best.noise.impulse_density) / 2)
    by_band = best.mean, best.spread, best.information, best.borrowed
    mean, spread, information, borrowed = (x[0, 0] for x in by_band)
    told = levels.working_level(
        best.noise.sigma[None, None], best.spread, coverage.dilution / best.information
    )
    # Fewer pixels than this show no floor of the noise.
    excess = xp.where((coverage.pixels > 81) & given.has_level, told / best.shown, 1)[0, 0]
    bands = Bands(
        mean,
        best.factors,
        spread,
        information,
        borrowed,
        best.pair * ones,
        coverage.pixels * ones,
        excess,
        sides,
        (ones > 0) & given.has_level,
        found.non_negative,
        best.slope[0, 0] < least_slope,
    )
    status = xp.where(moving, Status.STEP_LIMIT.value, Status.CONVERGED.value).astype(np.int32)
    return Fit(status, steps, history, noise, best.rank, units, bands)


def _from_completion(first: Round, sample: Sample) -> tuple[Round, Tensor]:
    """The law of a sample that is mostly gaps, and whether it still needs the rounds."""
    xp, coverage = namespace(sample.values), sample.coverage
    estimate, sigma, useful = complete(sample.values, sample.seen, coverage.live)
    mean, sigma = coverage.mean(estimate), xp.maximum(sigma, sample.floor)
    white = (estimate - mean) * coverage.live / sigma
    values, vectors = (
        x[..., : first.factors.shape[1]] for x in eigen(gram(white, white) / coverage.pixels)
    )
    factors = vectors * xp.sqrt(xp.where(values > 1, values, 0))[None] * sigma[0].T
    found = first._replace(
        noise=first.noise.replace(sigma=sigma[0, 0]),
        level=sigma,
        shown=sigma,
        spread=sigma,
        mean=mean,
        factors=factors,
        rank=(values > 1).sum(dtype=np.int32),
    )
    return choose(useful, found, first), ~useful


def _in_input_units(best: Round, found: Survey, given: Given, coverage: Coverage) -> Noise:
    """The fitted law, with what was given exactly as it was."""
    xp, noise, (origin, span) = namespace(best.level), best.noise, found.units
    shares = noise.impulses
    if given.impulses is None and given.impulse_density is None:
        real = (shares > 10 * RAREST) & (best.lone | (np.arange(3) < 2)[None])
        shares = xp.where(real & (coverage.present[0].T > 0), shares, 0)
    trust: Any = (
        1 + 0 * noise.sigma
        if given.has_level
        else levels.trust(noise.sigma, best.scene, coverage.bands)
    )
    return noise.replace(
        sigma=span * noise.sigma if given.sigma is None else given.sigma,
        impulses=shares,
        growth=given.growth or from_zero(noise.growth.in_units(origin, span)),
        low=found.limits[0],
        high=found.limits[1],
        trust=trust if given.trust is None else given.trust,
    )
