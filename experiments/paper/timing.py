"""How long each method takes on one cube. Run it on an idle machine."""

from collections.abc import Mapping, Sequence

from experiments.bench.harness import Timing, seconds
from experiments.paper import methods, search
from experiments.paper.formats import Cell, Number, Table
from experiments.paper.runs import Run, Store
from experiments.paper.tables import PUBLISHED
from experiments.paper.tasks import Task

_STOP_AT_ONCE = 1e30


def measure(
    store: Store, names: Sequence[str], task: Task, carried: Sequence[Run]
) -> dict[str, Timing]:
    """One solve of each, at the weights carried from a search or else at the published ones."""
    timings = {}
    for name in names:
        weights = search.first_weights(name, task, search.likest(carried, name, task))
        # Tolerances are traced, so a solve that ends after one step compiles all that is needed.
        one_step = methods.solver(name, task, weights, _STOP_AT_ONCE)
        compiling = max(0.0, seconds(one_step) - seconds(one_step))
        solve = methods.solver(name, task, weights, store.tolerance_for(name))
        timings[name] = Timing(seconds(solve), compiling)
    return timings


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
