"""What a stream's packets tell without being decoded: their order, their times and their end."""

import dataclasses
import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np

from jaxtoss.io.videos.decoding import REORDERED, demuxed

_FLAGS: Any = av.format.Flags  # pyright: ignore[reportAttributeAccessIssue]
_LONGEST_PAUSE = 10.0
"""Seconds, and also frames. In a broadcast stream FFmpeg too takes a longer one for a new clock."""
_IN_PLACE = 0.9
"""The share of frames that must come in the order of their times, for that order to count."""
_SIGNATURE = 13
"""Bytes. So many at the start of MP4, FLV and the like say what the file is, and not its length."""
_ROW = np.dtype(
    [(name, float) for name in ("pts", "dts", "duration", "position")]
    + [(name, bool) for name in ("key", "hidden", "cut")]
)


def is_raw(container: Any) -> bool:
    """Whether it is a bare stream, whose times and rate FFmpeg makes up."""
    return bool(container.format.flags & _FLAGS.no_timestamps.value)


def _may_jump(container: Any) -> bool:
    """Whether it is a broadcast stream, such as MPEG-TS: no header, and any clock."""
    return bool(container.format.flags & _FLAGS.ts_discont.value)


@dataclasses.dataclass
class Packets:
    """A row for each packet of a stream, in the file's order.

    `pts`, `dts` and `duration` are seconds or NaN. A `hidden` packet is cut by an edit list.
    """

    rows: np.ndarray
    pieces: np.ndarray
    """The number of each packet's piece. A new one starts where the clock jumps."""
    tick: float
    missing: float
    """The seconds that the header claims beyond those that are there."""
    followed: bool
    """Whether a second file was appended, which the demuxer does not reach."""

    @classmethod
    def of(cls, stream: Any, path: Path, frames: int | None) -> "Packets":
        """Read enough of them for so many `frames`, or all."""
        container, tick, end, whole = stream.container, float(stream.time_base), 0.0, True

        def rows() -> Iterator[tuple]:
            nonlocal end, whole
            shown = 0
            for packet in demuxed(container):
                if (stamp := packet.dts if packet.pts is None else packet.pts) is not None:
                    end = max(end, (stamp + (packet.duration or 0)) * float(packet.time_base))
                if packet.stream_index != stream.index:
                    continue
                # A frame may take a packet for each field, and those before a key frame give none.
                if frames is not None and shown > 2 * frames and packet.is_keyframe:
                    whole = False
                    return
                shown += (bool(shown) or packet.is_keyframe) and not packet.is_discard
                stated = packet.pts, packet.dts, packet.duration, packet.pos
                numbers = (np.nan if n is None else n for n in stated)
                yield *numbers, packet.is_keyframe, packet.is_discard, packet.is_corrupt

        table = np.fromiter(rows(), _ROW)
        for name in ("pts", "dts", "duration"):
            table[name] *= tick
        pieces = _pieces(table, _may_jump(container))
        for start in np.flatnonzero(np.diff(pieces)) + 1:
            _mend_join(table[max(0, start - REORDERED) : start], table[start:], stream)
        # Only a header tells where a file should end.
        if not (whole and len(table)) or is_raw(container) or _may_jump(container):
            return cls(table, pieces, tick, 0.0, False)
        missing = _missing(stream, path, table, end)
        return cls(table, pieces, tick, missing, _is_followed(path, table["position"][-1]))

    def order(self) -> np.ndarray:
        """The packet of each frame, if each gives one and their times can be believed."""
        rows = self.rows
        usable = np.flatnonzero(np.maximum.accumulate(rows["key"]) & ~rows["hidden"])
        return usable[np.lexsort((rows["pts"][usable], self.pieces[usable]))]

    def with_lost(self, origins: np.ndarray) -> np.ndarray:
        """The packets of decoded frames, and among them those that were dropped without a word.

        Such a packet leaves a hole in time. A second field or an invisible frame leaves none.
        """
        given = np.isin(order := self.order(), origins)
        if not 2 < given.sum() == len(origins) or np.mean(order[given] == origins) < _IN_PLACE:
            return origins
        steps, packets = np.diff(self.rows["pts"][order[given]]), np.diff(np.flatnonzero(given))
        holes = np.pad((packets > 1) & (steps > (packets - 0.5) * np.median(steps)), 1)
        return order[given | holes[np.cumsum(given)]] if holes.any() else origins

    def times(self, origins: np.ndarray, rate: float) -> np.ndarray | None:
        """The seconds of the frames from these packets, from the first. None if they are steady.

        Each piece follows the one before it by one step.
        """
        stamps = self.rows["pts"][origins]
        stamps = self.rows["dts"][origins] if np.isnan(stamps).any() else stamps
        if len(stamps) < 2 or np.isnan(stamps).any():
            return None
        pieces = self.pieces[origins]
        # Some containers hold only the order of decoding.
        order = np.lexsort((stamps, pieces))
        steps = []
        for piece in np.split(stamps[order], np.flatnonzero(np.diff(pieces[order])) + 1):
            own = np.diff(piece)
            # A clock that counts milliseconds makes a fast camera's even steps look uneven.
            if np.ptp(piece - np.arange(len(piece)) / rate) < 0.999 * self.tick:
                own = np.full(len(own), 1 / rate)
            steps += [own, [np.median(own) if len(own) else 1 / rate]]
        steps = np.concatenate(steps)[:-1]
        if np.median(steps) <= 0:
            return None
        # Frames that share a time share the step that follows it.
        times, numbers = np.append(0, np.cumsum(steps)), np.arange(len(stamps) + 1)
        distinct = np.append(True, np.append(steps > 0, True))
        known = np.append(times, times[-1] + np.median(steps))[distinct]
        return np.interp(numbers[:-1], numbers[distinct], known)

    def paced_times(self, origins: np.ndarray) -> np.ndarray | None:
        """`times` for a bare stream, which has no clock but may change its rate on the way."""
        steps = self.rows["duration"][origins.min() :]
        if len(origins) < 2 or not steps.min() > 0 or np.ptp(steps) < 2 * self.tick:
            return None
        return np.append(0, np.cumsum(steps))[np.sort(origins) - origins.min()]


