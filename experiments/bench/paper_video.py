"""The paper's video model on HighwayI against the same ADMM in NumPy, and its peak memory."""

from collections.abc import Iterator
from pathlib import Path

from experiments.bench.harness import Row, peak_gb, seconds, timed
from experiments.datasets import load_clip
from jaxtoss import Options, video
from tests import numpy_admm

# Every round costs the same time and memory, so a few are enough to measure both.
ROUNDS = 10


def run(data: Path) -> Iterator[Row]:
    clip = load_clip(data, "HighwayI")[0]
    options = Options(max_steps=ROUNDS, tolerance=0)
    ours = timed(lambda: video.solve(clip, options=options), repeats=2)
    plain = seconds(
        lambda: [numpy_admm.channel_background(clip[..., c] / 255, steps=ROUNDS) for c in range(3)]
    )
    yield Row(
        "`video.solve` on HighwayI: speed-up over NumPy",
        plain / ours.warm,
        at_least=8,
        detail=f"{ours} against {plain:.3g} s, {ROUNDS} rounds each",
    )
    program = (
        "from experiments.bench.paper_video import *\n"
        f"clip = load_clip(Path({str(data)!r}), 'badminton')[0].astype('float32')\n"
        "clip /= 255\n"
        "video.solve(clip, options=Options(max_steps=2)).foreground.block_until_ready()"
    )
    yield Row(
        "`video.solve` on badminton as float32: peak memory of the process",
        peak_gb(program),
        "GB",
        at_most=5,
    )
