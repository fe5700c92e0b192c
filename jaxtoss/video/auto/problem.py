"""The fit of a surveyed clip, as a problem for the shared driver.

It starts with a mosaic of each scene, steps the TOSS on the grid, and ends at full size. There a
moving camera's poses and picture are improved in turn, each against the other.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtoss import admm
from jaxtoss._numerics import warping
from jaxtoss._numerics.platforms import blank, each
from jaxtoss._numerics.sharding import varying_like
from jaxtoss._numerics.warping import Homography, compose, invert
from jaxtoss.results import Background
from jaxtoss.video.auto import grid, masks, model, registration, scenes, subspace
from jaxtoss.video.auto.levels import Levels
from jaxtoss.video.auto.picture import Picture, develop
from jaxtoss.video.auto.stages import broadcasting, each_frame, either, repeat, select, take

KEYS = 24
"""The frames that a moving camera's scene keeps as landmarks."""


class Layout(NamedTuple):
    """The static sizes of a fit."""

    scenes: int
    canvas: tuple[int, int]
    may_move: bool


class _State(NamedTuple):
    clip: grid.Thumbnails
    """Each frame on its own scene's grid."""
    stillness: subspace.Visibility
    subspaces: subspace.Subspace
    weights: subspace.Visibility


class Problem(admm.Problem[_State, Background]):
    """The residual is the mean change of the frames' backgrounds in a step, as a share of white."""

    video: grid.Video
    known: grid.Frame | None
    levels: Levels
    survey: scenes.Survey
    controls: masks.Controls
    shape: tuple[int, ...] = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    adaptation: int = eqx.field(static=True)
    masks: bool = eqx.field(static=True)

    @broadcasting
    def init(self) -> _State:
        """Each scene's mosaic."""
        labels, poses, views, _ = self.survey

        def thumbnail(index: Array) -> tuple[grid.Picture, Array]:
            return self._on_grid(self.video[index], take(views, labels[index]), poses[index])

        clip, covered = each_frame(thumbnail, jnp.arange(len(labels)))

        def start(view: scenes.View, members: Array, _: None) -> tuple:
            own = covered & members[:, None, None]
            return subspace.start(clip, own, self._known(view), self.adaptation, view.moving)

        subspaces, stillness = self._each_scene(start, None)
        return _State(clip, stillness, subspaces, stillness)

    @broadcasting
    def step(self, state: _State, index: Array) -> tuple[_State, Array]:
        """One step of each scene's TOSS."""

        def refit(view: scenes.View, members: Array, old: subspace.Subspace) -> tuple:
            stillness = state.stillness * members[:, None, None]
            new, weights = subspace.refit(
                state.clip, stillness, old, self._known(view), self.adaptation > 0
            )
            sample = grid.spaced_among(members, 16)
            before, after = (subspace.dominant(x.basis[sample], x.images) for x in (old, new))
            return (new, jnp.abs(after - before).mean()), weights

        (subspaces, changes), weights = self._each_scene(refit, state.subspaces)
        return state._replace(subspaces=subspaces, weights=weights), changes.max()

    @broadcasting
    def finish(self, state: _State, end: admm.Solution) -> Background:
        """The scenes at full size, and the masks."""

        def complete(view: scenes.View, members: Array, fit: subspace.Subspace) -> tuple:
            picture, poses = self._develop(
                view, fit, state.weights * members[:, None, None], members
            )
            landmarks = self._landmarks(members, poses) if self.layout.may_move else None
            return model.Scene(view, fit, picture, landmarks), (poses, fit.basis)

        fitted, (poses, basis) = self._each_scene(complete, state.subspaces)
        labels, found = self.survey.labels, None
        whole = model.Model(self.levels, fitted, labels, state.weights, self.controls, self.shape)
        if self.masks:
            frames = lax.stop_gradient((whole, self.video, model.Frames(labels, poses, basis)))
            found, labels = model.find_masks(*frames)
        coefficients = _coefficients(whole, take(fitted, whole.lengths.argmax()))[
            : 1 + self.adaptation
        ]
        return Background(
            background=coefficients[0],
            basis=model.public_basis(basis, self.adaptation),
            coefficients=coefficients,
            masks=found,
            camera_motion=self.survey.camera_motion,
            camera_moved=self.survey.camera_motion > scenes.MOVED,
            scene=whole,
            transforms=poses,
            scene_index=labels,
            **end.diagnostics,
        )

    def _each_scene(self, work: Callable[..., tuple], stacked: Any) -> tuple[Any, Any]:
        """`work(view, members, item)` gives a scene's own part and one along the frames.

        The first are stacked. Of the second, each frame gets that of its own scene.
        """
        work = jax.jit(work)  # Traced once for all its uses.

        def of(label: Array | int) -> tuple:
            members = self.survey.labels == label
            return work(take(self.survey.views, label), members, take(stacked, label))

        if self.layout.scenes == 1:
            own, shared = of(0)
            return jax.tree.map(lambda x: x[None], own), shared

        def visit(so_far: Any, label: Array) -> tuple[Any, Any]:
            members = self.survey.labels == label
            own, shared = either(
                members.any(), lambda: of(label), lambda: blank(lambda: of(0)), self
            )
            return select(members, shared, so_far), own

        first = varying_like(blank(lambda: of(0))[1], self)
        shared, own = lax.scan(visit, first, jnp.arange(self.layout.scenes))
        return own, shared

    def _on_grid(self, frame: grid.Frame, view: scenes.View, pose: Homography) -> tuple:
        cells = grid.grid_shape(self.shape[0], self.shape[1], len(self.video))
        return model.on_grid(frame, self.levels, view, pose, cells, self.layout.may_move)

    def _known(self, view: scenes.View) -> subspace.Known | None:
        identity = jnp.eye(3, dtype=view.box.dtype)
        return (
            None
            if self.known is None
            else subspace.Known(*self._on_grid(self.known, view, identity))
        )

    def _develop(
        self,
        view: scenes.View,
        fit: subspace.Subspace,
        weights: subspace.Visibility,
        members: Array,
    ) -> tuple[Picture, Homography]:
        video, levels, canvas = self.video, self.levels, self.layout.canvas
        from_canvas, moving = view.from_canvas(canvas), self.layout.may_move and view.moving
        to_cells = compose(view.to_cells(fit.spread.shape), from_canvas)
        known = None if self.known is None else (self.known, from_canvas)

        def picture_at(poses: Homography) -> Picture:
            to_frames = compose(invert(poses), from_canvas)
            return develop(video, levels, fit, weights, to_frames, to_cells, canvas, moving, known)

        def poses_against(picture: Picture, poses: Homography) -> Homography:
            """The background has no foreground to mislead a match, and it cannot drift."""
            key, frames = lax.stop_gradient((model.scene_plate(picture, self.shape), video))

            refine = functools.partial(registration.refine, rounds=3)

            def improve(index: Array) -> Homography:
                def found() -> Homography:
                    return model.locate(
                        frames[index], levels, key, from_canvas, poses[index], refine
                    )

                return either(members[index], found, lambda: poses[index], self)

            return each_frame(improve, jnp.arange(len(video)))

        def improve(index: Array, old: tuple[Picture, Homography]) -> tuple[Picture, Homography]:
            def anew() -> tuple[Picture, Homography]:
                poses = either(index > 0, lambda: poses_against(*old), lambda: old[1], self)
                return picture_at(poses), poses

            return either((index == 0) | moving, anew, lambda: old, self)

        poses = self.survey.poses
        if not self.layout.may_move:
            return picture_at(poses), poses
        return repeat(2, improve, (blank(lambda: picture_at(poses)), poses), self)

    def _landmarks(self, members: Array, poses: Homography) -> model.Landmarks:
        keys, video = grid.spaced_among(members, KEYS), lax.stop_gradient(self.video)

        def shares(index: Array) -> Array:
            return self.levels.tamed(video[index])

        def gather(turn: Array, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
            frame, (low, high, total) = shares(keys[turn]), so_far
            return jnp.minimum(low, frame), jnp.maximum(high, frame), total + frame

        first = shares(keys[0])
        low, high, total = repeat(len(keys), gather, (first, first, 0 * first), self)
        steady = grid.distance(high, low, -1) < 2 * masks.SEED_FLOOR
        overlay = jnp.where(steady, grid.planes(total) / len(keys), jnp.nan)
        thumbnails = each_frame(lambda index: model.grey_thumbnail(video[index], self.levels), keys)
        return model.Landmarks(thumbnails, poses[keys], overlay)


def _coefficients(whole: model.Model, scene: model.Scene) -> Array:
    """The images that go with `public_basis`, in the scene's own view and the clip's units."""
    images, levels = scene.picture.images, whole.levels
    planes = images.reshape(-1, *images.shape[2:])
    if whole.may_move:
        to_canvas = invert(scene.view.from_canvas(images.shape[2:]))
        planes = each(lambda x: warping.warp(x[..., None], to_canvas, whole.shape)[0], planes)
    images = jnp.moveaxis(planes.reshape(*images.shape[:2], *whole.shape[:2]), 1, -1)
    return jnp.concatenate([levels.values(images[:1]), levels.span * images]).reshape(
        -1, *whole.shape
    )
