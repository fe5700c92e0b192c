"""Inputs beyond memory: the peak of the whole process, and what tiling costs in quality.

It takes some ten minutes on two cores and 2.4 GB of temporary disk, so it runs only by name.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.bench.harness import Row, peak_gb
from experiments.datasets import load_cube
from jaxtoss import io, metrics
from jaxtoss.cli import main

SHAPE = (2000, 1500, 200)
_COUNTS, _SIGMA = 10_000, 0.05


def run(data: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from tiling_loss(data, Path(folder))
        yield from large_video(data, Path(folder))
        yield from large_cube(data, Path(folder))


def tiling_loss(data: Path, folder: Path) -> Iterator[Row]:
    """pavia under Gaussian noise, whole and in the smallest tiles that any budget gives."""
    truth = load_cube(data, "pavia")
    noise = np.random.default_rng(0).standard_normal(truth.shape, np.float32)
    np.save(folder / "noisy.npy", truth + 0.1 * noise)
    scores = []
    for memory in ("8G", "1M"):
        output = folder / f"{memory}.npy"
        main(["restore", str(folder / "noisy.npy"), "-o", str(output), "--memory", memory, "-q"])
        scores.append(float(metrics.mpsnr(truth, np.load(output))))
    detail = "whole {:.2f} dB, tiled {:.2f} dB".format(*scores)
    yield Row("tiling: loss on pavia", scores[0] - scores[1], "dB", at_most=0.15, detail=detail)


def large_video(data: Path, folder: Path) -> Iterator[Row]:
    """764 frames of 1280 × 720, with no flags."""
    peak, took = _measure("background", data / "files" / "usa.mp4", "-o", folder / "usa.png")
    yield Row("background of usa.mp4: peak memory", peak, "GB", at_most=3, detail=took)


def large_cube(data: Path, folder: Path) -> Iterator[Row]:
    """pavia, mirrored out to 2000 × 1500 and interpolated to 200 bands, as noisy int16 ENVI."""
    small = load_cube(data, "pavia")
    places = np.linspace(0, small.shape[2] - 1, SHAPE[2])
    weights = np.maximum(1 - np.abs(places - np.arange(small.shape[2])[:, None]), 0)
    small = small @ weights.astype(np.float32)
    rows, columns = (
        np.pad(np.arange(have), (0, want - have), "symmetric")
        for have, want in zip(small.shape[:2], SHAPE, strict=False)
    )
    strips = [slice(top, top + 50) for top in range(0, SHAPE[0], 50)]
    random = np.random.default_rng(0)
    with io.create_cube(folder / "large.bil", SHAPE, np.int16) as cube:
        for strip in strips:
            truth = small[rows[strip]][:, columns]
            noise = random.standard_normal(truth.shape, np.float32)
            cube.write(_COUNTS * (truth + _SIGMA * noise), strip)
    peak, took = _measure(
        "restore", folder / "large.bil", "-o", folder / "out.tif", "--memory", "2G"
    )
    with io.open_cube(folder / "out.tif") as result:
        errors = [
            np.mean((result.read(s) / _COUNTS - small[rows[s]][:, columns]) ** 2) for s in strips
        ]
    detail = (
        f"{took}; PSNR {-20 * np.log10(_SIGMA):.1f} to {-10 * np.log10(np.mean(errors)):.1f} dB"
    )
    what = "restore 2000×1500×200, --memory 2G: peak memory"
    yield Row(what, peak, "GB", at_most=2, detail=detail)


def _measure(*arguments: object) -> tuple[float, str]:
    """The peak GB of the command as a new process that must compile, and how long it took."""
    began = time.perf_counter()
    peak = peak_gb(
        "import os, sys, jaxtoss.cli\n"
        "os.environ['JAX_ENABLE_COMPILATION_CACHE'] = 'false'\n"
        f"sys.argv[1:] = {[*map(str, arguments)]!r}\n"
        "assert jaxtoss.cli.main() == 0\n"
    )
    return peak, f"{time.perf_counter() - began:.0f} s"
