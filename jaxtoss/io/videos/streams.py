"""The frames of compressed video: numbered, checked for damage, and found without decoding all.

Headers misstate the number of frames and say nothing of damage, so opening decodes the chosen
frames once. It starts at the key frames before them, and takes the numbers of the others from the
order of the packets. If the decoder ever disagrees with that order, it starts from the first frame.
"""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from av.error import FFmpegError
from av.video.frame import PictureType

from jaxtoss.io.videos import decoding
from jaxtoss.io.videos.decoding import Appearance, DecodedFrame
from jaxtoss.io.videos.packets import Packets, is_raw
from jaxtoss.io.videos.sources import DEFAULT_RATE, VideoContents, stop_of

_PROBE = 32
"""The first frames, which are always decoded to see that each packet gives one."""
_LEAST_JUMP = 8
"""Frames. Fewer are decoded sooner than jumped over."""
_SLOWEST_CLOCK = 1000
"""Ticks a second. An encoder of uneven frames puts its clock where a bare stream has its rate."""


@dataclasses.dataclass
class _IndexedStream:
    """A stream, with its frames counted as the decoder gives them."""

    path: Path
    stream: int
    packets: Packets
    origins: np.ndarray
    """The packet of each frame."""
    entries: np.ndarray
    """The frames at which decoding can start."""

    def walk(self, stream: Any, wanted: Sequence[int]) -> Iterator[tuple[int, DecodedFrame]]:
        """All that must be decoded to reach the rising `wanted` frames, with their numbers."""
        entries = np.append(0, self.entries)
        starts = entries[np.searchsorted(entries, wanted, "right") - 1].tolist()
        unread = enumerate(decoding.demuxed(stream.container, stream))
        frames, number = decoding.decoded(stream, unread), 0
        for goal, start in zip(wanted, starts, strict=True):
            if start >= number + _LEAST_JUMP:
                key = int(self.origins[start])
                packets = self._from(stream, key, unread)
                stream.codec_context.flush_buffers()
                # Frames that are shown before their key frame need what was jumped over.
                frames, number = _from_packet(key, decoding.decoded(stream, packets)), start
            while number <= goal:
                yield number, next(frames, DecodedFrame(None, -1, True))
                number += 1

    def _from(self, stream: Any, key: int, unread: Iterator[Any]) -> Iterator[tuple[int, Any]]:
        """The numbered packets from `key` on: by the file's index, or else by reading on."""
        row, container = self.packets.rows[key], stream.container
        if not container.format.name.startswith(("mov", "avi", "matroska")):
            return itertools.dropwhile(lambda numbered: numbered[0] < key, unread)
        with contextlib.suppress(FFmpegError, ValueError):
            stamp = row["dts" if container.format.name == "avi" else "pts"]
            container.seek(round(stamp / self.packets.tick), stream=stream)
        packets = decoding.demuxed(container, stream)
        return enumerate(itertools.dropwhile(lambda p: p.pos != row["position"], packets), key)

    def frames(self, wanted: Sequence[int]) -> Iterator[Any]:
        """The `wanted` frames, as the decoder gives them."""
        done = 0
        with decoding.opened(self.path, self.stream) as stream:
            for number, (frame, packet, _) in self.walk(stream, wanted):
                if packet != self.origins[number]:
                    break
                if number == wanted[done]:
                    yield frame
                    done += 1
        if done < len(wanted):
            if not len(self.entries):
                raise ValueError("it has changed since it was opened")
            self.entries = self.entries[:0]
            yield from self.frames(wanted[done:])


def _from_packet(key: int, frames: Iterator[DecodedFrame]) -> Iterator[DecodedFrame]:
    return itertools.dropwhile(lambda each: each.packet != key, frames)


