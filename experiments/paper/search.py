"""The one search that every method gets: its published weights, then COBYQA on their logarithms.

As in the paper, it is scored against the truth, so it shows each method at its best.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.optimize

from experiments.paper import methods
from experiments.paper.runs import Run, Store, loss
from experiments.paper.tasks import Task
from jaxtoss.noise import CASES

# In first moves of a knob: how far a search may go, and the move that is too small to go on.
_REACH, _FINEST_MOVE = 10, 0.1


@dataclasses.dataclass
class Outcome:
    """The trials of one method on one task, in order; the first has the published weights."""

    method: str
    task: Task
    trials: list[Run]

    @property
    def best(self) -> Run:
        """The earliest trial with the best score."""
        return min(self.trials, key=loss)


def budget(knobs: int, effort: float) -> int:
    """How many trials a search over this many weights may take."""
    return round(effort * (3 + 4 * knobs))


def search(
    store: Store,
    method: str,
    task: Task,
    effort: float,
    earlier: Run | None = None,
    walk: bool = False,
) -> Outcome:
    """Tune from the weights of an `earlier` run, or with twice the effort from the published ones.

    With no effort there is a single trial, at the earlier weights or else the published ones.
    With `walk`, each whole number, such as a rank, first moves by ones while the score improves:
    to COBYQA it is a staircase, on whose steps the search can stall.
    """
    published, knobs = methods.published_weights(method, task), methods.knobs(method, task)
    outcome = Outcome(method, task, [])
    start = {knob.name: _start(knob, task, published, earlier) for knob in knobs}

    def attempt(weights: dict[str, float]) -> float:
        best = loss(outcome.best) if outcome.trials else math.inf
        run = store.run(method, task, weights, best)
        if all(run["id"] != trial["id"] for trial in outcome.trials):
            outcome.trials.append(run)
        return loss(run)

    def attempt_at(moves: np.ndarray) -> float:
        moved = {
            knob.name: _rounded(knob, start[knob.name] * knob.step**move)
            for knob, move in zip(knobs, moves, strict=True)
        }
        return attempt(published | moved)

    origin = np.zeros(len(knobs))
    attempt(published if effort > 0 else first_weights(method, task, earlier))
    for name in (knob.name for knob in knobs if knob.whole and walk):
        start[name] = round(start[name])
        least = attempt_at(origin)
        for step in (1, -1):
            while start[name] + step >= 1:
                start[name] += step
                if (found := attempt_at(origin)) >= least:
                    start[name] -= step
                    break
                least = found
    if knobs and effort > 0:
        limits = {
            "maxfev": max(1, budget(len(knobs), effort if earlier else 2 * effort)),
            "initial_tr_radius": 1.0,
            "final_tr_radius": _FINEST_MOVE,
        }
        bounds = [(-_REACH, _REACH)] * len(knobs)
        scipy.optimize.minimize(attempt_at, origin, method="COBYQA", bounds=bounds, options=limits)
    return outcome


def compare(
    store: Store,
    names: Sequence[str],
    tasks: Iterable[Task],
    effort: float,
    carried: Sequence[Run],
    walk: bool = False,
) -> Iterator[Outcome]:
    """Search each method on each task, from its best weights on the likest task so far.

    `carried` are the best runs of another experiment, such as one on crops.
    """
    finished = list(carried)
    for task in tasks:
        for method in names:
            earlier = likest(finished, method, task)
            outcome = search(store, method, task, effort, earlier, walk)
            finished.append(outcome.best)
            yield outcome


def likest(runs: Sequence[Run], method: str, task: Task) -> Run | None:
    """The method's first run on this case and scene; else on this case; else on similar noise."""

    def similar(case: int | None) -> bool:
        if case is None or task.case is None:
            return case == task.case
        return 0.5 <= float(CASES[case].variance / CASES[task.case].variance) <= 2

    return min(
        (run for run in runs if run["method"] == method and similar(run["case"])),
        key=lambda run: (run["case"] != task.case, run["scene"] != task.scene),
        default=None,
    )


def first_weights(method: str, task: Task, earlier: Run | None) -> dict[str, float]:
    """The earlier run's weights, scaled to the size of this task; or else the published ones."""
    published = methods.published_weights(method, task)
    knobs = [k for k in methods.knobs(method, task) if earlier and earlier["weights"][k.name] > 0]
    scaled = {knob.name: _rounded(knob, _start(knob, task, published, earlier)) for knob in knobs}
    return published | scaled


def _start(
    knob: methods.Knob, task: Task, published: dict[str, float], earlier: Run | None
) -> float:
    if earlier is not None and earlier["weights"][knob.name] > 0:  # DMD's full rank is 0.
        sides = earlier["shape"][1:3] if task.case is None else earlier["shape"][:2]
        value, side = earlier["weights"][knob.name], math.sqrt(math.prod(sides))
    else:
        value, side = knob.start or published[knob.name], methods.PAPER_SIDE
    return value * (task.side / side) ** knob.power


def _rounded(knob: methods.Knob, value: float) -> float:
    return float(max(1, round(value))) if knob.whole else float(f"{value:.3g}")
