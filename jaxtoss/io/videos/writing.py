"""Writing frames as a video, a GIF, a TIFF stack or a .npy file."""

import contextlib
import errno
import itertools
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from jaxtoss.io.arrays.numpy_files import write_header
from jaxtoss.io.images import TIFF_SUFFIXES, Look, tiff_options, to_picture
from jaxtoss.io.staging import PathLike, atomic

_H264 = ("libx264", {"crf": "16", "preset": "veryfast"})
_CODECS = {
    **dict.fromkeys((".mp4", ".mov", ".avi"), _H264),
    ".mkv": ("ffv1", {}),
    ".webm": ("libvpx-vp9", {"crf": "20", "b": "0", "cpu-used": "5"}),
    ".gif": ("gif", {}),
}
MOST_BITS = {".mp4": 10, ".mov": 10, ".avi": 10, ".mkv": 16, ".webm": 8, ".gif": 8}
EXACT_SUFFIXES = (".npy", *TIFF_SUFFIXES)
_BT601, _MATRICES = 6, {1: "ITU709", 9: "BT2020"}
Append = Callable[[np.ndarray], None]


def check_video_suffix(path: Path) -> str:
    """The suffix in lower case, if a video can be written under it."""
    if path.suffix.lower() not in (*_CODECS, *EXACT_SUFFIXES):
        raise ValueError(f"{path} is no video format; use {', '.join(_CODECS)}, .tif or .npy")
    return path.suffix.lower()


@contextlib.contextmanager
def create_video(
    path: PathLike,
    rate: float = 25,
    *,
    times: Iterable[float] | None = None,
    look: Look | None = None,
    bits: int = 16,
) -> Iterator[Callable[[ArrayLike], None]]:
    """Yield a function that appends one frame. The video appears when the block succeeds.

    `times`, in seconds, and `look` are those of a `VideoReader`. uint16 frames use their lowest
    `bits` bits: 10, 12, 14 or 16.
    """
    path, look = Path(path), look or Look()
    suffix, shapes = check_video_suffix(path), []

    def append(frame: ArrayLike) -> None:
        frame = np.asarray(frame)
        shapes.append(frame.shape)
        if frame.shape != shapes[0]:
            raise ValueError(f"expected a frame of shape {shapes[0]}, got {frame.shape}")
        store(frame)

    with atomic(path) as draft:
        if suffix in EXACT_SUFFIXES:
            writer = _array(draft) if suffix == ".npy" else _stack(draft, look)
        else:
            writer = _encoder(draft, rate, times, look, bits)
        with writer as store:
            yield append
            if not shapes:
                raise ValueError("a video needs at least one frame")


def write_video(path: PathLike, frames: Iterable[Any], rate: float = 25) -> None:
    """Write frames of (height, width[, 3]) in 0..255, or of uint16, at `rate` a second.

    .mp4, .mov and .avi are H.264; .mkv is lossless; .tif and .npy keep the values as they are.
    """
    with create_video(path, rate) as append:
        for frame in frames:
            append(frame)


@contextlib.contextmanager
def _array(path: Path) -> Iterator[Append]:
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
def _stack(path: Path, look: Look) -> Iterator[Append]:
    import tifffile

    with tifffile.TiffWriter(path, bigtiff=True) as file:
        yield lambda frame: file.write(frame, contiguous=True, **tiff_options(frame, look))  # pyright: ignore[reportReturnType]


@contextlib.contextmanager
def _encoder(
    path: Path, rate: float, times: Iterable[float] | None, look: Look, bits: int
) -> Iterator[Append]:
    import av
    from av.error import FFmpegError

    suffix, steady = path.suffix.lower(), Fraction(rate).limit_denominator(1001)
    # AVI has no times, only a rate.
    timed = times is not None and suffix != ".avi"
    tick = Fraction(1, 90_000) if timed else 1 / steady
    ticks = (round(time / tick) for time in times or ()) if timed else itertools.count()
    matrix = look.colours[2] if look.colours[2] in _MATRICES else _BT601

    def store(values: np.ndarray) -> None:
        frame, layout = _frame(to_picture(values, deep=True), suffix, bits)
        if not container.streams:
            # PyAV can give no pixel aspect to FFV1, so lossless H.264 stands in for it.
            stretched = layout == "bgr0" and look.aspect != 1
            codec, options = ("libx264rgb", {"qp": "0"}) if stretched else _CODECS[suffix]
            container.add_stream(codec, steady, options)
        stream: Any = container.streams[0]
        if layout.startswith("yuv"):
            frame = frame.reformat(format=layout, dst_colorspace=_MATRICES.get(matrix, "ITU601"))
        if not (context := stream.codec_context).is_open:
            context.height, context.width, context.pix_fmt = frame.height, frame.width, layout
            context.time_base, context.sample_aspect_ratio = tick, look.aspect
            context.color_primaries, context.color_trc = look.colours[:2]
            context.colorspace = matrix if layout.startswith("yuv") else context.colorspace
        frame.pts, frame.time_base = next(ticks), tick
        mux(stream.encode(frame))

    def mux(packets: list[Any]) -> None:
        for packet in packets:
            packet.duration = packet.duration or round(1 / steady / tick)
            container.mux(packet)

    try:
        with av.open(f"file:{path}", "w") as container:
            yield store
            mux(container.streams.video[0].encode())
    except FFmpegError as error:
        raise OSError(error.errno or errno.EIO, f"{path.name}: {error.strerror}") from None


def _frame(picture: np.ndarray, suffix: str, bits: int) -> tuple[Any, str]:
    """A picture as a frame, and the layout of pixels in which to encode it."""
    from av import VideoFrame

    deep, grey = picture.dtype == np.uint16, picture.ndim == 2
    if deep and suffix == ".mkv":
        layout = f"{'gray' if grey else 'gbrp'}{bits}le"
        return VideoFrame.from_ndarray(picture, format=layout), layout
    picture = np.dstack([picture] * 3) if grey else picture
    picture = picture << (16 - bits) if deep else picture
    if deep and MOST_BITS[suffix] == 8:
        picture, deep = to_picture(picture), False
    if suffix == ".gif":
        indexed = Image.fromarray(picture).quantize()
        colours = np.resize(np.array(indexed.getpalette(), np.uint8), (256, 3))
        palette = np.insert(colours, 0, 255, axis=1)
        return VideoFrame.from_ndarray((np.asarray(indexed), palette), format="pal8"), "pal8"  # pyright: ignore[reportArgumentType]
    # Halved colour planes need even sides, and padding would move the frame off its masks.
    layout = f"yuv{444 if picture.shape[0] % 2 or picture.shape[1] % 2 else 420}p{'10le' * deep}"
    frame = VideoFrame.from_ndarray(picture, format="rgb48le" if deep else "rgb24")
    return frame, "bgr0" if suffix == ".mkv" else layout
