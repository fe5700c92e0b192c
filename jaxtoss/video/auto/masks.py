"""A reduced frame's mask: what differs from its background, and is neither light nor shadow.

With f the frame and b its background under the light that the places nearby show,

    d = |grey f − grey b| + |colour of f − colour of b|,    σ = k·spread + e·|∇b|,

a pixel is a seed where d, over 3 × 3 pixels, is far beyond σ and the least difference that matters.
So is one where d of the mean grey over 6 × 6 pixels, in which ripples and leaves cancel, is beyond
its own spread. The mask is what lies near a seed and passes a lower threshold, with its gaps
filled. Its outline is then trimmed to where d has risen to a share of its height nearby.

What could flicker is decided once for the clip, as its `Habits`: how faint its objects are, and
at which depths its darker and brighter places show the scene's texture, as light does.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import either
from jaxtoss._numerics.namespace import Tensor, at_least, dot, namespace
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.levels import DARK, GLARE

SPREADS, SLIP = 1.75, 0.17
"""k and e: how many of its mean deviations a pixel may stray, and by how many pixels an edge."""
EDGE_FLOOR, SEED_FLOOR = 0.05, 0.12
"""The least d of a mask's edge and of a seed, at mid grey, as shares of white."""
BOLD, RICH, FAINTEST = 0.27, 0.08, 0.15
"""Where the objects' mean d is below BOLD and the scene's mean |∇b| below RICH, as in fog, the
floors fall with the cube of the greater ratio, down to the share FAINTEST."""
SEED_SIGMAS, NOISES, UNREST = 4.0, 1.5, 1.35
"""A seed lies beyond its floor, or so many times the noise, by so many σ of clutter and so many
times the mean d nearby in this very frame, which surf, rain or blur raise."""
BROAD_SPREADS, BROAD_UNREST = 4.0, 0.7
"""A broad seed lies beyond the same floor by so many broad spreads, and times that mean d."""
HALF_HEIGHT, BLUR = 0.4, 2
"""A blurred object ends where d falls to this share of its height, up to so many pixels in."""
BLOCK, LIGHT_RADIUS = 8, 4
"""The light is averaged over so many blocks of so many pixels, each way."""
SEED_RADIUS, GAP_RADIUS, HOLE_RADIUS = 2, 3, 12
"""In cells of 2 × 2 pixels: how far a seed reaches, and how far a gap's or a hole's walls are."""
GAP = 0.3
"""The share of the edge's threshold that suffices in a gap or a hole."""
TINT, GRAIN, DEPTH = 2.0, 2.5, 4.5
"""How much it counts against a shadow to change the colour or the texture, or to be too dark."""
RATIOS = (0.3, 0.4, 0.52, 0.68, 1.0, 1.5, 2.2, 3.3)
"""Of a frame to its background: the ends of the ranges that may each be found to be light."""
SIGNIFICANT, SHOWING = 4.5, 0.175
"""A range is light if the texture shows by so many standard errors, and at this share of itself.
The share grows beyond a factor of 1.7, where dark objects lie and a mistake costs most."""
UMBRA = 0.85
"""Shadows reach at least to this share of the mean ratio at which the texture shows."""
CASTERS = 0.2
"""Unless this share of all that differs is no shadow, nothing casts any: it is translucent."""
POOL = 0.02
"""The least share of a frame for a pool of light in a scene with no shadows. Less is warm, or
fluorescent."""


class Controls(NamedTuple):
    """The user's choices; see `jaxtoss.background`."""

    sensitivity: Tensor
    keep_shadows: Tensor
    min_area: Tensor | None
    region: Tensor | None
    rest: Tensor | None


class Habits(NamedTuple):
    """The factor on the floors, and the least and the greatest ratio that is light."""

    contrast: Tensor
    shade: Tensor
    glow: Tensor


class Evidence(NamedTuple):
    """What one frame says of the habits."""

    texture: Tensor
    """(4, ranges): Σ own·scene, Σ scene², Σ (own·scene)², and the share of the pixels."""
    height: Tensor
    weight: Tensor
    """The objects' mean d, and how much that counts."""
    area: Tensor
    """The share of the pixels that differ."""
    slope: Tensor


class Verdict(NamedTuple):
    """A mask, and what is needed to draw it at full size."""

    mask: Tensor
    difference: Tensor
    """d, less what light explains."""
    sigma: Tensor
    edge: Tensor
    seed: Tensor
    least: Tensor
    """The thresholds of an edge and of a seed, and the d at which an outline lies."""


class _Comparison(NamedTuple):
    grey: Tensor
    expected: Tensor
    colour: Tensor
    plain: Tensor
    """d."""
    root: Tensor
    """Like photon noise, the least difference that matters grows with the root of the light."""
    slope: Tensor
    sigma: Tensor
    noise: Tensor
    unrest: Tensor
    broad: Tensor

    def textures(self) -> tuple[Tensor, Tensor]:
        """The finest detail of the frame and of its background, whatever their brightness."""
        return self.grey / _mean(self.grey) - 1, self.expected / _mean(self.expected) - 1


