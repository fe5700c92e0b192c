"""Fit the law, and turn the cube into one whose noise is unbiased and nearly Gaussian.

Each round predicts every entry from the *other* bands of its pixel, so that the prediction m is
independent of the entry's own noise. It refits the law to the errors y − m, and replaces the entry
by the working response of Fisher scoring:

    w = m + score(y | m) / information

w is unbiased whatever was clipped, hit by an impulse or missing. For Gaussian or Poisson noise it
is y itself. The level starts above the noise and comes down: from below, noise would pass for
signal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import neighbour_mean, sample_pixels, window_sum
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.hsi.auto.estimation import detectors, entries, impulses, lags, spectrum, texture
from jaxtoss.hsi.auto.estimation.coverage import Coverage
from jaxtoss.hsi.auto.estimation.detectors import Detectors
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.estimation.growth import fit_growth
from jaxtoss.hsi.auto.estimation.levels import Levels, given_terms, next_levels, told_variance
from jaxtoss.hsi.auto.estimation.spectrum import (
    LONGEST_STEP,
    REDUNDANT_BANDS,
    Predictor,
    Spectrum,
    Whitening,
)
from jaxtoss.hsi.auto.estimation.survey import Survey
from jaxtoss.hsi.auto.law.noise import Noise

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 10
# The rounds end when one moves the cube and its level by less than this share of the level.
_SETTLED = 0.05
# The least noise level, as a share of the band's mean deviation: float32 resolves no less.
_QUIETEST = 1e-4
# The first share of each kind of impulse: enough to reject them, too little to reject the scene.
_FIRST_IMPULSES = 0.01
# At first, an entry this many levels from its neighbours gives way to them. A cosmic ray would
# otherwise spoil the prediction of its whole pixel, and so vouch for itself.
_FIRST_OUTLIER = 2
# The most that a pixel's noise variance counts for in the covariance, in means.
_LOUDEST = 2
# No entry counts as surer than this share of its band's spread: m has an error in the dark too.
_SUREST = 0.7


class Fit(NamedTuple):
    """The state of the rounds, in the survey's units."""

    working: Array
    """w, less the detectors' errors."""
    evenness: tuple[Array, Array]
    """The pixels' weights in the covariance, and the bands' mean v / σ² under those weights."""
    levels: Levels
    noise: Noise
    spread: Array
    """The standard deviation of y − m at the typical signal, impulses aside."""
    detectors: Detectors
    errors: Array
    """w − m in a few of the bands."""
    model: Spectrum
    detail: Spectrum
    """The state of `texture`."""
    noise_share: Array
    """How much of the level² is surely no scene."""
    rounds: Array
    change: Array


class _Data(NamedTuple):
    """What no round changes."""

    values: Array
    coverage: Coverage
    given: Given
    mean: Array
    zero: Array
    """The level of no signal."""
    counts: Array
    floor: Array
    largest_impulses: Array


class _Prediction(NamedTuple):
    """The first half of a round."""

    values: Array
    """m."""
    model: Spectrum
    predictor: Predictor
    error: Array
    """Var(m − x), by band."""
    variance: Array
    """The noise variance that the last working cube showed."""
    texture: texture.Texture | None


def fit_law(found: Survey, coverage: Coverage, given: Given) -> Fit:
    """The settled fit. What is `given` is in the survey's units."""
    values, (low, high) = found.values, found.scaled(found.limits)
    mean = jnp.nan_to_num(jnp.nanmean(values, axis=(0, 1)))
    centred = jnp.nan_to_num(values - mean) * coverage.boost
    floor = _QUIETEST * coverage.mean(jnp.abs(centred))
    zero = jnp.where(found.counts, 0, found.scaled(0 * mean))
    told = given.impulse_density is not None
    largest = impulses.largest_shares(values, low, high, found.counts.any(), told)
    floor = jnp.where(floor > 0, floor, 1)
    data = _Data(values, coverage, given, mean, zero, found.counts, floor, largest)

    def unsettled(fit: Fit) -> Array:
        return fit.rounds < jnp.where(fit.change > _SETTLED, _MOST_ROUNDS, _FEWEST_ROUNDS)

    start = varying_like(_start(centred, low, high, data), values)
    fit = lax.while_loop(unsettled, lambda fit: _round(fit, data), start)
    if given.pixel_correlation is None and len(mean) >= REDUNDANT_BANDS:
        rho = lags.between_pixels(fit.errors, ~jnp.isnan(lags.some_bands(values)))
        fit = fit._replace(noise=fit.noise.replace(pixel_correlation=rho))
    return fit


