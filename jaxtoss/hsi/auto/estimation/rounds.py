"""Fit the law, and turn the cube into one whose noise is unbiased and nearly Gaussian.

Each round predicts every entry from the *other* bands of its pixel, so that the prediction m is
independent of the entry's own noise. It refits the law to the errors y − m, and replaces the entry
by the working response of Fisher scoring:

    w = m + score(y | m) / information

w is unbiased whatever was clipped, hit by an impulse or missing. For Gaussian or Poisson noise it
is y itself. The level starts above the noise and comes down: from below, noise would pass for
signal.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.branches import while_needed
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.hsi.auto.estimation import entries, impulses, lags, response
from jaxtoss.hsi.auto.estimation.coverage import Coverage
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.estimation.growth import Errors, fit_growth
from jaxtoss.hsi.auto.estimation.layout import Layout
from jaxtoss.hsi.auto.estimation.levels import Levels, given_terms, next_levels, told_variance
from jaxtoss.hsi.auto.estimation.response import Prediction
from jaxtoss.hsi.auto.estimation.spectrum import REDUNDANT_BANDS
from jaxtoss.hsi.auto.estimation.start import Data, Fit, start
from jaxtoss.hsi.auto.estimation.survey import Survey
from jaxtoss.hsi.auto.law.noise import Growth, Noise

_MOST_ROUNDS = 10
# The rounds end when one moves the cube and its level by less than this share of the level.
_SETTLED = 0.05
# Under a held law the level that the data shows is only checked, so it counts for this much.
_SHOWN_LEVEL = 0.25
# An entry that a first round moves by this many levels has spoilt its pixel's other predictions.
_SPOILING = 8


def fit_law(found: Survey, layout: Layout, coverage: Coverage, given: Given) -> Fit:
    """The settled fit. What is `given` is in the survey's units."""
    data, fit = start(found, layout, coverage, given)
    fit = while_needed(
        lambda fit: fit.unsettled,
        lambda fit: varying_like(_round(fit, data, given), data.values),
        varying_like(fit, data.values),
    )
    if given.pixel_correlation is None and len(data.mean) >= REDUNDANT_BANDS:
        rho = lags.between_pixels(fit.errors, data.values)
        fit = fit._replace(noise=fit.noise.replace(pixel_correlation=rho))
    return fit


def _round(fit: Fit, data: Data, given: Given) -> Fit:
    """Only `response` passes over the whole cube. The law is refitted on a sample."""
    model, prediction = response.predict(fit, data)
    spread, step, errors = _refit_entries(
        fit, prediction, data, given.has_level, given.impulses is None, given.impulse_density
    )
    noise = fit.noise.replace(impulses=step.impulses)
    if given.growth is None:
        errors = errors if prediction.texture is None else prediction.texture.errors
        noise = noise.replace(growth=_refit_growth(errors, noise, data, given.parts))
    weighed = response.weigh(fit, prediction, spread, data, given.stripes)
    working, evenness, few_errors = response.respond(
        fit.working, prediction, weighed, step.information, noise.growth, data
    )
    if given.band_correlation is None and len(data.mean) >= REDUNDANT_BANDS:
        precision = prediction.predictor.precision
        rho = lags.between_bands(weighed.errors, fit.levels.working, precision, data.layout)
        noise = noise.replace(band_correlation=rho)
    new = fit._replace(
        working=working,
        evenness=evenness,
        detectors=weighed.detectors,
        errors=few_errors,
        noise=noise,
        model=model,
    )
    if (texture := prediction.texture) is not None:
        new = new._replace(detail=texture.model, noise_share=texture.noise_share)
    levels = _refit_levels(new, fit, prediction, step.information, data, given)
    new = new._replace(levels=levels, noise=noise.replace(sigma=levels.sigma))
    return new._replace(**_conclude(new, fit, spread, step, data))


