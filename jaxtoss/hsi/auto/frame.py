"""From a raw cube to the frame in which it is solved: centred, with white noise of level 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtoss.hsi.auto.calibrate import Known, calibrate
from jaxtoss.hsi.auto.completion import complete
from jaxtoss.hsi.auto.likelihood import Noise
from jaxtoss.hsi.auto.slanted import slanted_stripes
from jaxtoss.hsi.auto.spectrum import Spectrum
from jaxtoss.hsi.auto.stripes import spread_out
from jaxtoss.hsi.auto.survey import survey

# The share of the slanted stripes' variance that is taken to be left over, as noise.
_STRIPES_LEFT = 0.25


class Frame(NamedTuple):
    """The whitened cube, and the way back to the input."""

    white: Array
    rejected: Array
    """What the noise law took off each entry on the way to `white`."""
    live: Array
    """(height, width, 1): the pixels with any usable entry."""
    present: Array
    """The bands with any usable entry."""
    origin: Array
    unit: Array
    """origin + unit · white is in the input's units."""
    sigma: Array
    impulses: Array
    limits: Array
    """(2, bands), and zero unless `saturated`: the driver takes infinity for a failure."""
    saturated: Array

    @property
    def noise(self) -> Noise:
        """The fitted noise, in the input's units."""
        return Noise(self.sigma, self.impulses, *_or_unlimited(self.limits, self.saturated))


def _or_unlimited(limits: Array, saturated: Array) -> Array:
    return jnp.where(saturated, limits, jnp.array([[-jnp.inf], [jnp.inf]], limits.dtype))


def whiten(
    cube: Array, observed: Array, known: Known, limits: Array | None, may_be_sparse: bool
) -> tuple[Frame, Spectrum]:
    """The frame of a cube, and a first estimate of the spectrum of its `white`.

    `known` and `limits` are in the input's units; None is estimated.
    """
    found = survey(cube, observed)
    if limits is None:
        limits = _or_unlimited(jnp.stack([found.origin, found.greatest]), found.saturated)
    given_sigma = known.sigma
    if given_sigma is not None:
        known = known._replace(sigma=given_sigma / jnp.where(found.span > 0, found.span, 1))
    values, sparse_sigma = complete(found.values) if may_be_sparse else (found.values, None)
    low, high = found.scaled(limits)
    fit = calibrate(values, low, high, known)
    sigma = fit.noise.sigma
    if sparse_sigma is not None:
        sigma = jnp.where(jnp.isnan(sparse_sigma), sigma, sparse_sigma)

    model = fit.model
    mean = jnp.where(fit.live, fit.gaussian, 0).sum(axis=(0, 1)) / model.pixels
    centred = jnp.where(fit.live, fit.gaussian - mean, 0)
    slanted = slanted_stripes(centred, model)
    level = jnp.sqrt(fit.level**2 + _STRIPES_LEFT * (slanted**2).mean(axis=(0, 1)))
    rejected = values - spread_out(fit.offsets, values.shape[1]) - fit.gaussian
    frame = Frame(
        white=jnp.where(fit.live, (centred - slanted) / level, 0),
        rejected=jnp.where(jnp.isnan(values), 0, rejected / level),
        live=fit.live,
        present=found.present,
        origin=found.origin + found.span * mean,
        unit=found.span * level,
        sigma=found.span * sigma if given_sigma is None else given_sigma,
        impulses=fit.noise.impulses,
        limits=jnp.where(jnp.isfinite(limits), limits, 0),
        saturated=jnp.isfinite(limits),
    )
    return frame, model._replace(level=model.level / level)
