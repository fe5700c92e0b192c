"""The scene, the pose, the light and the mask of any frame under a fit, one frame at a time.

Every mask is made here, whether its frame was fitted or not. A frame starts from the fitted one
that it is most like, and a fitted frame keeps what was found for it.
"""

import dataclasses
import warnings

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxtoss._numerics import warping
from jaxtoss._numerics.arrays import check_video, is_traced
from jaxtoss._numerics.branches import either
from jaxtoss._numerics.namespace import Tensor, dot, namespace
from jaxtoss._numerics.warping import compose
from jaxtoss.results import Background
from jaxtoss.video.auto import grid, masks, outlines, registration, sampling, subspace
from jaxtoss.video.auto import model as models
from jaxtoss.video.auto.components import without_small
from jaxtoss.video.auto.levels import DARK
from jaxtoss.video.auto.model import BackgroundModel, Placements
from jaxtoss.video.auto.resting import Resting
from jaxtoss.video.auto.stages import (
    constant,
    each,
    each_frame,
    in_turn,
    indices,
    placed,
    stage,
    take,
)

UNKNOWN = -1
"""The scene of a frame that shows none of those that were fitted."""
FLOOD = 0.9
"""A frame with more foreground than this share does not show its scene."""
SAME = 1e-5
"""A frame whose key is within this share of white of a fitted one's is that frame."""
RIVAL = 0.1
"""A scene is tried if one of its keys correlates with the frame within this of the best."""
TRIALS, SUITS, OTHER_UNITS = 7, 0.5, 5.0
"""A fit suits a clip if it explains this share of the median of so many frames, and they are not
so many times as bright or as dark as its own."""


def follow(fit: Background, frames: ArrayLike) -> Background:
    """`fit` with the `basis`, `masks`, `transforms` and `scene_index` of other frames.

    `frames` is (count, *fit.background.shape), in the fit's units; their foreground is
    `frames - follow(fit, frames).frames()`. The fit's controls hold here too. Each frame is treated
    alone, so chunks of any length give the same. With `rest`, pass each result on as the next fit.

    >>> from jaxtoss import background
    >>> video = np.full((24, 48, 64, 3), 100, np.uint8)
    >>> dimmed = follow(background(video), video[:2] - 20)
    >>> round(dimmed.frames().mean().item()), dimmed.masks.any().item()
    (80, False)
    """
    model, clip = placed((model_of(fit), checked_frames(model_of(fit), frames)))
    if not is_traced(*jax.tree.leaves((model, clip))) and (
        said := misfit(model, sampling.HeldClip(clip))
    ):
        warnings.warn(said, stacklevel=2)
    model, found, found_masks = treat(model, clip, True)
    fields = models.public_parts(model, found) | {"masks": found_masks}
    return dataclasses.replace(fit, scene=model, **jax.device_put(fields))


def model_of(fit: object) -> BackgroundModel:
    """What a result of `background` has learnt."""
    if not isinstance(model := getattr(fit, "scene", None), BackgroundModel):
        raise ValueError("expected a result of jaxtoss.background as the fit")
    return model


def checked_frames(model: BackgroundModel, frames: ArrayLike) -> Tensor:
    """Frames that are finite and of the model's shape."""
    if (clip := check_video(frames)).shape[1:] != model.shape:
        raise ValueError(
            f"expected a stack of frames of shape {model.shape}, got shape {clip.shape}"
        )
    return clip


@stage
def treat(
    model: BackgroundModel, clip: Tensor, with_masks: bool
) -> tuple[BackgroundModel, Placements, Tensor | None]:
    """The model after these frames, what it finds for each, and their masks."""
    fixed, video = constant((model, clip.reshape(*clip.shape[:3], -1)))

    def visit(resting: Resting | None, frame: Tensor) -> tuple[Resting | None, tuple]:
        small = sampling.reduced(frame)
        found = _place(fixed, small)
        if not with_masks:
            return resting, (found, None)
        resting, mask, flooded = _mask(fixed, resting, found, frame, fixed.levels.shares(small))
        labels = namespace(mask).where(flooded, UNKNOWN, found.labels).astype(np.int32)
        return resting, (found._replace(labels=labels), mask)

    if model.controls.rest is None or not with_masks:
        resting, outputs = None, each_frame(lambda frame: visit(None, frame)[1], video)
    else:
        resting = fixed.resting or Resting.at_first(fixed.levels.shares(sampling.reduced(video[0])))
        resting, outputs = in_turn(visit, resting, video)
    return model.replace(levels=model.levels.including(video), resting=resting), *outputs


@stage
def foregrounds(model: BackgroundModel, clip: Tensor, found: Placements, wanted: Tensor) -> Tensor:
    """The `wanted` frames less their backgrounds."""

    def difference(index: Tensor) -> Tensor:
        frame, levels = clip[index], model.levels.including(clip[index])
        return frame.astype(levels.span.dtype) - model.as_given(
            levels.values(model.lit(take(found, index)))
        )

    return each_frame(difference, wanted)