def _pieces(rows: np.ndarray, may_jump: bool) -> np.ndarray:
    # A key frame is shown after all that precedes it.
    starts = rows["key"][1:] & (np.diff(rows["pts"]) < 0)
    timed = np.flatnonzero(~np.isnan(rows["dts"]))
    if may_jump and len(timed) > 1:
        steps = np.diff(rows["dts"][timed])
        longest = _LONGEST_PAUSE * max(1, float(np.median(steps)))
        starts[timed[1:] - 1] |= (steps < 0) | (steps > longest)
    return np.append(0, np.cumsum(starts))[: len(rows)]


def _mend_join(before: np.ndarray, after: np.ndarray, stream: Any) -> None:
    """Undo what the demuxer gets wrong because it takes two pieces for one."""
    # It misses its count of packets, though none is lost.
    before["cut"][-2:] = after["cut"][0] = False
    # It guesses the time of MPEG-2's last reference frame, which is shown last, from the next one.
    if stream.codec_context.name.startswith("mpeg") and len(before) > 1:
        last = np.flatnonzero(before["pts"] != before["dts"])[-1:]
        before["pts"][last] = 2 * before["dts"][-1] - before["dts"][-2]


def _is_followed(path: Path, last: float) -> bool:
    """Whether the file's first bytes come again after its packet at the position `last`."""
    if not last > 0:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return data.find(data[:_SIGNATURE], int(last) + 1) > 0


def _missing(stream: Any, path: Path, rows: np.ndarray, end: float) -> float:
    """Counts of frames prove nothing: edit lists hide some, and AVI counts the dropped ones."""
    container = stream.container
    claimed, step = (container.duration or 0) / av.time_base, 1 / float(stream.guessed_rate or 25)
    indexed = "mp4" in container.format.name
    if container.format.name == "avi":
        with path.open("rb") as file:
            file.seek(-16, 2)
            indexed = re.match(rb"\d\d(dc|db|wb|tx)", file.read())  # The index comes last.
        # FFmpeg shortens the duration of an AVI file that is cut off.
        claimed = stream.frames * float(stream.time_base)
    if indexed:
        return step * max(0, sum(entry.size > 0 for entry in stream.index_entries) - len(rows))
    longest = np.nan_to_num(np.diff(np.sort(rows["pts"]))).max(initial=step)
    return claimed - end if claimed - end > longest + step + min(0.05 * claimed, 1) else 0.0