@jax.jit
def _refit_entries(
    fit: Fit,
    prediction: Prediction,
    data: Data,
    has_level: Array,
    free_impulses: Array,
    density: Array | None,
) -> tuple[entries.Spread, impulses.Step, Errors]:
    """This round's spread, a step from it, and the errors that show the growth."""
    values, noise = data.layout.sample(data.values), fit.noise
    expected = data.layout.sample(response.expected_values(fit, prediction, data))
    # Neighbouring bands predict some of the noise that they share.
    unshared = jnp.minimum(prediction.predictor.spread, 1)
    modelled = prediction.error + unshared * prediction.variance
    shown = jnp.sqrt(jnp.nan_to_num(jnp.nanmean((values - expected) ** 2, axis=0)))
    # Scoring comes down slowly from a spread that impulses inflated; the model bounds it.
    size = jnp.where(fit.rounds == 0, shown, jnp.minimum(fit.spread, 2 * jnp.sqrt(modelled)))
    size = jnp.maximum(size, jnp.sqrt(unshared) * noise.sigma * (has_level & (fit.rounds > 0)))
    spread = entries.Spread(jnp.maximum(size, data.floor), prediction.error / (modelled + 1e-30))

    step, errors = entries.refit(
        values,
        expected,
        spread,
        noise,
        data.largest_impulses,
        free_impulses,
        fit.rounds,
        data.limited,
    )
    if density is not None:
        factor = density / (step.impulses.sum(axis=1) + 1e-30)
        step = step._replace(impulses=step.impulses * factor[:, None])
    return spread, step, errors


@jax.jit
def _refit_growth(errors: Errors, noise: Noise, data: Data, parts: tuple) -> Growth:
    held = given_terms(parts, noise.sigma) / noise.sigma[:, None] ** 2
    return fit_growth(errors, noise.growth, data.zero, data.counts, held)


@jax.jit
def _refit_levels(
    new: Fit, old: Fit, prediction: Prediction, information: Array, data: Data, given: Given
) -> Levels:
    before, after, predicted = map(
        data.layout.sample, (old.working, new.working, prediction.values)
    )
    share = _shares(data)
    # The variance was measured on the old cube; it follows what the prediction leaves over.
    was, now = (share * (jnp.stack([before, after]) - predicted) ** 2).sum(axis=1)
    variance = prediction.variance * now / (was + 1e-30)
    if prediction.texture is not None:
        variance *= prediction.texture.rescaled(old.noise.growth, new.noise.growth)
    loss = data.coverage.dilution / information
    told = told_variance(given, predicted, share, data.zero)
    return next_levels(old.levels, variance, prediction.error, loss, told, data.floor)


def _shares(data: Data) -> Array:
    """(pixels, 1): the weights of a mean over the sample's live pixels."""
    live = data.layout.sample(data.coverage.live).astype(data.values.dtype)
    return live / (live.sum() + 1e-9)


@jax.jit
def _conclude(
    new: Fit, old: Fit, spread: entries.Spread, step: impulses.Step, data: Data
) -> dict[str, Array]:
    """The next spread, and whether this round moved the fit enough to call for another."""
    level = new.levels.working
    moved = (new.working - old.working) / level
    change = jnp.sqrt((_shares(data) * data.layout.sample(moved) ** 2).sum(axis=0))
    change += jnp.maximum(
        jnp.abs(level / old.levels.working - 1),
        _SHOWN_LEVEL * jnp.abs(new.levels.measured / old.levels.measured - 1),
    )
    # A hundredth more of impulses moves the level by about a twentieth.
    change += 5 * jnp.abs(new.noise.impulses - old.noise.impulses).sum(axis=1)
    moving = jnp.sqrt((change**2).sum() / data.coverage.bands) > _SETTLED
    moving |= (old.rounds == 0) & ((jnp.abs(moved) * data.coverage.live).max() > _SPOILING)
    return {
        "spread": jnp.maximum(spread.size * step.spread_factor, data.floor),
        "rounds": old.rounds + 1,
        "unsettled": old.rounds + 1 < jnp.where(moving, _MOST_ROUNDS, data.fewest_rounds),
    }
