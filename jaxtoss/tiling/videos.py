"""Backgrounds of videos that are too long or too large to hold."""

import itertools
import math
from collections.abc import Callable, Container, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxtoss._host.blas import one_thread
from jaxtoss._numerics.arrays import as_real
from jaxtoss.tiling.memory import PROCESS, background_memory, in_words, video_memory
from jaxtoss.tiling.sources import VideoSource

if TYPE_CHECKING:
    from jaxtoss.results import Background
    from jaxtoss.video.auto.model import BackgroundModel
    from jaxtoss.video.auto.problem import FittedClip

_CHUNK_ENTRIES, _MOST_IN_A_CHUNK = 1 << 24, 16


class Layer(NamedTuple):
    """One frame's signed foreground, if that was asked for, its mask and its scene."""

    foreground: np.ndarray | None
    mask: np.ndarray
    scene: int


class Streamed(NamedTuple):
    """A video as the solver visits it, with one frame in memory at a time."""

    video: VideoSource

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.video.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.video.dtype

    def frames(self, positions: Any) -> Iterator[np.ndarray]:
        """Those at rising positions. A source with no `frames_at` is read through."""
        wanted = np.asarray(positions).tolist()
        if (frames_at := getattr(self.video, "frames_at", None)) is not None:
            return frames_at(wanted)
        return itertools.compress(self.video, np.bincount(wanted))

    def each(self, function: Callable[..., Any], positions: Any, *settings: Any) -> Any:
        from jaxtoss.video.auto.stages import placed, stacked

        frames = (np.atleast_3d(_checked(frame)) for frame in self.frames(positions))
        with one_thread(for_jax=False):
            return placed(stacked((function(x, *settings) for x in frames), len(positions)))


def fit_video(video: VideoSource, memory: float, **settings: Any) -> "FittedClip":
    """The fit that `jaxtoss.background` makes. `memory` only sets how often frames are read."""
    from jaxtoss.video.auto import solver

    source, rows = Streamed(video), rows_at_once(video.shape, video.dtype.itemsize, memory)
    known = solver.checked_known(settings.get("known"), source.shape[1:])
    return solver.fit(source, lambda fit: fit, **settings).at_full_size(source, known, rows)


def fit_sample(video: VideoSource, memory: float, **settings: Any) -> "Background":
    """`jaxtoss.background` of a video on disk, within `memory` bytes, which change no value.

    The fields along time are those of the frames that were fitted, and have no masks unless
    `masks=True`. `follow_stream` gives every frame's.
    """
    from jaxtoss.video import auto
    from jaxtoss.video.auto.solver import result_of

    masks = settings.pop("masks", False)
    model, _, end = fit_video(video, memory, **settings)
    result = result_of(model, end, model.fitted)
    if not masks:
        return result
    return auto.follow(result, np.stack([*Streamed(video).frames(model.positions)]))


def rows_at_once(shape: tuple[int, ...], itemsize: int, memory: float) -> int | None:
    """How many rows of the frames the full-size picture can be made from at a time; None is all.

    >>> rows_at_once((500, 48, 64, 3), 1, 2e9), rows_at_once((500, 2160, 3840, 3), 1, 2e9) < 2160
    (None, True)
    """
    from jaxtoss.video.auto.picture import TILE

    fixed, least = (background_memory(shape, itemsize, n) for n in (0, min(TILE, shape[1])))
    # A budget below the process's own size cannot be met, but a small clip adds little to it.
    if least > (usable := max(memory, PROCESS)):
        raise ValueError(
            f"frames of {shape[2]}x{shape[1]} pixels need about {in_words(least)}, and --memory "
            f"allows {in_words(memory)}; raise it, or pass --downscale 2"
        )
    rows = int((usable - fixed) / (background_memory(shape, itemsize, 1) - fixed))
    return None if rows >= shape[1] else rows


def follow_stream(
    fit: "Background", frames: Iterable[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The signed foreground and the mask of each frame under `fit`, a few frames at a time."""
    from jaxtoss.video.auto.following import model_of

    found = layers(model_of(fit), frames, range(2**63 - 1))
    return ((np.asarray(layer.foreground), layer.mask) for layer in found)


def layers(
    model: "BackgroundModel", frames: Iterable[np.ndarray], signed: Container[int]
) -> Iterator[Layer]:
    """Each frame's layer, with a foreground only at the `signed` positions."""
    from jaxtoss.video.auto import following
    from jaxtoss.video.auto.stages import placed

    length = min(max(_CHUNK_ENTRIES // math.prod(model.shape), 2), _MOST_IN_A_CHUNK)
    stream, first, model = iter(frames), 0, placed(model)
    while chunk := list(itertools.islice(stream, length)):
        clip = placed(following.checked_frames(model, np.stack(chunk)))
        later, found, masks = following.treat(model, clip, True)
        model = model.replace(resting=later.resting)
        wanted = np.flatnonzero([first + k in signed for k in range(len(chunk))])
        differences = following.foregrounds(model, clip, found, wanted) if wanted.size else ()
        by_place = dict(zip(wanted.tolist(), np.asarray(differences), strict=True))
        for k, (mask, scene) in enumerate(
            zip(np.asarray(masks), found.labels.tolist(), strict=True)
        ):
            yield Layer(by_place.get(k), mask, scene)
        first += len(chunk)


def by_strips(
    video: VideoSource, method: str, memory: float, solve: Callable[[np.ndarray], Any]
) -> np.ndarray:
    """The background by a method that treats each pixel alone, in one pass a strip of rows."""
    count, height = video.shape[:2]
    a_row = video_memory(method, (count, 1, *video.shape[2:]), video.dtype.itemsize) - PROCESS
    background = np.empty(video.shape[1:], np.float32)
    for rows in _strips(height, max(1, int(max(memory - PROCESS, PROCESS / 5) / a_row))):
        background[rows] = solve(video.read(rows=rows)).background
    return background


def _strips(height: int, most: int) -> list[slice]:
    """The fewest strips of at most `most` rows, all of one height so that they compile once."""
    passes = math.ceil(height / most)
    rows = math.ceil(height / passes)
    tops = np.linspace(0, height - rows, passes).round().astype(int).tolist()
    return [slice(top, top + rows) for top in tops]


def _checked(frame: np.ndarray) -> np.ndarray:
    frame = as_real(frame, "the video")
    if frame.dtype.kind == "f" and not np.isfinite(frame).all():
        raise ValueError("the video has NaN or infinite entries")
    return frame
