"""Fit the law to a sample, by the pseudo-likelihood of each entry given its pixel's other bands:

    minimise  −mean log p(y | m)

Each round finds the directions of the working cube, predicts m, takes one step on each part of the
law, and renews the working cube. The level starts above the noise and comes down: from below,
noise would pass for signal. The rounds end when one moves next to nothing. The last is kept,
unless an earlier one was clearly better.

The sample's blocks are stacked into one image, with an empty row after each.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    choose,
    gram,
    last_sum,
    loop,
    namespace,
    pixel_sum,
)
from jaxtoss.hsi.auto.defects import spikes
from jaxtoss.hsi.auto.estimation import impulses, lags, levels, texture
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.estimation.growth import Errors, fit_growth
from jaxtoss.hsi.auto.estimation.prediction import Predictor, predictor_rank, regress
from jaxtoss.hsi.auto.estimation.spectrum import MOST_FACTORS, Flattening, Whitening, decompose
from jaxtoss.hsi.auto.law.correlation import Mixing
from jaxtoss.hsi.auto.law.likelihood import Entries, Law, weigh
from jaxtoss.hsi.auto.law.noise import LEAST_VARIANCE, Noise

MOST_ROUNDS = 16
# In nats an entry: the change at which the objective has settled, and one that is no chance.
_SETTLED, _CLEARLY_BETTER = 0.015, 0.1
# The share by which the levels then still move.
_SETTLED_LAW = 0.04
# The most by which a level falls in a round. A sudden drop would turn early errors into signal.
_STEEPEST_FALL = 5
# The first share of each kind of impulse: enough to reject them, too little to reject the scene.
_FIRST_IMPULSES = 0.01
# In standard errors. A line of a block whose mean error is beyond this is taken to be a stripe.
_STRIPE = 3.5


class Sample(NamedTuple):
    """What no round changes, in the solve's units."""

    values: Tensor
    seen: Tensor
    coverage: Coverage
    zero: Tensor
    """(bands,): the level of no signal."""
    counts: Tensor
    floor: Tensor
    """The least noise level that float32 resolves."""
    largest: Tensor
    """(bands, 3): how common each kind of impulse can be."""


class Round(NamedTuple):
    """The fit so far. Arrays by band are (1, 1, bands)."""

    noise: Noise
    level: Tensor
    shown: Tensor
    """The level by the data alone, whatever was given."""
    spread: Tensor
    """The standard deviation of y − m at the typical signal, impulses aside."""
    information: Tensor
    mean: Tensor
    factors: Tensor
    rank: Tensor
    borrowed: Tensor
    pair: Tensor
    lone: Tensor
    """Whether the errors hold a population of lone impulses."""
    slope: Tensor
    """A generous bound on the slope of y on m."""
    objective: Tensor


class _State(NamedTuple):
    last: Round
    best: Round
    working: Tensor
    growth: Tensor
    offsets: tuple[Tensor, Tensor]
    """Of the columns and the rows of each block. They only keep stripes out of the law."""
    largest: Tensor
    history: Tensor
    count: Tensor
    moving: Tensor


def first_round(sample: Sample, noise: Noise) -> Round:
    """A law whose level is above the noise's, from the steps between neighbours."""
    values, seen, coverage = sample[:3]
    xp, bands = namespace(values), values.shape[2]
    mean = pixel_sum(values * seen) / at_least(pixel_sum(seen), 1)
    centred = (values - mean) * seen * coverage.boost
    steps = sum((centred - xp.roll(centred, 1, axis)) ** 2 for axis in (0, 1))
    level = xp.maximum(xp.sqrt(coverage.mean(steps) / 2), 100 * sample.floor)
    zero, factors = 0 * level[0, 0, 0], xp.zeros((bands, min(bands, MOST_FACTORS)), values.dtype)
    first = noise.replace(sigma=level[0, 0])
    return Round(
        first,
        level,
        level,
        level,
        1 + 0 * level,
        mean,
        factors,
        np.int32(0),
        0 * level,
        zero,
        np.False_,
        1 + 0 * level,
        zero + np.inf,
    )


def fit_law(
    sample: Sample, blocks: int, first: Round, given: Given, due: Tensor
) -> tuple[Round, Tensor, Tensor, Tensor]:
    """The best round; the objective of each; their number; and whether the last still moved."""
    xp, values = namespace(sample.values), sample.values
    if given.impulses is None:
        first = first._replace(
            noise=first.noise.replace(impulses=xp.minimum(_FIRST_IMPULSES, sample.largest))
        )
    stacked = _unstacked(0 * values, blocks)
    state = _State(
        first,
        first,
        first.mean + (values - first.mean) * sample.seen,
        1 + 0 * values,
        (stacked[:, :1], stacked[:, :, :1]),
        sample.largest,
        xp.zeros(MOST_ROUNDS, values.dtype),
        np.int32(0),
        due,
    )
    state = loop(
        lambda s: s.moving & (s.count < MOST_ROUNDS),
        lambda s: _round(s, sample, blocks, given),
        state,
    )
    return state.best, state.history, state.count, state.moving


