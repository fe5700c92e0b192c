"""The paper's four tables, their summaries, and the record of the search."""

import math
import statistics
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from experiments.paper.methods import LABELS
from experiments.paper.search import Outcome
from jaxtoss.metrics import LOWER_IS_BETTER
from jaxtoss.plans.formats import METRICS, Cell, Number, Table

PUBLISHED = tomllib.loads(Path(__file__).with_name("published.toml").read_text(encoding="utf-8"))


_WITH_TV = {"lrtv", "tlr-sstv", "tctv", "ssctv-rpca"}
_TOSS = {"paper-weights", "paper", "auto"}
_QUOTED = "Figures marked quoted are the paper's, on its own data."

Column = tuple[str, Mapping[str, float]]
"""A metric's name, and its value for each method that has one."""


def cube_tables(outcomes: Sequence[Outcome]) -> dict[str, Table]:
    """By file name: Gaussian noise, mixed noise, and the mean MPSNR of each case."""
    cases = sorted({outcome.task.case or 0 for outcome in outcomes})
    tables = {"cubes-summary": _cube_summary(outcomes, cases)}
    for name, pair in (("gaussian", (1, 2)), ("mixed", (3, 4))):
        if shown := [case for case in pair if case in cases]:
            tables[f"cubes-{name}"] = _cube_table(outcomes, shown)
    return tables


def video_tables(outcomes: Sequence[Outcome]) -> dict[str, Table]:
    """By file name: the background methods, the TV methods, and the AGE of each clip."""
    return {
        "videos-summary": _video_summary(outcomes),
        "videos-background": _video_table(outcomes, set(LABELS) - _WITH_TV),
        "videos-tv": _video_table(outcomes, _WITH_TV | _TOSS),
    }


def search_record(outcomes: Sequence[Outcome]) -> Table:
    """Every trial, in the order in which it was made."""
    rows: list[list[Cell]] = [
        [
            outcome.task.scene,
            str(outcome.task.case or ""),
            outcome.method,
            " ".join(f"{name}={value:g}" for name, value in run["weights"].items()),
            Number(f"{run['scores'][run['target']]:.3f}"),
            Number(str(len(run["history"]))),
            run["status"],
            "best" if run is outcome.best else "",
        ]
        for outcome in outcomes
        for run in outcome.trials
    ]
    target = outcomes[0].task.target
    return Table("", ["scene", "case", "method", "weights", target, "steps", "status", ""], [rows])


def _cube_table(outcomes: Sequence[Outcome], cases: list[int]) -> Table:
    metrics = PUBLISHED["cube_metrics"]
    cells = [(case, metric) for case in cases for metric in metrics]
    groups = [
        _rows([_measured(runs, metric, case) for case, metric in cells], scene)
        for scene, runs in _by_scene(outcomes).items()
    ] + [
        _rows([_quoted([by_case[str(case)]], metric) for case, metric in cells], f"{scene}, quoted")
        for scene, by_case in PUBLISHED["cubes"].items()
    ]
    header = [f"{METRICS[metric].label}, case {case}" for case, metric in cells]
    return Table(f"Restored cubes. {_QUOTED}", ["Scene", "Method", *header], groups)


def _video_table(outcomes: Sequence[Outcome], shown: set[str]) -> Table:
    metrics = PUBLISHED["video_metrics"]
    groups = [
        _rows([_measured(runs, metric) for metric in metrics], scene, shown)
        for scene, runs in _by_scene(outcomes).items()
    ] + [
        _rows([_quoted([scores], metric) for metric in metrics], f"{scene}, quoted", shown)
        for scene, scores in PUBLISHED["videos"].items()
    ]
    header = ["Clip", "Method", *(METRICS[metric].label for metric in metrics)]
    return Table(f"Backgrounds. {_QUOTED}", header, [group for group in groups if group])


def _cube_summary(outcomes: Sequence[Outcome], cases: list[int]) -> Table:
    scenes = list(_by_scene(outcomes))
    namesakes = [name for name in PUBLISHED["cubes"] if name.lower() in map(str.lower, scenes)]
    quoted = namesakes if len(namesakes) == len(scenes) else list(PUBLISHED["cubes"])
    columns: dict[str, Column] = {}
    for case in cases:
        theirs = [PUBLISHED["cubes"][name][str(case)] for name in quoted]
        columns[f"Case {case}"] = _measured(outcomes, "mpsnr", case)
        columns[f"Case {case}, quoted"] = _quoted(theirs, "mpsnr")
    columns |= _means(outcomes, "mpsnr")
    caption = (
        f"MPSNR in dB, the mean over {', '.join(scenes)}. Quoted: the paper's {', '.join(quoted)}."
    )
    return Table(caption, ["Method", *columns], [_rows(list(columns.values()))])


def _video_summary(outcomes: Sequence[Outcome]) -> Table:
    columns = {scene: _measured(runs, "age") for scene, runs in _by_scene(outcomes).items()}
    columns |= _means(outcomes, "age")
    columns["Mean, quoted"] = _quoted(PUBLISHED["videos"].values(), "age")
    caption = "AGE in grey levels; lower is better. Quoted: the paper's six SBMnet clips."
    return Table(caption, ["Method", *columns], [_rows(list(columns.values()))])


def _means(outcomes: Sequence[Outcome], metric: str) -> dict[str, Column]:
    columns = {"Mean": _measured(outcomes, metric)}
    if any(len(outcome.trials) > 1 for outcome in outcomes):
        first_trials = [Outcome(each.method, each.task, each.trials[:1]) for each in outcomes]
        columns["Mean, default weights"] = _measured(first_trials, metric)
    return columns


def _by_scene(outcomes: Sequence[Outcome]) -> dict[str, list[Outcome]]:
    scenes: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        scenes.setdefault(outcome.task.scene, []).append(outcome)
    return scenes


def _measured(outcomes: Sequence[Outcome], metric: str, case: int | None = None) -> Column:
    chosen = (outcome for outcome in outcomes if case in (None, outcome.task.case))
    return metric, _averaged((each.method, each.best["scores"][metric]) for each in chosen)


def _quoted(scenes: Iterable[Mapping[str, list[float]]], metric: str) -> Column:
    order = PUBLISHED["cube_metrics" if metric in PUBLISHED["cube_metrics"] else "video_metrics"]
    rows = (item for scene in scenes for item in scene.items())
    return metric, _averaged((method, row[order.index(metric)]) for method, row in rows)


def _averaged(pairs: Iterable[tuple[str, float]]) -> dict[str, float]:
    values: dict[str, list[float]] = {}
    for method, value in pairs:
        values.setdefault(method, []).append(value)
    return {method: statistics.fmean(found) for method, found in values.items()}


def _rows(
    columns: Sequence[Column], scene: str | None = None, shown: Iterable[str] = LABELS
) -> list[list[Cell]]:
    """A row for each method that has a figure, with the best of each column marked."""
    names = [name for name in LABELS if name in shown and any(name in c[1] for c in columns)]
    rows: list[list[Cell]] = [[scene, LABELS[name]] if scene else [LABELS[name]] for name in names]
    for metric, values in columns:
        texts = {name: METRICS[metric].text(values[name]) for name in names if name in values}
        figures = [float(text) for text in texts.values() if not math.isnan(float(text))]
        best = (min if metric in LOWER_IS_BETTER else max)(figures, default=None)
        for name, row in zip(names, rows, strict=True):
            row.append(Number(texts[name], float(texts[name]) == best) if name in texts else "")
    return rows
