"""The stripes that the rounds leave in the working cube, and the size of all that were found."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.branches import if_needed
from jaxtoss.hsi.auto.estimation import detectors, shared_stripes, slanted
from jaxtoss.hsi.auto.estimation.coverage import Coverage
from jaxtoss.hsi.auto.estimation.impulses import LONE_BANDS
from jaxtoss.hsi.auto.estimation.layout import Layout
from jaxtoss.hsi.auto.estimation.shared_stripes import Columns, Hints, Units
from jaxtoss.hsi.auto.estimation.spectrum import Spectrum
from jaxtoss.hsi.auto.estimation.start import Fit
from jaxtoss.hsi.auto.estimation.survey import Survey
from jaxtoss.hsi.auto.law.noise import Stripes

# The share of the slanted stripes' variance that is taken to be left over, as noise.
_SLANTED_LEFT = 0.25
# With few bands, a street along the image passes for a shared stripe of up to this share of the
# scene's contrast. That is let pass only if single bands have stripes too.
_FAINTEST_SHARED = 0.08


class Destriped(NamedTuple):
    """In the survey's units, but for `sizes`."""

    centred: Array
    """The working cube less its stripes and its mean; zero at pixels with no data."""
    mean: Array
    left: Array
    """The variance, by band, that taking the stripes away leaves."""
    sizes: Stripes


def destripe(
    fit: Fit, found: Survey, layout: Layout, coverage: Coverage, axes: tuple[bool, bool]
) -> Destriped:
    """Take out the shared stripes along the `axes`, and with both of them the slanted ones."""
    cube, hints, units = _centre(fit, found, layout, coverage, axes)
    shape, model = cube.centred.shape, fit.model
    if not (any(axes) and detectors.can_tell(shape)):
        return cube
    if shared_stripes.can_tell(shape):
        columns, any_shared = _look_for_shared(cube.centred, coverage, layout, model, units, hints)
        cube = if_needed(
            any_shared, lambda: _less_shared(cube, columns, coverage, layout, model, units), cube
        )
    if all(axes) and slanted.can_tell(shape):
        slant, any_slanted = _look_for_slanted(cube.centred, layout, model)
        cube = if_needed(any_slanted, lambda: _less_slanted(cube, slant, coverage, model), cube)
    return cube


@functools.partial(jax.jit, static_argnames="axes")
def _centre(
    fit: Fit, found: Survey, layout: Layout, coverage: Coverage, axes: tuple[bool, bool]
) -> tuple[Destriped, Hints, Units]:
    """The cube before any is taken out, and what the stripes of single bands say of the rest."""
    mean, span, width = coverage.mean(fit.working), found.span, fit.working.shape[1]
    sides = layout.sides(mean)
    offset, gain = (
        jnp.sqrt(jnp.stack([(x[:width] ** 2).sum(0), (x[width:] ** 2).sum(0)]) / sides[::-1, None])
        for x in (fit.detectors.offsets, fit.detectors.slopes)
    )
    partial = coverage.mean(fit.detectors.partial.astype(mean.dtype))
    sizes = Stripes(offset * span, gain, 0 * gain[:, 0], partial)
    zero = jnp.where(span > 0, found.scaled(0 * mean) - mean, 0)
    by_gain, in_all = (((x / fit.levels.working) ** 2).mean(axis=1) for x in (gain * zero, offset))
    return (
        Destriped(jnp.where(coverage.live, fit.working - mean, 0), mean, 0 * mean, sizes),
        Hints(jnp.array(axes), in_all, jnp.minimum(jnp.sqrt(by_gain / (in_all + 1e-30)), 1)),
        Units(zero, jnp.where(span > 0, span.max() / span, 0)),
    )


@jax.jit
def _look_for_shared(
    centred: Array, coverage: Coverage, layout: Layout, model: Spectrum, units: Units, hints: Hints
) -> tuple[Columns, Array]:
    columns = shared_stripes.as_columns(centred, coverage.live, layout, model, units, hints)
    return columns, shared_stripes.suspect(columns)


@jax.jit
def _less_shared(
    cube: Destriped,
    columns: Columns,
    coverage: Coverage,
    layout: Layout,
    model: Spectrum,
    units: Units,
) -> Destriped:
    stripes, gain = shared_stripes.shared_stripes(cube.centred, columns, layout, model, units)
    if len(cube.mean) < LONE_BANDS:
        power, contrast = (coverage.mean(x**2).sum() for x in (stripes, cube.centred))
        clear = (power > _FAINTEST_SHARED**2 * contrast) | (columns.hint.variance.sum() > 0)
        stripes, gain = stripes * clear, gain * clear
    sizes = dataclasses.replace(cube.sizes, shared_gain=gain)
    return _less(cube, stripes, coverage)._replace(sizes=sizes)


@jax.jit
def _look_for_slanted(
    centred: Array, layout: Layout, model: Spectrum
) -> tuple[slanted.Slant, Array]:
    slant = slanted.find_slant(centred, layout, model)
    return slant, jnp.any(slant.signatures != 0)


@jax.jit
def _less_slanted(
    cube: Destriped, slant: slanted.Slant, coverage: Coverage, model: Spectrum
) -> Destriped:
    stripes = slanted.slanted_stripes(cube.centred, model, slant)
    return _less(cube, stripes, coverage)._replace(left=_SLANTED_LEFT * coverage.mean(stripes**2))


def _less(cube: Destriped, stripes: Array, coverage: Coverage) -> Destriped:
    shift = coverage.mean(stripes)
    centred = jnp.where(coverage.live, cube.centred - stripes + shift, 0)
    return cube._replace(centred=centred, mean=cube.mean - shift)
