"""A frame's mask: what differs from its background, and is neither light nor shadow.

With f the frame and b its background under the light that the places nearby show,

    d = |grey f − grey b| + |colour of f − colour of b|,    σ = k·spread + e·|∇b|,

a pixel is a seed where d, over 3 × 3 pixels, is far beyond σ and the least difference that matters.
The mask is what lies near a seed and passes a lower threshold, with its holes filled. Its
outline is then trimmed to where d has risen to a share of its height nearby.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.platforms import computed_once
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.components import without_small
from jaxtoss.video.auto.levels import DARK, GLARE

CELLS = 20_000
"""Neighbourhoods are measured in about this many cells, so they act alike at every frame size."""
SPREADS, SLIP = 2.0, 0.12
"""k and e: how many of its mean deviations a pixel may stray, and by how many pixels an edge."""
EDGE_FLOOR, SEED_FLOOR = 0.04, 0.065
"""The least d of a mask's edge and of a seed, at mid grey, as shares of white."""
SEED_SIGMAS = 3.0
"""How many σ a seed lies beyond its floor."""
UNREST = 1.35
"""And how many times the mean d nearby in this very frame, which surf, rain or blur raise."""
HALF_HEIGHT = 0.42
"""A blurred object ends where d falls to this share of its height nearby."""
LIGHT_RADIUS, SEED_RADIUS, HOLE_RADIUS = 20, 3, 12
"""In cells: how far the light is averaged, a seed reaches, and a hole's walls may be."""
HOLE, BAY = 0.6, 1.2
"""The share of the edge's threshold that suffices within four walls, and within three."""
WIDEST_BLUR = 2
"""In pixels: the most that is trimmed off an outline. It is 1 in frames of few pixels."""
TINT, GRAIN, DEPTH = 3.3, 3.2, 4.5
"""How much it counts against a shadow to change the colour or the texture, or to be too dark."""
DARKEST_SHADOW = 0.35
"""The share of the light that a shadow leaves."""
SIGNIFICANT, BEYOND_DOUBT = 3.0, 10.0
"""In standard errors: how clearly the scene's texture must show through a frame's shadows."""
FLOOD = 0.9
"""A frame with more foreground than this share does not show its scene."""

Image = Float[Array, "height width"]
Mask = Bool[Array, "height width"]


class Controls(NamedTuple):
    """The user's choices; see `jaxtoss.background`."""

    sensitivity: Float[Array, ""]
    keep_shadows: Bool[Array, ""]
    min_area: Float[Array, ""] | None
    region: Mask | None


