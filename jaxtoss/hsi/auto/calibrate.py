"""Fit the noise, and turn the cube into one with plain Gaussian noise of a known level.

Each round predicts every entry from the *other* bands of its pixel, so that the prediction is
independent of the entry's own noise. The entry is then replaced by the prediction plus
score / Fisher information under the noise law, which is unbiased whatever was clipped, hit by an
impulse or missing. For Gaussian noise that is the entry itself.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.linalg import neighbour_mean, sample_pixels
from jaxtoss.hsi.auto import likelihood, spectrum, stripes
from jaxtoss.hsi.auto.likelihood import Noise

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 10
_SETTLED = 0.04
# With fewer bands, noise is told from signal on the finest spatial detail alone.
_BANDS_TO_FIND_NOISE = 24
# With fewer bands, an entry's neighbours help to predict it, and stripes cannot be told from edges.
_BANDS_TO_PREDICT = 6
_SHORTEST_STRIPE = 8
# The least noise level, as a share of the band's mean deviation.
_QUIETEST = 1e-4


class Known(NamedTuple):
    """What the caller fixed, for each band; None is to be estimated."""

    sigma: Array | None = None
    impulse_density: Array | None = None
    impulses: Array | None = None


class Calibration(NamedTuple):
    """The state of the fit."""

    gaussian: Array
    """The cube with Gaussian noise of standard deviation `level`, and without stripes."""
    level: Array
    live: Array
    """The pixels with any entry."""
    noise: Noise
    spread: Array
    """The standard deviation of an entry about its prediction, impulses aside."""
    offsets: Array
    model: spectrum.Spectrum
    detail: spectrum.Spectrum
    rounds: Array
    change: Array


class _Data(NamedTuple):
    """The values, and what follows from which of them are missing."""

    values: Array
    boost: Array
    """One over each pixel's observed share: its entries stand in for the missing ones."""
    line_counts: Array
    bands: Array
    """How many bands have any entry."""
    cover: Array
    """The share of its noise that a band shows, if it is missing where the others are not."""
    dilution: Array
    """The factor by which `boost` raises the noise variance."""
    floor: Array


def calibrate(values: Array, low: Array, high: Array, known: Known) -> Calibration:
    """Fit `values` (height, width, bands), which span [0, 1] and are NaN where missing."""
    seen = (~jnp.isnan(values)).astype(values.dtype)
    line_counts, counts = stripes.line_sums(seen), seen.sum(axis=(0, 1))
    bands = jnp.maximum(jnp.minimum(counts, 1).sum(), 1)
    in_pixel = seen.sum(axis=2, keepdims=True)
    live = in_pixel > 0
    boost = jnp.where(live, bands / in_pixel, 0)
    moments = jnp.stack([jnp.minimum(boost, 1), boost, boost**2]).reshape(3, -1)
    pixels = jnp.maximum(moments[0].sum(), 1)
    _, cover, square = matmul(moments, seen.reshape(-1, len(counts))) / pixels + 1e-3
    mean = jnp.where(seen > 0, values, 0).sum(axis=(0, 1)) / jnp.maximum(counts, 1)
    centred = jnp.where(seen > 0, (values - mean) * boost, 0)
    floor = jnp.where(counts > 0, _QUIETEST * jnp.abs(centred).sum(axis=(0, 1)) / pixels, 1)
    data = _Data(values, boost, line_counts, bands, cover, square / cover, floor)

    # Start above the noise level: from below, a band's noise would pass for a signal of its own.
    steps = (centred - jnp.roll(centred, 1, 0)) ** 2 + (centred - jnp.roll(centred, 1, 1)) ** 2
    level = jnp.maximum(jnp.sqrt(steps.sum(axis=(0, 1)) / (2 * pixels)), 100 * floor)
    impulses = 0.01 * likelihood.possible_impulses(low, high).astype(values.dtype)
    blank = spectrum.blank(level)
    start = Calibration(
        gaussian=mean + centred,
        level=level,
        live=live,
        noise=Noise(level, impulses if known.impulses is None else known.impulses, low, high),
        spread=level,
        offsets=jnp.zeros_like(line_counts),
        model=blank,
        detail=blank,
        rounds=jnp.int32(0),
        change=jnp.zeros((), values.dtype),
    )

    def unsettled(state: Calibration) -> Array:
        return state.rounds < jnp.where(state.change > _SETTLED, _MOST_ROUNDS, _FEWEST_ROUNDS)

    return lax.while_loop(unsettled, lambda state: _round(state, data, known), start)


