"""Frames from a video file, an animation, a folder or list of images, or an array file."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from jaxtoss.io.errors import reading
from jaxtoss.io.images import IMAGE_SUFFIXES, TIFF_SUFFIXES, look_of, white_of
from jaxtoss.io.staging import PathLike, is_store
from jaxtoss.io.values import cast
from jaxtoss.io.videos import sources
from jaxtoss.io.windows import ALL

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc", ".fits")


class VideoReader:
    """The chosen frames of a video, decoded anew on each pass. Iterate over it, or `read` it.

    `indices` are their numbers in the file, without the damaged ones. `times` are theirs in
    seconds, if the file states any, and `look` holds the pixel aspect and the colour profile.
    """

    def __init__(
        self, path: Path | list[Path], frames: slice, downscale: float, variable: str | None
    ) -> None:
        if not 1 <= downscale < np.inf:
            raise ValueError(f"downscale must be 1 or more (2 halves each side), got {downscale}")
        if frames.step is not None and frames.step < 1:
            raise ValueError(f"the step between frames must be 1 or more, got {frames.step}")
        given, path = (path, path[0].parent) if isinstance(path, list) else ([], path)
        self.path, self._downscale = path, downscale
        self.notes: list[str] = []
        from_start = (frames.start or 0) >= 0 and (frames.stop or 0) >= 0
        with reading(path):
            stop = frames.stop if from_start else None
            self._source = source = (
                sources.of_folder(path, variable, self.notes, given)
                if given
                else _open_source(path, variable, stop, self.notes)
            )
            chosen = range(count := source.count)[frames]
            self.indices: Sequence[int] = chosen
            if skipped := [index for index in sorted(source.damaged) if index in chosen]:
                self.indices = [index for index in chosen if index not in source.damaged]
                which = f"{len(skipped)} damaged frame{'s' * (len(skipped) > 1)} of {len(chosen)}"
                self.notes.append(f"skipping {which}, the first at {self._name(skipped[0])}")
            if not self.indices:
                cause = f"none of its {count} frames is chosen" if count else "no frames"
                raise ValueError("every frame is damaged or truncated" if skipped else cause)
            first = next(self._stored(self.indices[:1]))[1]
        self._stored_shape, self.dtype = first.shape, first.dtype
        self.shape: tuple[int, ...] = (len(self.indices), *_shrunk(first, downscale).shape)
        self.files, self.rate = source.files, source.rate / chosen.step
        self.look = source.look if path.is_dir() or source.white else look_of(path)
        self.names = source.names and [source.names[index] for index in self.indices]
        times = source.times or (np.arange(count) / source.rate if skipped else None)
        start = 0 if times is None else times[self.indices[0]]
        self.times = None if times is None else [float(times[i] - start) for i in self.indices]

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
        return self._frames(self.indices)

    def read(self, positions: Iterable[int] | None = None, rows: slice = ALL) -> np.ndarray:
        """All the chosen frames, or those at the rising `positions` among them, as one array."""
        indices = self.indices if positions is None else [self.indices[p] for p in positions]
        height = len(range(self.shape[1])[rows])
        clip = _aligned_empty((len(indices), height, *self.shape[2:]), self.dtype)
        for position, frame in zip(range(len(clip)), self._frames(indices), strict=True):
            clip[position] = frame[rows]
        return clip

    def _frames(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        with reading(self.path):
            for index, frame in self._stored(indices):
                yield _shrunk(self._conforming(index, frame), self._downscale)

    def _stored(self, indices: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
        wanted, stream = set(indices), self._source.frames()
        numbered = zip(range(indices[-1] + 1), stream, strict=False)
        return ((index, frame()) for index, frame in numbered if frame and index in wanted)

    def _name(self, index: int) -> str:
        return self._source.names[index] if self._source.names else f"frame {index}"

    def _conforming(self, index: int, frame: np.ndarray) -> np.ndarray:
        shape = self._stored_shape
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
) -> VideoReader:
    """Open a video to stream its frames; the arguments are those of `read_video`."""
    paths = [Path(each) for each in path] if isinstance(path, list) else Path(path)
    return VideoReader(paths, frames or slice(None), downscale, variable)


def read_video(
    path: PathLike | list[PathLike] | list[Path],
    *,
    frames: slice | None = None,
    downscale: float = 1,
    variable: str | None = None,
) -> np.ndarray:
    """(frames, height, width, 3), or (frames, height, width) if grey, upright as a player shows it.

    `path` is a video, a GIF, a TIFF stack, a folder of images or an array file. `variable`
    names the array, or a stack's planes, as in "Z=2".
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


def _open_source(
    path: Path, variable: str | None, stop: int | None, notes: list[str]
) -> sources.Source:
    suffix = path.suffix.lower()
    if suffix in ARRAY_SUFFIXES or is_store(path):
        return sources.of_array_file(path, variable)
    if path.is_dir():
        return sources.of_folder(path, variable, notes)
    if suffix in TIFF_SUFFIXES:
        return sources.of_tiff(path, variable, notes)
    if suffix in (".gif", *IMAGE_SUFFIXES):
        return sources.of_animation(path, notes)
    from jaxtoss.io.videos.streams import of_stream

    return of_stream(path, stop, notes)
