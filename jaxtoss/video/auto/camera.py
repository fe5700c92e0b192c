"""The camera's pose in every frame: the homography from that frame to one of them, the root.

A frame is at home if its texture lies exactly where it does in frames far away in time, which no
passing foreground can fake. That takes one matrix product, and settles a still camera. The other
frames are registered in turn, outwards from the root: to the root while it is in sight, so that
errors do not add up, and otherwise to a recent key frame.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtoss._numerics import warping
from jaxtoss._numerics.arrays import einsum
from jaxtoss._numerics.sharding import varying_like
from jaxtoss._numerics.warping import Homography, compose, invert
from jaxtoss.video.auto import grid, registration
from jaxtoss.video.auto.levels import Levels
from jaxtoss.video.auto.registration import Plate
from jaxtoss.video.auto.stages import each_frame, either, select, stage

ANCHORS = 12
"""The frames that all others are compared with."""
IN_PLACE, RESOLUTION = 0.4, 0.15
"""The least shift worth undoing, in a frame's pixels, and the least seen, in a plate's."""
OVERLAY = 0.2
"""The share of a frame's textured tiles that a logo or a clock may hold in place."""
KEY_REACH = 0.2
"""As a share of the frame's size: how far the view moves before a new key frame is taken."""
SURE = 0.25
"""A match to a key with less support may be to foreground that has filled the view."""
TRIPOD = 0.25
"""With this share of its frames at home, a camera is taken to stay there while it is blinded."""


class Home(NamedTuple):
    """The root frame, and the frames that share its pose."""

    root: Int[Array, ""]
    frames: Bool[Array, " frames"]


@stage
def find_home(video: grid.Video, levels: Levels) -> Home:
    """The largest group of frames with one pose."""
    count, dtype = len(video), levels.span.dtype

    def tiles_of(frame: Array) -> Array:
        plate = registration.plate(frame, levels)
        side = registration.tile_side(plate.shape) + 2
        return _without_slope(registration.cut(grid.smooth(plate), side, 9)[0])

    tiles, anchors = each_frame(tiles_of, video), grid.spaced(count, ANCHORS)
    own = each_frame(lambda tile: registration.texture(tile).values, tiles)
    anchor = registration.texture(tiles[anchors])
    parts = jnp.concatenate([anchor.values[None], anchor.gradients])
    products = einsum("tpn,kapn->ktap", own, parts)
    alike = anchor.cornered & (products[0] > registration.ALIKE)
    stays = anchor.slip(products[1:]) < least_shift(video.shape[1:]) / 2**0.5
    staying, moving = ((alike & x).sum(-1, dtype=dtype) for x in (stays, ~stays))
    far = np.abs(np.arange(count)[:, None] - anchors) > count / 8
    needed = jnp.maximum(OVERLAY * anchor.cornered.sum(-1, dtype=dtype), 4)
    links = far & (staying > moving) & (staying >= needed)

    # Of anchors with equally many links, the one nearest to the middle of the clip.
    best = (links.sum(0, dtype=dtype) - (np.abs(anchors / count - 0.5)).astype(dtype)).argmax()
    group = np.arange(len(anchors)) == best
    frames = (links & group).any(1).at[anchors].max(group)
    for _ in range(2):
        group = frames[anchors] | (links & frames[:, None]).any(0)
        frames = (links & group).any(1).at[anchors].max(group)
    return Home(jnp.asarray(anchors)[best], frames)


def _without_slope(tiles: Float[Array, "tiles side side"]) -> Array:
    """A gradient, as of a clear sky, looks the same after a shift and would vouch for any frame."""
    side = tiles.shape[-1]
    ramp = np.linspace(-1, 1, side, dtype=tiles.dtype)
    ramp /= np.sqrt(side * (ramp**2).sum())
    down, across = (x * (tiles * x).sum((1, 2), keepdims=True) for x in (ramp[:, None], ramp))
    return tiles - down - across


