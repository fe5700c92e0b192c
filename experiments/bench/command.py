"""What a user of the command waits for, as whole processes, against the warm solve."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxtoss
from experiments.bench.harness import Row, seconds, timed
from experiments.datasets import load_cube


def run(data: Path) -> Iterator[Row]:
    noisy = np.asarray(jaxtoss.noise.corrupt(jax.random.key(0), load_cube(data, "pavia"), 3))
    warm = timed(lambda: jaxtoss.restore(noisy), repeats=2).warm
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "noisy.npy"), noisy)
        environment = {k: v for k, v in os.environ.items() if "COMPIL" not in k}
        environment["XDG_CACHE_HOME"] = folder

        def command(*arguments: str, repeats: int) -> float:
            line = [sys.executable, "-m", "jaxtoss", *arguments]
            return seconds(lambda: subprocess.check_output(line, env=environment), repeats)

        yield Row("jaxtoss --help", command("--help", repeats=3), "s", at_most=0.5)
        restore = ("restore", f"{folder}/noisy.npy", "-o", f"{folder}/clean.npy", "--overwrite")
        for name, repeats, limit in (("first", 1, 5), ("repeated", 2, 2.5)):
            took = command(*restore, repeats=repeats)
            detail = f"{took:.3g} s against {warm:.3g} s"
            yield Row(
                f"{name} jaxtoss restore / warm solve", took / warm, at_most=limit, detail=detail
            )