def evidence(frame: grid.Picture, behind: grid.Picture, spread: Tensor) -> Evidence:
    """That of a frame, given its background and the mean deviation from that."""
    xp, seen = namespace(frame), _compare(frame, behind, spread)
    edge, (own, scene) = EDGE_FLOOR * seen.root + seen.sigma, seen.textures()
    inner = grid.around(seen.plain > 1.5 * edge, operator.and_)
    # A frame that differs nearly everywhere is a bad one, and has no say.
    sound = (area := inner.mean(dtype=frame.dtype)) < 0.5
    weights = (inner & sound & (TINT * seen.colour < edge)) / (_mean(own**2 + scene**2) + 1e-5)
    votes, shares = weights * own * scene, (weights > 0) / frame.dtype.type(inner.size)
    ratio, ends = (seen.grey / seen.expected).reshape(-1, 1), np.array(RATIOS, frame.dtype)
    ranges = ((ratio >= ends[:-1]) & (ratio < ends[1:])).astype(frame.dtype)
    terms = xp.stack([votes, weights * scene**2, votes**2, shares]).reshape(4, -1)
    smoothed = _mean(seen.plain)
    objects = sound & (smoothed > 2 * seen.sigma + DARK / 2)
    # Weighted by d², so that a wide halo or a soft shadow does not make an object faint.
    count, heights = objects.sum(dtype=frame.dtype), objects * smoothed.clip(0, 1)
    mean = (heights**2 * heights).sum() / ((heights**2).sum() + 1e-9)
    slope = seen.slope.clip(0, 0.5).mean()  # A row of telemetry makes no scene rich.
    return Evidence(dot(terms, ranges), mean, count.clip(0, 200), sound * area, slope)


def habits(seen: Evidence) -> Habits:
    """What the stacked evidence of some frames comes to."""
    xp, ends = namespace(seen.slope), np.array(RATIOS, seen.slope.dtype)
    shown, whole, variance, shares = seen.texture.sum(0)
    middles = np.sqrt(ends[:-1] * ends[1:])
    sure = shown / (variance + 1) ** 0.5 / SIGNIFICANT
    depth = np.maximum(middles, 1 / middles) / 1.7
    light = (sure > 1) & (shown > SHOWING * at_least(depth, 1) ** 1.5 * whole)
    dark = light & (middles < 1)
    cast = dark.any() & ((shares * dark).sum() < (1 - CASTERS) * seen.area.sum())
    votes = shown * ((sure > 0.5) & (middles < 1))
    umbra = UMBRA * (votes * middles).sum() / (votes.sum() + 1e-9)
    shade = xp.where(cast, xp.where(dark, ends[:-1], umbra).min(), 1)
    wide = dot(seen.texture[:, 3], (light & (ends[1:] > 1)).astype(ends.dtype)).max() > POOL
    glow = at_least(xp.where(light & (wide | cast), ends[1:], 1).max(), 1)
    # Until more than a few pixels of objects have been seen, they are taken to be bold.
    objects = ((seen.height * seen.weight).sum() + 20 * BOLD) / (seen.weight.sum() + 20)
    slope = xp.median(seen.slope)
    contrast = (xp.maximum(objects / BOLD, slope / RICH) ** 3).clip(FAINTEST, 1)
    return Habits(contrast, shade, glow)


def tolerance(spread: Tensor, habits: Habits) -> Tensor:
    """The change of a pixel that is more than noise."""
    return EDGE_FLOOR * habits.contrast + SPREADS * spread[0]