def _start(centred: Array, low: Array, high: Array, data: _Data) -> Fit:
    given = data.given
    steps = (centred - jnp.roll(centred, 1, 0)) ** 2 + (centred - jnp.roll(centred, 1, 1)) ** 2
    level = jnp.maximum(jnp.sqrt(data.coverage.mean(steps) / 2), 100 * data.floor)
    seen, own = ~jnp.isnan(data.values), jnp.nan_to_num(data.values - data.mean)
    sums, counts = (
        window_sum(x, (1.0, 2.0, 2.0, 2.0, 1.0)) - 4 * x for x in (own, seen.astype(own.dtype))
    )
    around = sums / jnp.maximum(counts, 1)
    distance = jnp.abs(own - around) * seen / level
    # A small object stands out in most of its bands, and must keep them all.
    usual = 2 * jnp.sqrt(distance).mean(axis=2, keepdims=True) ** 2
    centred = jnp.where(seen & (distance < _FIRST_OUTLIER * jnp.maximum(usual, 1)), own, around)
    first = jnp.minimum(_FIRST_IMPULSES, data.largest_impulses)
    noise = Noise(level, first if given.impulses is None else given.impulses, low, high)
    held = {
        name: getattr(given, name) for name in ("growth", "band_correlation", "pixel_correlation")
    }
    noise = noise.replace(**{name: part for name, part in held.items() if part is not None})
    blank = spectrum.blank(level, data.coverage.bands)
    return Fit(
        working=data.mean + centred,
        evenness=(data.coverage.live.astype(level.dtype), jnp.ones_like(level)),
        levels=Levels(level, level, level),
        noise=noise,
        spread=level,
        detectors=Detectors.sound(centred),
        errors=lags.some_bands(jnp.zeros_like(centred)),
        model=blank,
        detail=blank,
        noise_share=jnp.ones_like(level[0]),
        rounds=jnp.int32(0),
        change=jnp.zeros_like(level[0]),
    )


def _round(fit: Fit, data: _Data) -> Fit:
    prediction = _predict(fit, data)
    expected = prediction.values + fit.detectors.error(prediction.values - data.mean)
    spread, step, noise = _refit_entries(fit, prediction, sample_pixels(expected), data)
    weighed = entries.weigh(data.values, expected, spread, fit.noise)
    errors = weighed.terms.score * weighed.local
    found, errors = _refit_detectors(fit, prediction, expected, errors, weighed, spread.size, data)
    doubt = jnp.where(found.partial, 1, 1 - weighed.terms.hold)
    working = _respond(
        fit.working, prediction, errors, doubt, step.information, data.coverage.boost
    )

    if prediction.texture is not None:
        factor = prediction.texture.rescaled(fit.noise.growth, noise.growth)
        prediction = prediction._replace(variance=prediction.variance * factor)
    levels = _refit_levels(fit, prediction, working, step.information, data)
    noise = noise.replace(sigma=levels.sigma)
    if data.given.band_correlation is None and len(data.mean) >= REDUNDANT_BANDS:
        rho = lags.between_bands(errors, fit.levels.working, prediction.predictor.precision)
        noise = noise.replace(band_correlation=rho)
    detail, share = fit.detail, fit.noise_share
    if prediction.texture is not None:
        detail, share = prediction.texture.model, prediction.texture.noise_share
    new = Fit(
        working=working,
        evenness=_evenness(noise, prediction.values, data),
        levels=levels,
        noise=noise,
        spread=jnp.maximum(spread.size * step.spread_factor, data.floor),
        detectors=found,
        errors=lags.some_bands(errors),
        model=prediction.model,
        detail=detail,
        noise_share=share,
        rounds=fit.rounds + 1,
        change=fit.change,
    )
    return varying_like(new._replace(change=_change(new, fit, data)), data.values)


def _predict(fit: Fit, data: _Data) -> _Prediction:
    """m, and what the working cube says of its own noise."""
    cube, level, live = fit.working, fit.levels.working, data.coverage.live
    few = len(level) < REDUNDANT_BANDS
    # With very few bands, the neighbouring pixels must help.
    own = cube - neighbour_mean(cube) if len(level) < detectors.FEWEST_BANDS else cube
    weights, mean = fit.evenness
    whitening = Whitening.of(level * jnp.sqrt(mean), fit.noise.band_correlation)
    model = spectrum.analyse(own, weights, whitening, fit.model)
    predictor = spectrum.predictor(model, saturated=few)
    predicted = cube - matmul(own - model.mean, predictor.regression)
    error = level**2 * jnp.maximum(predictor.spread - 1, 0)
    detail = (
        texture.measure(cube, live, fit.noise, fit.levels.measured, fit.detail, data.counts)
        if few
        else None
    )
    variance = level**2 * predictor.excess if detail is None else detail.variance
    return _Prediction(predicted, model, predictor, error, variance / data.coverage.cover, detail)


def _respond(
    last: Array,
    prediction: _Prediction,
    errors: Array,
    doubt: Array,
    information: Array,
    boost: Array,
) -> Array:
    """w. Entries in `doubt` follow m, which follows them; so the step from `last` is damped."""
    predictor = prediction.predictor
    target = prediction.values + jnp.minimum(boost / information, predictor.stable_gain) * errors
    safe = predictor.stable_step(doubt)
    if len(information) < detectors.FEWEST_BANDS:
        # Neighbouring pixels predict each other too, which doubles the overshoot.
        safe /= 2
    step = (1 - doubt * (1 - safe)) * LONGEST_STEP / jnp.maximum(boost, LONGEST_STEP)
    return last + step * (target - last)


