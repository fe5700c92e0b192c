"""The background at full size, under the weights and the light found on the grid."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Shaped

from jaxtoss.arrays import einsum
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.exposure import Levels
from jaxtoss.video.auto.subspace import Subspace, Visibility

PASSES = 3
SMOOTHING = 0.004
"""Deviations below this share of white are averaged; larger ones count as in a median."""


class Scene(eqx.Module):
    """All that was learnt about a scene, as shares of white and with channels first."""

    levels: Levels
    model: Subspace
    picture: Float[Array, "channels height width"]
    spread: Float[Array, "height width"]
    """Each pixel's mean deviation from its background while that is visible."""


def light_fields(model: Subspace) -> Float[Array, "rank channels rows columns"]:
    """The model's images as factors on the background. The first is the exposure: all ones."""
    fields = model.images / (jnp.maximum(model.images[0], 0) + 0.02)
    return fields.at[0].set(1)


def develop(
    video: Shaped[Array, "frames height width channels"],
    levels: Levels,
    model: Subspace,
    weights: Visibility,
) -> Scene:
    """The scene, with its background at full size.

    It minimises Σₜ weightₜ · |frameₜ − lightₜ · background| by reweighted least squares. Unlike a
    mean, that stays sharp under jitter and ignores what is too thin for the grid to see.
    """
    size, dtype = video.shape[1:3], weights.dtype
    fields = light_fields(model)

    def improve(index: Array, estimate: tuple[Array, Array]) -> tuple[Array, Array]:
        def add(sums: tuple, item: tuple) -> tuple[tuple, None]:
            frame, coordinates, seen = item
            light = jnp.maximum(einsum("k,kcij->cij", coordinates, fields), 0.05)
            coarse = grid.enlarge(jnp.concatenate([seen[None], 1 / light]), size)
            seen, even = coarse[0], levels.shares(grid.planes(frame, dtype)) * coarse[1:]
            deviation = grid.channel_mean(jnp.abs(even - estimate[0]))
            weight = seen / (SMOOTHING + jnp.where(index > 0, deviation, 1))
            terms = weight * even, weight, seen * deviation
            return tuple(map(jnp.add, sums, terms)), None

        zeros = tuple(map(jnp.zeros_like, (*estimate, estimate[1])))
        (total, weight, deviation), _ = lax.scan(add, zeros, (video, model.basis, weights))
        return total / weight, deviation

    blank = jnp.zeros((video.shape[3], *size), dtype), jnp.zeros(size, dtype)
    picture, deviation = lax.fori_loop(0, PASSES, improve, blank)
    return Scene(levels, model, picture, deviation / grid.enlarge(weights.sum(0), size))
