"""Where one scene ends and the next begins, and the view that each is fitted in.

A scene begins with an abrupt change that lasts: of most of the picture, of the pose of a camera
that is otherwise at rest, or between colour and grey. It also begins where a pan has gone so far
that no plane holds it. A scene's coordinates are those of its frames' median pose.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtoss._numerics import warping
from jaxtoss._numerics.selection import median, order_statistic
from jaxtoss._numerics.sharding import varying_like
from jaxtoss._numerics.warping import Homography, compose, invert
from jaxtoss.video.auto import grid, registration
from jaxtoss.video.auto.levels import DARK
from jaxtoss.video.auto.stages import each_frame, stage

SHORTEST = 6
"""The fewest frames of a scene. What is over sooner is a flash, or foreground."""
CHANGED = 0.05
"""The share of white from which a cell has changed; less, in a picture of little contrast."""
BLACKOUT = 10.0
"""The ratio of two frames' exposures from which the darker one is black."""
KNOCK = 1.5
"""In pixels of a plate: the least jump of the camera that starts a scene."""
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


class View(NamedTuple):
    """Where a scene's grid and its canvas lie, in the scene's coordinates."""

    box: Float[Array, "2 2"]
    """The first pixel (x, y) and the size of all that the frames show."""
    moving: Bool[Array, ""]
    """Whether the frames need aligning."""

    def to_cells(self, cells: tuple[int, ...]) -> Homography:
        """From the scene to a grid of these rows and columns that covers the box."""
        return invert(self._placed(self.box[1] / np.array(cells[::-1], self.box.dtype)))

    def from_canvas(self, canvas: tuple[int, ...]) -> Homography:
        """From a canvas to the scene: pixel for pixel, unless the box is too large for that."""
        needed = self.box[1] / np.array(canvas[::-1], self.box.dtype)
        return self._placed(jnp.maximum(needed.max(), 1))

    def _placed(self, side: Array) -> Homography:
        dtype = self.box.dtype
        return compose(warping.scaling(1, self.box[0], dtype), warping.from_cells(side, dtype))


class Survey(NamedTuple):
    """Each frame's scene and pose in it, and which scenes need aligning."""

    labels: Int[Array, " frames"]
    poses: Float[Array, "frames 3 3"]
    views: View
    """Stacked, one a scene."""
    camera_motion: Float[Array, ""]


@stage
def survey(
    clip: grid.Thumbnails,
    poses: Homography,
    shape: tuple[int, ...],
    most: int,
    align: Array,
    view: Homography | None = None,
) -> Survey:
    """Cut a clip of frames of `shape` into at most `most` scenes.

    A scene takes the pose `view` for its own, if that is given and is not NaN.
    """
    starts = _starts(clip, poses, shape) if most > 1 else jnp.zeros(len(clip), bool)
    labels = jnp.minimum(jnp.cumsum(starts, dtype=jnp.int32), most - 1)
    identity = jnp.eye(3, dtype=poses.dtype)

    def centred(members: Array) -> Homography:
        relative = compose(
            invert(poses[grid.spaced_among(members, 3)[len(members[:2]) - 1]]), poses
        )
        places = warping.project(relative, warping.corners(shape))
        # The lower median, so that shifts by whole pixels stay whole.
        places = order_statistic(
            jnp.where(members[:, None, None], places, jnp.inf), (members.sum() - 1) // 2
        )
        central = compose(invert(warping.through_corners(places, shape)), relative)
        if view is None:
            return central
        return jnp.where(jnp.isnan(view).any(), central, compose(invert(view), poses))

    # The last row is the whole clip.
    members = (labels == np.arange(most + 1)[:, None]).at[-1].set(True)
    centred_poses = jax.vmap(centred)(members)
    shifts = warping.displacement(centred_poses, identity, shape)
    away = members & (shifts > registration.plate_side(shape) ** 0.5)
    moving = (away.sum(1, dtype=poses.dtype) > RESTLESS * members.sum(1, dtype=poses.dtype))[
        :-1
    ] & align
    poses = jnp.where(
        moving[labels, None, None], centred_poses[labels, np.arange(len(clip))], identity
    )
    motion = (shifts[-1] > DRIFT * max(shape)).mean(dtype=poses.dtype)
    boxes = jax.vmap(lambda own: _bounds(poses, own, shape))(members[:-1])
    return Survey(labels, poses / poses[:, 2:, 2:], View(boxes, moving), motion)


