"""One round of the fit. With w the working cube, it takes these steps in turn:

F ← the directions of w              m ← each entry from the other bands of w
the law ← one step on each of its parts, from the errors y − m
w ← m + score(y | m) / information
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import Tensor, at_least, band_products, namespace
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation import growth, impulses, lags, levels
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.estimation.prediction import predictor_rank, regress
from jaxtoss.hsi.auto.estimation.spectrum import Flattening, Spectrum, Whitening, decompose
from jaxtoss.hsi.auto.law.correlation import Mixing
from jaxtoss.hsi.auto.law.likelihood import Law, weigh
from jaxtoss.hsi.auto.law.noise import LEAST_VARIANCE, Growth, Noise
from jaxtoss.hsi.auto.law.units import QUIETEST

# The least spread. Fainter errors are those of rounding and arithmetic, and no defects to repair.
_FAINTEST = 2e-4
# The most by which a level falls in a round. A sudden drop would turn early errors into signal.
_STEEPEST_FALL = 5
# In standard errors. A line of a block whose mean error is beyond this is taken to be a stripe.
_STRIPE = 3.5
# Squared Gaussian errors vary by 2 about their law. Those that vary more than this are no noise.
_SCATTER = 3


class Sample(NamedTuple):
    """What no round changes, in the solve's units."""

    values: Tensor
    """The blocks one below the other, with an empty row after each."""
    seen: Tensor
    coverage: Coverage
    blocks: int
    zero: Tensor
    """(bands,): the level of no signal."""
    photon: Tensor
    """(bands,): the size of one count, or 0 where the data are no counts."""
    given: Given

    @property
    def counts(self) -> Tensor:
        return self.photon > 0

    def unstacked(self, image: Tensor) -> Tensor:
        """(blocks, height + 1, width, bands)."""
        return image.reshape(self.blocks, -1, *image.shape[1:])

    def floored(self, level: Tensor, least: float = QUIETEST) -> Tensor:
        """A level of at `least` so much, and 1 in the bands that are absent."""
        return namespace(level).where(self.coverage.present > 0, at_least(level, least), 1)


class Round(NamedTuple):
    """The fit so far. Arrays by band are (1, 1, bands)."""

    noise: Noise
    level: Tensor
    spread: Tensor
    """The standard deviation of y − m at the typical signal, impulses aside."""
    information: Tensor
    mean: Tensor
    factors: Tensor
    rank: Tensor
    borrowed: Tensor
    scene: Tensor
    """How much more scene than noise the finest detail has."""
    objective: Tensor
    working: Tensor
    predicted: Tensor
    z: Tensor
    """The signed root of the deviance."""
    free: Tensor
    """(bands, 3): the shares of impulses that are still to be fitted."""
    offsets: tuple[Tensor, Tensor]
    """Of the columns and the rows of each block. They only keep stripes out of the law."""


class _Errors(NamedTuple):
    """What the likelihood makes of y − m at each entry."""

    score: Tensor
    """Away from any limit, the misfit times the probability that it is no impulse."""
    variance: Tensor
    pinned: Tensor
    """The entry's own information, from 0 to 1."""
    squares: Tensor
    """Those of plain Gaussian errors with the same score."""
    z: Tensor


def with_directions(last: Round, coverage: Coverage) -> tuple[Round, Spectrum]:
    """The round with the directions of its working cube, and their spectrum."""
    xp, mean, level = namespace(last.working), coverage.mean(last.working), last.level[0, 0]
    flattening = Flattening.of(last.factors, level)
    covariance = flattening.products((last.working - mean) * coverage.live) / coverage.pixels
    whitening = Whitening(level, Mixing.of(last.noise.band_correlation, len(level)))
    spectrum = decompose(covariance, flattening, whitening, coverage.pixels, coverage.bands)
    factors = spectrum.factors(predictor_rank(spectrum))
    factors = xp.pad(factors, [(0, 0), (0, last.factors.shape[1] - factors.shape[1])])
    return last._replace(mean=mean, factors=factors, rank=spectrum.rank), spectrum


