"""What a user of the command waits for, as whole processes."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxtoss
from experiments.bench.harness import Row, command, seconds
from experiments.datasets import load_cube

_CROPS = ((150, 170), (97, 131))


def run(data: Path) -> Iterator[Row]:
    noisy = np.asarray(jaxtoss.noise.corrupt(jax.random.key(0), load_cube(data, "pavia"), 3))
    asking = seconds(
        lambda: subprocess.check_output([sys.executable, "-m", "jaxtoss", "--help"]), 3
    )
    yield Row("`jaxtoss --help`", asking, "s", at_most=0.5)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def restore(cube: np.ndarray) -> float:
            np.save(folder / "noisy.npy", cube)
            return command(
                folder, "restore", folder / "noisy.npy", "-o", folder / "clean.npy"
            ).seconds

        first, again = restore(noisy), min(restore(noisy) for _ in range(2))
        crops = [restore(noisy[:height, :width]) for height, width in _CROPS]
    warm = seconds(lambda: jaxtoss.restore(noisy), 3)
    for which, took, limit in (("A first", first, 5), ("A repeated", again, 2.5)):
        what = f"{which} `jaxtoss restore` of pavia, in warm solves"
        yield Row(what, took / warm, at_most=limit, detail=f"{took:.3g} s against {warm:.3g} s")
    yield Row(
        "Then a crop of another height and width, in repeated runs",
        max(crops) / again,
        at_most=1.25,
        detail=" and ".join(
            f"{s:.3g} s ({h}×{w})" for s, (h, w) in zip(crops, _CROPS, strict=True)
        ),
    )