def misfit(model: BackgroundModel, source: sampling.FrameSource) -> str | None:
    """What to tell a user whose frames the model plainly does not suit."""
    video = source.each(sampling.reduced, grid.spaced(source.shape[0], TRIALS))
    shares, gains = np.median(jax.device_get(_trials(*placed((model, video)))), axis=0)
    if not 1 / OTHER_UNITS < gains < OTHER_UNITS:
        cause = f"they are {gains:.2g} times as bright as those that were fitted"
    elif shares < SUITS:
        cause = f"it explains only {shares:.0%} of a typical one"
    else:
        return None
    return f"the fit does not suit these frames: {cause}; fit them anew"


@stage
def _trials(model: BackgroundModel, video: grid.Video) -> Tensor:
    """The share of each frame that the model explains, and its brightness over the fit's."""

    def trial(frame: Tensor) -> Tensor:
        share = _among_scenes(model, frame, _likeness(model, frame)[0])[1]
        own, usual = abs(model.levels.shares(frame)).mean(), abs(model.keys).mean()
        return namespace(frame).stack([share, (own + DARK) / (usual + DARK)])

    return each_frame(trial, video)


def _likeness(model: BackgroundModel, frame: Tensor) -> tuple[Tensor, Tensor]:
    """A reduced frame's correlation with each fitted one, and its greatest difference from it."""
    own = models.key_of(frame, model.levels)
    apart = abs(model.keys - own).max(1)
    keys, own = (x - x.mean(-1, keepdims=True) for x in (model.keys, own))
    return dot(keys, own) / (((keys**2).sum(1) * (own**2).sum()) ** 0.5 + 1e-9), apart


def _place(model: BackgroundModel, frame: Tensor) -> Placements:
    likeness, apart = _likeness(model, frame)
    return either(
        apart.min() > SAME,
        lambda: _among_scenes(model, frame, likeness)[0],
        lambda: take(model.fitted, apart.argmin()),
        (model, frame),
    )


def _among_scenes(
    model: BackgroundModel, frame: Tensor, likeness: Tensor
) -> tuple[Placements, Tensor]:
    """The frame in the scene that it agrees with most, and that agreement."""
    xp = namespace(frame)

    def attempt(label: Tensor) -> tuple[Placements, Tensor]:
        own = xp.where(model.fitted.labels == label, likeness, -2)
        start = take(model.fitted, own.argmax())
        return either(
            own.max() >= likeness.max() - RIVAL,
            lambda: _from_start(model, frame, start),
            lambda: (start, 0 * own.max() - 1),
            (model, frame),
        )

    found, shares = each(attempt, indices(len(model.lengths), frame))
    return take(found, shares.argmax()), shares.max()


def _from_start(
    model: BackgroundModel, frame: Tensor, start: Placements
) -> tuple[Placements, Tensor]:
    view, fit, picture, _ = take(model.scenes, start.labels)

    def located() -> warping.Homography:
        key, grey = models.scene_in_grey(picture), registration.in_grey(frame, model.levels)
        match = registration.register(key, grey, model.to_canvas(start))
        pose = compose(view.from_canvas(model.canvas), match.homography)
        return pose / pose[2, 2]

    pose = either(model.may_move and view.moving, located, lambda: start.poses, (model, frame))
    cells = models.on_grid(model.levels.tamed(frame), view, pose, fit.spread.shape, model.may_move)
    row, share = subspace.project(*cells, fit, start.basis)
    return Placements(start.labels, pose, row if model.adaptation else start.basis), share


def _mask(
    model: BackgroundModel,
    resting: Resting | None,
    found: Placements,
    frame: Tensor,
    shares: Tensor,
) -> tuple[Resting | None, Tensor, Tensor]:
    """The state of rest after a frame, its mask at full size, and whether that was flooded."""
    assert model.habits is not None
    (behind, spread), controls = model.behind(found, shares), model.controls
    if resting is not None:
        gain = found.basis[0].clip(DARK, None)
        behind = models.closer(shares, behind, gain * resting.settled)
        resting = resting.after(shares / gain, masks.tolerance(spread, model.habits), controls.rest)
    verdict = masks.foreground(shares, behind, spread, model.habits, controls)
    mask, flooded = verdict.mask, verdict.mask.mean(dtype=spread.dtype) > FLOOD
    if model.side > 1:
        to_canvas = warping.conjugate(model.to_canvas(found), model.to_full)
        scene = take(model.full, found.labels), to_canvas if model.may_move else None
        mask = outlines.at_full_size(verdict, frame, behind, *scene, model.levels)
    mask = mask & ~flooded if controls.region is None else mask & controls.region & ~flooded
    if controls.min_area is not None:
        mask = without_small(mask, controls.min_area)
    return resting, mask, flooded
