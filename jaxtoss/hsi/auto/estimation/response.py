"""The half of a round that passes over the whole cube: the prediction m, and the response w."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import neighbour_mean
from jaxtoss._numerics.platforms import written_apart
from jaxtoss.hsi.auto.estimation import detectors, entries, impulses, lags, spectrum, texture
from jaxtoss.hsi.auto.estimation.detectors import Detectors
from jaxtoss.hsi.auto.estimation.spectrum import (
    LONGEST_STEP,
    REDUNDANT_BANDS,
    Predictor,
    Spectrum,
    Whitening,
)
from jaxtoss.hsi.auto.estimation.start import QUIETEST, Data, Fit
from jaxtoss.hsi.auto.law.likelihood import Terms
from jaxtoss.hsi.auto.law.noise import Growth

# The most that a pixel's noise variance counts for in the covariance, in means.
_LOUDEST = 2
# No entry counts as surer than this share of its band's spread: m has an error in the dark too.
_SUREST = 0.7


class Prediction(NamedTuple):
    """What the other bands say of each entry."""

    values: Array
    """m."""
    predictor: Predictor
    error: Array
    """Var(m − x), by band."""
    variance: Array
    """The noise variance that the last working cube showed."""
    texture: texture.Texture | None


def predict(fit: Fit, data: Data) -> tuple[Spectrum, Prediction]:
    """The model of the working cube's spectra, and m."""
    own = fit.working
    if own.shape[2] < detectors.FEWEST_BANDS:
        own = _less_neighbours(own)  # With very few bands, the neighbouring pixels must help.
    model = spectrum.analyse(own, fit.evenness[0], _whitening(fit), fit.model)
    return model, _predict(fit, own, model, data)


@jax.jit
def _less_neighbours(cube: Array) -> Array:
    return cube - neighbour_mean(cube)


@jax.jit
def _whitening(fit: Fit) -> Whitening:
    return Whitening.of(fit.levels.working * jnp.sqrt(fit.evenness[1]), fit.noise.band_correlation)


@jax.jit
def _predict(fit: Fit, own: Array, model: Spectrum, data: Data) -> Prediction:
    cube, level, live = fit.working, fit.levels.working, data.coverage.live
    few = len(level) < REDUNDANT_BANDS
    predictor = spectrum.predictor(model, saturated=few)
    predicted = cube - matmul(own - model.mean, predictor.regression)
    error = level**2 * jnp.maximum(predictor.spread - 1, 0)
    detail, variance = None, level**2 * predictor.excess
    if few:
        blocks = texture.Blocks(cube, live, data.layout)
        detail = texture.measure(blocks, fit.noise, fit.levels.measured, fit.detail, data.counts)
        variance = detail.variance
    return Prediction(predicted, predictor, error, variance / data.coverage.cover, detail)


def expected_values(fit: Fit, prediction: Prediction, data: Data) -> Array:
    """m with the detectors' errors."""
    return prediction.values + fit.detectors.error(prediction.values - data.mean)


class Weighed(NamedTuple):
    """The cube under the law."""

    detectors: Detectors
    errors: Array
    """The score, in the units of y − m."""
    doubt: Array
    """1 where an entry says nothing, and 0 where it is sound."""


def weigh(
    fit: Fit, prediction: Prediction, spread: entries.Spread, data: Data, axes: tuple[bool, bool]
) -> Weighed:
    """The entries' scores; and new errors of the detectors along `axes`, if there may be any."""
    errors, doubt, striped = _weigh(fit, prediction, spread, data)
    weighed = Weighed(fit.detectors, errors, doubt)
    if not (any(axes) and detectors.can_tell(errors.shape)):
        return weighed
    return if_needed(
        striped, lambda: _refit_detectors(fit, prediction, spread, weighed, data, axes), weighed
    )


@jax.jit
def _weigh(
    fit: Fit, prediction: Prediction, spread: entries.Spread, data: Data
) -> tuple[Array, Array, Array]:
    expected = expected_values(fit, prediction, data)
    misfit = jnp.where(jnp.isnan(data.values), 0, data.values - expected)
    local = entries.local_spread(data.values, expected, spread, fit.noise)

    def terms() -> Terms:
        return entries.weigh(data.values, expected, local, spread, fit.noise, data.limited)

    hold = written_apart(lambda: terms().hold, fit.rounds)
    # Away from any limit, the score is the misfit as far as it holds.
    errors = hold * misfit
    if data.limited:
        errors = written_apart(lambda: terms().score * local, fit.rounds)
    striped = fit.detectors.any | detectors.suspect(misfit / local, data.layout)
    return errors, jnp.where(fit.detectors.partial, 1, 1 - hold), striped


@functools.partial(jax.jit, static_argnames="axes")
def _refit_detectors(
    fit: Fit,
    prediction: Prediction,
    spread: entries.Spread,
    weighed: Weighed,
    data: Data,
    axes: tuple[bool, bool],
) -> Weighed:
    values, expected = data.values, expected_values(fit, prediction, data)
    seen, local = ~jnp.isnan(values), entries.local_spread(values, expected, spread, fit.noise)
    z = jnp.where(seen, (values - expected) / local, 0)
    contrast, partial = prediction.values - data.mean, fit.detectors.partial
    if values.shape[2] >= impulses.LONE_BANDS:
        partial = detectors.find_partial(z, axes, data.layout) & seen
    # A stripe along a whole line also makes runs, so the lines' fit must see them.
    shown = jnp.where(partial, z * local, weighed.errors)
    weights = seen / jnp.maximum(local / spread.size, _SUREST) ** 2
    step = prediction.predictor.stable_step(jnp.ones_like(spread.size))
    lines = detectors.Lines(shown, contrast, weights, spread.size**2, step, data.layout)
    found = detectors.refit_lines(fit.detectors, lines, axes)._replace(partial=partial)
    left = weighed.errors - found.since(fit.detectors).error(contrast)
    return Weighed(found, jnp.where(seen & ~partial, left, 0), jnp.where(partial, 1, weighed.doubt))


@jax.jit
def respond(
    last: Array,
    prediction: Prediction,
    weighed: Weighed,
    information: Array,
    growth: Growth,
    data: Data,
) -> tuple[Array, tuple[Array, Array], Array]:
    """w, and the `evenness` and the `errors` of the next `Fit`.

    Entries in doubt follow m, which follows them; so the step from the `last` w is damped.
    """
    predictor, doubt, boost = prediction.predictor, weighed.doubt, data.coverage.boost
    gain = jnp.minimum(boost / information, predictor.stable_gain)
    target, safe = prediction.values + gain * weighed.errors, predictor.stable_step(doubt)
    if len(information) < detectors.FEWEST_BANDS:
        # Neighbouring pixels predict each other too, which doubles the overshoot.
        safe /= 2
    step = (1 - doubt * (1 - safe)) * LONGEST_STEP / jnp.maximum(boost, LONGEST_STEP)
    evenness = _evenness(growth(prediction.values), data.coverage.live)
    return last + step * (target - last), evenness, lags.some_bands(weighed.errors)


def _evenness(relative: Array, live: Array) -> tuple[Array, Array]:
    """Weights under which the noise of no bright pixel becomes a direction of its own."""
    weights = live / jnp.maximum(relative.mean(axis=2, keepdims=True) / _LOUDEST, 1)
    both = jnp.stack([weights, live]).reshape(2, -1)
    sums = matmul(both, relative.reshape(live.size, -1))
    even, plain = sums / (both.sum(axis=1, keepdims=True) + 1e-9) + 1e-9
    return weights, jnp.maximum(even / plain, QUIETEST)
