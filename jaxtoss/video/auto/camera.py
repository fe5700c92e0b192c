"""The camera's pose in every frame: the homography from that frame to one of them, the root.

A frame is at home if its texture lies exactly where it does in frames far away in time, which no
passing foreground can fake. That is quick, and settles a still camera. The other
frames are registered in turn, outwards from the root: to the root while it is in sight, so that
errors do not add up, and otherwise to a recent key frame.

A match may follow a subject, or bands of light. So the poses stand only if, over the whole frame,
they explain the finest detail clearly better than a still camera does.
"""

import operator
from typing import NamedTuple

import numpy as np

from jaxtoss._numerics import warping
from jaxtoss._numerics.branches import choose, either, loop
from jaxtoss._numerics.namespace import Tensor, dot, namespace
from jaxtoss._numerics.sharding import varying_like
from jaxtoss._numerics.warping import Homography, compose, invert
from jaxtoss.video.auto import grid, registration
from jaxtoss.video.auto.levels import Levels
from jaxtoss.video.auto.registration import Grey
from jaxtoss.video.auto.stages import each_frame, in_turn, stage

ANCHORS = 12
"""The frames that all others are compared with."""
IN_PLACE, RESOLUTION = 0.4, 0.15
"""The least shift worth undoing, in a frame's pixels, and the least seen, in a reduced one's."""
OVERLAY = 0.2
"""The share of a frame's textured tiles that a logo or a clock may hold in place."""
KEY_REACH = 0.2
"""As a share of the frame's size: how far the view moves before a new key frame is taken."""
SURE = 0.25
"""A match to a key with less support may be to foreground that has filled the view."""
TRIPOD = 0.25
"""With this share of its frames at home, a camera is taken to stay there while it is blinded."""
CLEARLY, EXPLAINED = 0.6, 0.15
"""A tile speaks for the pose that leaves under CLEARLY of the other's mismatch. Less twice those
against, the share EXPLAINED of all tiles must speak for the motion, which no one subject fills."""


class Home(NamedTuple):
    """The root frame, and the frames that share its pose."""

    root: Tensor
    frames: Tensor


@stage
def find_home(video: grid.Video, levels: Levels, side: int) -> Home:
    """The largest group of frames with one pose. They were reduced by `side`."""
    xp = namespace(video)
    count, dtype = len(video), levels.span.dtype

    def tiles_of(frame: Tensor) -> Tensor:
        grey = registration.in_grey(frame, levels)
        size = registration.tile_side(grey.shape) + 2
        return _without_slope(registration.cut(grid.smooth(grey), size, 9)[0])

    anchors = grid.spaced(count, ANCHORS)
    anchor = registration.texture(each_frame(tiles_of, video[anchors]))
    parts = xp.concatenate([anchor.values[None], anchor.gradients])

    def compare(frame: Tensor) -> Tensor:
        own = registration.unit_tiles(tiles_of(frame))[0]
        return dot(parts.reshape(-1, *own.shape).swapaxes(0, 1), own[..., None])[..., 0].T

    products = each_frame(compare, video).reshape(count, 3, len(anchors), -1).swapaxes(0, 1)
    alike = anchor.cornered & (products[0] > registration.ALIKE)
    stays = anchor.slip(products[1:]) < least_shift(side) / 2**0.5
    staying, moving = ((alike & x).sum(-1, dtype=dtype) for x in (stays, ~stays))
    far = np.abs(np.arange(count)[:, None] - anchors) > count / 8
    needed = xp.maximum(OVERLAY * anchor.cornered.sum(-1, dtype=dtype), 4)
    links = far & (staying > moving) & (staying >= needed)

    # Of anchors with equally many links, the one nearest to the middle of the clip.
    best = (links.sum(0, dtype=dtype) - (np.abs(anchors / count - 0.5)).astype(dtype)).argmax()
    group = np.arange(len(anchors)) == best
    frames = xp.zeros(count, bool)
    for _ in range(3):
        group = group | frames[anchors] | (links & frames[:, None]).any(0)
        frames = ((links | (np.arange(count)[:, None] == anchors)) & group).any(1)
    return Home(xp.asarray(anchors)[best], frames)


def _without_slope(tiles: Tensor) -> Tensor:
    """A gradient, as of a clear sky, looks the same after a shift and would vouch for any frame."""
    side = tiles.shape[-1]
    ramp = np.linspace(-1, 1, side, dtype=tiles.dtype)
    ramp /= np.sqrt(side * (ramp**2).sum())
    down, across = (x * (tiles * x).sum((1, 2), keepdims=True) for x in (ramp[:, None], ramp))
    return tiles - down - across


class _Key(NamedTuple):
    grey: Grey
    pose: Homography


class _CameraState(NamedTuple):
    key: _Key
    pose: Homography
    """That of the frame before."""
    adrift: Tensor
    """Whether the chain of matches back to the root is broken."""


