"""The fit of a surveyed sample of reduced frames, as a problem for the shared driver.

It starts with a mosaic of each scene, steps the TOSS on the grid, and ends at the size of the
reduced frames. There a moving camera's poses and picture are improved, each against the other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxtoss import admm
from jaxtoss._numerics.branches import either, repeat
from jaxtoss._numerics.namespace import Tensor, in_numpy, namespace
from jaxtoss._numerics.platforms import blank
from jaxtoss._numerics.warping import Homography, compose, invert
from jaxtoss.video.auto import (
    enlarging,
    grid,
    masks,
    model,
    picture,
    registration,
    scenes,
    subspace,
)
from jaxtoss.video.auto.levels import Levels
from jaxtoss.video.auto.picture import Canvas
from jaxtoss.video.auto.sampling import FrameSource
from jaxtoss.video.auto.stages import (
    constant,
    each,
    each_frame,
    indices,
    stage,
    take,
    updated,
)

EXAMPLES = 32
"""The frames from which a clip's overlay and its habits are learnt."""
STEADY = 0.13
"""The range of an overlay's pixel over them, as a share of white."""


class Layout(NamedTuple):
    """The static sizes of a fit."""

    scenes: int
    canvas: tuple[int, int]
    may_move: bool


class FittedClip(NamedTuple):
    """A model, where the fitted frames show it, and how the fit ended."""

    model: model.BackgroundModel
    weights: subspace.Visibility
    end: admm.Solution

    def at_full_size(
        self, source: FrameSource, known: Tensor | None, most_rows: int | None
    ) -> "FittedClip":
        """With the model's full-size pictures, which it lacks at first."""
        whole = enlarging.at_full_size(self.model, self.weights, source, known, most_rows)
        return self._replace(model=whole)


class _State(NamedTuple):
    clip: grid.Thumbnails
    """Each frame on its own scene's grid."""
    stillness: subspace.Visibility
    subspaces: subspace.Subspace
    weights: subspace.Visibility