def _evenness(noise: Noise, signal: Array, data: _Data) -> tuple[Array, Array]:
    """Weights under which the noise of no bright pixel becomes a direction of its own."""
    relative = noise.growth(signal)
    weights = data.coverage.live / jnp.maximum(relative.mean(axis=2, keepdims=True) / _LOUDEST, 1)
    even, plain = (
        matmul(w.ravel(), relative.reshape(w.size, -1)) / (w.sum() + 1e-9) + 1e-9
        for w in (weights, data.coverage.live.astype(weights.dtype))
    )
    return weights, jnp.maximum(even / plain, _QUIETEST)


def _refit_entries(
    fit: Fit, prediction: _Prediction, expected: Array, data: _Data
) -> tuple[entries.Spread, impulses.Step, Noise]:
    """This round's spread, a step from it, and the new impulses and growth; all from a sample."""
    values, given, noise = sample_pixels(data.values), data.given, fit.noise
    # Neighbouring bands predict some of the noise that they share.
    unshared = jnp.minimum(prediction.predictor.spread, 1)
    modelled = prediction.error + unshared * prediction.variance
    shown = jnp.sqrt(jnp.nan_to_num(jnp.nanmean((values - expected) ** 2, axis=0)))
    # Scoring comes down slowly from a spread that impulses inflated; the model bounds it.
    size = jnp.where(fit.rounds == 0, shown, jnp.minimum(fit.spread, 2 * jnp.sqrt(modelled)))
    if given.has_level:
        size = jnp.maximum(size, jnp.sqrt(unshared) * noise.sigma * (fit.rounds > 0))
    spread = entries.Spread(jnp.maximum(size, data.floor), prediction.error / (modelled + 1e-30))

    free = given.impulses is None
    step, errors = entries.refit(
        values, expected, spread, noise, data.largest_impulses, free, fit.rounds
    )
    shares, growth = step.impulses, noise.growth
    if given.impulse_density is not None:
        shares *= (given.impulse_density / (shares.sum(axis=1) + 1e-30))[:, None]
    if given.growth is None:
        errors = errors if prediction.texture is None else prediction.texture.errors
        held = given_terms(given, size) / noise.sigma[:, None] ** 2
        growth = fit_growth(errors, growth, data.zero, data.counts, held)
    return spread, step, noise.replace(impulses=shares, growth=growth)


def _refit_detectors(
    fit: Fit,
    prediction: _Prediction,
    expected: Array,
    errors: Array,
    weighed: entries.Weighed,
    spread: Array,
    data: _Data,
) -> tuple[Detectors, Array]:
    """The detectors' new errors, and the `errors` w − m that they leave."""
    values, axes = data.values, data.given.stripes
    if not (any(axes) and detectors.can_tell(values.shape)):
        return fit.detectors, errors
    seen = ~jnp.isnan(values)
    z = jnp.where(seen, (values - expected) / weighed.local, 0)

    def refit() -> tuple[Detectors, Array]:
        contrast, partial = prediction.values - data.mean, fit.detectors.partial
        if values.shape[2] >= impulses.LONE_BANDS:
            partial = detectors.find_partial(z, axes) & seen
        # A stripe along a whole line also makes runs, so the lines' fit must see them.
        shown = jnp.where(partial, z * weighed.local, errors)
        weights = seen / jnp.maximum(weighed.local / spread, _SUREST) ** 2
        step = prediction.predictor.stable_step(jnp.ones_like(spread))
        lines = detectors.Lines(shown, contrast, weights, spread**2, step)
        found = detectors.refit_lines(fit.detectors, lines, axes)._replace(partial=partial)
        left = errors - found.since(fit.detectors).error(contrast)
        return found, jnp.where(seen & ~partial, left, 0)

    return if_needed(fit.detectors.any | detectors.suspect(z), refit, (fit.detectors, errors))


def _refit_levels(
    fit: Fit, prediction: _Prediction, working: Array, information: Array, data: _Data
) -> Levels:
    before, after, predicted = map(sample_pixels, (fit.working, working, prediction.values))
    live = sample_pixels(jnp.broadcast_to(data.coverage.live, working.shape))
    share = live / (live.sum(axis=0, dtype=working.dtype) + 1e-9)
    # The variance was measured on the old cube; it follows what the prediction leaves over.
    old, new = (share * (jnp.stack([before, after]) - predicted) ** 2).sum(axis=1)
    variance = prediction.variance * new / (old + 1e-30)
    loss = data.coverage.dilution / information
    told = told_variance(data.given, predicted, share, data.zero)
    return next_levels(fit.levels, variance, prediction.error, loss, told, data.floor)


def _change(new: Fit, old: Fit, data: _Data) -> Array:
    """How far a round moved the fit, in units of the level."""
    level = new.levels.working
    moved = sample_pixels(jnp.where(data.coverage.live, new.working - old.working, 0))
    change = jnp.sqrt((moved**2).mean(axis=0)) / level + jnp.abs(level / old.levels.working - 1)
    # A hundredth more of impulses moves the level by about a twentieth.
    change += 5 * jnp.abs(new.noise.impulses - old.noise.impulses).sum(axis=1)
    return jnp.sqrt((change**2).sum() / data.coverage.bands)
