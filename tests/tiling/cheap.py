"""A solver that costs nothing and can be pickled, and the command with it in place of `restore`.

Its result depends on the neighbours, the mask, the samples' model and the whole tile, so that any
route which hands it other windows gives other values.
"""

import os
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from jaxtoss.cli import main, methods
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
    else:
        _take_note()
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


def _take_note():
    """Count a tile under this process's id, and kill the process if it is the fatal one."""
    if not (folder := os.environ.get("TILE_NOTES")):
        return
    with open(f"{folder}/solved", "a") as notes:
        notes.write(f"{os.getpid()}\n")
    count = len(Path(folder, "solved").read_text().split())
    for fatal in Path(folder).glob("die-at-*"):
        if count >= int(fatal.name.removeprefix("die-at-")):
            try:
                fatal.unlink()
            except FileNotFoundError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


def solver(name, settings):
    return methods.Solver(name, solve, {})


def scene(shape=(100, 130, 5)):
    """Counts with a slope, so that no two windows are alike."""
    y, x, _ = np.indices(shape)
    cube = np.random.default_rng(0).integers(100, 900, shape) + 3 * y + x
    cube[20:50, 30:70, 0] = 77
    return cube.astype(np.int16)


if __name__ == "__main__":
    methods.cube_solver = solver
    sys.exit(main())