def next_round(last: Round, sample: Sample, late: Tensor) -> Round:
    """In a `late` one, a growth that the data has not shown yet is no longer sought."""
    (values, seen, coverage, *_), (last, spectrum) = sample, with_directions(last, sample.coverage)
    xp, law, unstacked = namespace(values), Law.of(last.noise), sample.unstacked
    predictor, modelled, variance = regress(spectrum, last.mean)
    predictor = predictor.borrowing(modelled, coverage.bands)
    predicted = predictor(last.working, coverage.live, last.spread, law)
    expected = predicted + (last.offsets[0] + last.offsets[1]).reshape(values.shape)

    # Scoring comes down slowly from a spread that impulses inflated; the model bounds it.
    bound = xp.sqrt(modelled / coverage.cover)
    spread = xp.where(last.objective < np.inf, xp.minimum(last.spread, 2 * bound), bound)
    spread = sample.floored(spread, _FAINTEST)
    errors, (scores, objective) = _errors(sample, expected, spread, law, last.free)
    factor, shares = impulses.refit(scores, last.noise.impulses, last.free)
    offsets, left = _less_stripes(last, errors, sample)
    gain = 1 / scores.information
    working = predictor.respond(last.working, predicted, left, errors.pinned, gain, coverage.weight)
    due: Tensor = law.grows | ~late
    grown = if_needed(due, lambda: _growth(last, errors, expected, sample), last.noise.growth)
    noise = last.noise.replace(
        impulses=shares,
        growth=grown,
        band_correlation=lags.between_bands(left, predictor, coverage),
        pixel_correlation=lags.between_pixels(unstacked(left), unstacked(seen), coverage),
    )
    noise = with_given(sample.given, noise)

    # The variance was measured on the old cube; it follows what the prediction leaves over.
    was, now = (coverage.mean((x - predicted) ** 2) + 1e-30 for x in (last.working, working))
    variance = variance * now / was
    blocks, live = (unstacked(x)[:, :-1] for x in (working, coverage.live))
    variance, scene = if_needed(
        redundancy(coverage.bands) < 0.99,
        lambda: levels.tightened(variance, blocks, live, noise, coverage.bands, sample.counts),
        (variance, 0 * last.scene),
    )
    level = xp.sqrt(variance / coverage.cover)
    level = sample.floored(xp.maximum(level, last.level / _STEEPEST_FALL))
    spread = sample.floored(spread * factor, _FAINTEST)
    sigma = levels.own_sigma(level, law.sigma, spread, coverage.inflation * gain)
    return last._replace(
        noise=noise.replace(sigma=xp.where(coverage.present > 0, sigma, 1)[0, 0]),
        level=level,
        spread=spread,
        information=scores.information,
        borrowed=predictor.borrowed,
        scene=scene,
        objective=objective / at_least(seen.sum(), 1),
        working=working,
        predicted=predicted,
        z=errors.z,
        offsets=offsets,
    )


def _errors(
    sample: Sample, expected: Tensor, spread: Tensor, law: Law, free: Tensor
) -> tuple[_Errors, tuple[impulses.Scores, Tensor]]:
    """Those of y about what is `expected`; the scores of the `free` impulses; and −Σ log p."""
    xp = namespace(expected)

    def strip(values: Tensor, seen: Tensor, expected: Tensor) -> tuple[_Errors, tuple]:
        entries, v = weigh(values, seen, expected, spread, law), law.growth(expected)
        # Where the variance is at its floor, the noise may be far less, which says nothing of s.
        above_floor = seen * (v > 2 * LEAST_VARIANCE).astype(seen.dtype)
        errors = _Errors(
            entries.inlier * entries.score * entries.scale,
            seen * entries.scale**2,
            entries.inlier * entries.curvature,
            v * (1 + entries.by_spread),
            xp.copysign(xp.sqrt(entries.deviance), entries.z),
        )
        objective = -band_products(seen, xp.log(entries.total)).sum()
        return errors, (impulses.Scores.of(entries, above_floor, free), objective)

    return sweep(strip, sample.values, sample.seen, expected)


def with_given(given: Given, noise: Noise) -> Noise:
    """The law with the parts that were given, but for its strength."""
    names = "impulses", "growth", "band_correlation", "pixel_correlation"
    noise = noise.replace(**{n: getattr(given, n) for n in names if getattr(given, n) is not None})
    if given.impulse_density is None:
        return noise
    factor = given.impulse_density / (noise.impulse_density + 1e-30)
    return noise.replace(impulses=noise.impulses * factor[:, None])


def _growth(last: Round, errors: _Errors, signal: Tensor, sample: Sample) -> Growth:
    xp, coverage, terms = namespace(signal), sample.coverage, sample.given.terms(sample.zero)
    at_zero, v = sample.counts | (terms > 0).any(axis=1), Law.of(last.noise).growth(signal)
    dark, typical = growth.anchors(signal, sample.seen, sample.zero, at_zero)
    # With few bands the errors hold scene, which is uneven, and may grow with the brightness too.
    few_bands = 1 - redundancy(coverage.bands)
    least = xp.maximum(1.5 * levels.grain(coverage.bands), 0.7 * last.spread[0, 0] * few_bands)
    clear = ((last.noise.sigma > least).astype(v.dtype) * coverage.present[0, 0]).sum()
    scatter = xp.where(sample.counts.any(), np.inf, _SCATTER / few_bands**2)
    scatter = xp.where(2 * clear > coverage.bands * few_bands, scatter, 0)
    t = growth.powers(signal, dark, typical)
    shares, grows = growth.fit_shares(t, errors.squares, sample.seen, v, terms != 0, scatter)
    plain = (np.arange(3)[None] == sample.counts.astype(np.int32)[:, None]).astype(v.dtype)
    shot = sample.photon * (last.mean[0, 0] - sample.zero)
    fitted = xp.where(grows, growth.not_poisson(last.noise.sigma**2, shot), 0)[:, None]
    return Growth(dark, typical, plain + fitted * (shares - plain))


def _less_stripes(last: Round, errors: _Errors, sample: Sample) -> tuple[tuple, Tensor]:
    """New offsets of the blocks' lines, and the errors that they leave."""
    xp, found = namespace(errors.z), []
    left, variance, seen = map(sample.unstacked, (errors.score, errors.variance, sample.seen))
    widening = at_least(last.noise.pixel_correlation_length, 1) / redundancy(sample.coverage.bands)
    for axis, offsets in enumerate(last.offsets):
        count, total, chance = (x.sum(axis=axis + 1, keepdims=True) for x in (seen, left, variance))
        chance = chance * widening[axis]
        new = offsets + total / at_least(count, 1)
        found.append(xp.where(((new * count) ** 2 > _STRIPE**2 * chance) & (count >= 8), new, 0))
        left = left - (found[-1] - offsets) * seen
    return tuple(found), left.reshape(errors.z.shape)
