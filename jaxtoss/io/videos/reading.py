"""Frames from a video file, an animation, a folder of images or an array file."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageSequence

from jaxtoss.io.cubes.reading import open_array
from jaxtoss.io.errors import reading
from jaxtoss.io.images import IMAGE_SUFFIXES, images_in, pixels, read_image
from jaxtoss.io.staging import PathLike
from jaxtoss.io.values import cast
from jaxtoss.io.windows import ALL, load

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
DEFAULT_RATE = 25.0
Frame = Callable[[], np.ndarray]
"""A frame that is converted only if it is wanted, and before the next is asked for."""


@dataclasses.dataclass
class _Source:
    frames: Callable[[], Iterator[Frame]]
    files: tuple[Path, ...]
    rate: float = DEFAULT_RATE
    count: int | None = None
    claimed: int = 0


class VideoReader:
    """The chosen frames of a video, decoded anew on each pass. Iterate over it, or `read` it."""

    def __init__(self, path: Path, frames: slice, downscale: float, variable: str | None) -> None:
        if not 1 <= downscale < np.inf:
            raise ValueError(f"downscale must be 1 or more (2 halves each side), got {downscale}")
        if frames.step is not None and frames.step < 1:
            raise ValueError(f"the step between frames must be 1 or more, got {frames.step}")
        self.path, self._downscale = path, downscale
        self.notes: list[str] = []
        with reading(path):
            self._source = _open_source(path, variable, self.notes)
            count = self._count(frames)
            self.indices = range(count)[frames]
            if not self.indices:
                raise ValueError(f"none of its {count} frames is chosen" if count else "no frames")
            stream = self._source.frames()
            first = next(frame() for index, frame in enumerate(stream) if index in self.indices)
        self._stored_shape, self.dtype = first.shape, first.dtype
        self.shape: tuple[int, ...] = (len(self.indices), *_shrunk(first, downscale).shape)
        self.files = self._source.files
        self.rate = self._source.rate / self.indices.step

    def _count(self, frames: slice) -> int:
        """Headers misstate the number of frames, so the stream is decoded as far as needed."""
        if self._source.count is not None:
            return self._source.count
        from_start = (frames.start or 0) >= 0 and (frames.stop or 0) >= 0
        stop = frames.stop if from_start else None
        count = sum(1 for _ in itertools.islice(self._source.frames(), stop))
        if count != stop and count < 0.95 * self._source.claimed - 2:
            self.notes.append(
                f"the header claims {self._source.claimed} frames, but the stream ends after "
                f"{count}; the file may be truncated"
            )
        return count

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return self._frames(self.indices)

    def read(self, positions: Iterable[int] | None = None, rows: slice = ALL) -> np.ndarray:
        """All the chosen frames, or those at the rising `positions` among them, as one array."""
        indices = self.indices if positions is None else [self.indices[p] for p in positions]
        height = len(range(self.shape[1])[rows])
        clip = _aligned_empty((len(indices), height, *self.shape[2:]), self.dtype)
        for position, frame in zip(range(len(clip)), self._frames(indices), strict=True):
            clip[position] = frame[rows]
        return clip

    def _frames(self, indices: range | list[int]) -> Iterator[np.ndarray]:
        wanted = set(indices)
        with reading(self.path):
            for index, frame in zip(range(indices[-1] + 1), self._source.frames(), strict=False):
                if index in wanted:
                    yield _shrunk(self._conforming(index, frame()), self._downscale)

    def _conforming(self, index: int, frame: np.ndarray) -> np.ndarray:
        shape = self._stored_shape
        if frame.shape != shape and frame.shape[:2] == shape[:2]:
            if frame.ndim == 2:
                frame = np.repeat(frame[..., None], 3, axis=2)
            elif (frame == frame[..., :1]).all():
                frame = frame[..., 0]
        if (frame.shape, frame.dtype) != (shape, self.dtype):
            name = self.files[index].name if self.path.is_dir() else f"frame {index}"
            raise ValueError(
                f"the frames differ in size or type: {name} is {frame.shape} {frame.dtype}, "
                f"and the first is {shape} {self.dtype}"
            )
        return frame


def open_video(
    path: PathLike,
    *,
    frames: slice | None = None,
    downscale: float = 1,
    variable: str | None = None,
) -> VideoReader:
    """Open a video to stream its frames; the arguments are those of `read_video`."""
    return VideoReader(Path(path), frames or slice(None), downscale, variable)


def read_video(
    path: PathLike,
    *,
    frames: slice | None = None,
    downscale: float = 1,
    variable: str | None = None,
) -> np.ndarray:
    """(frames, height, width, 3), or (frames, height, width) if grey, upright as a player shows it.

    `path` is a video, a GIF, a folder of images or an array file, whose array `variable` names.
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
        return np.asarray(Image.fromarray(frame).resize(size, Image.Resampling.BOX))
    planes = np.atleast_3d(frame).astype(np.float32).transpose(2, 0, 1)
    small = np.dstack(
        [np.asarray(Image.fromarray(p).resize(size, Image.Resampling.BOX)) for p in planes]
    )
    return cast(small.reshape(*size[::-1], *frame.shape[2:]), frame.dtype)


def _open_source(path: Path, variable: str | None, notes: list[str]) -> _Source:
    if path.is_dir():
        # Background data sets keep their frames in input/, beside the truth.
        paths = images_in(path / "input" if (path / "input").is_dir() else path, notes, variable)
        frames = [functools.partial(read_image, image) for image in paths]
        return _Source(lambda: iter(frames), tuple(paths), count=len(paths))
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return _array_source(path, variable)
    if path.suffix.lower() in (".gif", *IMAGE_SUFFIXES):
        return _animation_source(path)
    from jaxtoss.io.videos.streams import decode, probe

    rate, claimed = probe(path)
    return _Source(lambda: decode(path), (path,), rate or DEFAULT_RATE, claimed=claimed)


def _array_source(path: Path, variable: str | None) -> _Source:
    def frame(array: Any, index: int) -> np.ndarray:
        values = load(array, (slice(index, index + 1),))[0]
        return values * np.uint8(255) if values.dtype == bool else values

    def frames() -> Iterator[Frame]:
        with ExitStack() as stack:
            array = open_array(path, stack, variable)
            yield from (functools.partial(frame, array, index) for index in range(shape[0]))

    with ExitStack() as stack:
        shape = open_array(path, stack, variable).shape
    if len(shape) not in (3, 4) or 0 in shape or shape[3:] > (4,):
        raise ValueError(f"expected (frames, height, width[, up to 4 channels]), got shape {shape}")
    return _Source(frames, (path,), count=shape[0])


def _animation_source(path: Path) -> _Source:
    def frames() -> Iterator[Frame]:
        with Image.open(path) as image:
            yield from (functools.partial(pixels, page) for page in ImageSequence.Iterator(image))

    with Image.open(path) as image:
        milliseconds = image.info.get("duration") or 1000 / DEFAULT_RATE
    return _Source(frames, (path,), 1000 / milliseconds)