def _unstacked(image: Tensor, blocks: int) -> Tensor:
    return image.reshape(blocks, -1, *image.shape[1:])


def _round(state: _State, sample: Sample, blocks: int, given: Given) -> _State:
    (values, seen, coverage, *_), last = sample, state.last
    xp, law, first = namespace(values), Law.of(last.noise), state.count == 0
    mixing = Mixing.of(last.noise.band_correlation, values.shape[2])
    last, predictor, modelled, variance = _directions(state, mixing, coverage)
    predicted = predictor(state.working, coverage.live, last.spread, law)
    expected = predicted + sum(state.offsets).reshape(values.shape)

    # Scoring comes down slowly from a spread that impulses inflated; the model bounds it.
    plain = xp.sqrt(pixel_sum(seen * (values - expected) ** 2) / at_least(pixel_sum(seen), 1))
    spread = xp.where(first, plain, xp.minimum(last.spread, 2 * xp.sqrt(modelled / coverage.cover)))
    spread = xp.maximum(spread, sample.floor)
    entries = weigh(values, seen, expected, spread, law)
    # Entries far past a limit say nothing, and must not inflate the steps of the others.
    telling = seen * ((expected > law.low - spread) & (expected < law.high + spread)).astype(
        seen.dtype
    )
    noise, step = _refit_entries(
        last.noise, entries, telling, expected, state.largest, spread, sample, given
    )

    # Away from any limit, the score is the misfit as far as it is trusted.
    errors = entries.trust * entries.slope * entries.scale
    offsets, errors = _line_offsets(state.offsets, errors, seen * entries.scale**2, seen, noise)
    information = step.information[None, None]
    hold = entries.trust * entries.bend
    working = predictor.respond(
        state.working, predicted, errors, hold, 1 / information, coverage.boost
    )
    noise = _refit_lags(noise, errors, predictor, sample, blocks, given)

    # The variance was measured on the old cube; it follows what the prediction leaves over.
    was, now = (coverage.mean((x - predicted) ** 2) + 1e-30 for x in (state.working, working))
    new = last._replace(
        noise=noise,
        spread=xp.maximum(spread * step.spread_factor[None, None], sample.floor),
        information=information,
        objective=-(seen * xp.log(entries.total)).sum() / at_least(seen.sum(), 1),
    )
    new = _refit_levels(
        new, variance * now / was, working, predicted, mixing, sample, blocks, given
    )
    moving = _moved(new, last, coverage) | (state.count < 2)
    state = state._replace(
        last=new,
        working=working,
        growth=Law.of(noise).growth(predicted) + 0 * coverage.live,
        offsets=offsets,
        history=xp.where(
            np.arange(MOST_ROUNDS, dtype=np.int32) == state.count, new.objective, state.history
        ),
        count=state.count + 1,
        moving=moving,
    )
    due = ~moving | (state.count >= MOST_ROUNDS // 3)
    state = if_needed(due, lambda: _verdicts(state, entries, predicted, sample, given), state)
    worse = ~(state.last.objective < state.best.objective + _CLEARLY_BETTER)
    return state._replace(
        best=choose(worse & (state.count > 1) & state.moving, state.best, state.last)
    )


def _directions(
    state: _State, mixing: Mixing, coverage: Coverage
) -> tuple[Round, Predictor, Tensor, Tensor]:
    """The round with new directions, their predictor, and the variances of y − m and of the noise."""
    xp, last = namespace(state.working), state.last
    # No pixel counts for over twice the mean noise, which would become a direction of its own.
    weights = coverage.live / at_least(
        last_sum(state.growth * coverage.present) / (2 * coverage.bands), 1
    )
    total = weights.sum() + 1e-9
    mean = gram(weights, state.working)[None] / total
    even = (gram(weights, state.growth)[None] / total + 1e-9) / (coverage.mean(state.growth) + 1e-9)
    level = last.level * xp.sqrt(even)
    flattening = Flattening.of(last.factors, level[0, 0])
    covariance = flattening.products((state.working - mean) * xp.sqrt(weights)) / total
    pixels = at_least(total**2 / ((weights**2).sum() + 1e-9), 1)
    spectrum = decompose(
        covariance, flattening, Whitening(level[0, 0], mixing), pixels, coverage.bands
    )
    predictor, modelled, variance = regress(spectrum, mean)
    factors = spectrum.factors(predictor_rank(spectrum))
    factors = xp.pad(factors, [(0, 0), (0, last.factors.shape[1] - factors.shape[1])])
    borrowed = xp.clip(1 - 2 * last.shown**2 / (modelled * predictor.own + 1e-30), 0, 1) * (
        1 - redundancy(coverage.bands)
    )
    borrowed = xp.where(borrowed > 0.1, borrowed, 0)
    last = last._replace(mean=mean, factors=factors, rank=spectrum.rank, borrowed=borrowed)
    return last, predictor._replace(borrowed=borrowed), modelled / even, variance / even


def _refit_entries(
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
    # Where the errors are mostly scene, so is whatever grows with the brightness.
    noisy = (2 * noise.sigma > spread[0, 0]) & (noise.sigma > 2 * levels.GRAIN / bands)
    believed = 2 * (noisy.astype(bands.dtype) * sample.coverage.present[0, 0]).sum() > bands * (
        1 - redundancy(bands)
    )
    held = levels.given_terms(given.parts, noise.sigma) / noise.sigma[:, None] ** 2
    errors = Errors(*(x.reshape(-1, x.shape[2]) for x in parts))
    return noise.replace(
        impulses=shares, growth=fit_growth(errors, sample.zero, sample.counts, held, believed)
    ), step


def _line_offsets(
    last: tuple[Tensor, Tensor], errors: Tensor, variance: Tensor, seen: Tensor, noise: Noise
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """New offsets of the blocks' lines, and the errors that they leave."""
    xp = namespace(errors)
    left, variance, seen = (_unstacked(x, len(last[0])) for x in (errors, variance, seen))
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


def _refit_lags(
    noise: Noise, errors: Tensor, predictor: Predictor, sample: Sample, blocks: int, given: Given
) -> Noise:
    if given.band_correlation is None:
        noise = noise.replace(
            band_correlation=lags.between_bands(errors, predictor, sample.coverage)
        )
    if given.pixel_correlation is None:
        # Fifteen bands show it to about 0.01.
        some = (
            _unstacked(x[..., :: max(1, x.shape[2] // 15)], blocks) for x in (errors, sample.seen)
        )
        noise = noise.replace(pixel_correlation=lags.between_pixels(*some, sample.coverage))
    return noise


def _refit_levels(
    new: Round,
    variance: Tensor,
    working: Tensor,
    predicted: Tensor,
    mixing: Mixing,
    sample: Sample,
    blocks: int,
    given: Given,
) -> Round:
    xp, coverage, law = namespace(working), sample.coverage, Law.of(new.noise)

    def tighter() -> Tensor:
        cube, live = (_unstacked(x, blocks)[:, :-1] for x in (working, coverage.live))
        rho, whitening = new.noise.pixel_correlation, Whitening(new.shown[0, 0], mixing)
        fine, terms = texture.fine_variance(cube, live, whitening, law, rho, coverage.bands)
        # The median says nothing of photons, whose variance lies in their tails.
        median = texture.median_variance(cube, live, law) / at_least(1 - rho[:, 0], 0.01).prod()
        fine = xp.where(sample.counts[None, None], fine, xp.minimum(fine, median))
        return levels.lesser_bound(variance, fine, terms, coverage.bands)

    variance = if_needed(redundancy(coverage.bands) < 0.99, tighter, variance)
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
    return new._replace(noise=new.noise.replace(sigma=sigma[0, 0]), level=level, shown=shown)


def _moved(new: Round, old: Round, coverage: Coverage) -> Tensor:
    """Whether a round changed the objective, or the law by a share of its level."""
    # A hundredth more of impulses moves the level by about a twentieth.
    change = abs(new.level / old.level - 1)[0, 0] + 5 * abs(
        new.noise.impulses - old.noise.impulses
    ).sum(axis=1)
    moved = (change**2 * coverage.present[0, 0]).sum() > _SETTLED_LAW**2 * coverage.bands
    return moved | ~(abs(new.objective - old.objective) < _SETTLED)


def _verdicts(
    state: _State, entries: Entries, predicted: Tensor, sample: Sample, given: Given
) -> _State:
    """Impulses anywhere in the range go from the law, unless they are a population."""
    (values, seen, coverage, *_), last = sample, state.last
    xp = namespace(values)
    lone, pair = spikes.population(
        entries.deviance**0.5 * xp.sign(entries.z), last.noise.impulse_density, coverage
    )
    x, y = (
        seen * (a - pixel_sum(seen * a) / at_least(pixel_sum(seen), 1)) for a in (predicted, values)
    )
    power, scatter = pixel_sum(x * x) + 1e-30, pixel_sum(y * y) / at_least(pixel_sum(seen), 1)
    slope = pixel_sum(x * y) / power + spikes.IMPOSSIBLE * xp.sqrt(scatter / power)
    slope = xp.where(4 * power > scatter * pixel_sum(seen) + 1e-20, slope, 1)
    last = last._replace(lone=lone, pair=pair, slope=slope)
    if given.impulses is not None or given.impulse_density is not None:
        return state._replace(last=last)
    largest = xp.where(
        lone | (np.arange(3) < 2)[None], state.largest, xp.minimum(state.largest, impulses.RAREST)
    )
    shares = xp.minimum(last.noise.impulses, largest)
    moving = state.moving | (
        5 * (last.noise.impulses - shares).sum() > _SETTLED_LAW * coverage.bands / 5
    )
    return state._replace(
        last=last._replace(noise=last.noise.replace(impulses=shares)),
        largest=largest,
        moving=moving,
    )
