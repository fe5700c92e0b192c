"""Writing frames as a video, a GIF, a TIFF stack or a .npy file."""

import contextlib
import errno
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from jaxtoss.io.arrays.numpy_files import write_header
from jaxtoss.io.calibration import Calibration, imagej_description, is_ome, ome_description
from jaxtoss.io.images import TIFF_SUFFIXES, Look, deflated, tiff_options, to_picture
from jaxtoss.io.staging import PathLike, atomic
from jaxtoss.io.videos import clocks
from jaxtoss.io.videos.sources import DEFAULT_RATE

_H264 = ("libx264", {"crf": "16", "preset": "veryfast"})
_CODECS = {
    **dict.fromkeys((".mp4", ".mov", ".avi"), _H264),
    ".mkv": ("ffv1", {}),
    ".webm": ("libvpx-vp9", {"crf": "20", "b": "0", "cpu-used": "5"}),
    ".gif": ("gif", {}),
}
LOSSLESS_CODECS = {
    **dict.fromkeys((".mkv", ".avi"), ("ffv1", {})),
    **dict.fromkeys((".mp4", ".mov"), ("libx264", {"qp": "0", "preset": "ultrafast"})),
}
"""For grey frames of 8 bits."""
MOST_BITS = {".mp4": 10, ".mov": 10, ".avi": 10, ".mkv": 16, ".webm": 8, ".gif": 8}
EXACT_SUFFIXES = (".npy", *TIFF_SUFFIXES)
_BT601, _MATRICES = 6, {1: "ITU709", 9: "BT2020"}
_CLASSIC_MASK_BYTES = 3 * 2**32
"""Even masks of pure noise deflate to under a quarter, so these fit the 4 GB of a classic TIFF."""
_ROOM_FOR_COUNTS = 32
"""Bytes by which a description may grow once the number of frames is known."""

Append = Callable[[np.ndarray], None]


def check_video_suffix(path: Path) -> str:
    """The suffix in lower case, if a video can be written under it."""
    if path.suffix.lower() not in (*_CODECS, *EXACT_SUFFIXES):
        raise ValueError(f"{path} is no video format; use {', '.join(_CODECS)}, .tif or .npy")
    return path.suffix.lower()


@contextlib.contextmanager
def create_video(
    path: PathLike,
    rate: float | None = 25,
    *,
    times: Iterable[float] | None = None,
    look: Look | None = None,
    bits: int = 16,
    calibration: Calibration | None = None,
) -> Iterator[Callable[[ArrayLike], None]]:
    """Yield a function that appends one frame. The video appears when the block succeeds.

    `times`, in seconds, `look` and `calibration` are those of a `VideoReader`. uint16 frames use
    their lowest `bits` bits: 10, 12, 14 or 16. With None as `rate` a TIFF states none. A rate that
    the format cannot hold is changed by a power of ten, with a warning.
    """
    path, look, times = Path(path), look or Look(), None if times is None else list(times)
    suffix, shape = check_video_suffix(path), None
    if rate is not None and not 0 < rate < np.inf:
        raise ValueError(f"rate must be above 0 frames a second, got {rate}")

    def append(frame: ArrayLike) -> None:
        nonlocal shape
        frame = np.asarray(frame)
        if frame.shape != (shape := shape or frame.shape):
            raise ValueError(f"expected a frame of shape {shape}, got {frame.shape}")
        store(frame)

    with atomic(path) as draft:
        if suffix in EXACT_SUFFIXES:
            writer = array(draft) if suffix == ".npy" else stack(draft, look, calibration, rate)
        else:
            rate = rate or DEFAULT_RATE
            if (factor := clocks.slowdown(suffix, rate, times)) != 1:
                warnings.warn(clocks.slowdown_note(path.name, factor), stacklevel=3)
            times = times and [factor * time for time in times]
            writer = encoder(draft, rate / factor, times, look, bits)
        with writer as store:
            yield append
            if shape is None:
                raise ValueError("a video needs at least one frame")


