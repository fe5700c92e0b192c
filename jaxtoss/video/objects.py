"""The objects in a stream of masks, linked from frame to frame. NumPy and SciPy, on the host.

An object is a set of foreground pixels that touch at a side or a corner. One with centre c and
area a continues the track that was last seen g frames ago at c′, with velocity v and area a′, at

    cost = |c − c′ − g·v| / reach + w·|log(a / a′)| + (g − 1) / patience,

if it lies within reach of c′ + g·v. Each frame's links are the assignment of least total cost.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_LEAST_REACH = 0.05
"""Of the frame's diagonal: a small animal may move many times its own length in a frame."""
_AREA_WEIGHT = 0.5
"""w. It keeps a speck that breaks off an animal from taking over its number."""
_INERTIA = 0.5
"""The share of its velocity that a track keeps at each step, since outlines jitter."""
_CANDIDATES = 8
"""A track considers only so many nearest objects, so that crowds cost no square."""
_NEW_TRACK = 2.0
"""The cost of leaving a track without an object. Dearer links are not made."""
_TRACK = np.dtype(
    [
        ("number", int),
        ("centre", float, 2),
        ("velocity", float, 2),
        ("area", float),
        ("size", float),
        ("gap", int),
    ]
)


class Detection(NamedTuple):
    """One object in one frame. x runs right and y down, from 0 at the first pixel's centre."""

    frame: int
    time: float
    object: int
    """Its track's number, from 1 in the order of appearance."""
    x: float
    y: float
    area: float
    left: int
    """The first column of its box."""
    top: int
    width: int
    height: int


