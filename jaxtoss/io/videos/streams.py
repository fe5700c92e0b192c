"""Decoding compressed video through PyAV."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.error import FFmpegError

# Before version 19, PyAV refuses a file whose title is not UTF-8 unless it is told otherwise.
_LENIENT: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
)


@contextlib.contextmanager
def _stream(path: Path) -> Iterator[Any]:
    # A playlist must not lead FFmpeg on to the network.
    options = {"protocol_whitelist": "file"}
    try:
        container = av.open(f"file:{path}", container_options=options, **_LENIENT)
    except FFmpegError as error:
        raise ValueError(f"it is not a video, or it is truncated ({error.strerror})") from None
    with container:
        cover = av.stream.Disposition.attached_pic  # pyright: ignore[reportAttributeAccessIssue]
        streams = [stream for stream in container.streams.video if not stream.disposition & cover]
        # FFmpeg would draw a text file as a film of a terminal.
        if not streams or container.format.name == "tty":
            raise ValueError("it has no video stream")
        yield streams[0]


def probe(path: Path) -> tuple[float, int]:
    """The frame rate and the number of frames that the header claims; zero if it does not say."""
    with _stream(path) as stream:
        rate, container = float(stream.average_rate or stream.guessed_rate or 0), stream.container
        # Matroska states only a duration, which is the video's if there is no sound.
        seconds = (container.duration or 0) / av.time_base if len(container.streams) == 1 else 0
        return rate, stream.frames or round(rate * seconds)


def decode(path: Path) -> Iterator[Callable[[], np.ndarray]]:
    """For each frame to the end of the stream, a function that gives its upright pixels."""
    with _stream(path) as stream:
        count = 0
        try:
            for packet in stream.container.demux(stream):
                if packet.is_corrupt:
                    raise _damaged(count, "a packet is incomplete")
                for frame in packet.decode():
                    yield functools.partial(_upright, frame)
                    count += 1
        except FFmpegError as error:
            raise _damaged(count, error.strerror) from None


def _damaged(count: int, cause: str | None) -> ValueError:
    remedy = f"; --frames :{count} uses those" if count else ""
    return ValueError(f"it is truncated or damaged after {count} frames ({cause}){remedy}")


def _upright(frame: Any) -> np.ndarray:
    layout = "rgb24"
    if frame.format.name.startswith("gray"):
        layout = "gray" if frame.format.name == "gray" else "gray16le"
    picture = frame.to_ndarray(format=layout)
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return picture
    # A stored pixel (x, y) is shown at (a·x + c·y, b·x + d·y): quarter turns and mirrors.
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if abs(b) > abs(a):
        picture, a, d = picture.swapaxes(0, 1), c, b
    return picture[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]
