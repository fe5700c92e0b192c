"""What a sweep returns: scores on named axes, the best of them, and a CSV table."""

import csv
import dataclasses
import io
from collections.abc import Mapping
from typing import Any, NamedTuple, TextIO

import numpy as np
from jaxtyping import PyTree

from jaxtoss.admm import Status
from jaxtoss.sweeping.calls import Arguments
from jaxtoss.sweeping.grids import Axes, columns
from jaxtoss.sweeping.scores import is_minimized

NOT_RUN = -1
"""The status of a member that was left out, or whose turn has not come."""


class Best(NamedTuple):
    """The best point of a grid."""

    weights: PyTree
    """As the solver takes them; None if the grid sets keywords only."""
    score: float
    point: dict[str, Any]
    """Its label on each of the grid's axes."""
    position: tuple[int, ...]
    """Its index on each of them."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """Arrays with one entry a member. The `data` axis comes first, unless the data was single."""

    axes: Axes
    """Each axis's name and labels, in order."""
    scores: PyTree[np.ndarray]
    """What `score` returned, with the axes in front of each array. NaN where nothing was run."""
    status: np.ndarray
    """A `Status`, or `NOT_RUN`. A score of NaN counts as `NON_FINITE`."""
    steps: np.ndarray
    points: list[Arguments]
    name: str = "score"
    """The name of a score that is not a dict."""
    minimize: Mapping[str, bool] = dataclasses.field(default_factory=dict)
    """Whether lower is better, for each score of which that was stated or is known."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.status.shape

    def __getitem__(self, name: str) -> np.ndarray:
        """The score of this name."""
        named = self._named()
        if name not in named:
            raise KeyError(f"there is no score {name!r} among {list(named)}")
        return named[name]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self[self._first()], dtype, copy=copy)

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {len(labels)}" for name, labels in self.axes.items())
        failed = np.sum(self.status == Status.NON_FINITE)
        return f"<Sweep ({axes}) of {', '.join(self._numbers()) or 'results'}; {failed} failed>"

    def best(
        self, name: str | None = None, *, data: Any = None, minimize: bool | None = None
    ) -> Best:
        """The point with the best mean score over the data sets, among those that never failed.

        Args:
            name: which score; the first by default.
            data: the label of one data set to judge by.
            minimize: whether lower is better, if the sweep was not told.
        """
        name = name or self._first()
        if self[name].shape != self.shape:
            raise ValueError(f"{name} is not one number a member, so it has no best")
        sound = np.isin(self.status, (Status.CONVERGED, Status.STEP_LIMIT))
        values = np.where(sound, self[name], np.nan)
        if data is not None:
            if data not in self.axes.get("data", ()):
                raise ValueError(f"no data set {data!r} among {self.axes.get('data', ())}")
            values = values[self.axes["data"].index(data)]
        elif "data" in self.axes:
            values = values.mean(axis=0)
        if np.isnan(values).all():
            raise ValueError("every point failed, or was not run, on at least one data set")
        minimize = is_minimized(name, self.minimize) if minimize is None else minimize
        ranked = np.flatnonzero(~np.isnan(values))
        flat = ranked[(np.argmin if minimize else np.argmax)(values.ravel()[ranked])]
        position = tuple(map(int, np.unravel_index(flat, values.shape)))
        grid = [axis for axis in self.axes if axis != "data"]
        point = {axis: self.axes[axis][i] for axis, i in zip(grid, position, strict=True)}
        return Best(self.points[flat].weights, float(values[position]), point, position)

    def rows(self) -> list[dict[str, Any]]:
        """One dict a member: its labels, scores, status and steps. `pandas.DataFrame` takes it."""
        numbers, rows = self._numbers(), []
        for index in np.ndindex(self.shape):
            row = {}
            for (axis, labels), i in zip(self.axes.items(), index, strict=True):
                row |= columns(labels[i], axis)
            status = self.status[index]
            outcome = {name: values[index].item() for name, values in numbers.items()}
            outcome["status"] = "not_run" if status == NOT_RUN else Status(status).name.lower()
            outcome["steps"] = int(self.steps[index])
            rows.append(row | {f"{k}_" if k in row else k: v for k, v in outcome.items()})
        return rows

    def to_csv(self, stream: TextIO | None = None) -> str:
        """`rows` as CSV text, which is also written to an open `stream` if one is given."""
        text = csv_text(self.rows())
        if stream is not None:
            if not hasattr(stream, "write"):
                raise ValueError("expected an open file; or use Path(name).write_text(t.to_csv())")
            stream.write(text)
        return text

    def _named(self) -> Mapping[str, Any]:
        return self.scores if isinstance(self.scores, Mapping) else {self.name: self.scores}

    def _numbers(self) -> dict[str, np.ndarray]:
        named = self._named().items()
        return {k: v for k, v in named if isinstance(v, np.ndarray) and v.shape == self.shape}

    def _first(self) -> str:
        if isinstance(self.scores, np.ndarray):
            return self.name
        if not self._numbers():
            raise ValueError("this sweep has no score of one number a member; pass score=")
        return next(iter(self._numbers()))


def csv_text(rows: list[dict[str, Any]]) -> str:
    """A table with a last column for the format's version. No text can start a formula.

    >>> print(csv_text([{"data": "=1+1", "score": -2.5}]), end="")
    data,score,format_version
    '=1+1,-2.5,1
    """

    def cell(value: Any) -> Any:
        if value is None or isinstance(value, int | float):
            return value
        text = str(value.tolist() if hasattr(value, "tolist") else value).replace("\r", " ")
        return f"'{text}" if text.lstrip().startswith(tuple("=+-@")) else text

    names = list({name: None for row in rows for name in row})
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(cell, names), "format_version"])
    writer.writerows([*(cell(row.get(name)) for name in names), 1] for row in rows)
    return text.getvalue()
