"""What the rounds work on, and their state before the first."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss._numerics.arrays import is_traced
from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import window_sum
from jaxtoss.hsi.auto.estimation import impulses, lags, spectrum
from jaxtoss.hsi.auto.estimation.coverage import Coverage
from jaxtoss.hsi.auto.estimation.detectors import Detectors
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.estimation.layout import Layout
from jaxtoss.hsi.auto.estimation.levels import Levels, told_variance
from jaxtoss.hsi.auto.estimation.spectrum import REDUNDANT_BANDS, Spectrum
from jaxtoss.hsi.auto.estimation.survey import Survey
from jaxtoss.hsi.auto.law.noise import Noise

QUIETEST = 1e-4
"""The least noise level, as a share of the band's mean deviation: float32 resolves no less."""

# A law needs this many rounds to be fitted. One that is held may need only one to be applied.
_FEWEST_ROUNDS = 3
# The first share of each kind of impulse: enough to reject them, too little to reject the scene.
_FIRST_IMPULSES = 0.01
# At first, an entry this many levels from its neighbours gives way to them. A cosmic ray would
# otherwise spoil the prediction of its whole pixel, and so vouch for itself.
_FIRST_OUTLIER = 2
# Impulses that are rarer than this seldom meet in a pixel, so a held law needs no such start.
_FEW_IMPULSES = 5e-4


class Data(eqx.Module):
    """What no round changes, in the survey's units."""

    values: Array
    layout: Layout
    coverage: Coverage
    counts: Array
    mean: Array
    zero: Array
    """The level of no signal."""
    floor: Array
    largest_impulses: Array
    fewest_rounds: Array
    limited: bool = eqx.field(static=True)
    """False if it is known that no band saturates."""


class Fit(NamedTuple):
    """The state of the rounds."""

    working: Array
    """w, less the detectors' errors."""
    evenness: tuple[Array, Array]
    """The pixels' weights in the covariance, and the bands' mean v / σ² under those weights."""
    detectors: Detectors
    errors: Array
    """w − m in a few of the bands."""
    levels: Levels
    noise: Noise
    spread: Array
    """The standard deviation of y − m at the typical signal, impulses aside."""
    model: Spectrum
    detail: Spectrum
    """The state of `texture`."""
    noise_share: Array
    """How much of the level² is surely no scene."""
    rounds: Array
    unsettled: Array


def start(found: Survey, layout: Layout, coverage: Coverage, given: Given) -> tuple[Data, Fit]:
    """The data, and a first fit. What is `given` is in the survey's units."""
    level, rest, cubes = _take_stock(found, coverage, given.impulse_density is not None)
    held = given.is_whole and len(level) >= REDUNDANT_BANDS
    limited = is_traced(found.limits) or bool(np.isfinite(jax.device_get(found.limits)).any())
    fewest: Any = np.int32(1 if held else _FEWEST_ROUNDS)
    data = Data(
        found.values, layout, coverage, found.counts, *rest, fewest_rounds=fewest, limited=limited
    )
    doubted, state = _first_law(found, data, level, given, held)
    working = if_needed(doubted, lambda: _without_outliers(data.values, data.mean, level), cubes[0])
    return data, Fit(working, *cubes[1:], *state)


@jax.jit
def _take_stock(found: Survey, coverage: Coverage, told_impulses: Array) -> tuple:
    """A level above the noise's, from the steps between neighbours; and what needs no law."""
    values, (low, high) = found.values, found.scaled(found.limits)
    seen = ~jnp.isnan(values)
    mean = jnp.where(seen, values, 0).sum(axis=(0, 1)) / jnp.maximum(coverage.entries, 1)
    centred = jnp.where(seen, (values - mean) * coverage.boost, 0)
    floor = QUIETEST * coverage.mean(jnp.abs(centred))
    floor = jnp.where(floor > 0, floor, 1)
    steps = (centred - jnp.roll(centred, 1, 0)) ** 2 + (centred - jnp.roll(centred, 1, 1)) ** 2
    level = jnp.maximum(jnp.sqrt(coverage.mean(steps) / 2), 100 * floor)
    zero = jnp.where(found.counts, 0, found.scaled(0 * mean))
    largest = impulses.largest_shares(values, low, high, found.counts.any(), told_impulses)
    evenness = coverage.live.astype(level.dtype), jnp.ones_like(level)
    errors = jnp.zeros_like(lags.some_bands(values))
    cubes = jnp.where(seen, values, mean), evenness, Detectors.sound(values), errors
    return level, (mean, zero, floor, largest), cubes


@functools.partial(jax.jit, static_argnames="held")
def _first_law(found: Survey, data: Data, level: Array, given: Given, held: bool) -> tuple:
    """Whether any entry may be unsound, and the rest of the first `Fit`."""
    first = jnp.minimum(_FIRST_IMPULSES, data.largest_impulses)
    parts = {n: getattr(given, n) for n in ("growth", "band_correlation", "pixel_correlation")}
    noise = Noise(
        level, first if given.impulses is None else given.impulses, *found.scaled(found.limits)
    ).replace(**{name: part for name, part in parts.items() if part is not None})
    doubted = jnp.array(True)
    if held:
        signal = data.layout.sample(data.values)
        share = ~jnp.isnan(signal) / jnp.maximum((~jnp.isnan(signal)).sum(axis=0), 1)
        told = told_variance(given, jnp.nan_to_num(signal), share.astype(level.dtype), data.zero)
        assert told is not None and given.sigma is not None
        level = jnp.maximum(jnp.where(told > 0, jnp.sqrt(told), given.sigma), data.floor)
        noise = noise.replace(sigma=level)
        doubted = (noise.impulse_density.mean() > _FEW_IMPULSES) | data.coverage.has_gaps
    blank = spectrum.blank(level, data.coverage.bands)
    counters = jnp.ones_like(level[0]), jnp.int32(0), jnp.array(True)
    state = Levels(level, level, level), noise, level, blank, blank, *counters
    return doubted, state


@jax.jit
def _without_outliers(values: Array, mean: Array, level: Array) -> Array:
    """`values`, with the neighbours' mean where one is missing or far from it."""
    seen = ~jnp.isnan(values)
    own = jnp.where(seen, values - mean, 0)
    sums, counts = (
        window_sum(x, (1.0, 2.0, 2.0, 2.0, 1.0)) - 4 * x for x in (own, seen.astype(own.dtype))
    )
    around = sums / jnp.maximum(counts, 1)
    distance = jnp.abs(own - around) * seen / level
    # A small object stands out in most of its bands, and must keep them all.
    usual = 2 * jnp.sqrt(distance).mean(axis=2, keepdims=True) ** 2
    return mean + jnp.where(seen & (distance < _FIRST_OUTLIER * jnp.maximum(usual, 1)), own, around)
