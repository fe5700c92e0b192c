"""Planted clips. Under `jit` each new shape costs a compilation, so nearly all have this one."""

import numpy as np
from scipy import ndimage

FRAMES, HEIGHT, WIDTH = 24, 48, 64
TIME = np.linspace(-1, 1, FRAMES)[:, None, None, None]


def texture(seed, height=HEIGHT, width=WIDTH):
    noise = np.random.default_rng(seed).normal(size=(height, width, 3))
    return np.array([120, 130, 90]) + 100 * ndimage.gaussian_filter(noise, (1.5, 1.5, 0.5))


SCENE = texture(0)
WALKING = [2 * t for t in range(FRAMES)]


def film(lefts=WALKING, behind=SCENE, light=1.0, noise=1.5):
    """A clip with a red box at `lefts`, and its true masks."""
    clip = np.broadcast_to(behind, (FRAMES, HEIGHT, WIDTH, 3)).copy()
    masks = np.zeros(clip.shape[:3], bool)
    for t, left in enumerate(lefts):
        masks[t, 14:34, left : left + 14] = True
        clip[t, 14:34, left : left + 14] = texture(1, 20, 14) * [1.5, 0.3, 0.4]
    clip = clip * light + np.random.default_rng(2).normal(0, noise, clip.shape)
    return clip.round().clip(0, 255).astype(np.uint8), masks


def overlap(found, true):
    return (found & true).sum() / (found | true).sum()


WORLD = texture(0, 2 * HEIGHT, 2 * WIDTH)


def seen_by(poses):
    """The frames of a camera with these maps from its pixels (x, y, 1) to those of WORLD."""
    y, x = np.mgrid[:HEIGHT, :WIDTH]
    places = np.einsum("tij,jyx->ityx", poses, np.stack([x, y, np.ones_like(x)]))
    rows, columns = places[1] / places[2], places[0] / places[2]
    planes = [ndimage.map_coordinates(plane, [rows, columns]) for plane in WORLD.transpose(2, 0, 1)]
    return np.stack(planes, -1)


def poses_of(left=0.0, top=0.0, turn=0.0, zoom=1.0):
    """Similarities about the middle of WORLD."""
    left, top, turn, zoom = np.broadcast_arrays(left, top, turn, zoom, np.zeros(FRAMES))[:4]
    factor = zoom * np.exp(1j * turn)
    shift = WIDTH + left + 1j * (HEIGHT + top) - factor * (WIDTH + 1j * HEIGHT) / 2
    rows = [[factor.real, -factor.imag, shift.real], [factor.imag, factor.real, shift.imag]]
    return np.array([*rows, [0 * left, 0 * left, 1 + 0 * left]]).transpose(2, 0, 1)


def shaken(seed, pixels=1.5):
    left, top, turn, zoom = np.random.default_rng(seed).uniform(-1.7, 1.7, (4, FRAMES))
    return poses_of(pixels * left, pixels * top, 0.01 * turn, 1 + 0.005 * zoom)