@stage
def track(video: grid.Video, levels: Levels, home: Home, side: int) -> Tensor:
    """Each frame's pose. One that is found nowhere keeps that of its neighbour."""
    xp = namespace(video)
    count, dtype = len(video), levels.span.dtype
    identity = xp.eye(3, dtype=dtype)
    root = _Key(registration.in_grey(video[home.root], levels), identity)
    at_root = varying_like(_CameraState(root, identity, xp.array(False)), video)
    shape = root.grey.shape

    def locate(camera: _CameraState, index: Tensor) -> _CameraState:
        grey = registration.in_grey(video[index], levels)

        def in_reach(key_pose: Homography, pose: Homography) -> Tensor:
            return warping.displacement(key_pose, pose, shape) < KEY_REACH * max(shape)

        def try_key(carry: tuple) -> tuple:
            turn = carry[0]
            key = choose(turn == 0, root, camera.key)
            match = registration.register(key.grey, grey, compose(invert(key.pose), camera.pose))
            unmoved = (turn == 0) & (match.support > 0) & (match.shift < least_shift(side))
            pose = xp.where(unmoved, identity, compose(key.pose, match.homography))
            return turn + 1, pose / pose[2, 2], match.support

        first = (~in_reach(identity, camera.pose) & ~camera.adrift).astype(np.int32)
        start = varying_like((first, camera.pose, xp.zeros((), dtype)), video)
        turns, pose, support = loop(lambda c: (c[0] < 2) & (c[2] == 0), try_key, start)
        by_root = turns == 1
        renew = by_root | (support == 0) | ~in_reach(camera.key.pose, pose)
        key = choose(renew, _Key(grey, pose), camera.key)
        return _CameraState(key, pose, ~by_root & (camera.adrift | (support < SURE)))

    def visit(camera: _CameraState, index: Tensor) -> tuple[_CameraState, tuple[Tensor, Tensor]]:
        camera = either(~home.frames[index], lambda: locate(camera, index), lambda: at_root, video)
        return camera, (camera.pose, camera.adrift)

    # To the last frame, then the root again, and back to the first.
    turns = xp.arange(count, dtype=np.int32)
    order = xp.where(home.root + 1 + turns < count, home.root + 1 + turns, count - 1 - turns)
    poses, adrift = in_turn(visit, at_root, order)[1]
    blinded = adrift & (home.frames.mean(dtype=dtype) > TRIPOD)
    poses = xp.where(blinded[:, None, None], identity, poses)[xp.argsort(order)]
    return xp.where(_explains_better(video, levels, poses), poses, identity)


def _explains_better(video: grid.Video, levels: Levels, poses: Homography) -> Tensor:
    """Whether the poses beat a still camera, on pairs of frames that they say are apart."""
    xp = namespace(video)
    count, shape, dtype = len(video), video.shape[2:], poses.dtype
    first = np.tile(np.arange(count), 2)
    second = (first + np.repeat([1, max(count // 4, 1)], count)) % count
    motions = compose(invert(poses[first]), poses[second])
    apart = warping.displacement(motions, np.eye(3, dtype=dtype), shape) > IN_PLACE
    size = min(12, *shape)

    def votes(pair: Tensor) -> Tensor:
        one, two = (
            registration.even_contrast(grid.smooth(registration.in_grey(video[k], levels)))
            for k in xp.stack([first, second])[:, pair]
        )
        moved, inside = warping.warp(one, motions[pair], shape)
        still, aligned = (
            grid.pool((x - two) ** 2, size) / (grid.pool(x**2 + two**2, size) + 1e-3)
            for x in (one, moved)
        )
        inside = grid.pool(inside, size, operator.and_)
        better, worse = inside & (aligned < CLEARLY * still), inside & (still < CLEARLY * aligned)
        return xp.stack([x.sum(dtype=dtype) for x in (better, worse, inside)])

    better, worse, tiles = each_frame(votes, grid.spaced_among(apart, 16)).sum(0)
    return better - 2 * worse > EXPLAINED * tiles


@stage
def pose_of(
    picture: Tensor, video: grid.Video, levels: Levels, home: Home, side: int
) -> Homography:
    """The pose of a picture that is no frame of the clip, or NaN if it is not found."""
    xp = namespace(picture)
    identity = xp.eye(3, dtype=levels.span.dtype)
    key, grey = (registration.in_grey(x, levels) for x in (video[home.root], picture))
    match = registration.register(key, grey, identity)
    pose = xp.where(match.shift < least_shift(side), identity, match.homography)
    return xp.where(match.support > 0, pose, np.nan)


def least_shift(side: int) -> float:
    """In pixels of frames reduced by `side`: the least motion that is worth undoing."""
    return max(RESOLUTION, IN_PLACE / side)
