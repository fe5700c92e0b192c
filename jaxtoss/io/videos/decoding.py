"""Opening a video stream through PyAV, and turning its packets into pictures, past any damage."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
from av import logging as log
from av.error import FFmpegError
from av.video.reformatter import VideoReformatter

from jaxtoss.io.images import Look, upright

REORDERED = 16
"""The most frames by which the order of decoding departs from that of showing."""
_DAMAGE = re.compile(r"CRC mismatch|error (dc|count|y=)|bad vlc|overread \d\d")
# Before version 19, PyAV refuses a file whose title is not UTF-8 unless it is told otherwise.
_LENIENT: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
)
_DISPOSITION: Any = av.stream.Disposition  # pyright: ignore[reportAttributeAccessIssue]


class DecodedFrame(NamedTuple):
    """What the decoder made of a packet."""

    frame: av.VideoFrame | None
    """None if it is lost."""
    packet: int
    damaged: bool


@contextlib.contextmanager
def opened(path: Path, number: int | None = None) -> Iterator[Any]:
    """The video stream of this number, or else the main one."""
    # A playlist must not lead FFmpeg on to the network.
    options = {"protocol_whitelist": "file"}
    try:
        container = av.open(f"file:{path}", container_options=options, **_LENIENT)
    except FFmpegError as error:
        raise ValueError(f"it is not a video, or it is truncated ({error.strerror})") from None
    with container:
        streams = video_streams(container)
        # FFmpeg would draw a text file as a film of a terminal.
        if not streams or container.format.name == "tty":
            raise ValueError("it has no video stream")
        if number is not None and number >= len(streams):
            raise ValueError(f"stream={number} does not exist; the last is {len(streams) - 1}")
        stream = max(streams, key=_prominence) if number is None else streams[number]
        if not stream.codec_context:
            raise ValueError("there is no decoder for its video stream")
        # Decoding in slices would turn off the detection of errors.
        stream.codec_context.copy_opaque, stream.codec_context.thread_type = True, "NONE"
        yield stream


def video_streams(container: Any) -> list[Any]:
    """Its video streams, without cover pictures."""
    return [s for s in container.streams.video if not s.disposition & _DISPOSITION.attached_pic]


def _prominence(stream: Any) -> tuple[bool, bool, int]:
    """A film before a still, then the file's default, then the largest."""
    still = stream.frames == 1 or stream.disposition & _DISPOSITION.timed_thumbnails
    pixels = stream.width * stream.height if stream.codec_context else 0
    return not still, bool(stream.disposition & _DISPOSITION.default), pixels


def demuxed(container: Any, *streams: Any) -> Iterator[Any]:
    """The packets that hold data, as far as any can be found."""
    with contextlib.suppress(FFmpegError):
        yield from (packet for packet in container.demux(*streams) if packet.size)


def decoded(stream: Any, packets: Iterable[tuple[int, Any]]) -> Iterator[DecodedFrame]:
    """The frames of numbered packets, in the order in which they are shown."""
    complaints, number = set(), 0
    # The decoder refuses a packet at once, while it still holds frames that are shown before it.
    lost: dict[int, int | None] = {}

    def decode(packet: Any) -> Iterator[DecodedFrame]:
        try:
            with _listening() as said:
                frames = stream.codec_context.decode(packet)
        except FFmpegError:
            lost[number] = None if packet is None else packet.pts
            return
        if any(_DAMAGE.search(message) for _, _, message in said):
            complaints.add(number)
        for frame in frames:
            (origin,) = frame.opaque or (number,)
            for early in [n for n, pts in lost.items() if _precedes(n, pts, origin, frame.pts)]:
                del lost[early]
                yield DecodedFrame(None, early, True)
            yield DecodedFrame(frame, origin, frame.is_corrupt or origin in complaints)

    for number, packet in packets:
        packet.opaque = [number]
        yield from decode(packet)
    yield from decode(None)  # The decoder still holds a few frames.
    yield from (DecodedFrame(None, last, True) for last in lost)


def _precedes(packet: int, pts: int | None, other: int, other_pts: int | None) -> bool:
    """Whether one packet's frame is shown before another's."""
    if pts is None or other_pts is None or abs(packet - other) > REORDERED:
        return packet < other
    return pts < other_pts


@contextlib.contextmanager
def _listening() -> Iterator[list[tuple[int, str, str]]]:
    """FFmpeg's errors: FFV1 and JPEG only log the damage that they find, and flag no frame."""
    level, skipping = log.get_level(), log.get_skip_repeated()
    log.set_level(log.ERROR)
    log.set_skip_repeated(False)
    try:
        with log.Capture() as said:
            yield said
    finally:
        log.set_level(level)
        log.set_skip_repeated(skipping)


class Appearance(NamedTuple):
    """How a stream's frames are to be shown, as its first one tells."""

    look: Look
    orientation: int
    white: float
    size: str

    @classmethod
    def of(cls, stream: Any, frame: Any) -> "Appearance":
        aspect, context = Fraction(stream.sample_aspect_ratio or 1), stream.codec_context
        profile, turn = frame.side_data.get("ICC_PROFILE"), _orientation(frame)
        colours = (context.color_primaries, context.color_trc, context.colorspace)
        look = Look(1 / aspect if turn > 4 else aspect, profile and bytes(profile), colours)
        size = "{}x{}".format(*(frame.width, frame.height)[:: -1 if turn > 4 else 1])
        return cls(look, turn, 65535.0 if _is_deep(frame.format) else 255.0, size)

    def pictures(self, frames: Iterable[Any]) -> Iterator[np.ndarray]:
        """Upright grey or RGB, as uint16 over its whole range if it has more than 8 bits."""
        # Setting a converter up takes several times as long as converting a frame.
        converter = VideoReformatter()
        for frame in frames:
            grey = frame.format.name.startswith(("gray", "ya"))
            layout = (("rgb24", "rgb48le"), ("gray", "gray16le"))[grey][_is_deep(frame.format)]
            picture = converter.reformat(frame, format=layout, threads=1).to_ndarray()
            yield upright(picture, self.orientation)


def _is_deep(layout: Any) -> bool:
    bits = [component.bits for component in layout.components]
    # FFmpeg shares the bits of a Bayer mosaic's one sample among the three colours.
    return (sum(bits) if layout.is_bayer else max(bits)) > 8


def _orientation(frame: Any) -> int:
    """The display matrix, which shows (x, y) at (a·x + c·y, b·x + d·y), as an EXIF orientation."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if not matrix:
        return 1
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    turned = abs(b) > abs(a)
    across, down = (c, b) if turned else (a, d)
    return 4 * turned + ((1, 2), (4, 3))[down < 0][across < 0]
