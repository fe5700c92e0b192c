"""What the methods are run on: noisy cubes and shrunken clips, each with its truth."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from experiments import datasets
from jaxtoss import noise
from jaxtoss.plans import inputs


@dataclasses.dataclass(frozen=True)
class Task:
    """One input. `case` is the noise case of a cube, and None for a clip."""

    scene: str
    case: int | None
    data: np.ndarray
    truth: np.ndarray
    settings: dict[str, Any]
    """How the input was made."""

    @property
    def name(self) -> str:
        """For people to read."""
        return self.scene if self.case is None else f"{self.scene}, case {self.case}"

    @property
    def target(self) -> str:
        """The metric that the search optimises."""
        return "age" if self.case is None else "mpsnr"

    @property
    def side(self) -> float:
        """√(height · width)."""
        return math.sqrt(self.truth.shape[0] * self.truth.shape[1])

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        """All that tells this input from another, for the record of a run."""
        return inputs.identity(self.scene, self.case, self.data, self.truth)


def cube_task(
    scene: str, clean: np.ndarray, case: int, seed: int, order: noise.Order, clip: bool
) -> Task:
    """`clean` under one of the paper's noise cases."""
    noisy = inputs.paper_noise(clean, case, seed, order, clip)
    return Task(scene, case, noisy, clean, {"seed": seed, "order": order, "clip": clip})


def cropped_cube(data: Path | None, scene: str, side: int, bands: int) -> np.ndarray:
    """The centre of a reference cube, at most `side` wide, with its bands thinned evenly."""
    cube = _made_up_cube() if data is None else datasets.load_cube(data, scene)
    return inputs.centre(cube, side)[..., inputs.evenly(cube.shape[2], bands)]


def video_task(
    data: Path | None,
    scene: str,
    size: tuple[int, int] | None,
    frames: int,
    consecutive: bool = False,
) -> Task:
    """At most `frames` of a clip, cut to the shape of `size` and averaged down to it.

    They are spaced evenly over the clip, or `consecutive` in its middle.
    """
    video, truth = _made_up_clip() if data is None else datasets.load_clip(data, scene)
    source = list(video.shape)
    video = video[(inputs.middle if consecutive else inputs.evenly)(len(video), frames)]
    if size is not None:
        video, truth = inputs.shrunk(video, truth, height=size[1], width=size[0])
    return Task(scene, None, video, truth, {"source_shape": source})


def _made_up_cube() -> np.ndarray:
    """Three materials in blocks, under uneven light."""
    rows, columns = np.ogrid[:32, :24]
    spectra = 0.5 + 0.3 * np.sin(np.arange(3)[:, None] * 2 + np.linspace(0, 3, 8))
    light = 0.9 + 0.1 * np.cos(rows / 5 + columns / 7)
    return (light[..., None] * spectra[(rows // 8 + columns // 8) % 3]).astype(np.float32)


def _made_up_clip() -> tuple[np.ndarray, np.ndarray]:
    """A white square that crosses a colour ramp."""
    rows, columns, colours = np.ogrid[:12, :14, :3]
    truth = (40 + 5 * rows + 4 * columns + 30 * colours).astype(np.uint8)
    video = np.repeat(truth[None], 12, axis=0)
    for time, frame in enumerate(video):
        frame[4:7, time : time + 3] = 255
    return video, truth
