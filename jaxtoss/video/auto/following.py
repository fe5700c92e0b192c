"""`follow`: the scene, the pose and the light of frames that were not fitted."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtoss._numerics import warping
from jaxtoss._numerics.arrays import check_video
from jaxtoss._numerics.warping import Homography, compose
from jaxtoss.results import Background
from jaxtoss.video.auto import grid, model, registration, subspace
from jaxtoss.video.auto.stages import each_frame, either, stage, take


def follow(fit: Background, frames: ArrayLike) -> Background:
    """`fit` with the `basis`, `masks`, `transforms` and `scene_index` of other frames.

    Each frame is treated alone, so a video of any length can be fitted on a sample of its frames
    and then followed in chunks. `frames` is (count, *fit.background.shape), in the fit's units;
    their foreground is `frames - follow(fit, frames).frames()`. The fit's controls hold here too.

    >>> from jaxtoss import background
    >>> video = np.full((24, 48, 64, 3), 100, np.uint8)
    >>> dimmed = follow(background(video), video[:2] - 20)
    >>> round(dimmed.frames().mean().item()), dimmed.masks.any().item()
    (80, False)
    """
    if not isinstance(getattr(fit, "scene", None), model.Model):
        raise ValueError("expected a result of jaxtoss.background as the fit")
    clip = check_video(frames)
    if clip.shape[1:] != fit.background.shape:
        raise ValueError(
            f"expected a stack of frames of shape {fit.background.shape}, got shape {clip.shape}"
        )
    assert fit.basis is not None
    extremes, fields = _follow(fit.scene, clip, fit.basis.shape[1] - 1)
    whole = eqx.tree_at(lambda x: x.levels.extremes, fit.scene, extremes)
    return dataclasses.replace(fit, scene=whole, **fields)


@stage
def _follow(whole: model.Model, clip: Array, adaptation: int) -> tuple[Array, dict[str, Array]]:
    video = clip if clip.ndim == 4 else clip[..., None]
    levels = whole.levels.including(video)
    whole = eqx.tree_at(lambda x: x.levels, whole, levels)

    def as_frames_of(label: Array) -> tuple[Homography, subspace.Basis, Array]:
        scene = take(whole.scenes, label)
        poses = _poses(whole, scene, lax.stop_gradient(video))
        cells = scene.subspace.spread.shape
        thumbnails, covered = each_frame(
            lambda x: model.on_grid(x[0], levels, scene.view, x[1], cells, whole.may_move),
            (video, poses),
        )
        basis, agreement = subspace.project(thumbnails, covered, scene.subspace)
        return poses, basis, jnp.where(whole.lengths[label] > 0, agreement, -1)

    # Scene by scene on every platform, since each takes all the frames at once.
    poses, basis, agreement = lax.map(as_frames_of, jnp.arange(len(whole.lengths)))
    labels, now = agreement.argmax(0).astype(jnp.int32), np.arange(len(video))
    poses, basis = poses[labels, now], basis[labels, now]
    if not adaptation:
        basis = jnp.ones_like(basis)
    frames = lax.stop_gradient((whole, video, model.Frames(labels, poses, basis)))
    masks, labels = model.find_masks(*frames)
    basis = model.public_basis(basis, adaptation)
    return levels.extremes, {
        "basis": basis,
        "masks": masks,
        "transforms": poses,
        "scene_index": labels,
    }


def _poses(whole: model.Model, scene: model.Scene, video: grid.Video) -> Homography:
    """Start from the key frame that is most like each frame, and register it to the background."""
    dtype, landmarks = whole.levels.span.dtype, scene.landmarks
    unmoved = jnp.broadcast_to(jnp.eye(3, dtype=dtype), (len(video), 3, 3))
    if landmarks is None:
        return unmoved
    key = lax.stop_gradient(model.scene_plate(scene.picture, whole.shape))
    from_canvas = scene.view.from_canvas(scene.picture.spread.shape)
    cell = np.divide(whole.shape[:2], landmarks.thumbnails.shape[1:])[::-1].astype(dtype)

    def pose(frame: grid.Frame) -> Homography:
        grey = model.grey_thumbnail(frame, whole.levels)
        shifts, peaks = registration.correlate(grey, landmarks.thumbnails)
        shift, start = jax.tree.map(lambda x: x[peaks.argmax()], (shifts, landmarks.poses))
        guess = compose(start, warping.scaling(1, shift * cell, dtype))
        return model.locate(frame, whole.levels, key, from_canvas, guess)

    return either(scene.view.moving, lambda: each_frame(pose, video), lambda: unmoved, video)
