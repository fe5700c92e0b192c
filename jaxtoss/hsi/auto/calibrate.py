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

from jaxtoss.arrays import matmul
from jaxtoss.hsi.auto import likelihood, spectrum
from jaxtoss.hsi.auto.likelihood import Noise
from jaxtoss.hsi.auto.linalg import sample_pixels, window_sum
from jaxtoss.hsi.auto.stripes import refit_offsets

_MOST_ROUNDS = 16
_SETTLED = 0.03
_SAMPLE_ENTRIES = 400_000
# With fewer bands, noise is told from signal on the finest spatial detail alone.
_BANDS_TO_FIND_NOISE = 24
# With fewer bands, an entry's neighbours help to predict it, and stripes cannot be told from edges.
_BANDS_TO_PREDICT = 6
_QUIETEST = 1e-4
"""The least noise level, as a share of the band's standard deviation."""
DEBUG = False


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
    noise: Noise
    spread: Array
    """The standard deviation of an entry about its prediction, impulses aside."""
    offsets: tuple[Array, Array]
    model: spectrum.Spectrum
    detail: spectrum.Spectrum
    rounds: Array
    change: Array

    @property
    def stripes(self) -> Array:
        """The offset of every entry."""
        return self.offsets[0][None] + self.offsets[1][:, None]


def calibrate(values: Array, low: Array, high: Array, known: Known) -> Calibration:
    """Fit `values` (height, width, bands), which span [0, 1] and are NaN where missing."""
    height, width, bands = values.shape
    seen = ~jnp.isnan(values)
    counts = seen.sum(axis=(0, 1), dtype=values.dtype)
    varying = (counts > 0).sum(dtype=values.dtype)
    share = seen.sum(axis=2, keepdims=True, dtype=values.dtype) / jnp.maximum(varying, 1)
    live = share > 0
    boost = jnp.where(live, 1 / share, 0)
    pixels = jnp.maximum(live.sum(dtype=values.dtype), 1)
    mean = jnp.where(seen, values, 0).sum(axis=(0, 1)) / jnp.maximum(counts, 1)
    centred = jnp.where(seen, (values - mean) * boost, 0)
    deviation = jnp.sqrt((centred**2).sum(axis=(0, 1)) / pixels)
    floor = jnp.where(counts > 0, _QUIETEST * deviation, 1)
    sample, sample_boost = (
        sample_pixels(jnp.broadcast_to(x, values.shape), _SAMPLE_ENTRIES).T for x in (values, boost)
    )
    sampled = (~jnp.isnan(sample)).sum(axis=0, dtype=values.dtype)
    # A band that is missing where the others are not shows that much less of its noise.
    cover = jnp.maximum(jnp.where(seen, boost, 0).sum(axis=(0, 1)) / pixels, 1e-2)
    dilution = jnp.maximum(jnp.where(seen, boost**2, 0).sum(axis=(0, 1)) / pixels / cover, 1)

    def fit(state: Calibration) -> Calibration:
        trend = _neighbour_mean(state.gaussian) if bands < _BANDS_TO_PREDICT else 0
        model = spectrum.analyse(state.gaussian - trend, live, state.level, varying, state.model)
        predicted, error = _predict(state.gaussian, trend, model)
        detail = state.detail
        if known.sigma is None and bands < _BANDS_TO_FIND_NOISE:
            detail = spectrum.analyse(*_detail(state.gaussian, live), state.level, varying, detail)
        ratio = spectrum.noise_ratio(detail if bands < _BANDS_TO_FIND_NOISE else model)
        variance = state.level**2 * ratio / cover

        if known.sigma is None:
            spread = jnp.where(state.rounds == 0, jnp.sqrt(variance + error), state.spread)
            sigma = jnp.sqrt(jnp.maximum(spread**2 - error, 0.1 * spread**2))
        else:
            sigma = jnp.maximum(known.sigma, floor)
            spread = jnp.sqrt(sigma**2 + error)
        noise = dataclasses.replace(state.noise, sigma=sigma)
        expected = predicted + state.stripes
        at_sample = sample_pixels(expected, _SAMPLE_ENTRIES).T
        terms = likelihood.differentiate(sample, at_sample, spread, noise)
        # Entries far past a limit say nothing, and must not inflate the steps of the others.
        telling = ~jnp.isnan(sample) & (at_sample > low - spread) & (at_sample < high + spread)
        information = (jnp.where(telling, terms.curvature, 0).sum(axis=0) + 1) / (
            telling.sum(axis=0) + 1
        )
        information = jnp.clip(information, 0.25, 1)
        score = likelihood.differentiate(values, expected, spread, noise).score
        misfit = score * (spread / information)
        gaussian = predicted + misfit * boost

        offsets = state.offsets
        if bands >= _BANDS_TO_PREDICT and min(height, width) >= 8:
            offsets = refit_offsets(offsets, misfit, seen)
            moved = (offsets[0] - state.offsets[0])[None] + (offsets[1] - state.offsets[1])[:, None]
            gaussian -= jnp.where(seen, moved, 0)
        factor, impulses = likelihood.refit(terms, sampled, noise.impulses, known.impulses is None)
        if known.impulse_density is not None:
            impulses *= (known.impulse_density / (impulses.sum(axis=1) + 1e-30))[:, None]

        # The noise was measured on the last cube; it follows what the other bands leave over.
        new, old = (
            jnp.where(live, (x - predicted) ** 2, 0).sum(axis=(0, 1))
            for x in (gaussian, state.gaussian)
        )
        variance *= jnp.clip(new / (old + 1e-30), 1e-2, 1e2)
        loss = dilution / information
        if known.sigma is None:
            sigma = jnp.sqrt(jnp.maximum(variance - error * (loss - 1), 0.01 * variance) / loss)
        else:
            variance = sigma**2 * loss + error * (loss - 1)
        level = jnp.maximum(jnp.sqrt(variance), floor)
        moves = jnp.where(live, (gaussian - state.gaussian) / level, 0) ** 2
        drift = jnp.where(counts > 0, jnp.log(level / state.level), 0) ** 2
        change = jnp.sqrt((moves.sum() / pixels + drift.sum()) / jnp.maximum(varying, 1))
        change += 5 * jnp.abs(impulses - noise.impulses).sum() / bands
        if DEBUG:
            import jax

            jax.debug.print(
                "{} ch {:.3f} lev {:.4f} sig {:.4f} spread {:.4f} I {:.3f} rank {} imp {}",
                state.rounds,
                change,
                level.mean(),
                sigma.mean(),
                spread.mean(),
                information.mean(),
                model.signal.sum(),
                impulses.mean(0),
            )
        noise = Noise(sigma, impulses, low, high)
        spread = jnp.maximum(spread * factor, floor)
        return Calibration(
            gaussian, level, noise, spread, offsets, model, detail, state.rounds + 1, change
        )

    rough, counted = _detail(centred, live)
    roughness = jnp.where(counted, rough**2, 0).sum(axis=(0, 1)) / jnp.maximum(counted.sum(), 1)
    level = jnp.maximum(jnp.sqrt(roughness), 100 * floor)
    level = jnp.where(counts > 0, level, 1)
    impulses = jnp.full((bands, 3), 0.01, values.dtype)
    start = Calibration(
        mean + centred,
        level,
        Noise(level, impulses if known.impulses is None else known.impulses, low, high),
        level,
        (jnp.zeros((width, bands), values.dtype), jnp.zeros((height, bands), values.dtype)),
        spectrum.blank(level),
        spectrum.blank(level),
        jnp.int32(0),
        jnp.asarray(jnp.inf, values.dtype),
    )
    return lax.while_loop(
        lambda s: (s.rounds < _MOST_ROUNDS) & ((s.change > _SETTLED) | (s.rounds < 3)), fit, start
    )


