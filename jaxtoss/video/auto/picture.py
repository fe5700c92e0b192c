"""The background at full size, under the weights and the light found on the grid."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Shaped

from jaxtoss.video.auto import grid
from jaxtoss.video.auto.exposure import Levels
from jaxtoss.video.auto.subspace import Subspace, Visibility, relative_patterns

ENOUGH_VISITS = 100
SMOOTHING = 0.004
"""Deviations below this share of white are averaged; larger ones count as in a median."""


class Scene(eqx.Module):
    """All that was learnt about a scene, as shares of white and with channels first."""

    levels: Levels
    model: Subspace
    picture: Float[Array, "channels height width"]
    spread: Float[Array, "height width"]
    """Each pixel's mean deviation from its background while that is visible."""


def light_fields(model: Subspace, shape: tuple[int, ...]) -> Float[Array, "patterns channels _ _"]:
    """The model's patterns as factors on the background, enlarged to `shape`."""
    return grid.enlarge(relative_patterns(model.images), shape)


def light(coordinates: Float[Array, " rank"], fields: Array) -> Array:
    """The factor that turns the background into that of the frame with these coordinates."""
    return sum((coordinates[k + 1] * field for k, field in enumerate(fields)), coordinates[0])


class _Sums(NamedTuple):
    picture: Array
    weight: Array
    seen: Array
    deviation: Array


def develop(
    video: Shaped[Array, "frames height width channels"],
    levels: Levels,
    model: Subspace,
    weights: Visibility,
) -> Scene:
    """The scene, with its background at full size.

    The background is a running weighted median of frameₜ / lightₜ: each frame joins a weighted
    mean, discounted by its distance from the mean so far. Unlike a plain mean, that stays sharp
    under jitter and ignores what is too thin for the grid to see; and it takes one pass.
    """
    size, dtype = video.shape[1:3], weights.dtype
    fields = light_fields(model, size)

    def add(sums: _Sums, index: Array) -> tuple[_Sums, None]:
        frame, coordinates = levels.shares(grid.planes(video[index], dtype)), model.basis[index]
        error = frame / jnp.maximum(light(coordinates, fields), 0.05) - sums.picture
        deviation = grid.channel_mean(jnp.abs(error))
        # A frame that has faded to black agrees with any picture, and shows none.
        lit = jnp.clip(4 * coordinates[0], 0.01, 1) ** 4
        seen = grid.enlarge(lit * weights[index], size)
        # While the mean is young, being near it is no merit and being far from it no news.
        youth = seen / (sums.seen + seen)
        weight = seen / (SMOOTHING + 0.1 * youth + deviation)
        total = sums.weight + weight
        picture = sums.picture + weight / total * error
        deviations = sums.deviation + seen * (1 - youth) * deviation
        return _Sums(picture, total, sums.seen + seen, deviations), None

    blank = _Sums(grid.enlarge(model.images[0], size), *jnp.zeros((3, *size), dtype))
    sums, _ = lax.scan(add, blank, jnp.asarray(_visits(len(video))))
    return Scene(levels, model, sums.picture, sums.deviation / sums.seen)


def _visits(count: int) -> np.ndarray:
    """The frames in golden-ratio order, so that every prefix spans the clip; short clips repeat."""
    order = np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1).astype(np.int32)
    return np.tile(order, min(4, -(-ENOUGH_VISITS // count)))
