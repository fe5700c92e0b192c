"""`jaxtoss background` on whole recordings: a mouse's path, and a room that is seldom empty."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import jaxtoss
import jaxtoss.io
from experiments.pipe_tables import table
from jaxtoss.cli import main

FIRST_FRAME, DARK, JUMP = 300, 0.62, 5
"""The mouse is alone from that frame on, and under that share of the median's brightness. A jump
is a step of more pixels, at half size."""
FRAMES, WRONG = 100, 40
"""The visitors' frames that are fitted, and the grey levels by which a pixel is not the room's."""


def reference_path(path: Path, first: int = FIRST_FRAME) -> np.ndarray:
    """The centre of the largest dark blob in each frame, at half size."""
    video = jaxtoss.io.open_video(path, frames=slice(first, None), downscale=2)
    limit = DARK * np.median(video.read(range(0, len(video), 50)).mean(-1), axis=0)
    square, centres = np.ones((3, 3)), []
    for frame in video:
        dark = ndimage.binary_opening(frame @ np.full(3, 1 / 3, np.float32) < limit, square)
        labels: Any = ndimage.label(dark, square)[0]  # pyright: ignore[reportIndexIssue]
        centres.append(np.argwhere(labels == np.bincount(labels[dark]).argmax()).mean(0))
    return np.array(centres)


def tracked_path(path: Path, first: int = FIRST_FRAME) -> np.ndarray:
    """The same of the largest object in the command's table, for the frames that have any."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = ["-o", f"{folder}/arena.png", "--objects", objects := f"{folder}/objects.csv"]
        flags = ["--frames", f"{first}:", "--downscale", "2", "-q"]
        assert main(["background", str(path), *outputs, *flags]) == 0
        rows = np.sort(np.genfromtxt(objects, delimiter=",", names=True), order=["frame", "area"])
    largest = rows[np.diff(rows["frame"], append=np.inf) > 0]
    return np.stack([largest["y"], largest["x"]], 1) / 2


def tables(data: Path) -> dict[str, str]:
    """The mouse's path, and the most that stays of the visitors."""
    paths = (find(data / "recordings/mouse.mp4") for find in (reference_path, tracked_path))
    steps = [np.hypot(*np.diff(path, axis=0).T) for path in paths]
    room = f"Visitors: pixels over {WRONG} grey levels from the empty room"
    rows = [
        ["Mouse: frames in which it is found", *(len(each) + 1 for each in steps)],
        ["Mouse: length of its path", *(each.sum() for each in steps)],
        [f"Mouse: steps over {JUMP} pixels", *((each > JUMP).sum() for each in steps)],
        [room, np.nan, max(leftovers(data / "recordings"))],
    ]
    return {"recordings": table(["", "Reference", "jaxtoss"], rows, 0)}


def leftovers(recordings: Path) -> list[int]:
    """Against the first frame, for each way to take FRAMES frames at the widest even step."""
    clip = jaxtoss.io.read_video(recordings / "visitors.mp4")
    step = (len(clip) - 1) // (FRAMES - 1)
    parts = (clip[first::step][:FRAMES] for first in range(len(clip) - step * (FRAMES - 1)))
    pictures = (np.asarray(jaxtoss.background(part, masks=False).background) for part in parts)
    return [int((np.abs(picture - clip[0]).mean(2) > WRONG).sum()) for picture in pictures]
