"""What a fit has learnt, and each frame's background under it.

Frame t, of scene s and with pose Hₜ, has the background bₜ(p) = Σₖ Uₜₖ Aₛₖ(Hₜp). A scene's images
lie on a canvas that holds all that its frames show; a still camera's is the frame itself. Images
and poses are those of the reduced frames. Only A₀ is also kept at full size, where the patterns of
light act on it as factors.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxtoss._numerics import warping
from jaxtoss._numerics.branches import either
from jaxtoss._numerics.namespace import Tensor, at_least, namespace
from jaxtoss._numerics.warping import Homography, compose, invert
from jaxtoss.video.auto import grid, masks, registration, sampling, subspace
from jaxtoss.video.auto.levels import DARK, GLARE, Levels
from jaxtoss.video.auto.picture import Canvas
from jaxtoss.video.auto.resting import Resting
from jaxtoss.video.auto.scenes import Viewport
from jaxtoss.video.auto.stages import each_frame, placed, stage, take, updated

RIM = 2
"""The pixels at a frame's edge, which often hold a dark line that does not move with the view."""


class SceneModel(NamedTuple):
    """One scene, in shares of white."""

    view: Viewport
    subspace: subspace.Subspace
    picture: Canvas
    overlay: grid.Picture | None
    """What stays put in the frame as the view moves, such as a logo; elsewhere NaN."""


class Placements(NamedTuple):
    """Each frame's scene, its pose and its row of U."""

    labels: Tensor
    poses: Homography
    basis: subspace.Basis