class BackgroundProblem(admm.Problem[_State, Any]):
    """The residual is the mean change of the frames' backgrounds in a step, as a share of white."""

    video: grid.Video
    positions: Tensor
    known: Tensor | None
    levels: Levels
    survey: scenes.SceneAssignment
    controls: masks.Controls
    sequel: Callable[[FittedClip], Any]
    """What makes the result of the fit."""
    shape: tuple[int, ...] = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    adaptation: int = eqx.field(static=True)

    @stage
    def init(self) -> _State:
        """Each scene's mosaic."""
        labels, poses, views, _ = self.survey

        def thumbnail(index: Tensor) -> tuple[grid.Picture, Tensor]:
            return self._on_grid(self.video[index], take(views, labels[index]), poses[index])

        clip, covered = each_frame(thumbnail, indices(len(labels), labels))

        def start(view: scenes.Viewport, members: Tensor, _: None) -> tuple:
            own = covered & members[:, None, None]
            return subspace.start(clip, own, self._known(view), self.adaptation, view.moving)

        subspaces, stillness = self._each_scene(start, None)
        return _State(clip, stillness, subspaces, stillness)

    @stage
    def step(self, state: _State, index: Tensor) -> tuple[_State, Tensor]:
        """One step of each scene's TOSS."""

        def refit(view: scenes.Viewport, members: Tensor, old: subspace.Subspace) -> tuple:
            stillness = state.stillness * members[:, None, None]
            new, weights = subspace.refit(
                state.clip, stillness, old, self._known(view), self.adaptation > 0
            )
            sample = grid.spaced_among(members, 16)
            before, after = (subspace.dominant(x.basis[sample], x.images) for x in (old, new))
            return (new, abs(after - before).mean()), weights

        (subspaces, changes), weights = self._each_scene(refit, state.subspaces)
        return state._replace(subspaces=subspaces, weights=weights), changes.max()

    def finish(self, state: _State, end: admm.Solution) -> Any:
        """The sequel to the scenes' pictures."""
        return self.sequel(FittedClip(self._model(state), state.weights, end))

    @stage
    def _model(self, state: _State) -> model.BackgroundModel:
        video, labels, levels = constant((self.video, self.survey.labels, self.levels))

        def complete(view: scenes.Viewport, members: Tensor, fit: subspace.Subspace) -> tuple:
            found, poses = self._develop(view, fit, state.weights * members[:, None, None], members)
            overlay = self._overlay(members) if self.layout.may_move else None
            return model.SceneModel(view, fit, found, overlay), (poses, fit.basis)

        fitted, (poses, basis) = self._each_scene(complete, state.subspaces)
        whole = model.BackgroundModel(
            levels=levels,
            scenes=fitted,
            full=None,
            positions=self.positions,
            fitted=model.Placements(labels, poses, basis),
            keys=each_frame(lambda frame: model.key_of(frame, levels), video),
            camera_motion=self.survey.camera_motion,
            habits=None,
            controls=self.controls,
            resting=None,
            shape=self.shape,
            adaptation=self.adaptation,
        )

        def evidence(index: Tensor) -> masks.Evidence:
            shares = levels.shares(video[index])
            return masks.evidence(
                shares, *constant(whole).behind(take(whole.fitted, index), shares)
            )

        witnesses = namespace(video).asarray(grid.spaced(len(video), EXAMPLES))
        return whole.replace(habits=masks.habits(constant(each_frame(evidence, witnesses))))

    def _each_scene(self, work: Callable[..., tuple], stack: Any) -> tuple[Any, Any]:
        """`work(view, members, item)` gives a scene's own part and one along the frames.

        The first are stacked. Of the second, each frame gets that of its own scene.
        """
        labels, eager = self.survey.labels, in_numpy(self)
        work = work if eager else jax.jit(work)  # Traced once for all its uses.

        def of(label: Tensor) -> tuple:
            return work(take(self.survey.views, label), labels == label, take(stack, label))

        def visit(label: Tensor) -> tuple:
            return either(
                (labels == label).any(), lambda: of(label), lambda: blank(lambda: of(0)), self
            )

        own, shared = each(visit, indices(self.layout.scenes, labels))
        return own, jax.tree.map(
            lambda x: x[0] if len(x) == 1 else x[labels, np.arange(len(labels))], shared
        )

    def _on_grid(self, frame: Tensor, view: scenes.Viewport, pose: Homography) -> tuple:
        cells = grid.grid_shape(self.shape[0], self.shape[1], len(self.video))
        return model.on_grid(self.levels.tamed(frame), view, pose, cells, self.layout.may_move)

    def _known(self, view: scenes.Viewport) -> subspace.Known | None:
        if self.known is None:
            return None
        return subspace.Known(*self._on_grid(self.known, view, np.eye(3, dtype=view.box.dtype)))

    def _develop(
        self, view: scenes.Viewport, fit: subspace.Subspace, weights: Tensor, members: Tensor
    ) -> tuple[Canvas, Homography]:
        video, levels, canvas = self.video, self.levels, self.layout.canvas
        from_canvas, moving = view.from_canvas(canvas), self.layout.may_move and view.moving
        to_cells = compose(view.to_cells(fit.spread.shape), from_canvas)
        known = None if self.known is None else (self.known, from_canvas)
        visible = picture.visibility(weights, fit.basis)

        def picture_at(poses: Homography) -> Canvas:
            maps = compose(invert(poses), from_canvas)
            seen = picture.Sightings(video, fit.basis, visible, maps, to_cells, moving)
            found = picture.develop(seen, levels, fit.images, canvas, known)
            if known is not None or not self.layout.may_move:
                return found
            sharp = picture.with_lost_detail(found.images[0], found.coverage > 0, maps, members)
            return found._replace(images=updated(found.images, 0, sharp))

        def poses_against(found: Canvas, poses: Homography) -> Homography:
            """The background has no foreground to mislead a match, and it cannot drift."""
            key, frames = constant((model.scene_in_grey(found), video))

            def improved(index: Tensor) -> Homography:
                grey = registration.in_grey(frames[index], levels)
                match = registration.refine(
                    key, grey, compose(invert(from_canvas), poses[index]), 3
                )
                pose = compose(from_canvas, match.homography)
                return pose / pose[2, 2]

            return each_frame(
                lambda t: either(members[t], lambda: improved(t), lambda: poses[t], self),
                indices(len(video), video),
            )

        def improve(index: Tensor, old: tuple[Canvas, Homography]) -> tuple[Canvas, Homography]:
            def anew() -> tuple[Canvas, Homography]:
                poses = either(index > 0, lambda: poses_against(*old), lambda: old[1], self)
                return picture_at(poses), poses

            return either((index == 0) | moving, anew, lambda: old, self)

        poses = self.survey.poses
        nothing: Any = None if in_numpy(self) else blank(lambda: picture_at(poses))
        return repeat(1 + self.layout.may_move, improve, (nothing, poses), self)

    def _overlay(self, members: Tensor) -> grid.Picture:
        frames = self.levels.tamed(constant(self.video)[grid.spaced_among(members, EXAMPLES)])
        steady = grid.distance(frames.max(0), frames.min(0)) < STEADY
        return namespace(frames).where(steady, frames.mean(0), np.nan)
