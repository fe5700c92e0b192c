"""The folder that `background --report` writes."""

import dataclasses
import heapq
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtoss import __version__, io

if TYPE_CHECKING:
    from jaxtoss.video.objects import Detection

BACKGROUND_FILES = ("background.png", "paths.png", "activity.png", "summary.json")
_MOST_BINS = 600
"""Of time, in the figure of activity."""
_DRAWN_TRACKS = 50
_MOST_TRACKS, _MOST_POINTS = 20_000, 500_000
"""Beyond these the least tracks are forgotten and the paths thinned, so memory has a bound."""


@dataclasses.dataclass(slots=True)
class _Track:
    first: "Detection"
    last: "Detection"
    points: list[complex]
    frames: int = 1
    length: float = 0.0
    weight: float = 0.0
    """The sum of its areas."""


class Report:
    """Gathers a few frames, the paths and the activity while the masks pass by."""

    def __init__(self, video: io.VideoReader) -> None:
        self.shown = sorted({len(video) * part // 6 for part in (1, 3, 5)})
        self._video, self._samples = video, []
        self._tracks: dict[int, _Track] = {}
        self._count, self._points, self._stride = 0, 0, 1
        self._bin = math.ceil(len(video) / _MOST_BINS)
        self._sums = np.zeros((math.ceil(len(video) / self._bin), 6))

    def add(
        self,
        position: int,
        foreground: np.ndarray | None,
        mask: np.ndarray,
        objects: list["Detection"],
    ) -> None:
        """Take the next frame. Its `foreground` is needed only if it is among those `shown`."""
        video, momentum, mass = self._video, 0.0, 0.0
        if position in self.shown:
            assert foreground is not None
            self._samples.append((np.abs(foreground) / video.white, mask))
        for each in objects:
            point = complex(each.x, each.y)
            if track := self._tracks.get(each.object):
                step = abs(point - complex(track.last.x, track.last.y))
                # By area, or specks would set the speed.
                momentum += each.area * step / self._between(track.last, each)
                mass += each.area
                track.last, track.frames, track.length = each, track.frames + 1, track.length + step
            else:
                track = self._tracks[each.object] = _Track(each, each, [])
            track.weight += each.area
            if (track.frames - 1) % self._stride == 0:
                track.points.append(point)
                self._points += 1
            self._count = max(self._count, each.object)
        time = video.seconds[position] if video.has_rate else video.indices[position]
        share = np.count_nonzero(mask) / mask.size
        self._sums[position // self._bin] += 1, time, share, len(objects), momentum, mass
        if len(self._tracks) > _MOST_TRACKS + len(objects) or self._points > _MOST_POINTS:
            self._thin_out({each.object for each in objects})

    def _between(self, earlier: "Detection", later: "Detection") -> float:
        return later.time - earlier.time if self._video.has_rate else later.frame - earlier.frame

    def _largest(self, count: int) -> dict[int, _Track]:
        return dict(heapq.nlargest(count, self._tracks.items(), lambda item: item[1].weight))

    def _thin_out(self, present: set[int]) -> None:
        self._tracks = self._largest(_MOST_TRACKS // 2) | {n: self._tracks[n] for n in present}
        if self._points > _MOST_POINTS:
            self._stride *= 2
            for track in self._tracks.values():
                track.points = track.points[::2]
        self._points = sum(len(track.points) for track in self._tracks.values())

    def write(
        self, folder: Path, background: np.ndarray, title: str, facts: dict[str, Any]
    ) -> None:
        """The figures, and the summary with these `facts`."""
        from jaxtoss import plot

        video = self._video
        frames, background = video.read(self.shown) / video.white, background / video.white
        samples = [
            (video.indices[position], frame, *layers)
            for position, frame, layers in zip(self.shown, frames, self._samples, strict=True)
        ]
        largest = self._largest(_DRAWN_TRACKS)
        lines = {
            number: [*((p.real, p.imag) for p in track.points), (track.last.x, track.last.y)]
            for number, track in largest.items()
        }
        which = f": the {len(lines)} largest of {self._count:,} tracks" * (len(lines) < self._count)
        count, times, shares, objects, momentum, mass = self._sums.T
        unit, label = ("s", "Time (s)") if video.has_rate else ("frame", "Frame")
        curves = {
            "Foreground (% of frame)": 100 * shares / count,
            "Objects": objects / count,
            f"Mean speed (pixels/{unit})": momentum / np.where(mass, mass, np.nan),
        }
        means = f": means of {self._bin} frames" * (self._bin > 1)
        facts = facts | {"jaxtoss": __version__, "rate": video.rate if video.has_rate else None}
        facts |= {"tracks": self._count, "largest_tracks": [*map(_described, largest.values())]}
        with io.atomic_folder(folder) as draft:
            layers, paths, activity, summary = (draft / name for name in BACKGROUND_FILES)
            plot.save(plot.background(samples, background, title=title), layers)
            figure = plot.paths(background, lines, shape=video.stored_shape, title=title + which)
            plot.save(figure, paths)
            figure = plot.activity(times / count, curves, label=label, title=title + means)
            plot.save(figure, activity)
            io.write_json(summary, facts)


def _described(track: _Track) -> dict[str, float]:
    return {
        "object": track.first.object,
        "first_frame": track.first.frame,
        "last_frame": track.last.frame,
        "frames": track.frames,
        "mean_area": round(track.weight / track.frames, 2),
        "path_length": round(track.length, 2),
    }