class BackgroundModel(eqx.Module):
    """The scenes of a clip, stacked, and the settings with which to treat its frames."""

    levels: Levels
    scenes: SceneModel
    full: Tensor | None
    """(scenes, channels, height, width): A₀ at full size."""
    positions: Tensor
    fitted: Placements
    keys: Tensor
    """The fitted frames: their places in the clip, what was found, and small grey pictures."""
    camera_motion: Tensor
    habits: masks.Habits | None
    controls: masks.Controls
    resting: Resting | None
    """What has lain still up to the last frame that was followed."""
    shape: tuple[int, ...] = eqx.field(static=True)
    """Of a frame, as the user gave it."""
    adaptation: int = eqx.field(static=True)

    def replace(self, **fields: Any) -> "BackgroundModel":
        """The same model with these fields."""
        return dataclasses.replace(self, **fields)

    @property
    def lengths(self) -> Tensor:
        """How many of the fitted frames each scene has. Under `jit` some may have none."""
        labels = np.arange(len(self.scenes.view.box), dtype=np.int32)
        return (self.fitted.labels[None] == labels[:, None]).sum(1, dtype=np.int32)

    @property
    def may_move(self) -> bool:
        """Whether any scene may be that of a moving camera."""
        return self.scenes.overlay is not None

    @property
    def side(self) -> int:
        """How many pixels of a frame, each way, make one of a reduced frame."""
        return sampling.side_for(self.shape)

    @property
    def to_full(self) -> Homography:
        """From the pixels of a reduced frame, or canvas, to those at full size."""
        return warping.from_cells(self.side, self.levels.span.dtype)

    @property
    def canvas(self) -> tuple[int, ...]:
        """Its rows and columns."""
        return self.scenes.picture.coverage.shape[1:]

    @property
    def full_canvas(self) -> tuple[int, ...]:
        """The same at full size."""
        return tuple(self.canvas[k] * self.side + self.shape[k] % self.side for k in range(2))

    def coarseness(self) -> float:
        """How many pixels of a frame, each way, make one of the coarsest canvas."""
        return float((np.asarray(self.scenes.view.box)[:, 1] / self.canvas[::-1]).max(initial=1))

    def to_canvas(self, frame: Placements) -> Homography:
        """From a reduced frame's pixels to its scene's canvas."""
        view = take(self.scenes.view, frame.labels)
        return compose(invert(view.from_canvas(self.canvas)), frame.poses)

    def seen_by(
        self, frame: Placements, planes: Tensor, full: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Planes on a scene's canvas as a frame sees them, and where it does."""
        shape = tuple(n if full else n // self.side for n in self.shape[:2])

        def warped() -> tuple[Tensor, Tensor]:
            to_canvas = self.to_canvas(frame)
            to_canvas = warping.conjugate(to_canvas, self.to_full) if full else to_canvas
            return warping.warp(planes, to_canvas, shape)

        def cropped() -> tuple[Tensor, Tensor]:
            return planes[..., : shape[0], : shape[1]], namespace(planes).ones(shape, bool)

        moving = self.may_move and take(self.scenes.view.moving, frame.labels)
        return either(moving, warped, cropped, planes)

    def behind(self, frame: Placements, shares: grid.Picture) -> tuple[grid.Picture, Tensor]:
        """The background of a reduced frame, and each pixel's usual deviation from it."""
        xp, (view, _, picture, overlay) = namespace(shares), take(self.scenes, frame.labels)
        # However bright the light, the sensor stops at its own white.
        low, high = self.levels.shares(self.levels.extremes)
        lit = subspace.dominant(frame.basis, picture.images)
        lit = lit.clip(xp.minimum(low, shares.min()), xp.maximum(high, shares.max()))
        if overlay is None:
            return lit, picture.spread
        # What no frame has shown can be anything.
        spread = xp.where(picture.coverage > 0, picture.spread, GLARE)
        planes, inside = self.seen_by(frame, xp.concatenate([lit, spread]))
        inner = np.pad(np.ones([n - 2 * RIM for n in inside.shape], bool), RIM)
        lit, spread = planes[: len(lit)], xp.where(inside, planes[len(lit) :], GLARE)
        lit = xp.where(view.moving, closer(shares, lit, overlay), lit)
        return xp.where(inner | ~view.moving, lit, shares), spread

    def lit(self, frame: Placements) -> grid.Picture:
        """A frame's background at full size. An unknown scene counts as the longest."""
        xp = namespace(frame.labels)
        frame = frame._replace(
            labels=xp.where(frame.labels < 0, self.lengths.argmax(), frame.labels)
        )
        image = self.seen_by(frame, take(self.full, frame.labels), full=True)[0]
        if len(frame.basis) == 1:
            return frame.basis[0] * image
        factors = subspace.relative_patterns(take(self.scenes.picture.images, frame.labels))
        patterns = self.seen_by(frame, subspace.dominant(frame.basis[1:], factors))[0]
        if self.side > 1:
            patterns = grid.interpolate(patterns, invert(self.to_full), self.shape)
        return frame.basis[0] * image + patterns * (at_least(image, 0) + DARK)

    def as_given(self, planes: Tensor) -> Tensor:
        """Planes in the layout of the clip's frames."""
        return (
            namespace(planes).moveaxis(planes, -3, -1) if self.shape[2:] else planes[..., 0, :, :]
        )

    def frames(self, basis: Tensor, transforms: Homography, labels: Tensor) -> Tensor:
        """The backgrounds of frames, from the fields of a `Background`."""
        return _render(*placed((self, basis, transforms, labels)))

    def panorama(self, label: Tensor) -> tuple[Tensor, Tensor, Homography]:
        """A scene's canvas, its coverage, and the map to it from the scene's coordinates."""
        return _panorama(*placed((self, namespace(label).asarray(label))))

    def background(self, label: Tensor) -> Tensor:
        """A scene's background, in the frames' shape."""
        return _background(*placed((self, namespace(label).asarray(label))))


def closer(frame: grid.Picture, usual: grid.Picture, other: grid.Picture) -> grid.Picture:
    """The `usual` background, but the `other` where that is not NaN and is closer to the frame."""
    better = grid.distance(frame, other) < grid.distance(frame, usual)
    return namespace(frame).where(better, other, usual)


def key_of(frame: Tensor, levels: Levels) -> Tensor:
    """A reduced frame as `BackgroundModel.keys` holds it."""
    return grid.pool(grid.thumbnail(registration.in_grey(frame, levels)), grid.BLOCK).ravel()


def on_grid(
    shares: grid.Picture, view: Viewport, pose: Homography, cells: tuple[int, ...], may_move: bool
) -> tuple[grid.Picture, Tensor]:
    """A reduced frame on its scene's grid, and the cells that it shows."""

    def aligned() -> tuple[grid.Picture, Tensor]:
        return grid.aligned_thumbnail(shares, cells, invert(compose(view.to_cells(cells), pose)))

    def unmoved() -> tuple[grid.Picture, Tensor]:
        return grid.thumbnail(shares, cells), namespace(shares).ones(cells, bool)

    return either(may_move and view.moving, aligned, unmoved, shares)


def scene_in_grey(picture: Canvas) -> registration.Grey:
    """A scene's background as registration sees it."""
    return grid.channel_mean(picture.images[0]).clip(-1, GLARE)


@stage
def public_parts(model: BackgroundModel, frames: Placements) -> dict[str, Tensor]:
    """The fields of a `Background` along the frames.

    Its basis is a column of ones, for the background itself, and then the departures from it.
    """
    xp, rest = namespace(frames.basis), frames.basis[:, 1:]
    basis = xp.concatenate([xp.ones_like(frames.basis[:, :1]), frames.basis[:, :1] - 1, rest], 1)
    unmoved = (frames.poses == np.eye(3)).all((1, 2), keepdims=True)
    return {
        "basis": basis[:, : 1 + model.adaptation],
        "transforms": xp.where(
            unmoved, frames.poses, warping.conjugate(frames.poses, model.to_full)
        ),
        "scene_index": frames.labels,
    }


@stage
def coefficients(model: BackgroundModel) -> Tensor:
    """The images that go with that basis, for the longest scene and in the clip's units."""
    xp, label, levels = namespace(model.full), model.lengths.argmax(), model.levels
    identity, rows = (xp.eye(n, dtype=levels.span.dtype) for n in (3, model.fitted.basis.shape[1]))
    images = each_frame(lambda row: model.lit(Placements(label, identity, row)), rows)
    images = xp.concatenate([levels.values(images[:1]), levels.span * images[: model.adaptation]])
    return model.as_given(images)


@stage
def _render(model: BackgroundModel, basis: Tensor, poses: Homography, labels: Tensor) -> Tensor:
    if basis.shape[1] > 1:
        basis = updated(basis[:, 1:], np.s_[:, 0], basis[:, 0] + basis[:, 1])
    frames = Placements(labels, warping.conjugate(poses, invert(model.to_full)), basis)
    return each_frame(lambda one: model.as_given(model.levels.values(model.lit(one))), frames)


@stage
def _background(model: BackgroundModel, label: Tensor) -> Tensor:
    usual = Placements(label, np.eye(3, dtype=model.levels.span.dtype), None)
    return model.as_given(
        model.levels.values(model.seen_by(usual, take(model.full, label), True)[0])
    )


@stage
def _panorama(model: BackgroundModel, label: Tensor) -> tuple[Tensor, Tensor, Homography]:
    view, _, picture, _ = take(model.scenes, label)
    coverage = grid.repeated(picture.coverage, model.side, model.full_canvas)
    image = namespace(coverage).where(coverage > 0, take(model.full, label), -np.inf)
    to_canvas = warping.conjugate(invert(view.from_canvas(model.canvas)), model.to_full)
    return model.as_given(model.levels.values(image)), coverage, to_canvas