def _bounds(poses: Homography, members: Array, shape: tuple[int, ...]) -> Float[Array, "2 2"]:
    """The first pixel (x, y) and the size of the box that holds the frames and the scene's view."""
    own = warping.corners(shape).astype(poses.dtype)
    places = jnp.where(members[:, None, None], warping.project(poses, own), own)
    limit = FURTHEST * max(shape)
    first = jnp.clip(jnp.round(places.min((0, 1))), -limit, 0)
    last = jnp.clip(jnp.round(places.max((0, 1))), own[-1], own[-1] + limit)
    return jnp.stack([first, last - first + 1])


def _starts(clip: grid.Thumbnails, poses: Homography, shape: tuple[int, ...]) -> Array:
    """Whether each frame begins a scene."""
    count, dtype, now = len(clip), clip.dtype, np.arange(len(clip))
    to_cells = warping.from_cells(np.divide(clip.shape[:1:-1], shape[::-1]), dtype)
    # A change lasts if frames well before and well after it differ too.
    before = np.maximum(np.stack([now - 1, now - SHORTEST, now - 1]), 0)
    after = np.minimum(np.stack([now, now + 1, now + SHORTEST - 1]), count - 1)

    def change(pair: Array) -> Array:
        motion = warping.conjugate(compose(invert(poses[pair[0]]), poses[pair[1]]), to_cells)
        return _changed_share(clip[pair[0]], clip[pair[1]], motion)

    picture = each_frame(change, np.stack([before, after], -1).reshape(-1, 2)).reshape(-1, count)
    pose = warping.displacement(
        compose(invert(poses[before]), poses[after]), jnp.eye(3, dtype=dtype), shape
    )
    knock = KNOCK * registration.plate_side(shape)
    chroma = grid.distance(clip, jnp.repeat(grid.channel_mean(clip)[:, None], clip.shape[1], 1))
    chroma = chroma.mean((1, 2)) / (jnp.abs(clip).mean((1, 2, 3)) + DARK)
    dull, vivid = (f(chroma[before], chroma[after]) for f in (jnp.minimum, jnp.maximum))
    window = np.clip(now + np.arange(-SHORTEST, SHORTEST + 1)[:, None], 1, count - 1)
    abrupt = (
        (picture.min(0) > jnp.maximum(0.5, ABRUPT * median(picture[0, window])))
        | ((pose.min(0) > knock) & (ABRUPT**2 * median(pose[0, window]) < knock))
        | ((vivid > 2 * COLOUR) & (vivid > ABRUPT**2 * dull)).all(0)
    )
    # Of changes that come close together, the last begins the scene.
    later = (now[:, None] + np.arange(1, SHORTEST)).clip(max=count - 1)
    abrupt &= ~abrupt[later].any(1)

    def visit(first: Array, index: Array) -> tuple[Array, Array]:
        motion = compose(invert(poses[first]), poses[index])
        far = warping.displacement(motion, jnp.eye(3, dtype=dtype), shape) > FURTHEST * max(shape)
        begins = (abrupt[index] | far) & (index - first >= SHORTEST) & (count - index >= SHORTEST)
        return jnp.where(begins, index, first), begins

    return lax.scan(visit, varying_like(jnp.int32(0), clip), jnp.arange(count, dtype=jnp.int32))[1]


def _changed_share(first: grid.Picture, second: grid.Picture, to_first: Homography) -> Array:
    """The share of the cells of `second` that neither the motion nor the exposure explains."""
    # Every other cell each way is plenty.
    to_first = compose(to_first, warping.scaling(2, 0, first.dtype))
    second = grid.smooth(second)[:, ::2, ::2]
    first, inside = warping.warp(
        jnp.moveaxis(grid.smooth(first), 0, -1), to_first, second.shape[1:]
    )
    first = grid.planes(first)
    one, two = (jnp.maximum(grid.channel_mean(x), 0) + DARK / 10 for x in (first, second))

    def refit(gain: Array) -> Array:
        weights = inside / (jnp.abs(two - gain * one) + DARK / 2) + 1e-9
        return (weights * two).sum() / (weights * one).sum()

    gain = refit(refit(refit(two.sum() / one.sum())))
    # The brighter frame is dimmed to the other. Black, as between two shots, is like neither.
    distance = grid.distance(first * jnp.minimum(gain, 1), second / jnp.maximum(gain, 1))
    changed = (
        distance > jnp.clip(0.4 * jnp.minimum(one.std(), two.std()), CHANGED / 4, CHANGED)
    ) | (jnp.maximum(gain, 1 / gain) > BLACKOUT)
    return (inside & changed).sum(dtype=first.dtype) / (inside.sum(dtype=first.dtype) + 1)
