"""A caller's own `solve`, which costs nothing and can be pickled; and scenes to restore.

Its result depends on the neighbours, the mask, the samples' model and the whole tile, so that any
route which hands it other windows gives other values.
"""

from types import SimpleNamespace

import numpy as np

from jaxtoss.hsi.auto import Check, Noise


def solve(cube, *, mask=None, driver=None, noise=None, uncertainty=False, **more):
    seen = np.ones(cube.shape, bool) if mask is None else mask
    bands = cube.shape[2]
    mean = (np.where(seen, cube, 0).sum((0, 1), float) / np.maximum(seen.sum((0, 1)), 1)).astype(
        "f4"
    )
    filled = np.where(seen, cube, mean)
    if noise is None:
        ends = np.full(bands, np.inf)
        noise = Noise(filled.std((0, 1)), np.zeros((bands, 3)), -ends, ends)
    clean = (filled + np.roll(filled, (2, -3), (0, 1)) + mean) / 3 + np.float32(noise.sigma) / 8
    marked, none = cube == 77, np.zeros(bands, bool)
    return SimpleNamespace(
        clean=clean,
        status=0,
        steps=1,
        noise=noise,
        rank=1,
        uncertainty=np.abs(clean) / 4 if uncertainty else None,
        check=Check(marked[..., 0], marked.any((0, 1)), none, none, none, marked[..., 0] / 2),
        constant=marked,
    )


def scene(shape=(100, 130, 5)):
    """Counts with a slope, so that no two windows are alike."""
    y, x, _ = np.indices(shape)
    cube = np.random.default_rng(0).integers(100, 900, shape) + 3 * y + x
    cube[20:50, 30:70, 0] = 77
    return cube.astype(np.int16)


def mixture(shape=(100, 130, 12), sigma=20):
    """Counts of three materials, with noise, column stripes and a few impulses."""
    random, (y, x) = np.random.default_rng(0), np.indices(shape[:2])
    shares = np.stack([np.sin(x / 6 + y / 11), np.cos(y / 5), np.sin(x * y / 900)], axis=-1)
    cube = random.normal(2000 + 400 * shares @ random.random((3, shape[2])), sigma)
    cube[..., 1] += random.normal(0, 3 * sigma, shape[1])
    cube[random.random(shape) < 0.01] = 5000
    return cube.astype(np.int16)
