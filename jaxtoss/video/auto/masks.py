"""Foreground masks: what differs from a frame's background and is not its shadow."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Shaped

from jaxtoss.arrays import einsum
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.picture import Scene, light_fields

CELLS = 30_000
"""Shapes are found on about this many cells; only their rims are decided pixel by pixel."""
FLOOR, REACH = 0.05, 2.0
"""Foreground differs by FLOOR, a share of white, plus REACH times the pixel's mean deviation."""
DARKEST_SHADOW = 0.35
GAP = 2
"""Holes and gaps of up to twice this many cells are closed."""


def foreground_masks(
    video: Shaped[Array, "frames height width channels"],
    basis: Float[Array, "frames rank"],
    scene: Scene,
) -> Bool[Array, "frames height width"]:
    """True on the foreground of each frame, given its coordinates in the scene's subspace."""
    size = video.shape[1:3]
    cell = max(1, round(math.sqrt(size[0] * size[1] / CELLS)))
    shape = -(-size[0] // cell), -(-size[1] // cell)
    fields = light_fields(scene.model)
    threshold = FLOOR + REACH * scene.spread
    small_threshold = grid.shrink(threshold, shape)
    # Without colour, a shadow cannot be told from a plain dark object.
    coloured = jnp.abs(scene.picture - grid.channel_mean(scene.picture)).mean() > 0.004

    def mask(item: tuple[Array, Array]) -> Array:
        frame = scene.levels.shares(grid.planes(item[0], basis.dtype))
        behind = scene.picture * grid.enlarge(einsum("k,kcij->cij", item[1], fields), size)
        small = grid.shrink(frame, shape), grid.shrink(behind, shape)
        belief = _box(_belief(_difference(*small, coloured) / small_threshold))
        belief = _box(-_dilate(-_dilate(belief)))
        own = _belief(grid.channel_mean(jnp.abs(frame - behind)) / threshold)
        return grid.enlarge(belief, size) + 0.5 * own > 0.8

    return lax.map(mask, (video, basis))


def _difference(frame: Array, behind: Array, shadows: Array) -> Array:
    """How far a frame is from its background, or from a shadow on it if that is nearer.

    A shadow dims all channels by one factor, which changes slowly and is not too small.
    """
    plain = grid.channel_mean(jnp.abs(frame - behind))
    if len(frame) == 1:
        return plain
    grey, grey_behind = (jnp.maximum(grid.channel_mean(x), 0) + 0.01 for x in (frame, behind))
    dimming = grey / grey_behind
    colour = grid.channel_mean(jnp.abs(frame - dimming * behind))
    texture = jnp.abs(grey - _box(grey) / _box(grey_behind) * grey_behind)
    depth = jnp.maximum(DARKEST_SHADOW * grey_behind - grey, 0)
    as_shadow = 3 * (colour + depth) + 1.5 * texture
    return jnp.where(shadows & (dimming < 1), jnp.minimum(plain, as_shadow), plain)


def _belief(excess: Array) -> Array:
    return 1 - 1 / (1 + excess**4)


def _box(image: Array) -> Array:
    return _window(image, 1, jnp.add) / 9


def _dilate(image: Array) -> Array:
    return _window(image, GAP, jnp.maximum)


def _window(image: Array, radius: int, combine: Callable[[Array, Array], Array]) -> Array:
    """Combine each pixel's square neighbourhood."""
    height, width = image.shape
    padded, offsets = jnp.pad(image, radius, "edge"), range(2 * radius + 1)
    rows = functools.reduce(combine, [padded[i : i + height] for i in offsets])
    return functools.reduce(combine, [rows[:, j : j + width] for j in offsets])