def _round(state: Calibration, data: _Data, known: Known) -> Calibration:
    height, width, bands = data.values.shape
    trend = neighbour_mean(state.gaussian) if bands < _BANDS_TO_PREDICT else 0
    model = spectrum.analyse(
        state.gaussian - trend, state.live, state.level, data.bands, state.model
    )
    predicted, error = _predict(state.gaussian, trend, model)
    on_detail = bands < _BANDS_TO_FIND_NOISE
    detail = state.detail
    if on_detail and known.sigma is None:
        cube, valid = _finest_detail(state.gaussian, state.live)
        detail = spectrum.analyse(cube, valid, state.level, data.bands, detail)
    variance = state.level**2 * spectrum.noise_ratio(detail if on_detail else model) / data.cover

    expected = predicted + stripes.spread_out(state.offsets, width)
    sample, sample_expected = sample_pixels(data.values), sample_pixels(expected)
    # Were the spread below the prediction's real error, the scene would be rejected as impulses.
    measured = jnp.sqrt(jnp.nan_to_num(jnp.nanmean((sample - sample_expected) ** 2, axis=0)))
    first = state.rounds == 0
    moment = jnp.sqrt(error + (variance if known.sigma is None else ~first * state.level**2))
    spread = jnp.where(first, jnp.maximum(moment, measured), jnp.minimum(state.spread, 2 * moment))
    if known.sigma is None:
        sigma = jnp.sqrt(jnp.maximum(spread**2 - error, 0.1 * spread**2))
    else:
        sigma = jnp.maximum(known.sigma, data.floor)
        spread = jnp.maximum(jnp.sqrt(sigma**2 + error), spread)
    noise = dataclasses.replace(state.noise, sigma=sigma)
    factor, impulses, information = likelihood.refit(
        sample, sample_expected, spread, noise, known.impulses is None
    )
    if known.impulse_density is not None:
        impulses *= (known.impulse_density / (impulses.sum(axis=1) + 1e-30))[:, None]
    score = likelihood.differentiate(data.values, expected, spread, noise).score
    misfit = score * (spread / information)
    gaussian = striped = predicted + misfit * data.boost

    offsets = state.offsets
    if bands >= _BANDS_TO_PREDICT and min(height, width) >= _SHORTEST_STRIPE:
        # The first round looks at the bands themselves: a stripe that several share is predictable.
        missing = jnp.isnan(data.values)
        shown = jnp.where(first & ~missing, gaussian - model.mean, misfit)
        means = offsets + stripes.line_sums(shown) / jnp.maximum(data.line_counts, 1)
        offsets = stripes.find_offsets(means, data.line_counts, width, spread**2, first)
        gaussian -= jnp.where(missing, 0, stripes.spread_out(offsets - state.offsets, width))

    # The noise was measured on the last cube; it follows what the prediction leaves over.
    old, new, prediction = map(
        sample_pixels, (state.gaussian, striped if on_detail else gaussian, predicted)
    )
    live = sample_pixels(jnp.broadcast_to(state.live, gaussian.shape))
    pairs = jnp.stack([old - prediction, new - prediction, sample_pixels(gaussian) - old])
    before, after, moved = (jnp.where(live, pairs, 0) ** 2).sum(axis=1)
    variance *= jnp.clip(after / (before + 1e-30), 1e-2, 1e2)
    loss = data.dilution / information
    if known.sigma is None:
        sigma = jnp.sqrt(jnp.maximum(variance - error * (loss - 1), 0.01 * variance) / loss)
    else:
        # Dropping to a low known level at once would turn early errors into directions.
        variance = jnp.maximum(sigma**2 * loss + error * (loss - 1), (state.level / 5) ** 2)
    level = jnp.maximum(jnp.sqrt(variance), data.floor)
    change = jnp.sqrt(moved / len(live)) / level + jnp.abs(level / state.level - 1)
    change += 5 * jnp.abs(impulses - noise.impulses).sum(axis=1)
    return Calibration(
        gaussian=gaussian,
        level=level,
        live=state.live,
        noise=Noise(sigma, impulses, noise.low, noise.high),
        spread=jnp.maximum(spread * factor, data.floor),
        offsets=offsets,
        model=model,
        detail=detail,
        rounds=state.rounds + 1,
        change=jnp.sqrt((change**2).sum() / data.bands),
    )


def _predict(cube: Array, trend: Array | int, model: spectrum.Spectrum) -> tuple[Array, Array]:
    """Each entry from the other bands of its pixel, and the error variance of that by band."""
    precision, own = model.precision()
    regression = precision * (model.level / own) / model.level[:, None]
    error = model.level**2 * jnp.maximum(1 / own - 1, 0)
    return cube - matmul(cube - trend - model.mean, regression), error


def _finest_detail(cube: Array, live: Array) -> tuple[Array, Array]:
    """Second differences both ways, scaled to keep white noise as it is, and where they hold."""
    for axis in (0, 1):
        order = min(2, cube.shape[axis] - 1)
        cube = jnp.diff(cube, order, axis) / (1, 2, 6)[order] ** 0.5
        for _ in range(order):
            live = lax.slice_in_dim(live, 1, None, 1, axis) & lax.slice_in_dim(live, 0, -1, 1, axis)
    return cube, live