def foreground(
    frame: grid.Picture, behind: grid.Picture, spread: Tensor, habits: Habits, controls: Controls
) -> Verdict:
    """The mask of a frame, given its background and the mean deviation from that."""
    xp, seen, shape = namespace(frame), _compare(frame, behind, spread), frame.shape[1:]
    plain, root, side = seen.plain, habits.contrast * seen.root, min(2, *shape)
    shade = xp.where(controls.keep_shadows, 1, habits.shade)

    def less_light() -> Tensor:
        own, scene = seen.textures()
        beyond = xp.maximum(
            shade * seen.expected - seen.grey, seen.grey / habits.glow - seen.expected
        )
        grain = _mean(abs(own - scene) * seen.grey)
        return xp.minimum(plain, TINT * seen.colour + DEPTH * at_least(beyond, 0) + GRAIN * grain)

    difference = either((shade < 1) | (habits.glow > 1), less_light, lambda: plain, frame)
    # Noise is everywhere, and averages out over a seed as ripples and leaves do not.
    clutter = SEED_SIGMAS * at_least(seen.sigma - SPREADS * seen.noise, 0)
    floor = (SEED_FLOOR * root).clip(NOISES * seen.noise, np.inf)
    seed = (floor + clutter + UNREST * seen.unrest) / controls.sensitivity
    edge = (EDGE_FLOOR * root + seen.sigma) / controls.sensitivity
    # Capped, so that one pixel that flickers makes no seed.
    seeds = _mean((difference / seed).clip(0, 3)) > 1
    needed = SEED_FLOOR * root + BROAD_SPREADS * seen.broad + BROAD_UNREST * seen.unrest
    scale = (controls.sensitivity * difference / needed).clip(0, 2) / (plain + 1e-9)
    lighter, tinted = (
        _mean(grid.pool(scale * x, side)) for x in (seen.grey - seen.expected, seen.colour)
    )
    broad = abs(lighter) + tinted > 1
    near = grid.around(grid.pool(seeds, side, operator.or_) | broad, operator.or_, SEED_RADIUS)
    body = _mean(grid.repeated(near, side, shape) * _beyond(difference / edge)) > 0.4

    smoothed = _mean(plain)
    solid = grid.pool(body.astype(np.uint8), side, operator.add) > side**2 // 2
    inside = body | (grid.repeated(_enclosed(solid), side, shape) & (smoothed > GAP * edge))
    height = grid.around(grid.pool(smoothed, side, xp.maximum), xp.maximum)
    least = grid.repeated(HALF_HEIGHT * height, side, shape)
    # Within an object, a faint part beside a bold one is no blur.
    trimmed = inside & (grid.around(inside, operator.and_, BLUR) | (plain > least))
    # The vote of the neighbours would wear away an object of a few pixels.
    core = (difference > seed) & (plain > least) & grid.around(seeds, operator.or_)
    mask = (grid.around(trimmed.astype(np.uint8), operator.add) > 4) | core
    return Verdict(mask, difference, seen.sigma, edge, seed, least)


def _compare(frame: grid.Picture, behind: grid.Picture, spread: Tensor) -> _Comparison:
    xp, shape, block = namespace(frame), frame.shape[1:], min(BLOCK, *frame.shape[1:])

    def nearby(image: Tensor) -> Tensor:
        return grid.blur(grid.pool(image, block), LIGHT_RADIUS)

    grey, unlit = (at_least(grid.channel_mean(x), 0) + DARK for x in (frame, behind))
    colour = grid.distance(frame + DARK, (behind + DARK) * (grey / unlit)) * (len(frame) > 1)
    slope = grid.around(unlit, xp.maximum) - grid.around(unlit, xp.minimum)
    blocks = grid.pool(spread, block)
    # More spread than the quieter blocks around have is from an object that lingered.
    quiet = grid.blur(grid.around(grid.around(blocks, xp.minimum, 2), xp.maximum, 2), 1)
    spread = xp.minimum(spread, grid.enlarge(quiet, shape))
    sigma = SPREADS * spread[0] + SLIP * slope
    root = xp.sqrt(2 * unlit)
    edge = EDGE_FLOOR * root + sigma
    raw = abs(grey - unlit) + colour
    agrees = 1 - _beyond(raw / edge)
    gain = (nearby(agrees * grey) + DARK / 2) / (nearby(agrees * unlit) + DARK / 2)
    expected = unlit * grid.enlarge(gain, shape)
    unrest = grid.enlarge(nearby(xp.minimum(raw, 2 * edge)), shape)
    plain, noise = (
        (abs(grey - expected) + colour).clip(0, GLARE),
        grid.blur(blocks[0], LIGHT_RADIUS).min(),
    )
    return _Comparison(grey, expected, colour, plain, root, slope, sigma, noise, unrest, spread[1])


def _enclosed(solid: Tensor) -> Tensor:
    """The cells in a narrow gap, or with walls on all four sides."""
    xp, holes = namespace(solid), True
    for turned in (lambda x: x, lambda x: x[::-1], lambda x: x.T, lambda x: x[::-1, ::-1].T):
        walls = xp.pad(turned(solid), ((0, HOLE_RADIUS), (0, 0)))
        rays = (walls[k : len(walls) - HOLE_RADIUS + k] for k in range(HOLE_RADIUS + 1))
        holes = turned(functools.reduce(operator.or_, rays)) & holes
    grown = grid.around(xp.pad(solid, GAP_RADIUS), operator.or_, GAP_RADIUS)
    inner = slice(GAP_RADIUS, -GAP_RADIUS)
    return holes | grid.around(grown, operator.and_, GAP_RADIUS)[inner, inner]


def _mean(image: Tensor) -> Tensor:
    return grid.around(image, operator.add) * (1 / 9)


def _beyond(ratio: Tensor) -> Tensor:
    """A soft step at 1."""
    return 1 - 1 / (1 + (ratio**2) ** 2)