@dataclasses.dataclass
class _DecodedSoFar:
    """What decoding has shown."""

    origins: list[int] = dataclasses.field(default_factory=list)
    entries: list[int] = dataclasses.field(default_factory=list)
    flagged: set[int] = dataclasses.field(default_factory=set)
    appearance: Appearance | None = None
    rate: float | None = None

    def add(self, stream: Any, packets: Packets, number: int, found: DecodedFrame) -> None:
        frame, row = found.frame, packets.rows[found.packet]
        self.origins.append(found.packet)
        if found.damaged or row["cut"]:
            self.flagged.add(number)
        elif frame and row["key"] and frame.key_frame and frame.pict_type == PictureType.I:
            self.entries.append(number)
        if frame and not self.appearance:
            self.appearance, self.rate = Appearance.of(stream, frame), _rate(stream)


def of_stream(path: Path, variable: str | None, frames: slice, notes: list[str]) -> VideoContents:
    """A video file, of which `frames` are checked. `variable` may be such as "stream=1"."""
    with decoding.opened(path, chosen := _stream_number(variable)) as stream:
        streams, raw = decoding.video_streams(stream.container), is_raw(stream.container)
        number = [each.index for each in streams].index(stream.index)
        if len(streams) > 1 and chosen is None:
            notes.append(
                f"it has {len(streams)} video streams; reading stream={number}, of {stream.width}x"
                f"{stream.height} pixels, and --variable stream={int(not number)} chooses another"
            )
        filmed = _filmed_rate(stream)
        packets = Packets.of(stream, path, stop_of(frames))
    order = packets.order()
    indexed = _IndexedStream(
        path, number, packets, order, np.flatnonzero(packets.rows["key"][order])
    )
    if not (seen := _decode_chosen(indexed, range(len(order))[frames])):
        seen = _decode_all(indexed, stop_of(frames))
        indexed.origins = np.array(seen.origins, int)
    if not (appearance := seen.appearance):
        raise ValueError("every frame is damaged or truncated")
    origins = packets.with_lost(indexed.origins)
    given = np.isin(origins, indexed.origins)
    numbers, places = np.flatnonzero(given), np.cumsum(given) - 1
    # Frames out of their turn are decoded from the wrong references.
    seen.flagged.update(np.flatnonzero(origins[given] != indexed.origins).tolist())
    # After damage, what a decoder gives depends on where it started.
    indexed.entries = np.array([] if seen.flagged else seen.entries, int)
    spoiled = _spoiled(indexed.origins, np.flatnonzero(packets.rows["key"]), seen.flagged)
    if len(spoiled) == len(indexed.origins):
        notes.append("no key frame is intact, so the frames that are used may show the damage")
        spoiled = list(seen.flagged)
    if not raw:
        times = packets.times(origins, seen.rate or DEFAULT_RATE)
    else:
        times = packets.paced_times(origins) if seen.rate else None
    notes += _time_notes(packets, origins, None if raw else times)
    return VideoContents(
        lambda wanted: appearance.pictures(indexed.frames(places[wanted].tolist())),
        len(origins),
        (path,),
        _borne_out(seen.rate, times),
        times,
        appearance.look,
        {*numbers[spoiled].tolist(), *np.flatnonzero(~given).tolist()},
        white=appearance.white,
        size=appearance.size,
        is_video=True,
        rate_note=_rate_note(seen.rate, filmed, raw),
    )


@contextlib.contextmanager
def _for_checking(indexed: _IndexedStream) -> Iterator[Any]:
    with decoding.opened(indexed.path, indexed.stream) as stream:
        # The filter only smooths the pictures, and is a third of the work.
        stream.codec_context.options = {"skip_loop_filter": "all"}
        yield stream


def _decode_chosen(indexed: _IndexedStream, chosen: range) -> _DecodedSoFar | None:
    """Decode the first frames and the chosen ones. None if any surprises, or little is left out."""
    if chosen and chosen.start <= _PROBE and chosen.step < _LEAST_JUMP:
        return None
    seen, previous = _DecodedSoFar(), -1
    wanted = sorted({*range(min(_PROBE, len(indexed.origins))), *chosen})
    with _for_checking(indexed) as stream:
        for number, found in indexed.walk(stream, wanted):
            if found.packet != indexed.origins[number]:
                return None
            seen.add(stream, indexed.packets, number, found)
            if seen.flagged or (number > previous + 1 and seen.entries[-1:] != [number]):
                return None
            previous = number
    return seen if wanted else None


