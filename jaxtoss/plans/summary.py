"""A paper's table: each method at its chosen weights, as mean ± standard deviation over seeds."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtoss import io
from jaxtoss.admm import Status
from jaxtoss.plans import formats
from jaxtoss.plans.formats import METRICS, Cell, Number, Table
from jaxtoss.plans.outcomes import Choice, ScoreGrid, case_name
from jaxtoss.plans.plan import CaseName, Plan
from jaxtoss.sweeping.scores import lower_is_better
from jaxtoss.sweeping.table import csv_text


class Entry(NamedTuple):
    """One method on one scene and case, at the chosen point."""

    method: str
    scene: str
    case: CaseName
    weights: str
    scores: dict[str, np.ndarray]
    """One for each seed; NaN where the solve failed."""
    at_step_limit: int = 0
    """How many of the solves ended there."""
    at_edge: tuple[str, ...] = ()
    """The weights whose value is the least or the greatest of three or more in the grid."""


def entries(scored: ScoreGrid, choice: Choice) -> Iterator[Entry]:
    """One for each case."""
    plan, label = scored.plan, scored.method.label
    for row, (case, point) in enumerate(zip(plan.cases, choice, strict=True)):
        if point is None:
            scores = dict.fromkeys(plan.metrics, np.full(len(plan.seeds), np.nan))
            yield Entry(label, scored.scene, case, "", scores)
            continue
        chosen, grid = scored.method.points[point], scored.method.grid
        weights = " ".join(f"{name}={value:g}" for name, value in chosen.items())
        edge = (n for n, axis in grid.items() if axis[2:] and chosen[n] in (min(axis), max(axis)))
        scores = {name: scored.sound(name)[row, :, point] for name in plan.metrics}
        stopped = int(np.sum(scored.status[row, :, point] == Status.STEP_LIMIT))
        yield Entry(label, scored.scene, case, weights, scores, stopped, tuple(edge))


def spread(scores: np.ndarray, metric: str) -> str:
    """The mean over the seeds, with their sample standard deviation if there are several.

    >>> [spread(np.array(x), "mpsnr") for x in ([30.0, 32.0], [30.0], [30.0, np.nan])]
    ['31.00 ± 1.41', '30.00', 'failed']
    """
    if np.isnan(scores).any():
        return "failed"
    figures = (scores.mean(), _deviation(scores))
    return " ± ".join(METRICS[metric].text(x) for x in figures if x is not None)


def write(plan: Plan, found: list[Entry], chosen_on: list[str], folder: Path) -> None:
    """summary.csv, summary.md and summary.tex."""
    made = [table for name in plan.metrics for table in _tables(plan, found, chosen_on, name)]
    texts = {
        "csv": csv_text([_csv_row(plan, entry) for entry in found]),
        "md": "\n".join(map(formats.to_markdown, made)),
        "tex": "\n".join(map(formats.to_latex, made)),
    }
    for suffix, text in texts.items():
        with io.atomic(folder / f"summary.{suffix}") as draft:
            draft.write_text(text, encoding="utf-8", newline="")


def _deviation(scores: np.ndarray) -> float | None:
    return float(scores.std(ddof=1)) if len(scores) > 1 and np.isfinite(scores).all() else None


def _csv_row(plan: Plan, entry: Entry) -> dict[str, Any]:
    cube = {"scene": entry.scene, "case": entry.case, "seeds": " ".join(map(str, plan.seeds))}
    row = {"method": entry.method, **(cube if plan.scenes else {"clip": entry.scene})}
    row["weights"] = entry.weights
    for name, scores in entry.scores.items():
        row |= {f"{name}_mean": float(scores.mean()), f"{name}_std": _deviation(scores)}
    return row | {"at_step_limit": entry.at_step_limit, "at_edge": " ".join(entry.at_edge)}


def _tables(plan: Plan, found: list[Entry], chosen_on: list[str], metric: str) -> Iterator[Table]:
    """Methods × cases, if there are several cases; then methods × scenes for each case."""
    scenes = list(dict.fromkeys(entry.scene for entry in found))
    by_place = {(entry.method, entry.case, entry.scene): entry for entry in found}
    # (methods, cases, scenes, seeds)
    scores = np.array(
        [
            [[by_place[m, case, scene].scores[metric] for scene in scenes] for case in plan.cases]
            for m in plan.methods
        ]
    )
    name, notes = METRICS[metric].label, _notes(plan, found, chosen_on)
    if len(plan.cases) > 1:
        header = ["Method", *map(case_name, plan.cases), "Mean"]
        rows = _rows(scores.mean(axis=2), metric)
        group = [[label, *cells] for label, cells in zip(plan.methods, rows, strict=True)]
        yield Table(f"{name}, the mean over {', '.join(scenes)}. {notes}", header, [group])
    groups = []
    for index, case in enumerate(plan.cases):
        groups.append([])
        for label, cells in zip(plan.methods, _rows(scores[:, index], metric), strict=True):
            weights = [by_place[label, case, scene].weights for scene in scenes]
            shown = weights[0] if len({*weights}) == 1 else "; ".join(weights)
            groups[-1].append([*filter(None, [case_name(case)]), label, *cells, shown or "default"])
    header = [*["Noise"] * bool(plan.scenes), "Method", *scenes, *["Mean"] * (len(scenes) > 1)]
    yield Table(f"{name}. {notes}", [*header, "Weights"], groups)


def _rows(scores: np.ndarray, metric: str) -> list[list[Cell]]:
    """From (methods, columns, seeds), with a last column for the mean of several."""
    if scores.shape[1] > 1:
        scores = np.concatenate([scores, scores.mean(axis=1, keepdims=True)], axis=1)
    means = scores.mean(axis=2).round(METRICS[metric].decimals)
    best = (np.fmin if lower_is_better(metric) else np.fmax).reduce(means, axis=0)
    bold = (means == best) & (len(scores) > 1)
    return [
        [Number(spread(seeds, metric), bool(flag)) for seeds, flag in zip(*row, strict=True)]
        for row in zip(scores, bold, strict=True)
    ]


def _notes(plan: Plan, found: list[Entry], chosen_on: list[str]) -> str:
    notes = []
    if plan.scenes:
        several = (
            "Mean and standard deviation over seeds" if plan.seeds[1:] else "One draw, of seed"
        )
        notes.append(f"{several} {', '.join(map(str, plan.seeds))}.")
    if plan.crop:
        notes.append(f"Central crops of at most {plan.crop} x {plan.crop} pixels.")
    if any(len(axis) > 1 for axis in plan.grid.values()):
        where = f"on {', '.join(chosen_on)}" if chosen_on else "against the truth that is scored"
        notes.append(f"The weights were chosen {where}.")
    if stopped := dict.fromkeys(entry.method for entry in found if entry.at_step_limit):
        notes.append(f"Solves ended at the step limit for {', '.join(stopped)}.")
    return " ".join(notes)
