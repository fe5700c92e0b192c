"""From a raw cube to the frame in which it is solved: centred, with noise white in the bands.

    white = (w − stripes − mean) Σ^(−½)

w is the working cube of `rounds`, on the grid without repeated lines.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.arrays import matmul
from jaxtoss.hsi.auto.estimation import texture
from jaxtoss.hsi.auto.estimation.completion import complete
from jaxtoss.hsi.auto.estimation.coverage import Coverage
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.estimation.growth import from_zero
from jaxtoss.hsi.auto.estimation.regions import find_regions
from jaxtoss.hsi.auto.estimation.repeats import Repeats, find_repeats
from jaxtoss.hsi.auto.estimation.rounds import fit_law
from jaxtoss.hsi.auto.estimation.spectrum import REDUNDANT_BANDS, Spectrum, Whitening
from jaxtoss.hsi.auto.estimation.stripes import remaining_stripes
from jaxtoss.hsi.auto.estimation.survey import Survey, survey
from jaxtoss.hsi.auto.law.noise import Growth, Noise

# Wild values enter sums as this many noise levels, whose squares float32 still holds.
_FARTHEST = 1e6


class Frame(NamedTuple):
    """The whitened cube, and the way back to the input."""

    white: Array
    rejected: Array
    """What the likelihood took off each entry, in units of the level."""
    usable: Array
    """The entries that were observed, and lie on no region, dead line or partial stripe."""
    wild: Array
    """The usable entries that lie too far out to enter any fit."""
    region: Array
    repeats: Repeats
    coverage: Coverage
    present: Array
    """The bands with any usable entry."""
    origin: Array
    whitening: Whitening
    """origin + white @ whitening.backward is in the input's units."""
    growth: Growth
    """Of the signal in units of the level, counted from `origin`."""
    non_negative: Array
    overstatement: Array
    """The level over the most that it can be by the data; above 1 only if it was given."""
    doubt: Array
    """The variance, over the level², of what may be noise and was left in to be safe."""
    finite_noise: Noise
    """With zero for the limits that do not exist: the driver takes infinity for a failure."""
    saturated: Array

    @property
    def noise(self) -> Noise:
        """The fitted noise, in the input's units."""
        noise, (below, above) = self.finite_noise, self.saturated
        low, high = jnp.where(below, noise.low, -jnp.inf), jnp.where(above, noise.high, jnp.inf)
        return noise.replace(low=low, high=high)


def whiten(cube: Array, given: Given, may_be_sparse: bool) -> tuple[Frame, Spectrum]:
    """The frame of a cube that is NaN where missing, and a first spectrum of its `white`."""
    repeats = find_repeats(cube, given.repeats)
    cube = repeats.drop(cube)
    region, dead = find_regions(cube, given.regions)
    # For the gaps of a band that has nothing but regions.
    fallback = jnp.nan_to_num(jnp.nanmax(jnp.where(dead, jnp.nan, cube), axis=(0, 1)))
    cube = jnp.where(region | dead, jnp.nan, cube)
    found = survey(cube, given.limits)
    fallback = jnp.where(jnp.isnan(cube).all(axis=(0, 1)), fallback, found.origin)
    values, sparse_sigma = complete(found.values) if may_be_sparse else (found.values, jnp.nan)
    coverage = Coverage.of(values)
    fit = fit_law(found._replace(values=values), coverage, _in_survey_units(given, found))

    live, span, mean = coverage.live, found.span, coverage.mean(fit.working)
    centred = jnp.where(live, fit.working - mean, 0)
    raw = jnp.where(jnp.isnan(found.values), found.scaled(cube), values)
    rejected = raw - fit.detectors.error(centred) - fit.working
    stripes = remaining_stripes(centred, mean, fit, found, live, given.stripes)
    mean -= coverage.mean(stripes.cube)
    share = jnp.ones_like(mean) * (1 if given.has_level else fit.noise_share)
    level = jnp.sqrt(fit.levels.working**2 * share + stripes.left)
    whitening = Whitening.of(level, fit.noise.band_correlation)

    sigma = jnp.where(jnp.isnan(sparse_sigma), fit.noise.sigma * share**0.5, sparse_sigma)
    noise = _in_input_units(fit.noise.replace(sigma=sigma), found, given)
    usable = ~jnp.isnan(cube) & ~fit.detectors.partial & (span > 0)
    frame = Frame(
        white=matmul(jnp.where(live, fit.working - stripes.cube - mean, 0), whitening.forward),
        rejected=jnp.where(usable, jnp.clip(rejected / level, -_FARTHEST, _FARTHEST), 0),
        usable=usable,
        wild=usable & jnp.isnan(found.values),
        region=region,
        repeats=repeats,
        coverage=coverage,
        present=(~jnp.isnan(cube) | region).any(axis=(0, 1)),
        origin=jnp.where(span > 0, found.origin + span * mean, fallback),
        whitening=whitening._replace(level=span * level),
        growth=fit.noise.growth.in_units(-mean / level, 1 / level),
        non_negative=~((cube < 0) & ~jnp.isnan(found.values)).any(axis=(0, 1))
        & (found.origin >= 0),
        overstatement=jnp.where(span > 0, fit.levels.working / fit.levels.measured, 0),
        doubt=1 / share - 1,
        finite_noise=noise.replace(
            stripes=stripes.sizes, repeats=repeats.shares.astype(cube.dtype)
        ),
        saturated=jnp.isfinite(found.limits),
    )
    return frame, _seen_from(fit.model, whitening)


def _in_input_units(noise: Noise, found: Survey, given: Given) -> Noise:
    """The fitted law, with what was given exactly as it was, and zero for absent limits."""
    trust = jnp.ones_like(noise.sigma) if given.trust is None else given.trust
    if len(trust) < REDUNDANT_BANDS and not given.has_level:
        trust = texture.trust(noise.sigma)
    growth = from_zero(noise.growth.in_units(found.origin, found.span), 0 * found.span)
    low, high = jnp.where(jnp.isfinite(found.limits), found.limits, 0)
    return noise.replace(
        sigma=found.span * noise.sigma if given.sigma is None else given.sigma,
        growth=growth if given.growth is None else given.growth,
        low=low,
        high=high,
        trust=trust,
    )


def _seen_from(model: Spectrum, whitening: Whitening) -> Spectrum:
    """The same model, for spectra that have been through `whitening`."""
    old = model.whitening
    mix, unmix = matmul(old.backward, whitening.forward), matmul(whitening.backward, old.forward)
    return model._replace(
        whitening=old._replace(level=jnp.ones_like(old.level), mix=mix, unmix=unmix)
    )


def _in_survey_units(given: Given, found: Survey) -> Given:
    unit = 1 / jnp.where(found.span > 0, found.span, 1)
    scales = zip(given.parts, (unit, unit, 1), strict=True)
    return dataclasses.replace(
        given,
        sigma=None if given.sigma is None else given.sigma * unit,
        growth=None if given.growth is None else given.growth.in_units(-found.origin * unit, unit),
        parts=tuple(None if part is None else part * scale for part, scale in scales),
    )
