"""The images A at full size, under the basis U and the weights w found on the grid.

    A(p) = argmin Σₜ wₜ(p) · |Xₜ(Hₜ⁻¹p) − Σₖ Uₜₖ Aₖ(p)| + Σₖ₌₁ |Aₖ(p) − Fₖ(p)·A₀(p)|² / sₖ(p)

Reweighted least squares solves it, a tile at a time. Without patterns it is a weighted median,
which stays sharp and ignores what is too thin for the grid to see. Fₖ is the grid's pattern as a
factor on the background, and sₖ its size nearby: light gets sharp edges only where it changes.

Slight changes of light are mostly soft shadows and ripples, and carrying them over from one place
to the next does more harm than good. So A₀(p) is last moved to the mean light in which p is seen,
by Σₜ wₜ·ψ(cₜ) / Σₜ wₜ with cₜ the relative change and ψ(c) = c / (1 + (c/τ)⁴), and Aₖ is refitted.

A mean of resampled frames has lost half of the finest detail. With D the difference of neighbours
along an axis, A₀ + g·(DᵀD/4)⁴A₀ puts that back and leaves coarser detail alone.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtoss._numerics import warping
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.platforms import blank, computed_once, each
from jaxtoss._numerics.sharding import varying_like
from jaxtoss._numerics.warping import Homography, compose
from jaxtoss.video.auto import grid, subspace
from jaxtoss.video.auto.levels import DARK, Levels
from jaxtoss.video.auto.stages import either, repeat

TILE = 64
"""In pixels: the largest side of a tile, whose frames then stay in a CPU's cache."""
SAMPLES = 64
"""The most frames that a tile is made from: the best of each stretch of those that show it."""
ROUNDS = 4
"""Of reweighting, from the weighted mean towards the median."""
SMOOTHING = 0.004
"""Deviations below this share of white are averaged; larger ones count as in a median."""
SLIGHT = 0.05
"""τ: changes of light well beyond this share are real, and are undone in full."""
STIFFNESS = 4.0
"""In frames: how firmly a pattern is held to the grid's."""
LOST_DETAIL = 1.3
"""g, for frames whose pixels fall anywhere between the picture's. About half of it undoes the
resampling here. The rest undoes the frames' own blur by a pixel's area or an earlier resampling."""


class Picture(NamedTuple):
    """A scene at full size, as shares of white."""

    images: Float[Array, "rank channels height width"]
    spread: Float[Array, "height width"]
    """Each pixel's mean deviation from its background while that is visible."""
    coverage: Float[Array, "height width"]
    """The number of frames that show each pixel."""


def develop(
    video: grid.Video,
    levels: Levels,
    model: subspace.Subspace,
    weights: subspace.Visibility,
    to_frames: Float[Array, "frames 3 3"],
    to_cells: Homography,
    shape: tuple[int, int],
    moving: Array | bool,
    known: tuple[Array, Homography] | None = None,
) -> Picture:
    """The picture of `shape`, given the maps from its pixels to the frames' and to the grid.

    Unless `moving`, the maps to the frames shift by whole pixels, and nothing is resampled.
    `known` is a background to keep, and the map to its pixels.
    """
    dtype, members = weights.dtype, weights.max((1, 2)) > 0
    size = tuple(map(_tile_side, np.minimum(shape, video.shape[1:3]).tolist()))
    factors = subspace.relative_patterns(model.images)
    strengths = jnp.sqrt(grid.blur(grid.channel_mean(model.images[1:] ** 2), 2) + 1e-8)
    # A frame that has faded to black agrees with any picture, and shows none.
    visible = weights * jnp.clip(4 * model.basis[:, 0, None, None], 0.01, 1) ** 4
    rarity = visible / visible.sum(0)

    def solve_tile(corner: Array) -> Picture:
        shift = warping.scaling(1, corner[::-1], dtype)
        maps, cells = compose(to_frames, shift), compose(to_cells, shift)
        seen = members[:, None] & _within(warping.project(maps, _probes(size)), video.shape[1:3])
        shown = jnp.where(seen.any(), seen.any(1), members)
        merit = grid.interpolate(
            rarity, compose(cells, warping.from_cells(np.divide(size[::-1], 8), dtype)), (8, 8)
        )
        chosen = grid.best_of_stretches(merit.mean((1, 2)), shown, SAMPLES)
        frames, inside = each(lambda t: _cut(video, t, maps[t], size, moving), chosen)
        # Held flat, the planes cannot keep their channels last in memory.
        frames = grid.planes(levels.shares(frames))
        frames = computed_once(frames.ravel, corner[0]).reshape(frames.shape)
        weights = grid.interpolate(visible[chosen], cells, size) * (inside + 1e-4)
        given = None
        if known is not None:
            image, within = warping.warp(known[0], compose(known[1], shift), size)
            given = subspace.Known(grid.planes(levels.shares(image)), within)
        prior = (grid.interpolate(x, cells, size) for x in (factors, strengths))
        # As one row of pixels, which XLA indexes faster.
        arrays = jax.tree.map(
            lambda x: x.reshape(*x.shape[:-2], 1, math.prod(size)), (frames, weights, *prior, given)
        )
        images, spread = (
            x.reshape(*x.shape[:-2], *size) for x in _regress(model.basis[chosen], *arrays)
        )
        return Picture(images, spread, inside.mean(0, dtype=dtype) * shown.sum(dtype=dtype))

    def paste(picture: Picture, corner: Array) -> tuple[Picture, None]:
        def put(whole: Array, tile: Array) -> Array:
            start = (*jnp.zeros(whole.ndim - 2, corner.dtype), *corner)
            return lax.dynamic_update_slice(whole, tile, start)

        # A canvas may reach beyond the grid, where no frame has been.
        first = warping.project(to_cells, corner[None, ::-1])[0]
        needed = (first < np.array(weights.shape[:0:-1])).all()
        # A still camera's tiles must lie within its frames.
        last = np.subtract(video.shape[1:3], size).astype(corner.dtype)
        corner = jnp.where(needed & jnp.logical_not(moving), jnp.minimum(corner, last), corner)
        solve = functools.partial(solve_tile, corner)
        tile = either(moving is False or needed, solve, lambda: blank(solve), video)
        return jax.tree.map(put, picture, tile), None

    starts = (np.minimum(np.arange(0, n, k), n - k) for n, k in zip(shape, size, strict=True))
    corners = np.stack(np.meshgrid(*starts, indexing="ij"), -1).reshape(-1, 2).astype(np.int32)
    empty = Picture(*(jnp.zeros((*x, *shape), dtype) for x in (model.images.shape[:2], (), ())))
    picture = lax.scan(paste, varying_like(empty, video), jnp.asarray(corners))[0]
    if moving is False or known is not None:
        return picture
    return _with_lost_detail(picture, to_frames, members)