def _decode_all(indexed: _IndexedStream, stop: int | None) -> _DecodedSoFar:
    seen, count = _DecodedSoFar(), len(indexed.packets.rows)
    with _for_checking(indexed) as stream:
        packets = enumerate(itertools.islice(decoding.demuxed(stream.container, stream), count))
        frames = decoding.decoded(stream, packets) if count else ()
        # Some further frames, since AVI has the times of the last ones in another order.
        last = None if stop is None else stop + _PROBE
        for number, found in enumerate(itertools.islice(frames, last)):
            seen.add(stream, indexed.packets, number, found)
    return seen


def _spoiled(packets: np.ndarray, keys: np.ndarray, flagged: set[int]) -> list[int]:
    """The flagged frames, and those predicted from them: all up to the next key frame."""
    groups, first = np.searchsorted(keys, packets, "right"), np.full(len(keys) + 1, np.inf)
    np.minimum.at(first, groups[list(flagged)], packets[list(flagged)])
    return np.flatnonzero(packets >= first[groups]).tolist()


def _time_notes(packets: Packets, origins: np.ndarray, times: np.ndarray | None) -> Iterator[str]:
    if packets.missing:
        yield (
            f"the header claims {packets.missing:.3g} s more than the {len(origins)} frames that "
            "are there; the file may be truncated"
        )
    if packets.followed:
        yield (
            f"a second video is appended after its {len(origins)} frames, and is not read; give "
            "the pieces as several inputs"
        )
    if times is not None and len(joins := np.flatnonzero(np.diff(packets.pieces[origins]))):
        yield (
            f"its clock jumps at frame {joins[0] + 1}, so it is taken as {len(joins) + 1} pieces "
            "that follow each other without a pause"
        )


def _rate(stream: Any) -> float | None:
    """Frames a second, if stated. A bare stream can state them only in its codec's header."""
    if is_raw(stream.container):
        return float(stream.codec_context.framerate or 0) or None
    return float(stream.average_rate or stream.guessed_rate or 0) or None


def _rate_note(rate: float | None, filmed: float | None, raw: bool) -> str | None:
    if filmed and rate:
        return (
            f"it plays at {rate:.4g} frames a second but was filmed at {filmed:g}; "
            f"--rate {filmed:g} gives the real times"
        )
    if raw and rate and rate >= _SLOWEST_CLOCK:
        return (
            f"it states {rate:g} frames a second, which may be only the ticks of its encoder's "
            "clock; --rate sets the rate"
        )
    return None


def _borne_out(rate: float | None, times: np.ndarray | None) -> float | None:
    """The stated rate, unless both the mean step and the typical one contradict it."""
    if times is None:
        return rate
    mean, typical = (len(times) - 1) / times[-1], 1 / np.median(np.diff(times))
    return rate if rate and 0.9 * min(mean, typical) < rate < 1.1 * max(mean, typical) else mean


def _stream_number(variable: str | None) -> int | None:
    if not variable or "=" not in variable:
        return None
    if not (match := re.fullmatch(r" *stream *= *(\d+) *", variable, re.IGNORECASE)):
        raise ValueError(f"for a video file --variable is such as stream=1, got {variable!r}")
    return int(match[1])


def _filmed_rate(stream: Any) -> float | None:
    """The rate of slow motion, which telephones store with the times at which it plays."""
    stated = stream.container.metadata.get("com.android.capture.fps", "")
    filmed = float(stated) if re.fullmatch(r"\d+(\.\d*)?", stated) else 0
    return filmed if filmed and not 0.7 < float(stream.average_rate or 0) / filmed < 1.4 else None
