"""What a fit has learnt, and each frame's background and mask under it.

Frame t, of scene s and with pose Hₜ, has the background bₜ(p) = Σₖ Uₜₖ Aₛₖ(Hₜp). A scene's images
lie on a canvas that holds all that its frames show; a still camera's is the frame itself.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxtoss._numerics import warping
from jaxtoss._numerics.platforms import computed_once
from jaxtoss._numerics.warping import Homography, compose, invert
from jaxtoss.video.auto import camera, grid, masks, registration, subspace
from jaxtoss.video.auto.levels import GLARE, Levels
from jaxtoss.video.auto.picture import Picture
from jaxtoss.video.auto.scenes import View
from jaxtoss.video.auto.stages import each_frame, either, stage, take

UNKNOWN = -1
"""The scene of a frame that shows none of those that were fitted."""
RIM = 2
"""The pixels at a frame's edge, which often hold a dark line that does not move with the view."""


class Landmarks(NamedTuple):
    """What a moving camera's scene keeps of its frames."""

    thumbnails: Float[Array, "keys rows columns"]
    poses: Float[Array, "keys 3 3"]
    """Of key frames, by which `follow` finds its way."""
    overlay: Float[Array, "channels height width"]
    """What stays put in the frame as the view moves, such as a logo; elsewhere NaN."""


class Scene(NamedTuple):
    """One scene, in shares of white."""

    view: View
    subspace: subspace.Subspace
    picture: Picture
    landmarks: Landmarks | None


class Frames(NamedTuple):
    """What the model needs to know of each frame."""

    labels: Int[Array, " frames"]
    poses: Float[Array, "frames 3 3"]
    basis: subspace.Basis


class Model(eqx.Module):
    """The scenes of a clip, stacked, and the settings with which to treat its frames."""

    levels: Levels
    scenes: Scene
    labels: Int[Array, " frames"]
    weights: subspace.Visibility
    """The fitted frames' scenes, and where they show them."""
    controls: masks.Controls
    shape: tuple[int, ...] = eqx.field(static=True)
    """Of a frame, as the user gave it."""

    @property
    def lengths(self) -> Int[Array, " scenes"]:
        """How many of the fitted frames each scene has. Under `jit` some may have none."""
        each = jnp.arange(len(self.scenes.view.box), dtype=self.labels.dtype)
        return (self.labels[None] == each[:, None]).sum(1, dtype=jnp.int32)

    @property
    def may_move(self) -> bool:
        """Whether the program holds the code for a moving camera."""
        return self.scenes.landmarks is not None

    def coarseness(self) -> float:
        """How many pixels of a frame, each way, make one of the coarsest canvas."""
        canvas = np.array(self.scenes.picture.spread.shape[:0:-1])
        return float((np.asarray(self.scenes.view.box[:, 1]) / canvas).max(initial=1))

    def as_given(self, shares: Array) -> Array:
        """Planes as pictures in the clip's units and layout."""
        values = jnp.moveaxis(self.levels.values(shares), -3, -1)
        return values if len(self.shape) == 3 else values[..., 0]

    def seen_from(
        self, planes: list[Array], view: View, pose: Homography, index: Array
    ) -> tuple[list[Array], Array]:
        """Planes on a scene's canvas as a frame with this pose sees them, and where it does."""
        height, width = self.shape[:2]

        def warped() -> tuple[list[Array], Array]:
            to_canvas = compose(invert(view.from_canvas(planes[0].shape)), pose)
            image, inside = warping.warp(jnp.stack(planes, -1), to_canvas, self.shape)
            return list(jnp.unstack(computed_once(lambda: image, index), axis=-1)), inside

        def cropped() -> tuple[list[Array], Array]:
            return [plane[:height, :width] for plane in planes], jnp.ones((height, width), bool)

        planes = computed_once(lambda: planes, index)
        return either(self.may_move and view.moving, warped, cropped, planes)

    def frames(self, basis: Array, transforms: Homography, labels: Array) -> Array:
        """The backgrounds of frames, from the fields of a `Background`."""
        return _render(self, basis, transforms, labels)

    def panorama(self, label: Array | int) -> tuple[Array, Array, Homography]:
        """A scene's canvas, its coverage, and the map to it from the scene's coordinates."""
        return _panorama(self, jnp.asarray(label))

    def background(self, label: Array | int) -> Array:
        """A scene's background, in the frames' shape."""
        usual = jnp.eye(1, 1 + self.scenes.picture.images.shape[1], dtype=self.levels.span.dtype)
        return self.frames(usual, jnp.eye(3, dtype=usual.dtype)[None], jnp.asarray(label)[None])[0]


def public_basis(basis: subspace.Basis, adaptation: int) -> Array:
    """A column of ones, for the background itself, and then the departures from it."""
    departures = basis.at[:, 0].add(-1)[:, :adaptation]
    return jnp.concatenate([jnp.ones_like(basis[:, :1]), departures], 1)


