"""From a raw cube to the frame in which it is solved: centred, and in units of its noise level.

    centred = (w − stripes − mean) / level,    white = centred · unmix

w is the working cube of `rounds`, on the grid without repeated lines. `white` has noise that is
white in the bands. It is only ever multiplied by a matrix, and so is never formed.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.branches import if_needed
from jaxtoss.hsi.auto.estimation import texture
from jaxtoss.hsi.auto.estimation.completion import complete
from jaxtoss.hsi.auto.estimation.coverage import Coverage
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.estimation.growth import from_zero
from jaxtoss.hsi.auto.estimation.layout import Layout
from jaxtoss.hsi.auto.estimation.repeats import Repeats
from jaxtoss.hsi.auto.estimation.rounds import fit_law
from jaxtoss.hsi.auto.estimation.screening import Screened, screen
from jaxtoss.hsi.auto.estimation.spectrum import REDUNDANT_BANDS, Spectrum, Whitening
from jaxtoss.hsi.auto.estimation.start import Fit
from jaxtoss.hsi.auto.estimation.stripes import Destriped, destripe
from jaxtoss.hsi.auto.estimation.survey import Survey, survey
from jaxtoss.hsi.auto.law.noise import Growth, Noise

# Wild values enter sums as this many noise levels, whose squares float32 still holds.
_FARTHEST = 1e6


class Frame(NamedTuple):
    """The whitened cube, and the way back to the input."""

    centred: Array
    rejected: Array
    """What the likelihood took off each entry, in units of the level."""
    usable: Array
    """The entries that were observed, and lie on no region, dead line or partial stripe."""
    wild: Array
    """The usable entries that lie too far out to enter any fit."""
    region: Array
    repeats: Repeats
    layout: Layout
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

    def project(self, matrix: Array) -> Array:
        """white @ matrix."""
        return matmul(self.centred, matmul(self.whitening.unmix, matrix))


def whiten(cube: Array, given: Given) -> tuple[Frame, Spectrum]:
    """The frame of a cube that is NaN where missing, and a first spectrum of its `centred`."""
    screened = screen(cube, given.repeats, given.regions)
    layout = screened.layout
    found = survey(screened.measured, layout, given.limits)
    coverage = Coverage.of(found.values)

    def completed() -> tuple[Array, Array, Coverage]:
        values, sigma = complete(found.values)
        return values, sigma, Coverage.of(values)

    unknown = np.full(cube.shape[2], np.nan, cube.dtype)
    values, sparse_sigma, coverage = if_needed(
        coverage.is_sparse, completed, (found.values, unknown, coverage)
    )
    fit = fit_law(found._replace(values=values), layout, coverage, _in_survey_units(given, found))
    destriped = destripe(fit, found, layout, coverage, given.stripes)
    share = np.ones((), cube.dtype) if given.has_level else fit.noise_share
    parts, rough = _in_levels(screened, found, values, fit, coverage, destriped, share)
    noise = _in_input_units(fit.noise, share, sparse_sigma, found, given)
    frame = Frame(
        **parts,
        region=screened.region,
        repeats=screened.repeats,
        layout=layout,
        coverage=coverage,
        finite_noise=noise.replace(stripes=destriped.sizes, repeats=screened.repeats.shares),
    )
    return frame, fit.model._replace(whitening=fit.model.whitening._replace(level=rough))


@jax.jit
def _in_levels(
    screened: Screened,
    found: Survey,
    values: Array,
    fit: Fit,
    coverage: Coverage,
    destriped: Destriped,
    share: Array,
) -> tuple[dict, Array]:
    """The fields of the frame that depend on its level, and the last round's level in it."""
    cube, span, mean, unfitted = (
        screened.measured,
        found.span,
        destriped.mean,
        jnp.isnan(found.values),
    )
    level = jnp.sqrt(fit.levels.working**2 * share + destriped.left)
    raw = jnp.where(unfitted, found.scaled(cube), values)
    rejected = raw - fit.detectors.error(fit.working - mean) - fit.working
    usable = ~jnp.isnan(cube) & ~fit.detectors.partial & (span > 0)
    measured, kept, negative = (
        flags.astype(cube.dtype).sum(axis=(0, 1)) > 0
        for flags in (~jnp.isnan(cube), screened.region, (cube < 0) & ~unfitted)
    )
    whitening = Whitening.of(span * level, fit.noise.band_correlation)
    parts = {
        "centred": destriped.centred / level,
        "rejected": jnp.where(usable, jnp.clip(rejected / level, -_FARTHEST, _FARTHEST), 0),
        "usable": usable,
        "wild": usable & unfitted,
        "present": measured | kept,
        "origin": jnp.where(measured, found.origin + span * mean, screened.fill),
        "whitening": whitening,
        "growth": fit.noise.growth.in_units(-mean / level, 1 / level),
        "non_negative": ~negative & (found.origin >= 0),
        "overstatement": jnp.where(span > 0, fit.levels.working / fit.levels.measured, 0),
        "doubt": 1 / share - 1,
        "saturated": jnp.isfinite(found.limits),
    }
    return parts, fit.model.whitening.level / level


@jax.jit
def _in_input_units(
    noise: Noise, share: Array, sparse_sigma: Array, found: Survey, given: Given
) -> Noise:
    """The fitted law, with what was given exactly as it was, and zero for absent limits."""
    sigma = jnp.where(jnp.isnan(sparse_sigma), noise.sigma * share**0.5, sparse_sigma)
    trust = jnp.ones_like(sigma) if given.trust is None else given.trust
    if len(trust) < REDUNDANT_BANDS and not given.has_level:
        trust = texture.trust(sigma)
    growth = from_zero(noise.growth.in_units(found.origin, found.span), 0 * found.span)
    low, high = jnp.where(jnp.isfinite(found.limits), found.limits, 0)
    return noise.replace(
        sigma=found.span * sigma if given.sigma is None else given.sigma,
        growth=growth if given.growth is None else given.growth,
        low=low,
        high=high,
        trust=trust,
    )


@jax.jit
def _in_survey_units(given: Given, found: Survey) -> Given:
    unit = 1 / jnp.where(found.span > 0, found.span, 1)
    scales = zip(given.parts, (unit, unit, 1), strict=True)
    return dataclasses.replace(
        given,
        sigma=None if given.sigma is None else given.sigma * unit,
        growth=None if given.growth is None else given.growth.in_units(-found.origin * unit, unit),
        parts=tuple(None if part is None else part * scale for part, scale in scales),
    )
