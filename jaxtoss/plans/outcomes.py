"""The scores of one method on one scene, and the choice of its weights."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtoss.admm import Status
from jaxtoss.plans.journal import Record
from jaxtoss.plans.methods import Contender
from jaxtoss.plans.plan import CaseName, Plan
from jaxtoss.sweeping import NOT_RUN, Sweep
from jaxtoss.sweeping.scores import lower_is_better

Choice = list[int | None]
"""For each case the index of a point of the grid, or None if every point failed."""

_COLUMNS = ("scene", "clip", "case", "seed", "method", "status", "steps", "format_version")


class ScoreGrid(NamedTuple):
    """Every array is (cases, seeds, points). A score is NaN where nothing was run."""

    plan: Plan
    scene: str
    method: Contender
    scores: dict[str, np.ndarray]
    status: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, plan: Plan, scene: str, method: Contender, records: list[Record]) -> "ScoreGrid":
        """From the members' records, which are empty for those that were not run."""

        def array(cells: list[Any], dtype: type) -> np.ndarray:
            return np.array(cells, dtype).reshape(len(plan.cases), len(plan.seeds), -1)

        scores = {
            name: array([one.get("scores", {}).get(name) for one in records], float)
            for name in plan.metrics
        }
        status = array([one.get("status", NOT_RUN) for one in records], int)
        return cls(
            plan, scene, method, scores, status, array([r.get("steps", 0) for r in records], int)
        )

    def sound(self, metric: str) -> np.ndarray:
        """The scores, with NaN where the solve broke down."""
        return np.where(self.status == Status.NON_FINITE, np.nan, self.scores[metric])

    def over_seeds(self) -> Sweep:
        """The mean scores, with the cases as the data sets."""
        grid = {name: tuple(axis) for name, axis in self.method.grid.items()}
        axes = {"data": tuple(case_name(case) or self.scene for case in self.plan.cases), **grid}
        shape = tuple(map(len, axes.values()))
        scores = {name: self.sound(name).mean(axis=1).reshape(shape) for name in self.scores}
        status, steps = (x.max(axis=1).reshape(shape) for x in (self.status, self.steps))
        return Sweep(axes, scores, status, steps, [])

    def idle_weights(self) -> list[str]:
        """Those whose values all scored exactly alike, as when a model does not read them."""
        scores = self.over_seeds()[self.plan.metrics[0]]
        varied = enumerate(self.method.grid.items(), start=1)
        return [n for k, (n, axis) in varied if len(axis) > 1 and not np.diff(scores, axis=k).any()]

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each member that was run."""
        plan, points, taken = self.plan, self.method.points, (*_COLUMNS, *self.scores)
        for index in map(tuple, np.argwhere(self.status != NOT_RUN)):
            case, seed, point = plan.cases[index[0]], plan.seeds[index[1]], points[index[2]]
            yield {
                **({"scene": self.scene, "case": case} if plan.scenes else {"clip": self.scene}),
                **{f"{name}_" if name in taken else name: value for name, value in point.items()},
                **{name: scores[index].item() for name, scores in self.scores.items()},
                "status": Status(self.status[index]).name.lower(),
                "steps": int(self.steps[index]),
                **({"seed": seed} if plan.scenes else {}),
                "method": self.method.label,
            }


def case_name(case: CaseName) -> str:
    """For people to read; empty for a clip."""
    return f"case {case}" if isinstance(case, int) else case or ""


def choose(grids: Sequence[ScoreGrid]) -> Choice:
    """The best points of one method by the first metric's mean over these scenes and their seeds.

    A point that failed on any of them is passed over.
    """
    metric = grids[0].plan.metrics[0]
    means = np.mean([grid.sound(metric) for grid in grids], axis=(0, 2))
    best = np.nanargmin if lower_is_better(metric) else np.nanargmax
    return [None if np.isnan(row).all() else int(best(row)) for row in means]
