"""From the estimate in the whitened frame to the parts of a `Restoration`, in the input's units."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.platforms import written_apart
from jaxtoss.hsi.auto.estimation.frame import Frame
from jaxtoss.hsi.auto.estimation.repeats import Repeats
from jaxtoss.hsi.auto.solve.check import OUTLYING, Remedy, inspect, rougher, unlike

ResidualPrior = Callable[[Array, Array], Array]

# Gaussian noise goes this many standard deviations once in two million entries.
_IMPOSSIBLE = 5
# No band of a material stands out by more than this many times the mean of its bands.
# Wild entries are missing from that mean.
_OWN_REACH, _WILD_REACH = 4, 20
# Below this density, impulses are rarer than the unusual pixels' own features.
_SCARCE = 0.01


class Estimate(NamedTuple):
    """In units of the noise level."""

    signal: Array
    contrast: Array
    """How far each small, unusual object stands out."""
    variance: Array | None


def assemble(
    cube: Array, frame: Frame, estimate: Estimate, residual_prior: ResidualPrior, check: bool
) -> dict[str, Any]:
    """The fields that have the cube's shape. `cube` is NaN where it was not observed."""
    repeats = frame.repeats
    cube = if_needed(repeats.any, lambda: _without_repeats(repeats, cube), cube)
    kept = _features(frame, estimate, residual_prior)
    remedy = _inspect(frame, estimate.signal, kept) if check else None
    clean, noise, error = _in_input_units(cube, frame, estimate, kept, remedy)
    parts, rough, bands_missing = _parts(cube, frame, clean, noise, check)
    findings = remedy and dataclasses.replace(remedy.check, roughened=rough)
    parts |= {"constant": frame.region, "check": findings, "uncertainty": error}
    parts = if_needed(bands_missing, lambda: _with_missing_bands(parts, frame.present), parts)
    return if_needed(repeats.any, lambda: _with_repeats(parts, repeats), parts)


_without_repeats = jax.jit(Repeats.drop)


def _misfit(frame: Frame, signal: Array) -> tuple[Array, Array, Array]:
    """y − signal, the part of it that the likelihood let through, and the noise's deviation."""
    gaussian = jnp.where(frame.usable, frame.centred - signal, 0)
    misfit = gaussian + frame.rejected
    # Noise that grows has a long upper tail; this is its deviance, to second order.
    return misfit, gaussian, jnp.sqrt(frame.growth(signal + jnp.maximum(misfit, 0) / 3))


def _left(misfit: Array, kept: Array) -> Array:
    """The share of the misfit that is no feature."""
    return jnp.clip(1 - kept / jnp.where(misfit == 0, 1, misfit), 0, 1)


@jax.jit
def _inspect(frame: Frame, signal: Array, kept: Array) -> Remedy:
    (misfit, gaussian, deviation), kept = _misfit(frame, signal), kept.reshape(signal.shape)
    return inspect(misfit - kept, _left(misfit, kept) * gaussian, deviation, frame)


@jax.jit
def _in_input_units(
    cube: Array, frame: Frame, estimate: Estimate, kept: Array, remedy: Remedy | None
) -> tuple[Array, Array, Array | None]:
    """The restored cube, the part of what was removed that is plain noise, and the errors."""
    (signal, _, variance), level = estimate, frame.whitening.level
    (misfit, gaussian, deviation), features = _misfit(frame, signal), kept.reshape(signal.shape)
    left = _left(misfit, features)

    def all_that_stays() -> Array:
        back, returned = 0, 0
        if remedy is not None:
            back = remedy.back(misfit - features, left * gaussian, deviation)
            returned = remedy.check.returned[..., None]
        return features + back + (1 - frame.noise.trust) * left * gaussian * (1 - returned)

    kept = written_apart(all_that_stays, frame.layout.extent[0])
    noise = jnp.where(jnp.abs(misfit - kept) < OUTLYING * deviation, level * (misfit - kept), 0)
    clean = _within_limits(frame.origin + level * (signal + kept), frame)
    # A wild value that stays is too large to survive the trip through the frame.
    clean = jnp.where(frame.region | (frame.wild & (left < 0.5)), cube, clean)
    if variance is None:
        return clean, noise, None
    variance += jnp.minimum(kept**2, deviation**2)
    return clean, noise, jnp.where(frame.region, 0, level * jnp.sqrt(variance))


