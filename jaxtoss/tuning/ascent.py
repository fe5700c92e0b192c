"""Gradient ascent on a score that jumps, and whose best values lie along a narrow, curved ridge.

A singular value that passes its threshold makes the score jump. The exact derivative sees only
the slopes between the jumps, and may even have the wrong sign. Differences across many jumps
give the gradient of the smoothed score.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxtoss._numerics.arrays import matmul

# Distances are in natural logarithms of the weights.
_FIRST_PROBES = (1.6, -1.6, 3.2, -3.2)
_FIRST_STEP, _FIRST_RADIUS, _LONGEST_PROBE = 1.1, 0.3, 5.0
_FINAL_SHARE = 0.2  # of the first step and of the first radius
_LAST_SCAN = (-0.12, -0.08, -0.05, -0.025, 0.025, 0.05, 0.08, 0.12)
_MOMENTUM, _MEMORY = 0.3, 0.65


class _Moments(NamedTuple):
    steps: jax.Array
    mean: jax.Array
    covariance: jax.Array


def whitened_momentum(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """Adam on a vector, with the full second moment: the step is −rate · E[ggᵀ]^(−½) E[g].

    The gradient swings across a ridge and holds steady along it, so the step turns along it.
    """

    def init(params: Any) -> _Moments:
        size = len(params)
        return _Moments(jnp.int32(0), jnp.zeros(size), jnp.zeros((size, size)))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[jax.Array, _Moments]:
        new = _Moments(
            state.steps + 1,
            optax.tree.update_moment(updates, state.mean, _MOMENTUM, 1),
            optax.tree.update_moment(jnp.outer(updates, updates), state.covariance, _MEMORY, 1),
        )
        spreads, axes = _spreads(optax.tree.bias_correction(new.covariance, _MEMORY, new.steps))
        mean = optax.tree.bias_correction(new.mean, _MOMENTUM, new.steps)
        return matmul(axes, matmul(mean, axes) / spreads), new

    whiten = optax.GradientTransformation(init, update)
    return optax.chain(whiten, optax.scale_by_learning_rate(learning_rate))


@jax.jit
def _spreads(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The gradient's typical size along each of its principal axes, and those axes as columns."""
    variances, axes = jnp.linalg.eigh(covariance)
    floor = 1e-5 * variances[-1] + jnp.finfo(variances.dtype).tiny
    return jnp.sqrt(jnp.maximum(variances, 0) + floor), axes


def climb_smoothed(
    evaluate: Callable[[np.ndarray], np.ndarray],
    best: Callable[[], np.ndarray],
    size: int,
    steps: int,
    optimizer: optax.GradientTransformation | None,
) -> None:
    """Ascend from the origin. `evaluate` scores (count, size) positions; `best` recalls one."""
    decay = optax.exponential_decay(_FIRST_STEP, steps, _FINAL_SHARE)
    optimizer = optimizer or whitened_momentum(decay)
    # Far from its optimum a weight may have no effect at all, and so no gradient.
    first = np.concatenate([np.zeros((1, size)), *(far * np.eye(size) for far in _FIRST_PROBES)])
    evaluate(first)
    position = best()
    state, update = optimizer.init(jnp.asarray(position)), jax.jit(optimizer.update)
    steepest = np.eye(size)[0]
    for step in range(steps):
        radii, axes = np.full(size, _FIRST_RADIUS * _FINAL_SHARE ** (step / steps)), np.eye(size)
        if step and (covariance := optax.tree.get(state, "covariance")) is not None:
            # Probes reach further where the score changes less.
            spreads, axes = map(np.asarray, _spreads(covariance))
            radii *= np.minimum(np.sqrt(spreads[-1] / spreads), _LONGEST_PROBE)
        probes = position + np.concatenate([(axes * radii).T, -(axes * radii).T])
        scores = _finite(evaluate(probes))
        gradient = axes @ ((scores[:size] - scores[size:]) / (2 * radii))
        if not gradient.any():
            position = best()
            continue
        # Only its direction counts: one look over a cliff would outweigh many steps.
        steepest = gradient / np.linalg.norm(gradient)
        move, state = update(-steepest, state, position)
        position = probes[np.argmax(scores)] + np.asarray(move)
    # The crest of the ridge is sharper than the last probes.
    evaluate(best() + np.outer(_LAST_SCAN, steepest))


def climb_exactly(
    gradient_at: Callable[[np.ndarray], np.ndarray],
    size: int,
    steps: int,
    optimizer: optax.GradientTransformation,
) -> None:
    """Ascend from the origin. `gradient_at` differentiates the score, and keeps the best."""
    position = np.zeros(size)
    state, update = optimizer.init(jnp.asarray(position)), jax.jit(optimizer.update)
    gradient, move = gradient_at(position), np.zeros(size)
    for _ in range(steps):
        if np.isfinite(gradient).all():
            move, state = update(-gradient, state, position)
            position = position + np.asarray(move)
        else:
            move = np.asarray(move) / 2
            position = position - move
        gradient = gradient_at(position)


def _finite(scores: np.ndarray) -> np.ndarray:
    """A failed solve counts as a little worse than the worst of the others."""
    sound = scores[np.isfinite(scores)]
    if not sound.size:
        return np.zeros_like(scores)
    margin = np.ptp(sound) or 1.0
    return np.nan_to_num(
        scores, nan=sound.min() - margin, neginf=sound.min() - margin, posinf=sound.max() + margin
    )
