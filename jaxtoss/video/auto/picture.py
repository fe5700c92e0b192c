"""The images A at the reduced frames' size, under the basis U and the weights w of the grid.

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
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtoss._numerics import warping
from jaxtoss._numerics.branches import either, repeat
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.namespace import Tensor, at_least, namespace
from jaxtoss._numerics.warping import Homography, compose
from jaxtoss.video.auto import grid, subspace
from jaxtoss.video.auto.levels import DARK, Levels
from jaxtoss.video.auto.stages import each, each_frame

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
BROAD = 3
"""In pixels: the radius over which ripples and leaves average out, as objects do not."""
LOST_DETAIL = 1.3
"""g, for frames whose pixels fall anywhere between the picture's. About half of it undoes the
resampling here. The rest undoes the frames' own blur by a pixel's area or an earlier resampling."""


class Canvas(NamedTuple):
    """A scene on its canvas, as shares of white."""

    images: subspace.Images
    spread: Tensor
    """(2, rows, columns): the mean deviation from the background while that is visible, of a
    pixel and of the mean grey within BROAD pixels."""
    coverage: Tensor
    """The number of frames that show each pixel."""


class Sightings(NamedTuple):
    """Frames, and how they show a canvas. Unless `moving`, nothing is resampled."""

    video: grid.Video
    basis: subspace.Basis
    visible: subspace.Visibility
    to_frames: Homography
    to_cells: Homography
    """The maps from the canvas to the frames' pixels, and to the grid of `visible`."""
    moving: Tensor

    def of_tile(self, corner: Tensor, size: tuple[int, ...], levels: Levels, most: int) -> tuple:
        """The best views of the tile at (x, y): their rows of U, pixels, weights and coverage."""
        xp, dtype = namespace(self.visible), self.visible.dtype
        shift = warping.scaling(1, corner, dtype)
        maps, cells = compose(self.to_frames, shift), compose(self.to_cells, shift)
        members, last = self.visible.max((1, 2)) > 0, warping.corners(self.video.shape[2:])[-1]
        places = warping.project(maps, _probes(size))
        seen = members & ((places > -0.5) & (places < last + 0.5)).all(2).any(1)
        shown = xp.where(seen.any(), seen, members)
        to_probes = compose(cells, warping.from_cells(np.divide(size[::-1], 8), dtype))
        merit = rarity(grid.interpolate(self.visible, to_probes, (8, 8)))
        chosen = grid.best_of_stretches(merit, shown, most)

        def warped() -> tuple[Tensor, Tensor]:
            return each(lambda t: warping.warp(self.video[t], maps[t], size, cubic=True), chosen)

        def cut() -> tuple[Tensor, Tensor]:
            left, top = xp.rint(maps[chosen[0], :2, 2]).astype(np.int32)
            x, y = left + np.arange(size[1]), top + np.arange(size[0])
            rows = self.video[:, :, y.clip(0, last[1])[:, None], x.clip(0, last[0])]
            inside = (y <= last[1])[:, None] & (x <= last[0])
            return rows[chosen].astype(dtype), xp.broadcast_to(inside, (len(chosen), *size))

        def sliced() -> tuple[Tensor, Tensor]:
            left, top = np.rint(maps[chosen[0], :2, 2]).astype(int)
            tile = self.video[chosen, :, top : top + size[0], left : left + size[1]]
            whole = tile.shape[2:] == size
            return (tile, np.ones((len(chosen), *size), bool)) if whole else cut()

        frames, inside = either(self.moving, warped, sliced if xp is np else cut, self)
        inside = inside.astype(dtype)
        weights = grid.interpolate(self.visible[chosen], cells, size) * (inside + 1e-4)
        coverage = inside.mean(0) * shown.sum(dtype=dtype)
        return self.basis[chosen], levels.shares(frames), weights, coverage


def visibility(weights: subspace.Visibility, basis: subspace.Basis) -> subspace.Visibility:
    """A frame that has faded to black agrees with any picture, and shows none."""
    return weights * (4 * basis[:, 0, None, None]).clip(0.01, 1) ** 4


def rarity(visible: subspace.Visibility) -> Tensor:
    """How much each frame shows of what few others do."""
    return (visible / (visible.sum(0) + 1e-30)).mean((1, 2))


def by_tiles(solve: Callable[[Tensor], Any], shape: tuple[int, ...], size: tuple, data: Any) -> Any:
    """Images of `shape`, from `solve(corner)` for the first pixel (x, y) of each tile."""
    down, across = (np.arange(0, shape[k], size[k], dtype=np.int32) for k in range(2))
    corners = np.stack(np.meshgrid(across, down), -1).reshape(-1, 2)

    def joined(tiles: Tensor) -> Tensor:
        xp, stack = namespace(tiles), tiles.shape[1:-2]
        tiles = xp.moveaxis(tiles.reshape(len(down), len(across), *stack, *size), (0, 1), (-4, -2))
        return tiles.reshape(*stack, len(down) * size[0], -1)[..., : shape[0], : shape[1]]

    return jax.tree.map(joined, each_frame(solve, namespace(data).asarray(corners)))


