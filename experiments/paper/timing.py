"""How long each method takes, averaged over scenes and noise cases. Run it on an idle machine."""

import itertools
import statistics
from collections.abc import Iterable, Mapping, Sequence

from experiments.bench.harness import Timing, seconds, timed
from experiments.paper import methods, search
from experiments.paper.runs import Run, Store
from experiments.paper.tables import PUBLISHED
from experiments.paper.tasks import Task
from jaxtoss.plans.formats import Cell, Number, Table

_STOP_AT_ONCE = 1e30


def measure(
    store: Store, names: Sequence[str], tasks: Sequence[Task], carried: Sequence[Run]
) -> dict[str, Timing]:
    """Each method's mean over one solve a task, and over the first compilation of each shape.

    The weights are those carried from a search, or else the published ones. The methods take
    turns, so a drift in the machine's speed falls on all alike.
    """
    solving: dict[str, list[float]] = {name: [] for name in names}
    compiling: dict[str, dict[tuple[int, ...], float]] = {name: {} for name in names}
    for task, name in itertools.product(tasks, names):
        weights = search.first_weights(name, task, search.likest(carried, name, task))
        # Tolerances are traced, so a solve that ends after one step compiles all that is needed.
        one_step = methods.solver(name, task, weights, _STOP_AT_ONCE)
        if task.data.shape not in compiling[name]:
            compiling[name][task.data.shape] = timed(one_step, repeats=1).compile
        else:  # What `restore` compiles depends on the data too.
            seconds(one_step)
        solve = methods.solver(name, task, weights, store.tolerance_for(name))
        solving[name].append(seconds(solve))
    return {
        name: Timing(statistics.fmean(solving[name]), statistics.fmean(compiling[name].values()))
        for name in names
    }


def describe(tasks: Sequence[Task]) -> str:
    """What the mean is taken over."""

    def listed(values: Iterable[object]) -> str:
        return ", ".join(map(str, dict.fromkeys(values)))

    scenes, cases = listed(task.scene for task in tasks), listed(task.case for task in tasks)
    shapes = listed(" × ".join(map(str, task.data.shape)) for task in tasks)
    return f"The mean over {scenes} ({shapes}) and cases {cases}"


def table(timings: Mapping[str, Timing], caption: str) -> Table:
    """Seconds, and their ratio to the paper's model, beside the paper's own."""
    quoted = PUBLISHED["seconds"]

    def row(name: str, timing: Timing) -> list[Cell]:
        figures = (
            timing.warm,
            timing.compile,
            timing.warm / timings["paper"].warm if "paper" in timings else None,
            quoted.get(name),
            quoted[name] / quoted["paper"] if name in quoted else None,
        )
        return [methods.LABELS[name], *("" if x is None else Number(f"{x:.2f}") for x in figures)]

    header = ["Seconds", "Compile, seconds", "Ratio to TOSS", "Seconds, quoted", "Ratio, quoted"]
    return Table(caption, ["Method", *header], [[row(*item) for item in timings.items()]])
