"""Backgrounds of videos that are too long or too large to hold."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxtoss.tiling.memory import PROCESS, in_words, video_memory
from jaxtoss.tiling.sources import VideoSource

_LARGEST_SAMPLE = 800e6
_ENOUGH_FRAMES = 100
_FEWEST_FRAMES = 30
_CHUNK_ENTRIES = 1 << 23


def sample_positions(shape: tuple[int, ...], itemsize: int, memory: float) -> np.ndarray:
    """Which frames to fit on: all of a short clip, or else as many as fit, spread evenly.

    >>> sample_positions((5, 48, 64, 3), 1, 2e9).tolist()
    [0, 1, 2, 3, 4]
    """
    empty, single = (video_memory("auto", (n, *shape[1:]), itemsize) for n in (0, 1))
    fitting = int((memory - empty) / (single - empty))
    fewest = min(shape[0], _FEWEST_FRAMES)
    # A budget below the process's own size cannot be met, but a small clip adds little to it.
    if fitting < fewest and fewest * (single - empty) + empty > 1.2 * PROCESS:
        raise ValueError(
            f"even a sample of {fewest} frames needs about "
            f"{in_words(empty + fewest * (single - empty))}, and --memory allows "
            f"{in_words(memory)}; raise it, or pass --downscale 2"
        )
    wanted = max(_ENOUGH_FRAMES, int(_LARGEST_SAMPLE / (single - empty)))
    small = int((1.2 * PROCESS - empty) / (single - empty))
    count = min(shape[0], wanted, max(fitting, small, fewest))
    return np.linspace(0, shape[0] - 1, count).round().astype(int)


def fit_sample(video: VideoSource, memory: float, **settings: Any) -> Any:
    """`jaxtoss.background` on as many frames as `memory` bytes hold, from all through the video."""
    from jaxtoss.video.auto import background

    positions = sample_positions(video.shape, video.dtype.itemsize, memory)
    return background(video.read(positions.tolist()), masks=False, **settings)


def follow_stream(
    fit: Any, frames: Iterable[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The signed foreground and the mask of each frame under `fit`, a few frames at a time."""
    from jaxtoss.video.auto import follow

    length = max(1, min(16, _CHUNK_ENTRIES // fit.background.size))
    coefficients, stream = np.asarray(fit.coefficients), iter(frames)
    while chunk := list(itertools.islice(stream, length)):
        # A short last chunk is padded, so that there is one compilation.
        part = follow(fit, np.stack(chunk + chunk[-1:] * (length - len(chunk))))
        basis, masks = np.asarray(part.basis), np.asarray(part.masks)
        for frame, weights, mask in zip(chunk, basis, masks, strict=False):
            yield frame - np.tensordot(weights, coefficients, 1), mask


def by_strips(
    video: VideoSource, method: str, memory: float, solve: Callable[[np.ndarray], Any]
) -> np.ndarray:
    """The background by a method that treats each pixel alone, in one pass a strip of rows."""
    count, height = video.shape[:2]
    a_row = video_memory(method, (count, 1, *video.shape[2:]), video.dtype.itemsize) - PROCESS
    passes = math.ceil(height / max(1, int(max(memory - PROCESS, PROCESS / 5) / a_row)))
    rows = math.ceil(height / passes)
    background = np.empty(video.shape[1:], np.float32)
    for top in np.linspace(0, height - rows, passes).round().astype(int):
        strip = slice(top, top + rows)
        background[strip] = solve(video.read(rows=strip)).background
    return background
