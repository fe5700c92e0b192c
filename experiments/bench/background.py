"""`jaxtoss.background` against a temporal median, and its growth with the number of frames."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxtoss
from experiments.bench.harness import Row, seconds, timed
from experiments.camera_quality import aligned_median, ecc_poses, sift_poses
from experiments.datasets import load_clip


def run(data: Path) -> Iterator[Row]:
    clip, _ = load_clip(data, "busStation")
    floats = clip.astype(np.float32)
    median = seconds(lambda: np.median(floats, axis=0), repeats=2)
    ours = timed(lambda: jaxtoss.background(clip))
    yield Row(
        "`background` with masks on busStation: cost in calls of `numpy.median`",
        ours.warm / median,
        at_most=2,
        detail=f"{ours} against {median:.3g} s",
    )

    yield _against_opencv(load_clip(data, "badminton")[0])

    quarter = clip[::4]
    short = timed(lambda: jaxtoss.background(quarter))
    growth = len(clip) / len(quarter)
    yield Row(
        "`background`: time a frame at 350 frames over that at 88",
        ours.warm / short.warm / growth,
        at_most=1,
        detail=f"{ours.warm:.3g} s and {short.warm:.3g} s",
    )
    large, small = _buffer_bytes(clip), _buffer_bytes(quarter)
    yield Row(
        "`background`: memory a frame at 350 frames over that at 88",
        large / small / growth,
        at_most=1,
        detail=f"{large / 1e6:.0f} MB and {small / 1e6:.0f} MB of XLA buffers, with the clip",
    )


def _against_opencv(clip: np.ndarray) -> Row:
    peers = {
        name: seconds(lambda find=find: aligned_median(clip, find))
        for name, find in (("ECC", ecc_poses), ("SIFT", sift_poses))
    }
    ours = timed(lambda: jaxtoss.background(clip), repeats=1)
    return Row(
        "`background` with masks on badminton, aligned: speed over the faster of OpenCV's ECC and "
        "SIFT, followed by a median",
        min(peers.values()) / ours.warm,
        at_least=1,
        detail=f"{ours} against " + " and ".join(f"{s:.3g} s ({n})" for n, s in peers.items()),
    )


def _buffer_bytes(clip: np.ndarray) -> int:
    plan = jax.jit(jaxtoss.background).lower(clip).compile().memory_analysis()
    assert plan is not None
    return plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
