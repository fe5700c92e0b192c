"""The paper's hyperspectral model on pavia, against the same ADMM in NumPy."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from experiments.bench.harness import Row, in_turns, peak_gb, svd_of, timed
from experiments.datasets import load_cube
from jaxtoss import hsi, noise
from tests import numpy_admm


def noisy_pavia(data: Path) -> np.ndarray:
    return np.asarray(noise.corrupt(jax.random.key(0), load_cube(data, "pavia"), 1))


def run(data: Path) -> Iterator[Row]:
    cube = noisy_pavia(data)
    ours = timed(lambda: hsi.solve(cube))
    steps = int(hsi.solve(cube).steps)
    warm, plain, svd = in_turns(
        lambda: hsi.solve(cube),
        lambda: numpy_admm.restore_cube(cube, steps=steps),
        svd_of(cube),
        turns=3,
    )
    ours = ours._replace(warm=warm)
    yield Row(
        "`hsi.solve` on pavia: speed-up over NumPy",
        plain / ours.warm,
        at_least=20,
        detail=f"{ours} against {plain:.3g} s, {steps} rounds each",
    )
    yield Row(
        "`hsi.solve`: cost in SVD calls", ours.warm / svd, at_most=3, detail=f"SVD {svd:.3g} s"
    )
    program = (
        "from experiments.bench.paper_cube import *\n"
        f"hsi.solve(noisy_pavia(Path({str(data)!r}))).clean.block_until_ready()"
    )
    yield Row("`hsi.solve`: peak memory of the process", peak_gb(program), "GB", at_most=1.5)
