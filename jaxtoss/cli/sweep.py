"""`jaxtoss sweep`: check a plan whole, run what its journal lacks, and write tables and figures."""

import dataclasses
import math
import re
import sys
import time
import warnings
from argparse import Namespace

import jax
import numpy as np

from jaxtoss import io, plot
from jaxtoss.admm import Status
from jaxtoss.cli import console
from jaxtoss.plans import inputs, methods, pictures, running, summary
from jaxtoss.plans.journal import SweepJournal
from jaxtoss.plans.outcomes import Choice, ScoreGrid, case_name, choose
from jaxtoss.plans.plan import KEYS, Plan, make_plan, read_file
from jaxtoss.sweeping.table import csv_text

_SECONDS_BETWEEN_LINES = 10


def run(flags: Namespace) -> int:
    plan = _plan(flags)
    _join_hosts(flags)  # Before a user's module can start JAX.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        contenders = methods.resolve(plan)
        held_out, scored = _scenes(plan, flags)
        for method in contenders:
            running.rehearse(plan, method, held_out + scored)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        console.say(f"warning: {message}")

    sweep = _SweepRun(contenders, flags)
    # One draw is enough to choose by, and the grid is most of the work.
    trials = [sweep.run(dataclasses.replace(plan, seeds=plan.seeds[:1]), one) for one in held_out]
    choices = [choose(outcomes) for outcomes in zip(*trials, strict=True)]
    entries = []
    for scene in scored:
        for index, outcome in enumerate(sweep.run(plan, scene, choices)):
            found = [*summary.entries(outcome, choices[index] if choices else choose([outcome]))]
            entries += found
            if sweep.speaks:
                print(*(_line(plan, entry) for entry in found), sep="\n", flush=True)
    if sweep.writes:
        summary.write(plan, entries, [scene.name for scene in held_out], flags.out)
    if sweep.speaks:
        console.say(f"wrote results.csv and summary.csv, .md and .tex to {flags.out}")
    return 0


def _plan(flags: Namespace) -> Plan:
    given = {key: getattr(flags, key) for key in KEYS if getattr(flags, key) is not None}
    if "seeds" in given:
        given["seeds"] = [seed for group in given["seeds"] for seed in group]
    if "grid" in given:
        axes = [axis for group in given["grid"] for axis in group]
        if len(dict(axes)) < len(axes):
            raise ValueError("--grid names a weight twice; list its values as NAME=1,2,5")
        given["grid"] = dict(axes)
    return make_plan(read_file(flags.file) if flags.file else {}, given)


def _scenes(plan: Plan, flags: Namespace) -> tuple[list[inputs.Dataset], list[inputs.Dataset]]:
    """Those to choose the weights on, and those to report on."""
    given = (*plan.choose_on, *plan.scenes, *plan.clips)
    scenes = [inputs.load(plan, flags.data, name) for name in given]
    names = [_file_name(scene.name).lower() for scene in scenes]
    if twice := [
        scene.name for scene, name in zip(scenes, names, strict=True) if names.count(name) > 1
    ]:
        raise ValueError(f"{twice[0]} is given twice; a scene is either chosen on or reported on")
    return scenes[: len(plan.choose_on)], scenes[len(plan.choose_on) :]


def _join_hosts(flags: Namespace) -> None:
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


class _SweepRun:
    """Runs scene after scene, and keeps the folder of results up to date. Only host 0 writes."""

    def __init__(self, contenders: list[methods.Contender], flags: Namespace) -> None:
        self._methods, self._folder, self._rows = contenders, flags.out, []
        self._resources = {name: getattr(flags, name) for name in ("memory", "chunk", "threads")}
        self.writes = jax.process_index() == 0
        self.speaks = self.writes and not flags.quiet
        if self.writes:
            flags.out.mkdir(parents=True, exist_ok=True)
        self._journal = SweepJournal(flags.out / "journal.jsonl" if self.writes else None)
        self._journal.add([])  # An unwritable folder shows now, not after the first solve.

    def run(
        self, plan: Plan, scene: inputs.Dataset, choices: list[Choice] | None = None
    ) -> list[ScoreGrid]:
        """Each method on the scene: at its whole grid, or at its choice for each case."""
        bench, outcomes = running.Bench(plan, scene, self._journal, **self._resources), []
        for index, method in enumerate(self._methods):
            wanted = np.ones((len(plan.cases), len(plan.seeds), len(method.points)), bool)
            for case, point in enumerate(choices[index] if choices else ()):
                wanted[case] = [other == point for other in range(len(method.points))]
            name = f"{scene.name}, {method.label}"
            report = _ProgressLine(name, int(wanted.sum())) if self.speaks else lambda *counts: None
            outcomes.append(bench.run(method, wanted, report))
            if self.writes:
                self._write(outcomes[-1], name, whole_grid=not choices)
        return outcomes

    def _write(self, outcome: ScoreGrid, title: str, whole_grid: bool) -> None:
        self._rows += outcome.rows()
        with io.atomic(self._folder / "results.csv") as draft:
            draft.write_text(csv_text(self._rows), encoding="utf-8", newline="")
        if failed := np.sum(outcome.status == Status.NON_FINITE):
            console.say(f"warning: {title}: {failed} of the solves broke down")
        if not whole_grid:
            return
        for name in outcome.idle_weights():
            console.say(f"warning: {title}: every value of {name} gives the same score")
        stem = _file_name(outcome.scene)
        if len(self._methods) > 1:
            number = 1 + [method.label for method in self._methods].index(outcome.method.label)
            stem += f"-{number}-{_file_name(outcome.method.label)}"
        for metric in outcome.scores:
            if figure := pictures.heat_maps(outcome.over_seeds(), metric, title):
                plot.save(figure, self._folder / f"{stem}-{metric}.png")


def _file_name(name: str) -> str:
    return re.sub(r'[\\/:*?"<>|]', "_", name)[:50]


def _line(plan: Plan, entry: summary.Entry) -> str:
    method = entry.method if len(plan.methods) > 1 else ""
    where = ", ".join(filter(None, (entry.scene, case_name(entry.case), method)))
    metric = plan.metrics[0]
    score = summary.spread(entry.scores[metric], metric)
    edge = f" (the grid ends there for {', '.join(entry.at_edge)})" if entry.at_edge else ""
    return f"{where}: {metric} {score} at {entry.weights or 'the defaults'}{edge}"


class _ProgressLine:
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
