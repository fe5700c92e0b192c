"""Where one scene ends and the next begins, and the view that each is fitted in.

A scene begins with an abrupt change that lasts: of most of the picture, of the pose of a camera
that is otherwise at rest, or between colour and grey. It also begins where a pan has gone so far
that no plane holds it. A scene's coordinates are those of its frames' median pose.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics import warping
from jaxtoss._numerics.namespace import Tensor, at_least, namespace
from jaxtoss._numerics.sharding import varying_like
from jaxtoss._numerics.warping import Homography, compose, invert
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.levels import DARK, Levels
from jaxtoss.video.auto.stages import each, each_frame, in_turn, indices, stage, updated

SHORTEST = 6
"""The fewest frames of a scene. What is over sooner is a flash, or foreground."""
CHANGED = 0.05
"""The share of white from which a cell has changed; less, in a picture of little contrast."""
BLACKOUT = 10.0
"""The ratio of two frames' exposures from which the darker one is black."""
KNOCK = 1.5
"""In pixels of a reduced frame: the least jump of the camera that starts a scene."""
ABRUPT = 3.0
"""How many times its usual size a change must be to start a scene."""
COLOUR = 0.01
"""The mean distance from grey, as a share of white, of a picture that is in colour."""
FURTHEST = 3.0
"""In frame sizes: how far the view may go from where its scene began."""
RESTLESS = 0.03
"""The share of a scene's frames that must be out of place for it to be aligned."""
DRIFT = 0.03
"""As a share of the width: the displacement that `camera_motion` counts."""
MOVED = 0.1
"""The `camera_motion` above which the camera is said to move."""


class Viewport(NamedTuple):
    """Where a scene's grid and its canvas lie, in the scene's coordinates."""

    box: Tensor
    """The first pixel (x, y) and the size of all that the frames show."""
    moving: Tensor
    """Whether the frames need aligning."""

    def to_cells(self, cells: tuple[int, ...]) -> Homography:
        """From the scene to a grid of these rows and columns that covers the box."""
        return invert(self._placed(self.box[1] / np.array(cells[::-1], self.box.dtype)))

    def from_canvas(self, canvas: tuple[int, ...]) -> Homography:
        """From a canvas to the scene: pixel for pixel, unless the box is too large for that."""
        needed = self.box[1] / np.array(canvas[::-1], self.box.dtype)
        return self._placed(at_least(needed.max(), 1))

    def _placed(self, side: Tensor) -> Homography:
        dtype = self.box.dtype
        return compose(warping.scaling(1, self.box[0], dtype), warping.from_cells(side, dtype))


class SceneAssignment(NamedTuple):
    """Each frame's scene and pose in it, and which scenes need aligning."""

    labels: Tensor
    poses: Tensor
    views: Viewport
    """Stacked, one a scene."""
    camera_motion: Tensor


