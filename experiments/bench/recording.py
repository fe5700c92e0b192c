"""Whole recordings from the command, against OpenCV's MOG2 and a temporal median."""

import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from experiments.bench.harness import Cost, Row, as_process, command
from jaxtoss import io

_MOG2 = """
import cv2
video, subtractor, count = cv2.VideoCapture({0!r}), cv2.createBackgroundSubtractorMOG2(), 0
while (frame := video.read()[1]) is not None:
    assert cv2.imwrite(f"{1}/{{count:06d}}.png", subtractor.apply(frame))
    count += 1
assert count
"""
_MEDIAN = """
import av, numpy
frames = [frame.to_ndarray(format="rgb24") for frame in av.open({0!r}).decode(video=0)]
numpy.median(numpy.stack(frames), axis=0)
"""
_RATE, _SECONDS, _FULL_HD = 30, 10, (1920, 1080)


def run(data: Path) -> Iterator[Row]:
    for rows in (against_mog2, against_median, growth):
        with tempfile.TemporaryDirectory() as folder:
            yield from rows(data / "recordings", Path(folder))


def against_mog2(recordings: Path, folder: Path) -> Iterator[Row]:
    source = recordings / "motorway.mp4"
    peer = _cpu_seconds(lambda: as_process(_MOG2.format(str(source), folder)))
    ours = _cpu_seconds(lambda: _background(source, folder, "--masks", folder / "masks"))
    yield Row(
        "`jaxtoss background --masks` of 576 frames of 720p: CPU time over that of decoding, MOG2 "
        "and writing PNGs",
        ours / peer,
        at_most=1.5,
        detail=f"{ours:.3g} s against {peer:.3g} s",
    )


def against_median(recordings: Path, folder: Path) -> Iterator[Row]:
    source = folder / "large.mp4"
    video = io.open_video(recordings / "motorway.mp4", frames=slice(_RATE * _SECONDS))
    io.write_video(source, (np.asarray(Image.fromarray(x).resize(_FULL_HD)) for x in video), _RATE)
    peer = as_process(_MEDIAN.format(str(source)))
    plain, masked = (_background(source, folder, *x) for x in ((), ("--masks", folder / "masks")))
    yield Row(
        "Ten seconds of 1080p, empty cache: time over that of decoding and `numpy.median`",
        plain.seconds / peer.seconds,
        at_most=1,
        detail=f"{plain} against {peer}",
    )
    yield Row(
        "The same, with masks", masked.seconds / peer.seconds, at_most=2.5, detail=str(masked)
    )


def growth(recordings: Path, folder: Path) -> Iterator[Row]:
    short, long = (
        _background(recordings / "mouse.mp4", folder, "--masks", folder / n, "--frames", f":{n}")
        for n in ("1000", "10000")
    )
    what = "With masks, 10,000 frames over 1,000: growth in"
    yield Row(
        f"{what} time", long.seconds / short.seconds, at_most=11, detail=f"{long} and {short}"
    )
    yield Row(f"{what} peak memory", long.peak / short.peak, at_most=1.3)


def _background(source: Path, folder: Path, *flags: object) -> Cost:
    cache = Path(tempfile.mkdtemp(dir=folder))
    return command(cache, "background", source, "-o", folder / "empty.png", "-q", *flags)


def _cpu_seconds(call: Callable[[], object]) -> float:
    """Of the processes that `call` starts."""
    before = os.times()
    call()
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])
