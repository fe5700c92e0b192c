"""Backgrounds of videos that are too long or too large to hold."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxtoss.tiling.memory import PROCESS, in_words, release, video_memory
from jaxtoss.tiling.sources import VideoSource

_LARGEST_SAMPLE = 800e6
_ENOUGH_FRAMES = 100
_FEWEST_FRAMES = 30
_FEWEST_ROWS, _MOST_ROWS = 64, 1024
_CHUNK_ENTRIES = 1 << 23
_COMPILER = 300e6
"""What compiling `background` leaves in the heap, beyond `PROCESS`."""
_CANVAS_BYTES = 45
"""For each entry of a scene's canvas: its images, and XLA's copies of them."""
_LEAST_CAPACITY = 2
"""In frames: the canvas of a hand-held camera, or two scenes."""
_REDUCED_PIXELS = 1e6
"""Frames too large to fit whole are fitted at no more than this."""
_LARGEST_PLAIN_FRAME = 4e6
"""In pixels. From here on a picture alone is faster by way of reduced frames."""


class Layer(NamedTuple):
    """One frame's signed foreground, its mask and its scene."""

    foreground: np.ndarray
    mask: np.ndarray
    scene: int


def sample_positions(shape: tuple[int, ...], itemsize: int, memory: float) -> np.ndarray:
    """Which frames to fit on: all of a short clip, or else as many as fit, spread evenly.

    >>> sample_positions((5, 48, 64, 3), 1, 2e9).tolist()
    [0, 1, 2, 3, 4]
    """
    empty, single = (_needed((n, *shape[1:]), itemsize) for n in (0, 1))
    fewest = min(shape[0], _FEWEST_FRAMES)
    if not fits_whole(shape, itemsize, memory):
        raise ValueError(
            f"even a sample of {fewest} frames needs about "
            f"{in_words(empty + fewest * (single - empty))}, and --memory allows "
            f"{in_words(memory)}; raise it, or pass --downscale 2"
        )
    wanted = max(_ENOUGH_FRAMES, int(_LARGEST_SAMPLE / (single - empty)))
    count = min(shape[0], wanted, max(int((_usable(memory) - empty) / (single - empty)), fewest))
    return np.linspace(0, shape[0] - 1, count).round().astype(int)


def fits_whole(shape: tuple[int, ...], itemsize: int, memory: float) -> bool:
    """Whether enough frames for a fit can be held at their full size."""
    return _needed((min(shape[0], _FEWEST_FRAMES), *shape[1:]), itemsize) <= _usable(memory)


def is_large(shape: tuple[int, ...], itemsize: int, memory: float) -> bool:
    """Whether the background alone is best found by `fit_reduced`."""
    pixels = shape[1] * shape[2]
    too_many_bytes = pixels > _REDUCED_PIXELS and not fits_whole(shape, itemsize, memory)
    return too_many_bytes or pixels > _LARGEST_PLAIN_FRAME


def fit_sample(video: VideoSource, memory: float, **settings: Any) -> Any:
    """`jaxtoss.background` on as many frames as `memory` bytes hold, from all through the video."""
    positions = sample_positions(video.shape, video.dtype.itemsize, memory)
    return _fit(video.read(positions.tolist()), memory, settings)


