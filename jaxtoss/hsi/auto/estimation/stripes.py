"""The stripes that the rounds leave in the working cube, and the size of all that were found."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtoss.hsi.auto.estimation import detectors
from jaxtoss.hsi.auto.estimation.impulses import LONE_BANDS
from jaxtoss.hsi.auto.estimation.rounds import Fit
from jaxtoss.hsi.auto.estimation.shared_stripes import Hints, shared_stripes
from jaxtoss.hsi.auto.estimation.slanted import slanted_stripes
from jaxtoss.hsi.auto.estimation.survey import Survey
from jaxtoss.hsi.auto.law.noise import Stripes

# The share of the slanted stripes' variance that is taken to be left over, as noise.
_SLANTED_LEFT = 0.25
# With few bands, a street along the image passes for a shared stripe of up to this share of the
# scene's contrast. That is let pass only if single bands have stripes too.
_FAINTEST_SHARED = 0.08


class Remaining(NamedTuple):
    """In the survey's units, but for `sizes`."""

    cube: Array
    left: Array
    """The variance, by band, that taking `cube` away leaves."""
    sizes: Stripes


def remaining_stripes(
    centred: Array, mean: Array, fit: Fit, found: Survey, live: Array, axes: tuple[bool, bool]
) -> Remaining:
    """Those of the `centred` working cube, whose bands had the `mean`."""
    width, span = centred.shape[1], found.span
    offset, gain = (
        jnp.sqrt(jnp.stack([(x[:width] ** 2).mean(axis=0), (x[width:] ** 2).mean(axis=0)]))
        for x in (fit.detectors.offsets, fit.detectors.slopes)
    )
    partial = fit.detectors.partial.mean(axis=(0, 1), dtype=centred.dtype)
    sizes = Stripes(offset * span, gain, 0 * gain[:, 0], partial)
    if not (any(axes) and detectors.can_tell(centred.shape)):
        return Remaining(jnp.zeros_like(centred), 0 * mean, sizes)

    zero = jnp.where(span > 0, found.scaled(0 * mean) - mean, 0)
    unit = jnp.where(span > 0, span.max() / span, 0)
    by_gain, in_all = (((x / fit.levels.working) ** 2).mean(axis=1) for x in (gain * zero, offset))
    hints = Hints(jnp.array(axes), in_all, jnp.minimum(jnp.sqrt(by_gain / (in_all + 1e-30)), 1))
    shared, shared_gain = shared_stripes(centred, live, fit.model, zero, unit, hints)
    if len(mean) < LONE_BANDS:
        clear = (shared**2).sum() > _FAINTEST_SHARED**2 * (centred**2).sum()
        clear |= in_all.sum() > 0
        shared, shared_gain = shared * clear, shared_gain * clear
    slanted = slanted_stripes(centred - shared, fit.model) if all(axes) else 0 * centred
    left = _SLANTED_LEFT * (slanted**2).mean(axis=(0, 1))
    return Remaining(shared + slanted, left, dataclasses.replace(sizes, shared_gain=shared_gain))
