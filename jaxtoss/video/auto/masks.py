"""Foreground masks: what differs from a frame's background and is not its shadow."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Shaped

from jaxtoss._numerics.arrays import computed_once
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.picture import Scene, light, light_fields
from jaxtoss.video.auto.subspace import least_difference

CELLS = 30_000
"""Masks are found on about this many cells, so that cleaning acts alike at every frame size."""
REACH = 1.5
"""Foreground differs by twice the least difference, plus this many of the pixel's deviations."""
DARKEST_SHADOW = 0.35
GAP = 3
"""The radius, in cells, within which holes and gaps are closed."""


def foreground_masks(
    video: Shaped[Array, "frames height width channels"],
    basis: Float[Array, "frames rank"],
    scene: Scene,
) -> Bool[Array, "frames height width"]:
    """True on the foreground of each frame, given its coordinates in the scene's subspace."""
    size, dtype = video.shape[1:3], basis.dtype
    side = int(np.clip(round(math.sqrt(size[0] * size[1] / CELLS)), 1, min(size)))
    picture = grid.planes(grid.pool(jnp.moveaxis(scene.picture, 0, -1), side, dtype), dtype)
    threshold = 2 * least_difference(picture) + REACH * grid.pool(scene.spread, side, dtype)
    fields = light_fields(scene.model, threshold.shape)
    # Without colour, a shadow cannot be told from a plain dark object.
    coloured = jnp.abs(picture - grid.channel_mean(picture)).mean() > 0.004

    def mask(index: Array) -> Array:
        small = grid.pool(video[index], side, dtype)
        frame = computed_once(lambda: scene.levels.shares(grid.planes(small, dtype)), index)
        # However bright the light, the sensor stops at its own white.
        ceiling = jnp.maximum(frame.max(), picture.max())
        behind = computed_once(
            lambda: jnp.minimum(picture * light(basis[index], fields), ceiling), index
        )
        difference = _difference(frame, behind, coloured)
        belief = 1 - 1 / (1 + (difference / threshold) ** 4)
        return grid.enlarge(_close(grid.blur(belief, 1)), size, side) > 0.55

    return lax.map(mask, jnp.arange(len(video)))


def _difference(frame: Array, behind: Array, shadows: Array) -> Array:
    """How far a frame is from its background, or from a shadow on it if that is nearer.

    A shadow dims all channels by one factor, which changes slowly and is not too small.
    """
    plain = grid.distance(frame, behind)
    if len(frame) == 1:
        return plain
    grey, grey_behind = (jnp.maximum(grid.channel_mean(x), 0) + 0.01 for x in (frame, behind))
    dimming = grey / grey_behind
    colour = grid.distance(frame, dimming * behind)
    texture = jnp.abs(grey - grid.blur(grey, 1) / grid.blur(grey_behind, 1) * grey_behind)
    depth = jnp.maximum(DARKEST_SHADOW * grey_behind - grey, 0)
    as_shadow = 2 * (colour + texture) + 3 * depth
    return jnp.where(shadows & (dimming < 1), jnp.minimum(plain, as_shadow), plain)


def _close(belief: Array) -> Array:
    """Fill the holes and gaps that are mostly surrounded by foreground."""
    grown = jnp.clip(8 * grid.blur(belief, GAP) - 1.5, 0, 1)
    return jnp.maximum(belief, 1 - 4 * grid.blur(1 - grown, GAP))