def foreground(
    frame: Sequence[Image], behind: Sequence[Image], spread: Image, controls: Controls, index: Array
) -> Mask:
    """The mask of a frame, given its background and the mean deviation from that.

    The pictures come channel by channel, and `index` is the frame's.
    """
    shape, dtype = spread.shape, spread.dtype
    side = min(max(2, 2 * round(math.sqrt(math.prod(shape) / CELLS) / 2)), *shape)

    block = min(4 * side, *shape)

    def once(image: Image) -> Image:
        return computed_once(lambda: image, index)

    def nearby(image: Image) -> Array:
        return grid.blur(grid.pool(image, block), LIGHT_RADIUS // 4)

    grey, unlit = once(_grey(frame)), once(_grey(behind))
    tints = [
        jnp.abs(f + DARK - grey / unlit * (b + DARK)) for f, b in zip(frame, behind, strict=True)
    ]
    colour = once(sum(tints[1:], tints[0]) / len(tints))
    slope = grid.around(unlit, jnp.maximum) - grid.around(unlit, jnp.minimum)
    # Like photon noise, the least difference grows with the root of the light.
    sigma, root = once(SPREADS * spread + SLIP * slope), jnp.sqrt(2 * unlit)
    threshold = once((EDGE_FLOOR * root + sigma) / controls.sensitivity)

    raw = jnp.abs(grey - unlit) + colour
    agrees = once(1 - _beyond(raw / threshold))
    gain = (nearby(agrees * grey) + DARK / 2) / (nearby(agrees * unlit) + DARK / 2)
    expected = once(unlit * grid.enlarge(gain, shape, block))
    unrest = grid.enlarge(nearby(jnp.minimum(raw, 2 * threshold)), shape, block)
    plain = jnp.minimum(jnp.abs(grey - expected) + colour, GLARE)
    as_light = _as_light(grey, expected, colour, plain, threshold, controls.keep_shadows, once)
    difference = once(jnp.minimum(plain, as_light))

    # Heavy noise is everywhere, and averages out over a seed as ripples and leaves do not.
    noise = nearby(spread).min()
    noise *= grid.saturate(noise**2, DARK**2)
    clutter = SEED_SIGMAS * jnp.maximum(sigma - SPREADS * noise, 0)
    needed = (SEED_FLOOR * root + clutter + UNREST * unrest) / controls.sensitivity
    # Capped, so that one pixel that flickers makes no seed.
    excess = once(jnp.minimum(difference / needed, 3))
    seeds = once((_mean(excess) > 1).astype(dtype))
    near = _dilated(grid.pool(seeds, side, greatest=True), SEED_RADIUS)
    smoothed = once(_mean(once(plain)))
    height = grid.around(once(grid.pool(smoothed, side, greatest=True)), jnp.maximum)
    least, near = (_repeated(once(x), side, shape) for x in (HALF_HEIGHT * height, near))
    belief = once(near * _beyond(difference / threshold))
    body = once((_mean(belief) > 0.5).astype(dtype))

    solid = once((grid.pool(body, side) > 0.6).astype(dtype))
    rays = range(HOLE_RADIUS + 1), range(-HOLE_RADIUS, 1)
    walls = jnp.stack([_reach(solid, ray, axis) for ray in rays for axis in (0, 1)])
    walls = 4 * grid.channel_mean(walls)
    walls = _repeated(once(walls), side, shape)
    hole = (walls == 4) & (smoothed > HOLE * threshold)
    bay = (walls == 3) & (smoothed > BAY * threshold)
    outside = once(1 - ((body > 0) | hole | bay).astype(dtype))
    # Within an object, a faint part beside a bold one is no blur.
    outline = _dilated(outside, min(max(side // 2, 1), WIDEST_BLUR)) > 0
    trimmed = once(jnp.where(outline & (plain <= least), 0, 1 - outside))
    # The vote of the neighbours would wear away an object of a few pixels.
    core = (excess > 1) & (plain > least) & (grid.around(seeds, jnp.maximum) > 0)
    return (_mean(trimmed) > 0.5) | core


def restrict(mask: Mask, controls: Controls) -> Mask:
    """The mask within the region of interest, less the objects that are too small."""
    if controls.region is not None:
        mask &= controls.region
    return mask if controls.min_area is None else without_small(mask, controls.min_area)


def _as_light(
    grey: Image,
    expected: Image,
    colour: Image,
    plain: Image,
    threshold: Image,
    keep_shadows: Array,
    once: Callable[[Image], Image],
) -> Image:
    """How far each pixel is from its background in a shadow, or in a pool of light.

    Light scales all channels by one factor, which changes slowly. So does a plain animal on a plain
    floor. The frame's darker places pass for shadows, and its brighter ones for light, only if on
    the whole they show the scene's texture.
    """
    own, scene = once(grey / _mean(grey) - 1), once(expected / _mean(expected) - 1)
    too_far = jnp.maximum(
        DARKEST_SHADOW * jnp.maximum(grey, expected) - jnp.minimum(grey, expected), 0
    )
    grain = once(_mean(once(jnp.abs(own - scene) * grey)))
    rest, darker = once(TINT * colour + DEPTH * too_far), grey < expected
    candidates = (rest + GRAIN * grain < threshold) & (plain > 1.5 * threshold)
    votes = once(candidates * own * scene / (jnp.abs(own * scene) + 1e-4))

    def evidence(where: Array) -> Array:
        chosen = jnp.where(where, votes, 0)
        return _total(chosen) / jnp.sqrt(_total(chosen**2) + 1)

    texture = jnp.where(darker, evidence(darker) * ~keep_shadows, evidence(~darker))
    # The light's own edge changes the texture. Where the light is beyond doubt, that passes.
    inner = grid.around(once(grid.around(grain, jnp.minimum)), jnp.minimum)
    grain = jnp.where(texture > BEYOND_DOUBT, inner, grain)
    return jnp.where(texture > SIGNIFICANT, rest + GRAIN * grain, GLARE)


def _reach(cells: Array, offsets: range, axis: int) -> Array:
    """The greatest of the cells at these offsets along an axis, with 0 outside."""
    widths = [(0, 0), (0, 0)]
    widths[axis] = -offsets[0], offsets[-1]
    padded, size = jnp.pad(cells, widths), cells.shape[axis]
    shifted = (lax.slice_in_dim(padded, k, k + size, axis=axis) for k in range(len(offsets)))
    return functools.reduce(jnp.maximum, shifted)


def _dilated(cells: Array, radius: int) -> Array:
    offsets = range(-radius, radius + 1)
    return _reach(_reach(cells, offsets, 0), offsets, 1)


def _repeated(cells: Array, side: int, shape: tuple[int, ...]) -> Image:
    """Each cell's value at each of its pixels."""
    pixels = cells.repeat(side, 0).repeat(side, 1)
    return jnp.pad(pixels, [(0, n % side) for n in shape], "edge")


def _grey(channels: Sequence[Image]) -> Image:
    return jnp.maximum(sum(channels[1:], channels[0]) / len(channels), 0) + DARK


def _mean(image: Image) -> Image:
    return grid.around(image, jnp.add) / 9


def _total(image: Image) -> Array:
    """The sum, as a product, which is faster."""
    return matmul(jnp.ones(len(image), image.dtype), image).sum()


def _beyond(ratio: Image) -> Image:
    """A soft step at 1."""
    return 1 - 1 / (1 + ratio**4)
