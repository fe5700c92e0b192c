"""Inputs beyond memory: how time and the peak of the whole process grow.

It needs 6 GB of temporary disk.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from experiments.bench.harness import Row, command
from experiments.bench.scene import SHAPE, Mirrored


def run(data: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder, costs = Path(name), []
        for rows in (SHAPE[0], 10 * SHAPE[0]):
            noisy = Mirrored(data, (rows, *SHAPE[1:])).write(folder / "noisy.hdr")
            costs.append(command(folder / str(rows), "restore", noisy, "-o", folder / "clean.hdr"))
        short, long = costs
        what = "`jaxtoss restore` at ten times the rows, empty cache: growth in"
        yield Row(
            f"{what} time", long.seconds / short.seconds, at_most=11, detail=f"{long} and {short}"
        )
        yield Row(f"{what} peak memory", long.peak / short.peak, at_most=1.3)
        video = command(folder, "background", data / "files" / "usa.mp4", "-o", folder / "usa.png")
        what = "`jaxtoss background` of 764 frames of 1280×720: peak memory"
        yield Row(what, video.peak, "GB", at_most=3, detail=f"{video.seconds:.0f} s")
