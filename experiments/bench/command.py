"""What a user of the command waits for, as whole processes, against the warm solve."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxtoss
from experiments.bench.harness import Row, in_turns, seconds
from experiments.datasets import load_cube


def run(data: Path) -> Iterator[Row]:
    noisy = np.asarray(jaxtoss.noise.corrupt(jax.random.key(0), load_cube(data, "pavia"), 3))
    jaxtoss.restore(noisy)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "noisy.npy"), noisy)
        environment = {k: v for k, v in os.environ.items() if "COMPIL" not in k}
        environment["XDG_CACHE_HOME"] = folder

        def command(*arguments: str) -> None:
            subprocess.check_output([sys.executable, "-m", "jaxtoss", *arguments], env=environment)

        def again() -> None:
            command("restore", f"{folder}/noisy.npy", "-o", f"{folder}/clean.npy", "--overwrite")

        def afresh() -> None:
            shutil.rmtree(Path(folder, "jaxtoss"), ignore_errors=True)
            again()

        yield Row("`jaxtoss --help`", seconds(lambda: command("--help"), 3), "s", at_most=0.5)
        warm, *waits = in_turns(lambda: jaxtoss.restore(noisy), afresh, again, turns=3)
        for name, took, limit in zip(("A first", "A repeated"), waits, (5, 2.5), strict=True):
            what = f"{name} `jaxtoss restore` of pavia, in warm solves"
            yield Row(what, took / warm, at_most=limit, detail=f"{took:.3g} s against {warm:.3g} s")