@functools.partial(jax.jit, static_argnames="check")
def _parts(
    cube: Array, frame: Frame, clean: Array, noise: Array, check: bool
) -> tuple[dict, Array, Array]:
    """The three cubes, the bands to leave as they were, and whether any band is missing."""
    missing = jnp.isnan(cube)
    rough = (rougher(clean, cube) | unlike(clean, cube, frame.noise)) & check
    clean = jnp.where(rough & ~missing, cube, clean)
    removed = jnp.where(missing, 0, cube - clean)
    parts = {"clean": clean, "removed": removed, "sparse": removed - jnp.where(rough, 0, noise)}
    return parts, rough, ~frame.present.all()


@jax.jit
def _with_missing_bands(parts: dict[str, Any], present: Array) -> dict[str, Any]:
    clean, error = _bridge(parts["clean"], present), parts["uncertainty"]
    error = None if error is None else _bridged_error(error, clean, present)
    return parts | {"clean": clean, "uncertainty": error}


@jax.jit
def _with_repeats(parts: dict[str, Any], repeats: Repeats) -> dict[str, Any]:
    return jax.tree.map(lambda x: repeats.put_back(x) if x.ndim > 1 else x, parts)


@eqx.filter_jit
def _features(frame: Frame, estimate: Estimate, prior: ResidualPrior) -> Array:
    """The part of the misfit that is scene; flat, for the reason of `written_apart`."""
    noise, (misfit, _, deviation) = frame.noise, _misfit(frame, estimate.signal)
    # Correlated noise has fewer independent entries in a window, so its sums scatter more.
    length = noise.band_correlation_length * noise.pixel_correlation_length.prod()
    scale = deviation * jnp.maximum(length, 1) ** 0.25
    kept = scale * checked_like(
        misfit, prior(misfit / scale, noise.impulse_density), "residual_prior"
    )
    # Where the law has no impulses away from the limits, what noise cannot explain is scene.
    accepted = frame.wild | ~noise.saturates | (2 * jnp.abs(frame.rejected) < jnp.abs(misfit))
    possible = (noise.impulses[:, 2] == 0) & accepted
    # Where impulses are scarce, an odd band of an unusual pixel is more likely one of its features.
    reach = estimate.contrast * jnp.where(frame.wild, _WILD_REACH, _OWN_REACH)
    possible |= (noise.impulse_density < _SCARCE) & (jnp.abs(misfit) < reach)
    certain = possible & (jnp.abs(misfit) > _IMPOSSIBLE * scale)
    return jnp.where(certain, misfit, kept).reshape(-1, misfit.shape[2])


def _within_limits(clean: Array, frame: Frame) -> Array:
    """`clean` in the sensor's range. A band with no negative value gets none, at the same sum."""
    noise, counted = frame.noise, frame.usable & ~frame.wild
    clean = jnp.clip(clean, noise.low, noise.high)
    floored = jnp.maximum(clean, 0)
    before, after = (jnp.where(counted, x, 0).sum(axis=(0, 1)) for x in (clean, floored))
    return jnp.where(
        frame.non_negative, floored * jnp.where(after > 0, jnp.clip(before / after, 0, 1), 1), clean
    )


def checked_like(given: Array, returned: Array, name: str) -> Array:
    """What a caller's function returned, checked against what it was given."""
    if jnp.shape(returned) != given.shape:
        raise ValueError(f"{name} must return the shape {given.shape}, got {jnp.shape(returned)}")
    return jnp.asarray(returned, given.dtype)


def _bridge(cube: Array, present: Array) -> Array:
    """`cube` with each band that was never observed interpolated between its neighbours."""
    index = jnp.arange(len(present))
    below = jnp.where(present & (index <= index[:, None]), index, -1).max(axis=1)
    above = jnp.where(present & (index >= index[:, None]), index, len(index)).min(axis=1)
    below, above = jnp.where(below < 0, above, below), jnp.where(above == len(index), below, above)
    share = ((index - below) / jnp.maximum(above - below, 1)).astype(cube.dtype)
    first, second = (jnp.take(cube, end, axis=2, mode="clip") for end in (below, above))
    return jnp.where(present, cube, first + share * (second - first))


def _bridged_error(error: Array, clean: Array, present: Array) -> Array:
    """An interpolated band is as far off as the others are from the mean of their neighbours."""
    padded = jnp.pad(clean, [(0, 0), (0, 0), (1, 1)], mode="edge")
    bend = jnp.abs(clean - (padded[..., 2:] + padded[..., :-2]) / 2)
    # The mean size of a Gaussian is √(2/π) of its standard deviation.
    typical = (bend * present).sum(axis=2, keepdims=True) / jnp.maximum(present.sum(), 1) * 1.25
    index = jnp.arange(len(present))
    distance = jnp.where(present, jnp.abs(index[:, None] - index), len(index)).min(axis=1)
    return jnp.hypot(_bridge(error, present), jnp.where(present, 0, typical * distance))
