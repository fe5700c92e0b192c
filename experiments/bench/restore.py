"""`jaxtoss.restore` on pavia, against subspace + BM3D and the SVD."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxtoss
from experiments.bench.harness import Row, in_turns, seconds, svd_of, timed
from experiments.datasets import load_cube
from experiments.held_out import subspace_bm3d
from jaxtoss import metrics, noise

SIGMA = 0.1
# A new process, with no compilation cache. Importing is not counted.
_FIRST_CALLS = """
import time, numpy
from jaxtoss import restore
cube = numpy.load({!r})
for part in (cube, cube[:170, :150, :71]):
    began = time.perf_counter()
    restore(part).clean.block_until_ready()
    print(time.perf_counter() - began)
"""


def run(data: Path) -> Iterator[Row]:
    clean = load_cube(data, "pavia")
    cube = np.asarray(noise.gaussian(jax.random.key(0), clean, SIGMA))
    ours = timed(lambda: jaxtoss.restore(cube), repeats=2)
    results = []
    peer = seconds(lambda: results.append(subspace_bm3d(cube, SIGMA)))
    scores = [float(metrics.mpsnr(clean, x)) for x in (jaxtoss.restore(cube).clean, results[0])]
    yield Row(
        "`restore` on pavia: speed-up over subspace + BM3D at rank 8",
        peer / ours.warm,
        at_least=5,
        detail=f"{ours} against {peer:.3g} s; {scores[0]:.2f} against {scores[1]:.2f} dB",
    )
    hardest = np.asarray(noise.corrupt(jax.random.key(0), clean, 4))
    slowest, svd = in_turns(lambda: jaxtoss.restore(hardest), svd_of(cube), turns=5)
    yield Row(
        "`restore`: cost in SVD calls, in case 4",
        slowest / svd,
        at_most=3,
        detail=f"{slowest:.3g} s; SVD {svd:.3g} s",
    )

    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/noisy.npy", hardest)
        program = [sys.executable, "-c", _FIRST_CALLS.format(path)]
        environment = {name: value for name, value in os.environ.items() if "COMPIL" not in name}
        first, crop = map(float, subprocess.check_output(program, env=environment).split())
    what = "`restore` in a new process, in SVD calls:"
    yield Row(f"{what} the first call, in case 4", first / svd, at_most=20, detail=f"{first:.3g} s")
    yield Row(f"{what} then a crop of 170×150×71", crop / svd, at_most=10, detail=f"{crop:.3g} s")

    bars, plain = in_turns(
        lambda: jaxtoss.restore(cube, uncertainty=True), lambda: jaxtoss.restore(cube), turns=3
    )
    yield Row("`restore`: cost of the error bars", bars / plain, at_most=3, detail=f"{bars:.3g} s")
