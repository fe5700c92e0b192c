"""Fit the law to a sample, by the pseudo-likelihood of each entry given its pixel's other bands:

    minimise  −mean log p(y | m)

Each round finds the directions of the working cube, predicts m, takes one step on each part of the
law, and renews the working cube. The level starts above the noise and comes down: from below,
noise would pass for signal. The rounds end when one moves next to nothing. The last is kept,
unless an earlier one was clearly better.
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
from jaxtoss.hsi.auto.estimation import impulses, refits
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy, roughly_filled
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.estimation.prediction import Predictor, predictor_rank, regress
from jaxtoss.hsi.auto.estimation.spectrum import Flattening, Whitening, decompose
from jaxtoss.hsi.auto.estimation.state import Round, Sample, unstacked
from jaxtoss.hsi.auto.law.correlation import Mixing
from jaxtoss.hsi.auto.law.likelihood import Entries, Law, weigh

MOST_ROUNDS = 16
# In nats an entry: the change at which the objective has settled, and one that is no chance.
_SETTLED, _CLEARLY_BETTER = 0.015, 0.1
# The share by which the levels then still move.
_SETTLED_LAW = 0.04
# The first share of each kind of impulse: enough to reject them, too little to reject the scene.
_FIRST_IMPULSES = 0.01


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


def fit_law(
    sample: Sample, blocks: int, first: Round, given: Given, due: Tensor
) -> tuple[Round, Tensor, Tensor, Tensor]:
    """The best round; the objective of each; their number; and whether the last still moved."""
    xp, values = namespace(sample.values), sample.values
    if given.impulses is None:
        first = first._replace(
            noise=first.noise.replace(impulses=xp.minimum(_FIRST_IMPULSES, sample.largest))
        )
    stacked = unstacked(0 * values, blocks)
    state = _State(
        first,
        first,
        spikes.without_spikes(
            roughly_filled(values, sample.seen > 0, first.mean),
            xp.where(sample.counts[None, None], np.inf, 2 * first.level),
        ),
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


def _round(state: _State, sample: Sample, blocks: int, given: Given) -> _State:
    (values, seen, coverage, *_), last = sample, state.last
    xp, law, first = namespace(values), Law.of(last.noise), state.count == 0
    mixing = Mixing.of(last.noise.band_correlation, values.shape[2])
    last, predictor, modelled, variance = _directions(state, mixing, coverage)
    predicted = predictor(state.working, coverage.live, last.spread, law)
    expected = predicted + (state.offsets[0] + state.offsets[1]).reshape(values.shape)

    # Scoring comes down slowly from a spread that impulses inflated; the model bounds it.
    plain = xp.sqrt(pixel_sum(seen * (values - expected) ** 2) / at_least(pixel_sum(seen), 1))
    spread = xp.where(first, plain, xp.minimum(last.spread, 2 * xp.sqrt(modelled / coverage.cover)))
    spread = xp.maximum(spread, sample.floor)
    entries = weigh(values, seen, expected, spread, law)
    # Entries far past a limit say nothing, and must not inflate the steps of the others.
    telling = seen * ((expected > law.low - spread) & (expected < law.high + spread)).astype(
        seen.dtype
    )
    noise, step = refits.refit_entries(
        last.noise, entries, telling, expected, state.largest, spread, sample, given
    )

    # Away from any limit, the score is the misfit as far as it is trusted.
    errors = entries.trust * entries.slope * entries.scale
    offsets, errors = refits.line_offsets(
        state.offsets, errors, seen * entries.scale**2 / redundancy(coverage.bands), seen, noise
    )
    information = step.information[None, None]
    hold = entries.trust * entries.bend
    working = predictor.respond(
        state.working, predicted, errors, hold, 1 / information, coverage.boost
    )
    noise = refits.refit_lags(noise, errors, predictor, sample, blocks, given)

    # The variance was measured on the old cube; it follows what the prediction leaves over.
    was, now = (coverage.mean((x - predicted) ** 2) + 1e-30 for x in (state.working, working))
    new = last._replace(
        noise=noise,
        spread=xp.maximum(spread * step.spread_factor[None, None], sample.floor),
        information=information,
        objective=-(seen * xp.log(entries.total)).sum() / at_least(seen.sum(), 1),
    )
    new = refits.refit_levels(new, variance * now / was, working, predicted, sample, blocks, given)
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
    """The round with new directions; their predictor; the variances of y − m and of the noise."""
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
    # Neighbours help where the errors are mostly scene, by a Wiener filter of their mean.
    noisy = last.shown**2 / (modelled * predictor.own + 1e-30)
    borrowed = xp.minimum(2 - 4 * noisy, (1 - noisy) / (1 - 0.75 * noisy)) * (
        1 - redundancy(coverage.bands)
    )
    borrowed = xp.where((borrowed > 0.1) & (noisy < 0.5), borrowed, 0)
    last = last._replace(mean=mean, factors=factors, rank=spectrum.rank, borrowed=borrowed)
    return last, predictor._replace(borrowed=borrowed), modelled / even, variance / even


def _moved(new: Round, old: Round, coverage: Coverage) -> Tensor:
    """Whether a round changed the objective, or the law by a share of its level."""
    # A hundredth more of impulses moves the level by about a twentieth.
    change = abs(new.level / old.level - 1)[0, 0] + 5 * abs(
        new.noise.impulses - old.noise.impulses
    ).sum(axis=1)
    moved = (change**2 * coverage.present[0, 0]).sum() > _SETTLED_LAW**2 * coverage.bands
    return moved | ~(
        abs(new.objective - old.objective) < _SETTLED / redundancy(coverage.bands) ** 0.5
    )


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
    slope = pixel_sum(x * y) / power + 3 * xp.sqrt(scatter / power)
    # A prediction that is faint beside the noise is partly noise itself.
    slope = xp.where(3 * power > last.spread**2 * pixel_sum(seen) + 1e-20, slope, 1)
    last = last._replace(lone=lone, pair=pair, slope=slope)
    if given.impulses is not None or given.impulse_density is not None:
        return state._replace(last=last)
    # A stray one still stays out of the fit, unless it may be a small object among few bands.
    rarest = at_least(impulses.RAREST ** (1 / redundancy(coverage.bands)), impulses.NEVER)
    largest = xp.where(
        lone | (np.arange(3) < 2)[None], state.largest, xp.minimum(state.largest, rarest)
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