@stage
def survey(
    video: grid.Video,
    levels: Levels,
    poses: Homography,
    view: Homography | None,
    side: int,
    most: int,
    align: bool,
) -> SceneAssignment:
    """Cut frames that were reduced by `side` into at most `most` scenes.

    A scene takes the pose `view` for its own, if that is given and is not NaN.
    """
    xp = namespace(video)
    shape = video.shape[2:]
    clip = each_frame(lambda frame: grid.thumbnail(levels.tamed(frame)), video)
    starts = _starts(clip, poses, shape) if most > 1 else xp.zeros(len(clip), bool)
    labels = xp.minimum(xp.cumsum(starts, dtype=np.int32), most - 1)
    identity = xp.eye(3, dtype=poses.dtype)

    def centred(members: Tensor) -> Homography:
        relative = compose(
            invert(poses[grid.spaced_among(members, 3)[len(members[:2]) - 1]]), poses
        )
        places = warping.project(relative, warping.corners(shape))
        # The lower median, so that shifts by whole pixels stay whole.
        places = xp.sort(xp.where(members[:, None, None], places, np.inf), axis=0)
        places = places[(members.sum() - 1) // 2]
        central = compose(invert(warping.through_corners(places, shape)), relative)
        if view is None:
            return central
        return xp.where(xp.isnan(view).any(), central, compose(invert(view), poses))

    # The last row is the whole clip.
    members = updated(labels == np.arange(most + 1)[:, None], -1, True)
    centred_poses = each(centred, members)
    shifts = warping.displacement(centred_poses, identity, shape)
    away = (members & (shifts > side**-0.5)).sum(1, dtype=poses.dtype)
    moving = (away > RESTLESS * members.sum(1, dtype=poses.dtype))[:-1] & align
    poses = xp.where(
        moving[labels, None, None], centred_poses[labels, np.arange(len(clip))], identity
    )
    motion = (shifts[-1] > DRIFT * max(shape)).mean(dtype=poses.dtype)
    boxes = each(lambda own: _bounds(poses, own, shape), members[:-1])
    return SceneAssignment(labels, poses / poses[:, 2:, 2:], Viewport(boxes, moving), motion)


def _bounds(poses: Homography, members: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The first pixel (x, y) and the size of the box that holds the frames and the scene's view."""
    xp = namespace(poses)
    own = warping.corners(shape).astype(poses.dtype)
    places = xp.where(members[:, None, None], warping.project(poses, own), own)
    limit = FURTHEST * max(shape)
    first = xp.clip(xp.round(places.min((0, 1))), -limit, 0)
    last = xp.clip(xp.round(places.max((0, 1))), own[-1], own[-1] + limit)
    return xp.stack([first, last - first + 1])


def _starts(clip: grid.Thumbnails, poses: Homography, shape: tuple[int, ...]) -> Tensor:
    """Whether each frame begins a scene."""
    xp = namespace(clip)
    count, dtype, now = len(clip), clip.dtype, np.arange(len(clip))
    to_cells = warping.from_cells(np.divide(clip.shape[:1:-1], shape[::-1]), dtype)
    # A change lasts if frames well before and well after it differ too.
    before = np.maximum(np.stack([now - 1, now - SHORTEST, now - 1]), 0)
    after = np.minimum(np.stack([now, now + 1, now + SHORTEST - 1]), count - 1)

    def change(pair: Tensor) -> Tensor:
        motion = warping.conjugate(compose(invert(poses[pair[0]]), poses[pair[1]]), to_cells)
        return _changed_share(clip[pair[0]], clip[pair[1]], motion)

    picture = each(change, xp.stack([before, after], -1).reshape(-1, 2)).reshape(-1, count)
    pose = warping.displacement(
        compose(invert(poses[before]), poses[after]), xp.eye(3, dtype=dtype), shape
    )
    chroma = each(_colourfulness, clip)
    dull, vivid = (f(chroma[before], chroma[after]) for f in (xp.minimum, xp.maximum))
    window = np.clip(now + np.arange(-SHORTEST, SHORTEST + 1)[:, None], 1, count - 1)
    abrupt = (
        (picture.min(0) > xp.maximum(0.5, ABRUPT * xp.median(picture[0, window], 0)))
        | ((pose.min(0) > KNOCK) & (ABRUPT**2 * xp.median(pose[0, window], 0) < KNOCK))
        | ((vivid > 2 * COLOUR) & (vivid > ABRUPT**2 * dull)).all(0)
    )
    # Of changes that come close together, the last begins the scene.
    later = (now[:, None] + np.arange(1, SHORTEST)).clip(max=count - 1)
    abrupt &= ~abrupt[later].any(1)

    def visit(first: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        motion = compose(invert(poses[first]), poses[index])
        far = warping.displacement(motion, xp.eye(3, dtype=dtype), shape) > FURTHEST * max(shape)
        begins = (abrupt[index] | far) & (index - first >= SHORTEST) & (count - index >= SHORTEST)
        return xp.where(begins, index, first), begins

    return in_turn(visit, varying_like(np.int32(0), clip), indices(count, clip))[1]


def _colourfulness(picture: grid.Picture) -> Tensor:
    return abs(picture - grid.channel_mean(picture)).mean() / (abs(picture).mean() + DARK)


def _changed_share(first: grid.Picture, second: grid.Picture, to_first: Homography) -> Tensor:
    """The share of the cells of `second` that neither the motion nor the exposure explains."""
    xp = namespace(first)
    # Every other cell each way is plenty.
    to_first = compose(to_first, warping.scaling(2, 0, first.dtype))
    second = grid.smooth(second)[:, ::2, ::2]
    first, inside = warping.warp(grid.smooth(first), to_first, second.shape[1:])
    one, two = (xp.maximum(grid.channel_mean(x), 0) + DARK / 10 for x in (first, second))

    def refit(gain: Tensor) -> Tensor:
        weights = inside / (xp.abs(two - gain * one) + DARK / 2) + 1e-9
        return (weights * two).sum() / (weights * one).sum()

    gain = refit(refit(refit(two.sum() / one.sum())))
    # The brighter frame is dimmed to the other. Black, as between two shots, is like neither.
    distance = grid.distance(first * xp.minimum(gain, 1), second / xp.maximum(gain, 1))
    changed = (distance > xp.clip(0.4 * xp.minimum(one.std(), two.std()), CHANGED / 4, CHANGED)) | (
        xp.maximum(gain, 1 / gain) > BLACKOUT
    )
    return (inside & changed).sum(dtype=first.dtype) / (inside.sum(dtype=first.dtype) + 1)
