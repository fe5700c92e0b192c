"""`jaxtoss.background` from Python: against a temporal median, OpenCV and the SVD."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxtoss
from experiments.bench.harness import Row, seconds, svd_of
from experiments.camera_quality import aligned_median, ecc_poses, sift_poses
from experiments.datasets import load_clip, load_cube

# With no compilation cache. Importing is not counted.
_FIRST_CALLS = """
import time, numpy
from jaxtoss import background
clip = numpy.load({!r})
for part in (clip, clip[:101]):
    began = time.perf_counter()
    background(part).masks.block_until_ready()
    print(time.perf_counter() - began)
"""


def run(data: Path) -> Iterator[Row]:
    clip, _ = load_clip(data, "busStation")
    floats = clip.astype(np.float32)
    median = seconds(lambda: np.median(floats, axis=0), repeats=2)
    ours = seconds(lambda: jaxtoss.background(clip), repeats=2)
    yield Row(
        "`background` with masks on busStation: cost in calls of `numpy.median`",
        ours / median,
        at_most=2,
        detail=f"{ours:.3g} s against {median:.3g} s",
    )

    yield _against_opencv(load_clip(data, "badminton")[0])
    yield from first_calls(data)


def first_calls(data: Path) -> Iterator[Row]:
    svd = seconds(svd_of(load_cube(data, "pavia")), repeats=3)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/clip.npy", load_clip(data, "HighwayI")[0])
        program = [sys.executable, "-c", _FIRST_CALLS.format(path)]
        environment = {name: value for name, value in os.environ.items() if "COMPIL" not in name}
        whole, part = map(float, subprocess.check_output(program, env=environment).split())
    what, detail = "`background` in a new process, in SVD calls:", f"{whole:.3g} s; SVD {svd:.3g} s"
    yield Row(f"{what} HighwayI", whole / svd, at_most=30, detail=detail)
    yield Row(f"{what} then its first 101 frames", part / svd, at_most=8, detail=f"{part:.3g} s")


def _against_opencv(clip: np.ndarray) -> Row:
    peers = {
        name: seconds(lambda find=find: aligned_median(clip, find))
        for name, find in (("ECC", ecc_poses), ("SIFT", sift_poses))
    }
    ours = seconds(lambda: jaxtoss.background(clip))
    return Row(
        "`background` with masks on badminton, aligned: speed over the faster of OpenCV's ECC and "
        "SIFT, followed by a median",
        min(peers.values()) / ours,
        at_least=1,
        detail=f"{ours:.3g} s against "
        + " and ".join(f"{s:.3g} s ({n})" for n, s in peers.items()),
    )
