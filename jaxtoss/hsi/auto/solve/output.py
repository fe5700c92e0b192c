"""From the estimate in the whitened frame to the parts of a `Restoration`, in the input's units."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.branches import if_needed
from jaxtoss.hsi.auto.estimation.frame import Frame
from jaxtoss.hsi.auto.solve.check import OUTLYING, inspect, rougher

ResidualPrior = Callable[[Array, Array], Array]

# Gaussian noise goes this many standard deviations once in two million entries.
_IMPOSSIBLE = 5
# No band of a material stands out by more than this many times the mean of its bands.
# Wild entries are missing from that mean.
_OWN_REACH, _WILD_REACH = 4, 20
# Below this density, impulses are rarer than the unusual pixels' own features.
_SCARCE = 0.01


def assemble(
    cube: Array,
    frame: Frame,
    estimate: Array,
    contrast: Array,
    variance: Array | None,
    residual_prior: ResidualPrior,
    check: bool,
) -> dict[str, Any]:
    """The fields that have the cube's shape. `cube` is NaN where it was not observed.

    `contrast` is how far each small, unusual object stands out, in noise levels.
    """
    level, expand = frame.whitening.level, frame.repeats.put_back
    signal = matmul(estimate, frame.whitening.mix)
    gaussian = jnp.where(frame.usable, matmul(frame.white, frame.whitening.mix) - signal, 0)
    misfit = gaussian + frame.rejected
    # Noise that grows has a long upper tail; this is its deviance, to second order.
    deviation = jnp.sqrt(frame.growth(signal + jnp.maximum(misfit, 0) / 3))
    reach = contrast * jnp.where(frame.wild, _WILD_REACH, _OWN_REACH)
    kept = _features(misfit, deviation, reach, frame, residual_prior)
    left = jnp.clip(1 - kept / jnp.where(misfit == 0, 1, misfit), 0, 1)

    findings, returned = None, 0
    if check:
        findings, back = inspect(misfit - kept, left * gaussian, deviation, frame)
        kept, returned = kept + back, findings.returned[..., None]
    kept += (1 - frame.noise.trust) * left * gaussian * (1 - returned)
    noise_part = jnp.where(
        jnp.abs(misfit - kept) < OUTLYING * deviation, level * (misfit - kept), 0
    )
    clean = _within_limits(frame.origin + level * (signal + kept), frame)
    # A wild value that stays is too large to survive the trip through the frame.
    as_given = expand(frame.region | (frame.wild & (left < 0.5)))
    clean = _bridge(jnp.where(as_given, cube, expand(clean)), frame.present)
    if findings is not None:
        rough = rougher(clean, cube)
        clean, noise_part = jnp.where(rough & ~jnp.isnan(cube), cube, clean), noise_part * ~rough
        maps = {"structure": expand(findings.structure), "returned": expand(findings.returned)}
        findings = dataclasses.replace(findings, roughened=rough, **maps)
    removed = jnp.where(jnp.isnan(cube), 0, cube - clean)

    error = None
    if variance is not None:
        variance += jnp.minimum(kept**2, deviation**2)
        error = expand(jnp.where(frame.region, 0, level * jnp.sqrt(variance)))
        error = _bridged_error(error, clean, frame.present)
    return {
        "clean": clean,
        "removed": removed,
        "sparse": removed - expand(noise_part),
        "constant": expand(frame.region),
        "check": findings,
        "uncertainty": error,
    }


def _features(
    misfit: Array, deviation: Array, reach: Array, frame: Frame, prior: ResidualPrior
) -> Array:
    """The part of the misfit that is scene. Up to `reach`, a pixel's spectrum may be its own."""
    noise = frame.noise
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
    possible |= (noise.impulse_density < _SCARCE) & (jnp.abs(misfit) < reach)
    return jnp.where(possible & (jnp.abs(misfit) > _IMPOSSIBLE * scale), misfit, kept)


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

    def interpolated() -> Array:
        first, second = (jnp.take(cube, end, axis=2, mode="clip") for end in (below, above))
        return jnp.where(present, cube, first + share * (second - first))

    return if_needed(~present.all(), interpolated, cube)


def _bridged_error(error: Array, clean: Array, present: Array) -> Array:
    """An interpolated band is as far off as the others are from the mean of their neighbours."""
    padded = jnp.pad(clean, [(0, 0), (0, 0), (1, 1)], mode="edge")
    bend = jnp.abs(clean - (padded[..., 2:] + padded[..., :-2]) / 2)
    # The mean size of a Gaussian is √(2/π) of its standard deviation.
    typical = (bend * present).sum(axis=2, keepdims=True) / jnp.maximum(present.sum(), 1) * 1.25
    index = jnp.arange(len(present))
    distance = jnp.where(present, jnp.abs(index[:, None] - index), len(index)).min(axis=1)
    return jnp.hypot(_bridge(error, present), jnp.where(present, 0, typical * distance))
