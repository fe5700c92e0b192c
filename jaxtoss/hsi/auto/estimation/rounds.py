"""Fit the law to a sample, by the pseudo-likelihood of each entry given its pixel's other bands:

    minimise  −mean log p(y | m)

The level starts above the noise and comes down: from below, noise would pass for signal. The rounds
end when one moves next to nothing. The last is kept, unless an earlier one was clearly better.
"""

import numpy as np

from jaxtoss._numerics.branches import choose, if_needed, loop
from jaxtoss._numerics.namespace import Tensor, at_least, last_sum, namespace, pixel_sum
from jaxtoss.hsi.auto.defects import spikes
from jaxtoss.hsi.auto.estimation import impulses
from jaxtoss.hsi.auto.estimation.completion import complete
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy, roughly_filled
from jaxtoss.hsi.auto.estimation.spectrum import MOST_FACTORS
from jaxtoss.hsi.auto.estimation.step import Round, Sample, next_round, with_directions, with_given
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.law.units import QUIETEST

_MOST_ROUNDS = 24
# After so many rounds, a growth or impulses that the data has not shown stay out of the law.
_EARLY = 4
# A round has settled if it moves the levels by a smaller share, and the objective by fewer nats.
_SETTLED = 0.035
# In nats an entry: a change of the objective that is no chance.
_CLEARLY_BETTER = 0.1


def fit_law(sample: Sample, limits: Tensor) -> tuple[Round, Tensor, Tensor, Tensor]:
    """The best round; the objective of each; their number; and whether the last still moved."""
    xp, coverage, first = namespace(sample.values), sample.coverage, _start(sample, limits)

    def completed() -> tuple[Round, Tensor]:
        estimate, sigma, useful = complete(sample.values, sample.seen, coverage.live)
        sigma = sample.floored(sigma)
        noise = first.noise.replace(
            sigma=sigma[0, 0], impulses=xp.where(first.free, 0, first.noise.impulses)
        )
        found = first._replace(
            noise=noise, level=sigma, spread=sigma, working=estimate, predicted=estimate
        )
        return choose(useful, with_directions(found, coverage)[0], first), ~useful

    def step(state: tuple) -> tuple:
        last, best, history, count, _ = state
        new = next_round(last, sample, count >= _EARLY)
        # Until the spread has come down, dense impulses do not stand out.
        due = ~_moved(new, last, coverage) | (count >= _EARLY)
        due &= new.free[:, 2].any() & (sample.given.impulse_density is None)
        density = new.noise.impulse_density.mean()
        new = if_needed(due, lambda: _judged(new, coverage), new)
        # σ was found beside the impulses, so it is found again once they have gone.
        dropped = density - new.noise.impulse_density.mean() > impulses.FIRST / 10
        moving = _moved(new, last, coverage) | dropped
        worse = ~(new.objective < best.objective + _CLEARLY_BETTER) & (count > 0) & moving
        history = xp.where(np.arange(_MOST_ROUNDS, dtype=np.int32) == count, new.objective, history)
        best = choose(worse, best, new)._replace(free=new.free)
        return new, best, history, count + 1, moving

    start, due = if_needed(coverage.is_sparse, completed, (first, np.True_))
    state = start, start, xp.zeros(_MOST_ROUNDS, limits.dtype), np.int32(0), due
    return loop(lambda state: state[4] & (state[3] < _MOST_ROUNDS), step, state)[1:]


def _moved(new: Round, last: Round, coverage: Coverage) -> Tensor:
    """Whether a round changed the objective or the law. One broken band does not decide that."""
    # A hundredth more of impulses moves the level by about a twentieth.
    shares = last_sum(abs(new.noise.impulses - last.noise.impulses)).T
    change = abs(new.level / last.level - 1)[0] + 5 * shares
    change = namespace(change).minimum(change, 5 * _SETTLED)
    still = (change**2 * coverage.present[0]).sum() < _SETTLED**2 * coverage.bands
    gain = abs(new.objective - last.objective) * redundancy(coverage.bands) ** 0.5
    return ~(still & (gain < _SETTLED / 2))


def _judged(last: Round, coverage: Coverage) -> Round:
    """Impulses anywhere in the range go from the law, unless they are a population."""
    lone = spikes.population(last.z, last.noise.impulse_density, coverage)[0]
    gone = ~lone & (np.arange(3) == 2)[None]
    # A stray one still stays out of the fit, unless it may be a small object among few bands.
    shares = namespace(last.z).where(
        gone, impulses.RAREST ** (1 / redundancy(coverage.bands)), last.noise.impulses
    )
    return last._replace(noise=last.noise.replace(impulses=shares), free=last.free & ~gone)


def _start(sample: Sample, limits: Tensor) -> Round:
    """A law whose level is above the noise's, from the steps between neighbours."""
    (values, seen, coverage, *_), given = sample, sample.given
    xp, bands = namespace(values), values.shape[2]
    mean = pixel_sum(values * seen) / at_least(pixel_sum(seen), 1)
    centred = (values - mean) * seen * coverage.weight
    steps = sum((centred - xp.roll(centred, 1, axis)) ** 2 for axis in (0, 1))
    level = sample.floored(at_least(xp.sqrt(coverage.mean(steps) / 2), 100 * QUIETEST))
    noise = Noise(level[0, 0], xp.zeros((bands, 3), values.dtype), *limits)

    fixed = given.impulse_density is not None
    at_limit = noise.saturates & (fixed | spikes.scattered(values, seen, Law.of(noise), coverage))
    # A few photons above the dark look like impulses, so among counts there are none.
    anywhere = xp.broadcast_to(fixed | ~sample.counts.any(), at_limit.shape)
    shares = impulses.FIRST * xp.stack([at_limit, at_limit, anywhere], axis=1).astype(values.dtype)
    reach = xp.where(sample.counts[None, None], np.inf, 2 * level)
    working, none = roughly_filled(values, seen > 0, mean), 0 * values
    working = spikes.without_spikes(working, reach)
    return Round(
        with_given(given, noise.replace(impulses=shares)),
        level=level,
        spread=level,
        information=1 + 0 * level,
        mean=mean,
        factors=xp.zeros((bands, min(bands, MOST_FACTORS)), values.dtype),
        rank=np.int32(0),
        borrowed=0 * level,
        scene=none[0, 0, 0],
        objective=none[0, 0, 0] + np.inf,
        working=working,
        predicted=mean + none,
        z=none,
        free=(shares > 0) & (given.impulses is None),
        offsets=(sample.unstacked(none)[:, :1], sample.unstacked(none)[:, :, :1]),
    )