def _with_lost_detail(picture: Picture, to_frames: Homography, members: Array) -> Picture:
    """Undo the blur of resampling, which goes with f(1 − f) at a fraction f between pixels."""
    fraction = warping.project(to_frames, _probes(picture.spread.shape).round()) % 1
    blur = (6 * fraction * (1 - fraction)).mean((0, 1), where=members[:, None, None])

    def sharpen(image: Array, seen: Array, gain: Array) -> Array:
        def curvature(_: Array, x: Array) -> Array:
            steps = jnp.diff(x, axis=1) * (seen[1:] & seen[:-1])
            return jnp.diff(jnp.pad(steps, ((0, 0), (1, 1), (0, 0))), axis=1) / 4

        return image + gain * repeat(4, curvature, image, seen)

    across, down = LOST_DETAIL * jnp.nan_to_num(blur).clip(max=1)
    seen = picture.coverage > 0
    image = sharpen(sharpen(picture.images[0], seen, down).mT, seen.T, across).mT
    return picture._replace(images=picture.images.at[0].set(image))


def _probes(shape: tuple[int, ...]) -> np.ndarray:
    """The (x, y) of 4 × 4 points that span an image."""
    return warping.corners(shape)[-1] * np.mgrid[:4, :4].reshape(2, -1).T / 3


def _tile_side(size: int) -> int:
    return -(-size // -(-size // TILE))


def _within(points: Array, shape: tuple[int, ...]) -> Array:
    return ((points > -0.5) & (points < warping.corners(shape)[-1] + 0.5)).all(-1)


def _cut(
    video: grid.Video, index: Array, to_frame: Homography, size: tuple, moving: Array | bool
) -> tuple[Array, Array]:
    """One frame's view of a tile, and where it has one."""

    def sliced() -> tuple[Array, Array]:
        left, top = jnp.round(to_frame[:2, 2]).astype(index.dtype)
        tile = lax.dynamic_slice(video, (index, top, left, 0 * top), (1, *size, video.shape[3]))
        return tile[0].astype(to_frame.dtype), jnp.ones(size, bool)

    return either(
        moving, lambda: warping.warp(video, to_frame, size, index, cubic=True), sliced, video
    )


def _regress(
    basis: subspace.Basis,
    frames: grid.Thumbnails,
    weights: subspace.Visibility,
    factors: Array,
    strengths: Array,
    known: subspace.Known | None,
) -> tuple[subspace.Images, Array]:
    """A, and the mean deviation from it. The unknowns are A₀ and the Aₖ − Fₖ·A₀."""
    # A pixel that is always hidden makes do with its best views, unless its background is known.
    given = 0 if known is None else known.inside
    weights = weights / jnp.maximum(weights.max(0) + 1e-30, given) + 1e-12
    ridge = jnp.concatenate([jnp.full_like(weights[:1], 1e-9), STIFFNESS / strengths])
    stiffness = np.eye(len(ridge), dtype=ridge.dtype)[..., None, None] * ridge

    def lit(picture: Array) -> subspace.Images:
        return jnp.concatenate([picture[None], factors * picture])

    def deviations(images: subspace.Images) -> Array:
        return grid.distance(frames, subspace.dominant(basis, images))

    def as_seen(images: subspace.Images) -> grid.Picture:
        grey = grid.channel_mean(images)
        change = (subspace.dominant(basis, grey) - grey[0]) / (jnp.maximum(grey[0], 0) + DARK)
        slight = change / (1 + (change / SLIGHT) ** 4)
        return images[0] * (1 + (weights * slight).sum(0) / weights.sum(0))

    # Only patterns can make up for a change of A₀ in the frames' backgrounds.
    recentre = known is None and len(ridge) > 1

    def reweigh(index: Array, images: subspace.Images) -> subspace.Images:
        robust = weights / (SMOOTHING + deviations(images))
        held, last = known, index == ROUNDS
        if recentre:
            held = subspace.Known(
                either(last, lambda: as_seen(images), lambda: images[0], frames), last
            )
        gram, moments = subspace.with_known(*subspace.normal_equations(frames, robust, basis), held)
        return solve_positive(gram + stiffness, moments + ridge[:, None] * lit(images[0]))

    # It starts from the weighted mean under the grid's light.
    gram, moments = subspace.normal_equations(frames, weights, basis)
    light = (gram[0, :, None] * lit(jnp.ones_like(frames[0]))).sum(0)
    images = lit(moments[0] / jnp.maximum(light, 0.1 * gram[0, 0] + 1e-20))
    images = repeat(ROUNDS + recentre, reweigh, images, frames)
    return images, (weights * deviations(images)).sum(0) / (weights.sum(0) + 0.1 * given)
