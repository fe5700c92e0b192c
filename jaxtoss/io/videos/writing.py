"""Writing frames as a video, a GIF or a .npy file."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxtoss.io.arrays.numpy_files import write_header
from jaxtoss.io.images import to_picture
from jaxtoss.io.staging import PathLike, atomic

_H264 = ("libx264", "yuv420p", {"crf": "16", "preset": "veryfast"})
_CODECS = {
    ".mp4": _H264,
    ".mov": _H264,
    ".avi": _H264,
    ".mkv": ("ffv1", "bgr0", {}),
    ".webm": ("libvpx-vp9", "yuv420p", {"crf": "20", "b": "0", "cpu-used": "5"}),
}
Append = Callable[[np.ndarray], None]


def check_video_suffix(path: Path) -> str:
    """The suffix in lower case, if a video can be written under it."""
    if path.suffix.lower() not in (*_CODECS, ".gif", ".npy"):
        raise ValueError(f"{path} is no video format; use {', '.join(_CODECS)}, .gif or .npy")
    return path.suffix.lower()


@contextlib.contextmanager
def create_video(path: PathLike, rate: float = 25) -> Iterator[Callable[[ArrayLike], None]]:
    """Yield a function that appends one frame. The video appears when the block succeeds."""
    path = Path(path)
    suffix, shapes = check_video_suffix(path), []

    def append(frame: ArrayLike) -> None:
        frame = np.asarray(frame)
        if not shapes:
            shapes.append(frame.shape)
        if frame.shape != shapes[0]:
            raise ValueError(f"expected a frame of shape {shapes[0]}, got {frame.shape}")
        store(frame)

    writer = {".npy": _array, ".gif": _gif}.get(suffix, _encoder)
    with atomic(path) as draft, writer(draft, rate) as store:
        yield append
        if not shapes:
            raise ValueError("a video needs at least one frame")


def write_video(path: PathLike, frames: Iterable[Any], rate: float = 25) -> None:
    """Write frames of (height, width[, 3]) in 0..255 at `rate` a second.

    .mp4, .mov and .avi are H.264; .mkv is lossless; .npy keeps the values as they are.
    """
    with create_video(path, rate) as append:
        for frame in frames:
            append(frame)


@contextlib.contextmanager
def _array(path: Path, rate: float) -> Iterator[Append]:
    count, first = 0, np.empty(0)

    def store(frame: np.ndarray) -> None:
        nonlocal count, first
        if not count:
            first = frame
            write_header(file, (0, *first.shape), first.dtype)
        file.write(np.ascontiguousarray(frame, first.dtype).data)
        count += 1

    with path.open("wb") as file:
        yield store
        file.seek(0)
        write_header(file, (count, *first.shape), first.dtype)


@contextlib.contextmanager
def _gif(path: Path, rate: float) -> Iterator[Append]:
    pictures = []
    yield lambda frame: pictures.append(to_picture(frame).quantize())
    pictures[0].save(path, save_all=True, append_images=pictures[1:], duration=1000 / rate, loop=0)


@contextlib.contextmanager
def _encoder(path: Path, rate: float) -> Iterator[Append]:
    import av

    codec, layout, options = _CODECS[path.suffix.lower()]

    def store(frame: np.ndarray) -> None:
        context = stream.codec_context
        if not context.is_open:
            context.height, context.width = frame.shape[:2]
            # Halved colour planes need even sides, and padding would move the frame off its masks.
            odd = layout == "yuv420p" and (context.height % 2 or context.width % 2)
            context.pix_fmt = "yuv444p" if odd else layout
        picture = np.asarray(to_picture(frame).convert("RGB"))
        container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, format="rgb24")))

    with av.open(f"file:{path}", "w") as container:
        stream: Any = container.add_stream(codec, Fraction(rate).limit_denominator(1001), options)
        yield store
        container.mux(stream.encode())