def on_grid(
    frame: grid.Frame,
    levels: Levels,
    view: View,
    pose: Homography,
    cells: tuple[int, ...],
    may_move: bool,
) -> tuple[grid.Picture, Bool[Array, "rows columns"]]:
    """A frame on its scene's grid, and the cells that it shows."""
    shares = levels.tamed(frame)

    def aligned() -> tuple[grid.Picture, Array]:
        return grid.aligned_thumbnail(shares, cells, invert(compose(view.to_cells(cells), pose)))

    def unmoved() -> tuple[grid.Picture, Array]:
        return grid.thumbnail(shares, cells), jnp.ones(cells, bool)

    return either(may_move and view.moving, aligned, unmoved, frame)


def grey_thumbnail(frame: grid.Frame, levels: Levels) -> Float[Array, "rows columns"]:
    """A frame as `Landmarks` keeps it."""
    return grid.thumbnail(grid.channel_mean(levels.tamed(frame), -1)[..., None])[0]


def scene_plate(picture: Picture, shape: tuple[int, ...]) -> Array:
    """The background in grey, at the scale of the plates of frames of `shape`."""
    grey = jnp.clip(grid.channel_mean(picture.images[0]), -1, GLARE)
    return grid.pool(grey, registration.plate_side(shape))


def locate(
    frame: grid.Frame,
    levels: Levels,
    key: Array,
    from_canvas: Homography,
    guess: Homography,
    register: Callable[..., registration.Match] = registration.register,
) -> Homography:
    """The pose of a frame against its scene's plate."""
    from_plate = camera.to_pixels(frame.shape, key.dtype)
    from_key = compose(from_canvas, from_plate)
    plate = registration.plate(frame, levels)
    match = register(key, plate, compose(invert(from_key), guess, from_plate))
    pose = compose(from_key, match.homography, invert(from_plate))
    return pose / pose[2, 2]


def find_masks(
    model: Model, video: grid.Video, frames: Frames
) -> tuple[Bool[Array, "frames height width"], Int[Array, " frames"]]:
    """Each frame's mask, and its scene: UNKNOWN, with an empty mask, if it would be flooded."""

    def mask(index: Array) -> tuple[Array, Array]:
        label, pose, row = take(frames, index)
        scene = take(model.scenes, label)
        frame = computed_once(
            lambda: jnp.unstack(model.levels.shares(video[index]), axis=-1), index
        )
        # However bright the light, the sensor stops at its own white.
        lit = jnp.clip(_lit(scene.picture, row), *model.levels.shares(model.levels.extremes))
        # What no frame has shown can be anything.
        spread = jnp.where(scene.picture.coverage > 0, scene.picture.spread, GLARE)
        (*behind, spread), inside = model.seen_from([*lit, spread], scene.view, pose, index)
        spread = jnp.where(inside, spread, GLARE)
        if scene.landmarks is not None:
            behind = _with_overlay(frame, behind, list(scene.landmarks.overlay), scene.view.moving)
        found = masks.foreground(frame, behind, spread, model.controls, index)
        flooded = found.mean(dtype=spread.dtype) > masks.FLOOD
        return masks.restrict(found & ~flooded, model.controls), jnp.where(flooded, UNKNOWN, label)

    return each_frame(mask, jnp.arange(len(video)))


def _with_overlay(
    frame: Sequence[Array], behind: Sequence[Array], overlay: Sequence[Array], moving: Array
) -> list[Array]:
    """The background, with the overlay where that is closer to the frame, and the frame's rim."""

    def distance(planes: Sequence[Array]) -> Array:
        return functools.reduce(jnp.add, map(lambda a, b: jnp.abs(a - b), frame, planes))

    closer = moving & (distance(overlay) < distance(behind))
    inner = jnp.pad(jnp.ones([n - 2 * RIM for n in closer.shape], bool), RIM) | ~moving
    planes = zip(frame, behind, overlay, strict=True)
    return [jnp.where(inner, jnp.where(closer, o, b), f) for f, b, o in planes]


def _lit(picture: Picture, row: Array) -> Array:
    terms = [weight * image for weight, image in zip(row, picture.images, strict=True)]
    return functools.reduce(jnp.add, terms)


@stage
def _render(model: Model, basis: Array, poses: Homography, labels: Array) -> Array:
    basis = basis[:, 1:].at[:, 0].add(basis[:, 0]) if basis.shape[1] > 1 else basis

    def background(frame: Frames) -> Array:
        scene = take(
            model.scenes, jnp.where(frame.labels < 0, model.lengths.argmax(), frame.labels)
        )
        planes = list(_lit(scene.picture, frame.basis))
        return model.as_given(
            jnp.stack(model.seen_from(planes, scene.view, frame.poses, frame.labels + 1)[0])
        )

    return each_frame(background, Frames(labels, poses, basis))


@stage
def _panorama(model: Model, label: Array) -> tuple[Array, Array, Homography]:
    view, _, picture, _ = take(model.scenes, label)
    to_canvas = invert(view.from_canvas(picture.spread.shape))
    image = jnp.where(picture.coverage > 0, picture.images[0], -jnp.inf)
    return model.as_given(image), picture.coverage, to_canvas