class _Key(NamedTuple):
    plate: Plate
    pose: Homography


class _Tracker(NamedTuple):
    key: _Key
    pose: Homography
    """That of the frame before."""
    adrift: Bool[Array, ""]
    """Whether the chain of matches back to the root is broken."""


@stage
def track(video: grid.Video, levels: Levels, home: Home) -> Float[Array, "frames 3 3"]:
    """Each frame's pose. One that is found nowhere keeps that of its neighbour."""
    count, dtype = len(video), levels.span.dtype
    identity = jnp.eye(3, dtype=dtype)
    root = _Key(registration.plate(video[home.root], levels), identity)
    at_root = varying_like(_Tracker(root, identity, jnp.array(False)), video)
    shape = root.plate.shape

    def locate(tracker: _Tracker, index: Array) -> _Tracker:
        plate = registration.plate(video[index], levels)

        def in_reach(key_pose: Homography, pose: Homography) -> Array:
            return warping.displacement(key_pose, pose, shape) < KEY_REACH * max(shape)

        def try_key(carry: tuple) -> tuple:
            turn = carry[0]
            key = select(turn == 0, root, tracker.key)
            match = registration.register(key.plate, plate, compose(invert(key.pose), tracker.pose))
            unmoved = (
                (turn == 0) & (match.support > 0) & (match.shift < least_shift(video.shape[1:]))
            )
            pose = jnp.where(unmoved, identity, compose(key.pose, match.homography))
            return turn + 1, pose / pose[2, 2], match.support

        first = jnp.where(in_reach(identity, tracker.pose) | tracker.adrift, 0, 1)
        start = varying_like((first, tracker.pose, jnp.zeros((), dtype)), video)
        turns, pose, support = lax.while_loop(lambda c: (c[0] < 2) & (c[2] == 0), try_key, start)
        by_root = turns == 1
        renew = by_root | (support == 0) | ~in_reach(tracker.key.pose, pose)
        key = select(renew, _Key(plate, pose), tracker.key)
        return _Tracker(key, pose, ~by_root & (tracker.adrift | (support < SURE)))

    def visit(tracker: _Tracker, index: Array) -> tuple[_Tracker, tuple[Array, Array]]:
        tracker = either(
            ~home.frames[index], lambda: locate(tracker, index), lambda: at_root, video
        )
        return tracker, (tracker.pose, tracker.adrift)

    # To the last frame, then the root again, and back to the first.
    turns = jnp.arange(count, dtype=jnp.int32)
    order = jnp.where(home.root + 1 + turns < count, home.root + 1 + turns, count - 1 - turns)
    poses, adrift = lax.scan(visit, at_root, order)[1]
    blinded = adrift & (home.frames.mean(dtype=dtype) > TRIPOD)
    poses = jnp.where(blinded[:, None, None], identity, poses)[jnp.argsort(order)]
    return warping.conjugate(poses, to_pixels(video.shape[1:], dtype))


@stage
def pose_of(picture: grid.Frame, video: grid.Video, levels: Levels, home: Home) -> Homography:
    """The pose of a picture that is no frame of the clip, or NaN if it is not found."""
    identity = jnp.eye(3, dtype=levels.span.dtype)
    key, plate = (registration.plate(x, levels) for x in (video[home.root], picture))
    match = registration.register(key, plate, identity)
    pose = jnp.where(match.shift < least_shift(picture.shape), identity, match.homography)
    pose = warping.conjugate(pose, to_pixels(picture.shape, identity.dtype))
    return jnp.where(match.support > 0, pose, jnp.nan)


def least_shift(shape: tuple[int, ...]) -> float:
    """In pixels of a plate: the least motion of the camera that is worth undoing."""
    return max(RESOLUTION, IN_PLACE / registration.plate_side(shape))


def to_pixels(shape: tuple[int, ...], dtype: np.dtype) -> Homography:
    """From the plate of a frame of this shape to the frame."""
    return warping.from_cells(registration.plate_side(shape), dtype)
