"""Frames from a video file, an animation, a folder of images, an array file, or several such."""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from jaxtoss.io.calibration import Calibration
from jaxtoss.io.errors import reading
from jaxtoss.io.images import look_of, white_of
from jaxtoss.io.staging import PathLike
from jaxtoss.io.values import cast
from jaxtoss.io.videos import joining
from jaxtoss.io.videos.sources import DEFAULT_RATE, stop_of
from jaxtoss.io.windows import ALL


class VideoReader:
    """The chosen frames of a video, decoded anew on each pass. Iterate over it, or `read` it.

    `indices` are their numbers in the file, without the damaged ones, and `seconds` their times
    from the file's first frame. `times` count from the first chosen frame, and are None if `rate`
    says all. If `has_rate` is false, the file states none and 25 a second are assumed.
    `look` holds the pixel aspect and the colour profile, and `calibration` the size of a pixel, if
    it is stated. `stored_shape` is that of a frame before it is downscaled.
    """

    def __init__(
        self,
        path: Path | list[Path],
        frames: slice,
        downscale: float,
        variable: str | None,
        rate: float | None = None,
    ) -> None:
        if not 1 <= downscale < np.inf:
            raise ValueError(f"downscale must be 1 or more (2 halves each side), got {downscale}")
        if frames.step is not None and frames.step < 1:
            raise ValueError(f"the step between frames must be 1 or more, got {frames.step}")
        if (stop := stop_of(frames)) is not None and stop <= (frames.start or 0):
            raise ValueError(f"none of the frames is chosen by {frames.start or 0}:{stop}")
        if rate is not None and not 0 < rate < np.inf:
            raise ValueError(f"rate must be above 0 frames a second, got {rate}")
        if path == []:
            raise ValueError("the list of files is empty")
        self.path, self._downscale = path[0].parent if isinstance(path, list) else path, downscale
        self.notes: list[str] = []
        self._is_list = isinstance(path, list)
        with self._reading():
            self._source = source = (
                joining.of_paths(path, variable, frames, self.notes)
                if isinstance(path, list)
                else joining.of_path(path, variable, frames, self.notes)
            )
            chosen = range(source.count)[source.choice or frames]
            self.indices = self._intact(chosen)
            (first,) = source.frames(self.indices[:1])
        self.stored_shape, self.dtype = first.shape, first.dtype
        self.shape: tuple[int, ...] = (len(self.indices), *_shrunk(first, downscale).shape)
        self.files, self.look = source.files, source.look or look_of(self.path)
        self.names = source.names and [source.names[index] for index in self.indices]
        self.calibration = source.calibration and Calibration(
            source.calibration.width * (first.shape[1] / self.shape[2]),
            source.calibration.height * (first.shape[0] / self.shape[1]),
            source.calibration.unit,
        )
        self.has_rate, steady = bool(rate or source.rate), rate or source.rate or DEFAULT_RATE
        self.rate, stamps = steady / chosen.step, None if rate else source.times
        self.seconds = np.divide(self.indices, steady) if stamps is None else stamps[self.indices]
        even = stamps is None and len(self.indices) == len(chosen)
        self.times: list[float] | None = None if even else (self.seconds - self.seconds[0]).tolist()
        if source.is_video:
            self.note_assumed_rate()
        if source.rate_note and not rate:
            self.notes.append(source.rate_note)

    def note_assumed_rate(self) -> None:
        """Add to the `notes` that the times are a guess, if so. A video file has this note."""
        note = f"it states no frame rate, so {DEFAULT_RATE:g} a second is assumed; --rate sets it"
        if not self.has_rate and note not in self.notes:
            self.notes.append(note)

    def _reading(self) -> contextlib.AbstractContextManager[None]:
        """Each file of a list names itself in its errors."""
        return contextlib.nullcontext() if self._is_list else reading(self.path)

    def _intact(self, chosen: range) -> Sequence[int]:
        damaged, count, indices = self._source.damaged, self._source.count, chosen
        if skipped := [index for index in sorted(damaged) if index in chosen]:
            indices = [index for index in chosen if index not in damaged]
            which = f"{len(skipped)} damaged frame{'s' * (len(skipped) > 1)} of {len(chosen)}"
            self.notes.append(f"skipping {which}, the first at {self._name(skipped[0])}")
        if not indices:
            cause = f"none of its {count} frames is chosen" if count else "no frames"
            raise ValueError("every frame is damaged or truncated" if skipped else cause)
        return indices

    @functools.cached_property
    def white(self) -> float:
        """The value of white. For 12-bit counts in uint16 it is 4095, which takes a pass to see."""
        if self._source.white or self.dtype == np.uint8:
            return self._source.white or 255.0
        peak = np.array([np.abs(f, dtype=float).max(initial=0, where=np.isfinite(f)) for f in self])
        if self.dtype == np.uint16:
            return float(next(2**bits - 1 for bits in (8, 10, 12, 14, 16) if peak.max() < 2**bits))
        return white_of(self.dtype, peak)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.frames_at(range(len(self)))

    def frames_at(self, positions: Iterable[int]) -> Iterator[np.ndarray]:
        """The frames at rising `positions` among the chosen ones. It seeks where that pays."""
        indices = [self.indices[position] for position in positions]
        if any(later <= earlier for earlier, later in itertools.pairwise(indices)):
            raise ValueError("the positions of the frames must rise")
        with self._reading():
            for index, frame in zip(indices, self._source.frames(indices), strict=True):
                yield _shrunk(self._conforming(index, frame), self._downscale)

    def read(self, positions: Iterable[int] | None = None, rows: slice = ALL) -> np.ndarray:
        """All the chosen frames, or those at the rising `positions` among them, as one array."""
        positions = range(len(self)) if positions is None else list(positions)
        height = len(range(self.shape[1])[rows])
        clip = _aligned_empty((len(positions), height, *self.shape[2:]), self.dtype)
        for place, frame in zip(clip, self.frames_at(positions), strict=True):
            place[...] = frame[rows]
        return clip

    def _name(self, index: int) -> str:
        return self._source.names[index] if self._source.names else f"frame {index}"

    def _conforming(self, index: int, frame: np.ndarray) -> np.ndarray:
        shape = self.stored_shape
        if frame.shape != shape and frame.shape[:2] == shape[:2]:
            if frame.ndim == 2:
                frame = np.repeat(frame[..., None], 3, axis=2)
            elif (frame == frame[..., :1]).all():
                frame = frame[..., 0]
        if (frame.shape, frame.dtype) != (shape, self.dtype):
            name = self._name(index)
            raise ValueError(
                f"the frames differ in size or type: {name} is {frame.shape} {frame.dtype}, "
                f"and the first is {shape} {self.dtype}"
            )
        return frame


