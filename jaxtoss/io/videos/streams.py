"""Decoding compressed video through PyAV, past any damage."""

import contextlib
import functools
import itertools
import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av import logging as log
from av.error import FFmpegError

from jaxtoss.io.images import Look, upright
from jaxtoss.io.videos.sources import DEFAULT_RATE, Frame, Source

_DAMAGE = re.compile(r"CRC mismatch|error (dc|count|y=)|bad vlc|overread \d\d")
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


def _decoded(stream: Any, keys: list[int]) -> Iterator[tuple[Any, int, bool]]:
    """Each frame (None if lost), its packet's number, and whether it is flagged as damaged.

    The numbers of the key frames' packets are added to `keys`.
    """
    context = stream.codec_context
    # Decoding in slices would turn off the detection of errors.
    context.copy_opaque, context.thread_type = True, "NONE"
    packets, complaints = stream.container.demux(stream), set()
    for number in itertools.count():
        try:
            packet = next(packets)
        except StopIteration:
            return
        except FFmpegError:  # Nothing more can be found; the decoder still holds a few frames.
            packet, packets = None, iter(())
        if packet is not None and packet.size:
            keys += [number] * packet.is_keyframe
            packet.opaque = [number, packet.is_corrupt]
        try:
            with _listening() as said:
                frames = context.decode(packet)
        except FFmpegError:
            frames, said = [], []
            yield None, number, True
        complaints |= {number for _, _, message in said if _DAMAGE.search(message)}
        for frame in frames:
            origin, cut = frame.opaque or (number, False)
            yield frame, origin, cut or frame.is_corrupt or origin in complaints


def of_stream(path: Path, stop: int | None, notes: list[str]) -> Source:
    """Decode up to `stop` frames, since headers misstate their number and say nothing of damage."""

    def frames() -> Iterator[Frame | None]:
        with _stream(path) as stream:
            yield from (f and functools.partial(_shown, f) for f, _, _ in _decoded(stream, []))

    keys, times, packets, flagged, look, white = [], [], [], set(), None, None
    with _stream(path) as stream:
        for frame, packet, damaged in itertools.islice(_decoded(stream, keys), stop):
            flagged |= {len(packets)} if damaged else set()
            times.append(frame.time if frame and frame.time is not None else np.nan)
            packets.append(packet)
            if frame and not look:
                look, white = _look(stream, frame), float(np.iinfo(_shown(frame).dtype).max)
        rate, container = float(stream.average_rate or stream.guessed_rate or 0), stream.container
        rate, known = rate or DEFAULT_RATE, ~np.isnan(times)
        # Some containers hold only the order of decoding, or no times at all.
        times = np.array(times)
        times[known] = np.sort(times[known])
        if known.sum() < len(times) - len(flagged) or (np.diff(times[known]) <= 0).any():
            times = np.arange(len(times)) / rate
        # Matroska states only a duration, which is the video's if there is no sound.
        seconds = (container.duration or 0) / av.time_base if len(container.streams) == 1 else 0
        span = np.ptp(times[known]) + np.diff(times[known]).max(initial=0) if known.any() else 0
        span = max(span, times[known].max(initial=0))
        claimed = stream.frames or len(times) + round((seconds - span) * rate)
    if len(times) != stop and len(times) < 0.95 * claimed - 2:
        notes.append(
            f"the header claims {claimed} frames, but the stream ends after {len(times)}; "
            "the file may be truncated"
        )
    damaged = _spoiled(np.array(packets), keys, flagged)
    if flagged and len(damaged) == len(times):
        notes.append("no key frame is intact, so the frames that are used may show the damage")
        damaged = flagged
    return Source(frames, len(times), (path,), rate, [*times], look or Look(), damaged, None, white)


def _spoiled(packets: np.ndarray, keys: list[int], flagged: set[int]) -> set[int]:
    """The flagged frames, and those predicted from them: all up to the next key frame."""
    groups, first = np.searchsorted(keys, packets, "right"), {}
    for index in sorted(flagged, key=lambda index: -packets[index]):
        first[groups[index]] = packets[index]
    return {i for i, group in enumerate(groups) if packets[i] >= first.get(group, np.inf)}


def _orientation(frame: Any) -> int:
    """The display matrix, which shows (x, y) at (a·x + c·y, b·x + d·y), as an EXIF orientation."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    a, b, _, c, d = (
        np.frombuffer(bytes(matrix), np.int32)[:5].tolist() if matrix else (1, 0) * 2 + (1,)
    )
    turned = abs(b) > abs(a)
    across, down = (c, b) if turned else (a, d)
    return 4 * turned + ((1, 2), (4, 3))[down < 0][across < 0]


def _look(stream: Any, frame: Any) -> Look:
    aspect, context = Fraction(stream.sample_aspect_ratio or 1), stream.codec_context
    profile = frame.side_data.get("ICC_PROFILE")
    colours = (context.color_primaries, context.color_trc, context.colorspace)
    return Look(
        1 / aspect if _orientation(frame) > 4 else aspect, profile and bytes(profile), colours
    )


def _shown(frame: Any) -> np.ndarray:
    """Upright grey or RGB, as uint16 over its whole range if it has more than 8 bits."""
    deep, grey = frame.format.components[0].bits > 8, frame.format.name.startswith(("gray", "ya"))
    layout = (("rgb24", "rgb48le"), ("gray", "gray16le"))[grey][deep]
    return upright(frame.to_ndarray(format=layout), _orientation(frame))