def tile_size(shape: tuple[int, ...]) -> tuple[int, ...]:
    """That of the fewest equal tiles that cover an image."""
    return tuple(-(-size // -(-size // TILE)) for size in shape)


def develop(
    sightings: Sightings,
    levels: Levels,
    images: subspace.Images,
    shape: tuple[int, int],
    known: tuple[Tensor, Homography] | None,
) -> Canvas:
    """The picture on a canvas of `shape`, given the grid's `images`.

    `known` is a background to keep, and the map to its pixels.
    """
    size, factors = tile_size(sightings.video.shape[2:]), subspace.relative_patterns(images)
    strengths = (grid.blur(grid.channel_mean(images[1:] ** 2), 2) + 1e-8) ** 0.5

    def solve_tile(corner: Tensor) -> Canvas:
        basis, frames, weights, coverage = sightings.of_tile(corner, size, levels, SAMPLES)
        shift, given = warping.scaling(1, corner, images.dtype), None
        if known is not None:
            image, within = warping.warp(known[0], compose(known[1], shift), size)
            given = subspace.Known(levels.shares(image), within)
        cells = compose(sightings.to_cells, shift)
        patterns, sizes = (grid.interpolate(x, cells, size) for x in (factors, strengths))
        return Canvas(*_regress(basis, frames, weights, patterns, sizes, given), coverage)

    return by_tiles(solve_tile, shape, size, images)


def with_lost_detail(image: grid.Picture, seen: Tensor, to_frames: Tensor, members: Tensor) -> Any:
    """Undo the blur of resampling, which goes with f(1 − f) at a fraction f between pixels."""
    xp, fraction = namespace(image), warping.project(to_frames, _probes(seen.shape).round()) % 1
    blur = (6 * fraction * (1 - fraction) * members[:, None, None]).mean(1).sum(0)
    across, down = LOST_DETAIL * (blur / at_least(members.sum(dtype=blur.dtype), 1)).clip(0, 1)

    def curvature(seen: Tensor, _: Tensor, x: Tensor) -> Tensor:
        steps = xp.diff(x, axis=0) * (seen[1:] & seen[:-1])
        return xp.diff(xp.pad(steps, ((1, 1), (0, 0))), axis=0) / 4

    def sharpen(plane: Tensor, seen: Tensor, gain: Tensor) -> Tensor:
        return plane + gain * repeat(4, functools.partial(curvature, seen), plane, seen)

    return each(lambda plane: sharpen(sharpen(plane, seen, down).T, seen.T, across).T, image)


def _probes(shape: tuple[int, ...]) -> np.ndarray:
    """The (x, y) of 4 × 4 points that span an image."""
    return warping.corners(shape)[-1] * np.mgrid[:4, :4].reshape(2, -1).T / 3


def _regress(
    basis: subspace.Basis,
    frames: grid.Thumbnails,
    weights: subspace.Visibility,
    factors: Tensor,
    strengths: Tensor,
    known: subspace.Known | None,
) -> tuple[subspace.Images, Tensor]:
    """A, and the mean deviation from it. The unknowns are A₀ and the Aₖ − Fₖ·A₀."""
    # A pixel that is always hidden makes do with its best views, unless its background is known.
    xp, given = namespace(frames), 0 if known is None else known.inside.astype(frames.dtype)
    weights = weights / xp.maximum(weights.max(0) + 1e-30, given) + 1e-12
    ridge = xp.concatenate([xp.full_like(weights[:1], 1e-9), STIFFNESS / strengths])
    stiffness = np.eye(len(ridge), dtype=ridge.dtype)[..., None, None] * ridge

    def lit(picture: Tensor) -> subspace.Images:
        return xp.concatenate([picture[None], factors * picture])

    def deviations(images: subspace.Images) -> Tensor:
        return grid.distance(frames, subspace.dominant(basis, images))

    def as_seen(images: subspace.Images) -> grid.Picture:
        grey = grid.channel_mean(images)
        change = (subspace.dominant(basis, grey) - grey[0]) / (at_least(grey[0], 0) + DARK)
        slight = change / (1 + ((change / SLIGHT) ** 2) ** 2)
        return images[0] * (1 + (weights * slight).sum(0) / weights.sum(0))

    # Only patterns can make up for a change of A₀ in the frames' backgrounds.
    recentre = known is None and len(ridge) > 1

    def reweigh(index: Tensor, images: subspace.Images) -> subspace.Images:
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
    light = (gram[0, :, None] * lit(xp.ones_like(frames[0]))).sum(0)
    images = lit(moments[0] / xp.maximum(light, 0.1 * gram[0, 0] + 1e-20))
    images = repeat(ROUNDS + recentre, reweigh, images, frames)
    behind = subspace.dominant(basis, images)
    broad = abs(grid.blur(grid.channel_mean(frames - behind), BROAD))
    kinds = grid.distance(frames, behind), broad
    return images, xp.stack([(weights * x).sum(0) for x in kinds]) / (weights.sum(0) + 0.1 * given)
