"""The background at full size, which alone needs the frames as they are.

    A₀(p) = argmin Σₜ wₜ(p) · |Xₜ(Hₜ⁻¹p) − Uₜ₀·A₀(p) − Σₖ₌₁ Uₜₖ·Fₖ(p)·A₀(p)|

The poses H, the light U and F, and the weights w are those of the reduced frames. The frames can
be read a strip at a time, so that photos of any size fit in memory. The tiles stay the same.
"""

import numpy as np

from jaxtoss._numerics import warping
from jaxtoss._numerics.arrays import is_traced
from jaxtoss._numerics.branches import repeat
from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss._numerics.warping import compose, invert
from jaxtoss.video.auto import grid, picture, subspace
from jaxtoss.video.auto.levels import DARK
from jaxtoss.video.auto.model import BackgroundModel
from jaxtoss.video.auto.picture import Sightings
from jaxtoss.video.auto.sampling import FrameSource
from jaxtoss.video.auto.stages import each, placed, stage, take

FEWEST = 16
"""A smaller part of the scene has more frames that show all of it, so fewer do, down to these."""


def at_full_size(
    model: BackgroundModel,
    weights: Tensor,
    source: FrameSource,
    known: Tensor | None,
    most_rows: int | None,
) -> BackgroundModel:
    """`model` with its scenes' full pictures, from strips of about `most_rows` rows of frames."""
    if model.side == 1:
        return model.replace(full=model.scenes.picture.images[:, 0])
    traced, height = is_traced(weights), source.shape[1]
    shape, size = model.full_canvas, picture.tile_size(source.shape[1:3])

    def of_scene(label: Tensor) -> tuple[Tensor, Tensor]:
        chosen = _best_frames(model, weights, label)
        chosen = chosen if traced else np.unique(chosen)
        sightings, strips, levels = _sightings(model, weights, label, chosen), [], model.levels
        step = shape[0] if most_rows is None else max(most_rows // size[0], 1) * size[0]
        for top in range(0, shape[0], step):
            strip, rows = (min(step, shape[0] - top), shape[1]), (0, height)
            if step < shape[0]:
                rows = _reach(np.asarray(sightings.to_frames), top, strip, height)
            seen = sightings._replace(video=source.each(_planes, model.positions[chosen], *rows))
            levels = levels.including(seen.video)
            strips.append(_strip(model, label, seen, top, rows[0], strip, size))
            del seen
        image = strips.pop() if len(strips) == 1 else namespace(*strips).concatenate(strips, 1)
        del strips
        return _finished(model, label, image, known, sightings.to_frames), levels.extremes

    labels = np.arange(len(model.scenes.view.box), dtype=np.int32)
    full, extremes = each(of_scene, namespace(weights).asarray(labels) if traced else labels)
    return placed(model.replace(full=full, levels=model.levels.including(extremes)))


def _planes(frame: Tensor, first: int, last: int) -> Tensor:
    return namespace(frame).moveaxis(frame[first:last], 2, 0)


def _reach(to_frames: np.ndarray, top: int, shape: tuple[int, int], height: int) -> tuple[int, int]:
    """The frames' rows that a strip of the canvas is made from, with those of a cubic's taps."""
    rows = warping.project(to_frames, warping.corners(shape) + np.array([0, top]))[..., 1]
    first = int(np.clip(rows.min() - 3, 0, height - 1))
    return first, int(np.clip(rows.max() + 4, first + 1, height))


@stage
def _best_frames(model: BackgroundModel, weights: Tensor, label: Tensor) -> Tensor:
    members = model.fitted.labels == label
    visible = picture.visibility(weights * members[:, None, None], model.fitted.basis)
    return grid.best_of_stretches(picture.rarity(visible), members, picture.SAMPLES)


@stage
def _sightings(model: BackgroundModel, weights: Tensor, label: Tensor, chosen: Tensor) -> Sightings:
    view, poses, basis = take(model.scenes.view, label), *(x[chosen] for x in model.fitted[1:])
    from_canvas = compose(view.from_canvas(model.canvas), invert(model.to_full))
    return Sightings(
        None,
        basis,
        picture.visibility(weights[chosen], basis),
        compose(model.to_full, invert(poses), from_canvas),
        compose(view.to_cells(weights.shape[1:]), from_canvas),
        model.may_move and view.moving,
    )


@stage
def _strip(
    model: BackgroundModel,
    label: Tensor,
    seen: Sightings,
    top: int,
    first: int,
    shape: tuple,
    size: tuple,
) -> grid.Picture:
    """The canvas from row `top` on, given the frames from row `first` on."""
    dtype, images = seen.basis.dtype, take(model.scenes.picture.images, label)
    factors, up = subspace.relative_patterns(images), np.array([0, -first])
    most = max(picture.SAMPLES // model.side, FEWEST)
    seen = seen._replace(to_frames=compose(warping.scaling(1, up, dtype), seen.to_frames))

    def solve_tile(corner: Tensor) -> grid.Picture:
        corner = corner + np.array([0, top], np.int32)
        basis, frames, weights, _ = seen.of_tile(corner, size, model.levels, most)
        to_canvas = compose(invert(model.to_full), warping.scaling(1, corner, dtype))
        patterns = subspace.dominant(basis[:, 1:], grid.interpolate(factors, to_canvas, size))
        return _median(frames - DARK * patterns, basis[:, :1, None, None] + patterns, weights)

    return picture.by_tiles(solve_tile, shape, size, images)


def _median(frames: grid.Thumbnails, light: Tensor, weights: Tensor) -> grid.Picture:
    """argmin Σ w·|frames − light·A₀|, by reweighting."""
    weights = weights / (weights.max(0) + 1e-30) + 1e-12
    products, squares = light * frames, light**2 + 1e-6

    def mean(weights: Tensor) -> grid.Picture:
        return (weights[:, None] * products).sum(0) / (weights[:, None] * squares).sum(0)

    def reweigh(_: Tensor, image: grid.Picture) -> grid.Picture:
        return mean(weights / (picture.SMOOTHING + grid.distance(frames, light * image)))

    return repeat(picture.ROUNDS, reweigh, mean(weights), frames)


@stage
def _finished(
    model: BackgroundModel, label: Tensor, image: Tensor, known: Tensor, maps: Tensor
) -> Tensor:
    """The picture with a known background in its place, or with the detail that it lost."""
    scene = take(model.scenes, label)
    if known is not None:
        to_known = warping.conjugate(scene.view.from_canvas(model.canvas), model.to_full)
        given, inside = warping.warp(_planes(known, 0, len(known)), to_known, image.shape[1:])
        return namespace(image).where(inside, model.levels.shares(given), image)
    if not model.may_move:
        return image
    seen = grid.repeated(scene.picture.coverage > 0, model.side, image.shape[1:])
    return picture.with_lost_detail(image, seen, maps, np.ones(len(maps), bool))