def fit_reduced(video: VideoSource, memory: float, **settings: Any) -> tuple[Any, np.ndarray]:
    """A fit to reduced frames, and from it the background at full size, in strips."""
    from jaxtoss.video.auto import enlarging

    count, height, width = video.shape[:3]
    factor = math.ceil(math.sqrt(height * width / _REDUCED_PIXELS))
    small = (count, height // factor, width // factor, *video.shape[3:])
    positions = sample_positions(small, video.dtype.itemsize, memory)
    if len(positions) > _ENOUGH_FRAMES:
        positions = np.linspace(0, count - 1, _ENOUGH_FRAMES).round().astype(int)
    chosen = set(positions.tolist())
    reduced = np.stack([_reduced(frame, factor) for t, frame in enumerate(video) if t in chosen])
    fit = _fit(reduced, memory, settings)
    # The images of the reduced fit are not needed again.
    fit = dataclasses.replace(fit, coefficients=None)
    margin = enlarging.margin(fit, factor)
    del reduced
    release()

    background = np.empty(video.shape[1:], np.float32)
    row = background[0].size
    read_row = row * len(chosen) * video.dtype.itemsize
    # A frame is decoded whole, and the fit stays.
    fixed = PROCESS + 2 * background.nbytes + _CANVAS_BYTES * math.prod(small[1:])
    rows = int((memory - fixed - 2 * margin * read_row) / (read_row + _CANVAS_BYTES * row))
    if rows < _FEWEST_ROWS:
        needed = fixed + (2 * margin + _FEWEST_ROWS) * read_row + _FEWEST_ROWS * _CANVAS_BYTES * row
        raise ValueError(
            f"a picture of {width}x{height} pixels from {len(chosen)} frames needs about "
            f"{in_words(needed)}, and --memory allows {in_words(memory)}; raise it, or pass "
            "--downscale 2"
        )
    for strip in _strips(height, min(rows, _MOST_ROWS)):
        span = min(height, len(strip) + 2 * margin)
        first = min(max(strip.start - margin, 0), height - span)
        frames = video.read(positions.tolist(), slice(first, first + span))
        background[strip.start : strip.stop] = enlarging.strip(fit, factor, frames, first, strip)
        del frames
        release()
    return fit, background


def follow_stream(
    fit: Any, frames: Iterable[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The signed foreground and the mask of each frame under `fit`, a few frames at a time."""
    return (layer[:2] for layer in followed_layers(fit, frames))


def followed_layers(fit: Any, frames: Iterable[np.ndarray]) -> Iterator[Layer]:
    """`follow_stream`, with each frame's scene."""
    from jaxtoss.video.auto import follow

    length, stream = max(1, min(16, _CHUNK_ENTRIES // fit.background.size)), iter(frames)
    while chunk := list(itertools.islice(stream, length)):
        # A short last chunk is padded, so that there is one compilation.
        yield from layers(follow(fit, np.stack(chunk + chunk[-1:] * (length - len(chunk)))), chunk)


def layers(result: Any, frames: Iterable[np.ndarray]) -> Iterator[Layer]:
    """The layers of the frames whose masks `result` holds."""
    masks, scenes = np.asarray(result.masks), np.asarray(result.scene_index).tolist()
    for index, frame in enumerate(frames):
        yield Layer(frame - np.asarray(result.frames(index)), masks[index], scenes[index])


def by_strips(
    video: VideoSource, method: str, memory: float, solve: Callable[[np.ndarray], Any]
) -> np.ndarray:
    """The background by a method that treats each pixel alone, in one pass a strip of rows."""
    count, height = video.shape[:2]
    a_row = video_memory(method, (count, 1, *video.shape[2:]), video.dtype.itemsize) - PROCESS
    background = np.empty(video.shape[1:], np.float32)
    for strip in _strips(height, max(1, int(max(memory - PROCESS, PROCESS / 5) / a_row))):
        rows = slice(strip.start, strip.stop)
        background[rows] = solve(video.read(rows=rows)).background
    return background


def _strips(height: int, most: int) -> list[range]:
    """The fewest strips of at most `most` rows, all of one height so that they compile once."""
    passes = math.ceil(height / most)
    rows = math.ceil(height / passes)
    tops = np.linspace(0, height - rows, passes).round().astype(int).tolist()
    return [range(top, top + rows) for top in tops]


def _usable(memory: float) -> float:
    """A budget below the process's own size cannot be met, but a small clip adds little to it."""
    return max(memory, 1.2 * PROCESS)


def _needed(shape: tuple[int, ...], itemsize: int) -> float:
    """The peak bytes of a fit with the least capacity, and with its masks."""
    return video_memory("auto", shape, itemsize) + math.prod(shape[:3])


def _fit(clip: np.ndarray, memory: float, settings: dict[str, Any]) -> Any:
    """The fit, whose scenes may take the memory that the clip leaves."""
    from jaxtoss.video.auto.solver import CAPACITY, background

    spare = max(0, memory - _COMPILER - _needed(clip.shape, clip.itemsize)) / (
        _CANVAS_BYTES * clip[0].size
    )
    capacity = min(_LEAST_CAPACITY + int(spare), CAPACITY)
    return background(clip, **{"masks": False, "capacity": capacity} | settings)


def _reduced(frame: np.ndarray, factor: int) -> np.ndarray:
    """The means over squares of `factor` pixels, in the frame's type."""
    height, width = (size // factor * factor for size in frame.shape[:2])
    rows = sum(frame[k:height:factor, :width].astype(np.float32) for k in range(factor))
    means = np.asarray(sum(np.asarray(rows)[:, k::factor] for k in range(factor))) / factor**2
    return (means if frame.dtype.kind == "f" else means.round()).astype(frame.dtype)