def write_video(path: PathLike, frames: Iterable[Any], rate: float = 25) -> None:
    """Write frames of (height, width[, 3]) in 0..255, or of uint16, at `rate` a second.

    .mp4, .mov and .avi are H.264; .mkv is lossless; .tif and .npy keep the values as they are.
    """
    with create_video(path, rate) as append:
        for frame in frames:
            append(frame)


@contextlib.contextmanager
def array(path: Path) -> Iterator[Append]:
    """Frames into a .npy file."""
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
def stack(
    path: Path,
    look: Look,
    calibration: Calibration | None,
    rate: float | None,
    mask_bytes: int | None = None,
) -> Iterator[Append]:
    """Frames into an ImageJ or OME stack, compressed if they are masks of `mask_bytes` in all."""
    import tifffile

    count, first = 0, np.empty(0)

    def description(frames: int) -> str:
        if is_ome(path):
            return ome_description(frames, first, calibration, rate)
        return imagej_description(frames, calibration, rate)

    def store(frame: np.ndarray) -> None:
        nonlocal count, first
        options: dict[str, Any] = tiff_options(frame, look, calibration) | {"metadata": None}
        if not count:
            first = frame
            options["description"] = description(1) + " " * _ROOM_FOR_COUNTS
        if mask_bytes:
            options |= {"shape": frame.shape, "dtype": frame.dtype, "rowsperstrip": len(frame)}
            file.write(iter([deflated(frame)]), compression="zlib", **options)
        else:
            file.write(frame, contiguous=True, **options)
        count += 1

    # ImageJ opens no BigTIFF by itself.
    big = not mask_bytes or mask_bytes > _CLASSIC_MASK_BYTES
    with tifffile.TiffWriter(path, bigtiff=big, ome=False) as file:
        yield store
    tifffile.tiffcomment(path, description(count))


@contextlib.contextmanager
def encoder(
    path: Path,
    rate: float,
    times: Sequence[float] | None,
    look: Look,
    bits: int = 16,
    exact_grey: bool = False,
) -> Iterator[Append]:
    """Frames into a video, at times that it can hold. With `exact_grey` they are grey bytes."""
    import av
    from av.error import FFmpegError
    from av.video.reformatter import ColorRange, VideoReformatter

    suffix, converter = path.suffix.lower(), VideoReformatter()
    steady, tick, stamps = clocks.Clock.of(suffix, rate, times)
    matrix = look.colours[2] if look.colours[2] in _MATRICES else _BT601

    def store(values: np.ndarray) -> None:
        if exact_grey:
            frame, layout = av.VideoFrame.from_ndarray(values, format="gray"), "gray"
        else:
            frame, layout = _frame(to_picture(values, deep=True), suffix, bits)
        if not container.streams:
            codec, options = (LOSSLESS_CODECS if exact_grey else _CODECS)[suffix]
            # PyAV can give no pixel aspect to FFV1, so lossless H.264 stands in for it.
            if layout in ("bgr0", "gray") and look.aspect != 1:
                codec, options = "libx264" if exact_grey else "libx264rgb", {"qp": "0"}
            container.add_stream(codec, steady, options)
        stream: Any = container.streams[0]
        if layout.startswith("yuv"):
            space: Any = _MATRICES.get(matrix, "ITU601")
            frame = converter.reformat(frame, format=layout, dst_colorspace=space)
        if not (context := stream.codec_context).is_open:
            context.height, context.width, context.pix_fmt = frame.height, frame.width, layout
            context.time_base, context.sample_aspect_ratio = tick, look.aspect
            context.color_primaries, context.color_trc = look.colours[:2]
            context.colorspace = matrix if layout.startswith("yuv") else context.colorspace
            context.color_range = ColorRange.JPEG if exact_grey else context.color_range
        frame.pts, frame.time_base = next(stamps), tick
        mux(stream.encode(frame))

    def mux(packets: list[Any]) -> None:
        for packet in packets:
            packet.duration = packet.duration or round(1 / steady / tick)
            container.mux(packet)

    # Left to itself, FFmpeg counts in ticks so fine that a day between frames overflows.
    scale = {"video_track_timescale": str(tick.denominator)} if suffix in (".mp4", ".mov") else {}
    try:
        with av.open(f"file:{path}", "w", container_options=scale) as container:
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