def open_video(
    path: PathLike | list[PathLike] | list[Path],
    *,
    frames: slice | None = None,
    downscale: float = 1,
    variable: str | None = None,
    rate: float | None = None,
) -> VideoReader:
    """Open a video to stream its frames; the arguments are those of `read_video`.

    `rate`, in frames a second, replaces the times that the file states.
    """
    paths = [Path(each) for each in path] if isinstance(path, list) else Path(path)
    return VideoReader(paths, frames or slice(None), downscale, variable, rate)


def read_video(
    path: PathLike | list[PathLike] | list[Path],
    *,
    frames: slice | None = None,
    downscale: float = 1,
    variable: str | None = None,
) -> np.ndarray:
    """(frames, height, width, 3), or (frames, height, width) if grey, upright as a player shows it.

    `path` is a video, a GIF, a TIFF stack, a folder of images or an array file, or a list of such
    that are one recording. `variable` names the array, or a stack's planes, as in "Z=2".
    `frames` is a slice of them, and `downscale` divides each side, averaging the pixels.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/clip.npy", np.zeros((9, 4, 6, 3), np.uint8))
    ...     read_video(f"{folder}/clip.npy", frames=slice(0, None, 2), downscale=2).shape
    (5, 2, 3, 3)
    """
    return open_video(path, frames=frames, downscale=downscale, variable=variable).read()


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX takes on a CPU without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    buffer = np.empty(size + 64, np.uint8)
    return buffer[-buffer.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _shrunk(frame: np.ndarray, factor: float) -> np.ndarray:
    if factor == 1:
        return frame
    size = (max(1, int(frame.shape[1] / factor)), max(1, int(frame.shape[0] / factor)))
    if frame.dtype == np.uint8 and frame.shape[2:] in ((), (3,)):
        image = Image.fromarray(frame)
        whole = factor == int(factor) and image.size == (size[0] * factor, size[1] * factor)
        return np.asarray(
            image.reduce(int(factor)) if whole else image.resize(size, Image.Resampling.BOX)
        )
    planes = np.atleast_3d(frame).astype(np.float32).transpose(2, 0, 1)
    small = np.dstack(
        [np.asarray(Image.fromarray(p).resize(size, Image.Resampling.BOX)) for p in planes]
    )
    return cast(small.reshape(*size[::-1], *frame.shape[2:]), frame.dtype)