class Tracker:
    """Finds the objects of one mask after another, and numbers them by their tracks.

    `shape` is the (height, width) in whose pixels all lengths are, if the masks are reduced.
    `reach` is how far an object may be from where it was expected: by default its own box's
    diagonal or 5% of the frame's, whichever is more. A track ends once its object has been missing
    from more than `patience` masks in a row.

    >>> tracker = Tracker()
    >>> [tracker.update(np.eye(40, k=k), k, k / 25)[0][:4] for k in (0, 2)]
    [(0, 0.0, 1, 19.5), (2, 0.08, 1, 20.5)]
    """

    def __init__(
        self,
        *,
        shape: tuple[int, ...] | None = None,
        min_area: float = 0,
        reach: float | None = None,
        patience: int = 10,
    ) -> None:
        if reach is not None and not reach > 0:
            raise ValueError(f"reach must be above 0 pixels, got {reach}")
        if not (patience >= 0 and min_area >= 0):
            raise ValueError(f"patience and min_area must be 0 or more, got {patience}, {min_area}")
        self._shape, self._min_area, self._reach, self._patience = shape, min_area, reach, patience
        self._tracks, self._count = np.zeros(0, _TRACK), 0

    def cut(self) -> None:
        """End every track, as at a change of scene."""
        self._tracks = self._tracks[:0]

    def update(self, mask: ArrayLike, frame: int, time: float) -> list[Detection]:
        """The objects of the next (height, width) mask, in the order of their numbers."""
        mask = np.asarray(mask, bool)
        if mask.ndim != 2 or not mask.size:
            raise ValueError(f"expected a mask of (height, width), got shape {mask.shape}")
        sides = np.array((self._shape or mask.shape)[1::-1])
        centres, areas, boxes = _measured(mask, sides / mask.shape[::-1])
        large = areas >= self._min_area
        found, boxes = np.zeros(large.sum(), _TRACK), boxes[large]
        found["centre"], found["area"] = centres[large], areas[large]
        found["size"] = np.hypot(boxes[:, 2], boxes[:, 3])
        self._link(found, _LEAST_REACH * float(np.hypot(*sides)))
        columns = (found["number"], found["centre"], found["area"], boxes)
        rows = sorted(zip(*(column.tolist() for column in columns), strict=True))
        return [Detection(frame, time, n, x, y, area, *box) for n, (x, y), area, box in rows]

    def _link(self, found: np.ndarray, least_reach: float) -> None:
        """Give the `found` objects their numbers and velocities, and make them the tracks."""
        tracks = self._tracks
        tracks["gap"] += 1
        old, new = self._assignment(found, least_reach)
        step = (found["centre"][new] - tracks["centre"][old]) / tracks["gap"][old, None]
        found["velocity"][new] = _INERTIA * tracks["velocity"][old] + (1 - _INERTIA) * step
        found["number"][new] = tracks["number"][old]
        born = np.flatnonzero(found["number"] == 0)
        found["number"][born] = self._count + 1 + np.arange(len(born))
        self._count += len(born)
        waiting = tracks["gap"] <= self._patience
        waiting[old] = False
        self._tracks = np.concatenate([found, tracks[waiting]])

    def _assignment(self, found: np.ndarray, least_reach: float) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the linked tracks, and those of their objects."""
        from scipy import sparse, spatial  # Slow to load, and most runs track nothing.

        tracks, each = self._tracks, np.arange(len(self._tracks))
        if not (len(tracks) and len(found)):
            return each[:0], each[:0]
        expected = tracks["centre"] + tracks["gap"][:, None] * tracks["velocity"]
        ranks: Any = range(1, 1 + min(_CANDIDATES, len(found)))
        distance, nearest = map(np.asarray, spatial.KDTree(found["centre"]).query(expected, ranks))
        reach = self._reach or np.maximum(tracks["size"], least_reach)[:, None]
        cost = (
            distance / reach
            + _AREA_WEIGHT * np.abs(np.log(found["area"][nearest] / tracks["area"][:, None]))
            + (tracks["gap"][:, None] - 1) / max(self._patience, 1)
        )
        # Each track has a further column of its own, which stands for no object.
        cost = np.column_stack(
            [np.where(distance <= reach, cost, 2 * _NEW_TRACK), np.full(len(each), _NEW_TRACK)]
        )
        columns = np.column_stack([nearest, len(found) + each])
        old, new = each, columns[each, cost.argmin(axis=1)]
        if np.bincount(new).max() > 1:  # Some tracks want the same object.
            starts = np.arange(0, cost.size + 1, cost.shape[1], dtype=np.int32)
            # One is added because a cost of zero would be no edge.
            graph = sparse.csr_array((1 + cost.ravel(), columns.ravel().astype(np.int32), starts))
            old, new = sparse.csgraph.min_weight_full_bipartite_matching(graph)
        return old[new < len(found)], new[new < len(found)]


def track(
    masks: Iterable[ArrayLike],
    *,
    frames: Iterable[int] | None = None,
    times: Iterable[float] | None = None,
    shape: tuple[int, ...] | None = None,
    min_area: float = 0,
    reach: float | None = None,
    patience: int = 10,
) -> Iterator[Detection]:
    """Each object in each of the (height, width) `masks`: its centre, area, box and track.

    The masks are taken one at a time. `frames` are their numbers, by default 0, 1, 2, …, and
    `times` their seconds, by default NaN. The other arguments are those of `Tracker`.
    Objects that touch are one object, so identities do not survive crossings.

    >>> masks = np.zeros((2, 9, 9), bool)
    >>> masks[0, 1:4, 2:5] = masks[1, 1:4, 3:6] = True
    >>> [(each.frame, each.object, each.x, each.y, each.area) for each in track(masks)]
    [(0, 1, 3.0, 2.0, 9.0), (1, 1, 4.0, 2.0, 9.0)]
    """
    tracker = Tracker(shape=shape, min_area=min_area, reach=reach, patience=patience)
    numbers = itertools.count() if frames is None else iter(frames)
    seconds = itertools.repeat(np.nan) if times is None else iter(times)
    for mask in masks:
        frame, time = next(numbers, None), next(seconds, None)
        if frame is None or time is None:
            raise ValueError("there are more masks than frames or times")
        yield from tracker.update(mask, int(frame), float(time))


def _measured(mask: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centres (x, y), areas and boxes (left, top, width, height), for pixels of size `scale`."""
    from scipy import ndimage

    # Most of a mask is empty. One empty line between its objects keeps them apart.
    rows, columns = (
        np.flatnonzero(used | np.roll(used, 1)) for used in (mask.any(axis=1), mask.any(axis=0))
    )
    if not len(rows):
        return np.zeros((0, 2)), np.zeros(0), np.zeros((0, 4), int)
    packed = mask[rows][:, columns]
    labels = np.empty(packed.shape, np.int32)
    ndimage.label(packed, np.ones((3, 3)), output=labels)
    down, across = np.nonzero(packed)
    owner = labels[down, across] - 1
    areas = np.bincount(owner)
    sums = np.column_stack([np.bincount(owner, columns[across]), np.bincount(owner, rows[down])])
    spans = np.array(
        [(x.start, y.start, x.stop - 1, y.stop - 1) for y, x in ndimage.find_objects(labels)]
    )
    first, last = (np.column_stack([columns[spans[:, k]], rows[spans[:, k + 1]]]) for k in (0, 2))
    first, stop = np.rint(first * scale), np.rint((last + 1) * scale)
    boxes = np.hstack([first, stop - first]).astype(int)
    return (sums / areas[:, None] + 0.5) * scale - 0.5, areas * scale.prod(), boxes
