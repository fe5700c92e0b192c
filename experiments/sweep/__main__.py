"""Sweep a method's weights over scenes × noise cases, or over clips, and draw heat maps.

    python -m experiments.sweep --scenes jasper urban --cases 1 3 \\
        --grid low_rank=20:300:6 --grid sparse=0.05,0.1,0.2 --out runs/jasper
    python -m experiments.sweep experiments/sweep/cubes.toml

Flags override the file. Run the same command again to go on after an interruption.
"""

import argparse
import math
import sys
import time
from typing import Any

import jax

from experiments import datasets
from experiments.sweep import pictures, running
from experiments.sweep.flags import parser
from experiments.sweep.journal import Journal
from experiments.sweep.plan import Plan, make_plan, read_file
from jaxtoss import io, plot
from jaxtoss.sweeping import Sweep
from jaxtoss.sweeping.grids import read_grid
from jaxtoss.sweeping.table import csv_text

_SECONDS_BETWEEN_LINES = 10


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    flags = parser(__doc__).parse_args(argv)
    try:
        plan = _plan(flags)
        _join_hosts(flags)
        _run(plan, flags)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted; the same command goes on from here", file=sys.stderr)
        return 130
    return 0


def _plan(flags: argparse.Namespace) -> Plan:
    settings = read_file(flags.file) if flags.file else {}
    given = {k: v for k, v in vars(flags).items() if k in Plan.__annotations__ and v is not None}
    if "grid" in given:
        axes = [(name.lower(), text) for group in given["grid"] for name, text in group]
        if len(dict(axes)) < len(axes):
            raise ValueError("--grid names a weight twice; list its values as NAME=1,2,5")
        earlier = settings.get("grid")
        given["grid"] = (earlier if isinstance(earlier, dict) else {}) | dict(axes)
    plan = make_plan(settings | given)
    read_grid(plan.solver, plan.grid)
    if flags.data is None or not flags.data.is_dir():
        raise ValueError("name the folder of real data with --data or JAXTOSS_DATA")
    find = datasets.find_cube if plan.scenes else datasets.find_clip
    if missing := [name for name in plan.scenes or plan.clips if not find(flags.data, name)]:
        raise ValueError(
            f"found no {'scene' if plan.scenes else 'clip'} {missing[0]!r} in {flags.data}"
        )
    return plan


def _join_hosts(flags: argparse.Namespace) -> None:
    by_hand = (flags.coordinator, flags.hosts, flags.host_id)
    if by_hand != (None, None, None):
        if None in by_hand or not 0 <= flags.host_id < flags.hosts:
            raise ValueError("give --coordinator, --hosts and a --host-id from 0 to hosts − 1")
        jax.distributed.initialize(
            *by_hand,
            cluster_detection_method="deactivate",
            coordinator_bind_address=flags.coordinator,
        )
    elif flags.distributed:
        jax.distributed.initialize()


def _run(plan: Plan, flags: argparse.Namespace) -> None:
    journal = None
    if jax.process_index() == 0:
        flags.out.mkdir(parents=True, exist_ok=True)
        journal = Journal(flags.out / "journal.jsonl")
        journal.add([])  # An unwritable folder shows now, not after the first solve.
    resources = {name: getattr(flags, name) for name in ("memory", "chunk", "threads")}
    rows = []
    for name in plan.scenes or plan.clips:
        todo = running.inputs(plan, flags.data, name)
        total = len(todo) * math.prod(map(len, plan.grid.values()))
        progress = _Progress(name, total) if journal else lambda solved, recalled: None
        table = running.complete(plan, todo, journal, progress, **resources)
        if journal:
            rows += _rows(table, todo)
            with io.atomic(flags.out / "results.csv") as draft:
                draft.write_text(csv_text(rows), encoding="utf-8", newline="")
            for metric in plan.metrics:
                if figure := pictures.heat_maps(table, metric, f"{name}, {plan.method}"):
                    plot.save(figure, flags.out / f"{name}-{metric}.png")
            _print_best(table, name)


def _rows(table: Sweep, todo: dict[str, Any]) -> list[dict[str, Any]]:
    rows = []
    for row in table.rows():
        task = todo[row.pop("data")]
        place = (
            {"clip": task.scene} if task.case is None else {"scene": task.scene, "case": task.case}
        )
        rows.append(place | row)
    return rows


def _print_best(table: Sweep, name: str) -> None:
    for label in table.axes["data"]:
        where = name if label == name else f"{name}, {label}"
        try:
            best = table.best(data=label)
        except ValueError:
            print(f"{where}: every solve failed")
            continue
        point = " ".join(f"{weight}={value:g}" for weight, value in best.point.items())
        print(f"{where}: {next(iter(table.scores))} {best.score:.3f} at {point or 'the defaults'}")


class _Progress:
    """A line on standard error, redrawn on a terminal and repeated now and then in a log."""

    def __init__(self, name: str, total: int) -> None:
        self._name, self._total, self._shown = name, total, -math.inf
        self._first: tuple[float, int] | None = None

    def __call__(self, solved: int, recalled: int) -> None:
        now, left, live = time.monotonic(), self._total - solved - recalled, sys.stderr.isatty()
        line = f"{self._name}: {solved + recalled}/{self._total}"
        line += f", {recalled} from the journal" if recalled else ""
        if self._first and left:
            # The first round includes compiling, so the pace is taken from there on.
            pace = (now - self._first[0]) / (solved - self._first[1])
            line += f", about {left * pace:.0f} s left"
        self._first = self._first or ((now, solved) if solved else None)
        if not left or now - self._shown > (0.1 if live else _SECONDS_BETWEEN_LINES):
            self._shown = now
            ending = "" if live and left else "\n"
            print(f"\r\x1b[K{line}" if live else line, end=ending, file=sys.stderr, flush=True)


if __name__ == "__main__":
    sys.exit(main())
