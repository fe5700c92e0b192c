"""One step on each part of the law, from the errors y − m of a round."""

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    namespace,
)
from jaxtoss.hsi.auto.estimation import impulses, lags, levels, texture
from jaxtoss.hsi.auto.estimation.coverage import redundancy
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.estimation.growth import Errors, fit_growth
from jaxtoss.hsi.auto.estimation.prediction import Predictor
from jaxtoss.hsi.auto.estimation.state import Round, Sample, unstacked
from jaxtoss.hsi.auto.law.likelihood import Entries, Law
from jaxtoss.hsi.auto.law.noise import LEAST_VARIANCE, Noise

# The most by which a level falls in a round. A sudden drop would turn early errors into signal.
_STEEPEST_FALL = 5
# In standard errors. A line of a block whose mean error is beyond this is taken to be a stripe.
_STRIPE = 3.5
# Squared Gaussian errors vary by 2 about their law. Those that vary more than this are no noise.
_SCATTER = 3


def refit_entries(
    noise: Noise,
    entries: Entries,
    telling: Tensor,
    expected: Tensor,
    largest: Tensor,
    spread: Tensor,
    sample: Sample,
    given: Given,
) -> tuple[Noise, impulses.Step]:
    """The law with new impulses and a new growth."""
    growth, bands = Law.of(noise).growth(expected) + 0 * expected, sample.coverage.bands
    # Where the variance is at its floor, the noise may be far less, which says nothing of s.
    lit = sample.seen * (growth > 2 * LEAST_VARIANCE).astype(growth.dtype)
    step = impulses.refit(
        entries._replace(trust=entries.trust * lit),
        lit,
        telling * lit,
        noise.impulses,
        largest,
        given.impulses is None,
    )
    shares = step.impulses
    if given.impulse_density is not None:
        shares = shares * (given.impulse_density / (shares.sum(axis=1) + 1e-30))[:, None]
    if given.growth is not None:
        return noise.replace(impulses=shares), step
    # The squared error that a plain Gaussian entry with the same score would have.
    parts = expected, growth * (1 + impulses.by_spread(entries)), telling, growth
    xp = namespace(bands)
    # With few bands the errors hold scene, which is uneven, and may grow with the brightness too.
    least = xp.maximum(2 * levels.grain(bands), 0.7 * spread[0, 0] * (1 - redundancy(bands)))
    clear = ((noise.sigma > least).astype(bands.dtype) * sample.coverage.present[0, 0]).sum()
    scatter = xp.where(sample.counts.any(), np.inf, _SCATTER / (1 - redundancy(bands)) ** 2)
    scatter = xp.where(2 * clear > bands * (1 - redundancy(bands)), scatter, 0)
    held = levels.given_terms(given.parts, noise.sigma) / noise.sigma[:, None] ** 2
    errors = Errors(*(x.reshape(-1, x.shape[2]) for x in parts))
    return noise.replace(
        impulses=shares, growth=fit_growth(errors, sample.zero, sample.counts, held, scatter)
    ), step


def line_offsets(
    last: tuple[Tensor, Tensor], errors: Tensor, variance: Tensor, seen: Tensor, noise: Noise
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """New offsets of the blocks' lines, and the errors that they leave."""
    xp = namespace(errors)
    left, variance, seen = (unstacked(x, len(last[0])) for x in (errors, variance, seen))
    found = []
    for axis, offsets in enumerate(last):
        count = seen.sum(axis=axis + 1, keepdims=True)
        new = offsets + left.sum(axis=axis + 1, keepdims=True) / at_least(count, 1)
        chance = (
            _STRIPE**2
            * variance.sum(axis=axis + 1, keepdims=True)
            * at_least(noise.pixel_correlation_length[axis], 1)
        )
        found.append(xp.where(((new * count) ** 2 > chance) & (count >= 8), new, 0))
        left = left - (found[-1] - offsets) * seen
    return (found[0], found[1]), left.reshape(errors.shape)


def refit_lags(
    noise: Noise, errors: Tensor, predictor: Predictor, sample: Sample, blocks: int, given: Given
) -> Noise:
    if given.band_correlation is None:
        noise = noise.replace(
            band_correlation=lags.between_bands(errors, predictor, sample.coverage)
        )
    if given.pixel_correlation is None:
        # Fifteen bands show it to about 0.01.
        misfit, seen = (
            unstacked(x[..., :: max(1, x.shape[2] // 15)], blocks) for x in (errors, sample.seen)
        )
        noise = noise.replace(pixel_correlation=lags.between_pixels(misfit, seen, sample.coverage))
    return noise


def refit_levels(
    new: Round,
    variance: Tensor,
    working: Tensor,
    predicted: Tensor,
    sample: Sample,
    blocks: int,
    given: Given,
) -> Round:
    xp, coverage, law = namespace(working), sample.coverage, Law.of(new.noise)

    def tighter() -> tuple[Tensor, Tensor]:
        cube, live = (unstacked(x, blocks)[:, :-1] for x in (working, coverage.live))
        rho = new.noise.pixel_correlation
        fine, scene = texture.fine_variance(cube, live, law, new.noise, coverage.bands)
        # The median says nothing of photons, whose variance lies in their tails.
        median = texture.median_variance(cube, live, law) / at_least(1 - rho[:, 0], 0.01).prod()
        median = median / (1 + scene)
        fine = xp.where(sample.counts[None, None] | (median == 0), fine, xp.minimum(fine, median))
        return levels.lesser_bound(variance, fine, coverage.bands), scene

    variance, scene = if_needed(
        redundancy(coverage.bands) < 0.99, tighter, (variance, 0 * new.scene)
    )
    shown = xp.maximum(
        xp.sqrt(variance / coverage.cover), xp.maximum(new.shown / _STEEPEST_FALL, sample.floor)
    )
    loss = coverage.dilution / new.information
    if given.has_level:
        sigma = xp.maximum(
            levels.told_sigma(given, law, predicted, sample.zero, coverage), sample.floor
        )
        level = xp.maximum(
            levels.working_level(sigma, new.spread, loss), new.level / _STEEPEST_FALL
        )
    else:
        sigma, level = levels.own_sigma(shown, law.sigma, new.spread, loss), shown
    sigma, level, shown = (xp.where(coverage.present > 0, x, 1) for x in (sigma, level, shown))
    return new._replace(
        noise=new.noise.replace(sigma=sigma[0, 0]), level=level, shown=shown, scene=scene
    )
