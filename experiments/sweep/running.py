"""One scene or clip of a plan: its inputs made, the missing members run, and all of them joined."""

import dataclasses
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

import jaxtoss
from experiments.paper import tasks
from experiments.sweep.journal import Journal, key_of
from experiments.sweep.plan import Plan
from jaxtoss.sweeping import NOT_RUN, Sweep


def inputs(plan: Plan, data: Path, name: str) -> dict[str, tasks.Task]:
    """The noisy cubes of a scene, or the one clip, by label."""
    if plan.clips:
        size = None if plan.size is None else (plan.size[1], plan.size[0])
        return {name: tasks.video_task(data, name, size, plan.frames)}
    clean = tasks.cropped_cube(data, name, plan.crop or sys.maxsize, sys.maxsize)
    return {
        case if isinstance(case, str) else f"case {case}": _noisy(name, clean, case, plan.seed)
        for case in plan.cases
    }


def _noisy(scene: str, clean: np.ndarray, case: Any, seed: int) -> tasks.Task:
    if not isinstance(case, str):
        return tasks.cube_task(scene, clean, case, seed, "impulses-first", True)
    truth, noisy = jaxtoss.noise.sensor(jax.random.key(seed), clean, case)
    named: Any = case
    return tasks.Task(scene, named, np.asarray(noisy), np.asarray(truth), {"seed": seed})


def complete(
    plan: Plan,
    todo: dict[str, tasks.Task],
    journal: Journal | None,
    report: Callable[[int, int], object],
    **resources: Any,
) -> Sweep:
    """The sweep over `todo`, taking from the journal what it has. Only the first host has one.

    `report(solved, recalled)` counts this sweep's members.
    """
    shape = (len(todo), *map(len, plan.grid.values()))
    points = [dict(zip(plan.grid, p, strict=True)) for p in itertools.product(*plan.grid.values())]
    members = [(task.identity, point) for task in todo.values() for point in points]
    # 100 and 100.0 are one weight, and the order of the grid's axes does not matter.
    keys = [
        key_of(jaxtoss.__version__, plan.method, identity, {k: float(v) for k, v in point.items()})
        for identity, point in members
    ]
    records = journal.records if journal else {}
    known = np.array([{*plan.metrics} <= {*records.get(key, {}).get("scores", ())} for key in keys])
    if jax.process_count() > 1:
        known = np.array(multihost_utils.broadcast_one_to_all(known), bool)
    saved = known.copy()

    def record(table: Sweep, index: int) -> dict[str, Any]:
        scores = {name: table[name].flat[index].item() for name in plan.metrics}
        return {
            "key": keys[index],
            **members[index][0],
            "method": plan.method,
            "weights": members[index][1],
            "scores": records.get(keys[index], {}).get("scores", {}) | scores,
            "status": int(table.status.flat[index]),
            "steps": int(table.steps.flat[index]),
        }

    def save(table: Sweep) -> None:
        fresh = np.flatnonzero((table.status.ravel() != NOT_RUN) & ~saved)
        if journal:
            journal.add([record(table, index) for index in fresh.tolist()])
        saved[fresh] = True
        report(int(saved.sum() - known.sum()), int(known.sum()))

    report(0, int(known.sum()))
    table = jaxtoss.sweep(
        plan.solver,
        {label: task.data for label, task in todo.items()},
        plan.grid,
        plan.score,
        reference={label: task.truth for label, task in todo.items()},
        where=~known.reshape(shape),
        report=save,
        **resources,
    )
    if journal is None:
        return table

    def column(read: Callable[[dict[str, Any]], Any], dtype: type) -> np.ndarray:
        return np.array([read(records[key]) for key in keys], dtype).reshape(shape)

    return dataclasses.replace(
        table,
        scores={name: column(lambda r, n=name: r["scores"][n], float) for name in plan.metrics},
        status=column(lambda record: record["status"], int),
        steps=column(lambda record: record["steps"], int),
    )