def _predict(cube: Array, trend: Array | int, model: spectrum.Spectrum) -> tuple[Array, Array]:
    """Each entry from the other bands of its pixel, and the error variance of that by band."""
    precision = model.precision()
    own = jnp.diagonal(precision)
    regression = precision / own * model.level / model.level[:, None]
    return cube - matmul(cube - trend - model.mean, regression), model.level**2 * jnp.maximum(
        1 / own - 1, 0
    )


def _neighbour_mean(cube: Array) -> Array:
    """The mean of each entry's four neighbours in its band."""

    def cross(x: Array) -> Array:
        return window_sum(x, (1, 0, 1), (0,)) + window_sum(x, (1, 0, 1), (1,))

    return cross(cube) / jnp.maximum(cross(jnp.ones_like(cube[..., :1])), 1)


def _detail(cube: Array, live: Array) -> tuple[Array, Array]:
    """The finest spatial detail, scaled to keep white noise as it is, and where it is valid."""
    for axis in (0, 1):
        order = min(2, cube.shape[axis] - 1)
        cube = jnp.diff(cube, order, axis) / (1, 2, 6)[order] ** 0.5
        for _ in range(order):
            live = lax.slice_in_dim(live, 1, None, 1, axis) & lax.slice_in_dim(live, 0, -1, 1, axis)
    return cube, live
