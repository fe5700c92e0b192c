"""The paper's kinds of figure."""

from collections.abc import Mapping, Sequence

import numpy as np
from jax.typing import ArrayLike
from matplotlib.figure import Figure

import jaxtoss
from experiments.paper import methods
from experiments.paper.runs import Store, picture
from experiments.paper.search import Outcome
from experiments.paper.tasks import Task

Panels = Mapping[str, Mapping[str, np.ndarray]]
"""Row label to title to picture: uint8, or floats in [0, 1]."""


def comparison(store: Store, outcomes: Sequence[Outcome]) -> Figure:
    """Each method's best result beside the truth: a row a task, cubes in false colour."""
    rows: dict[str, dict[str, np.ndarray]] = {}
    for outcome in outcomes:
        task, score = outcome.task, outcome.best["scores"][outcome.task.target]
        row = rows.setdefault(task.name, {"Truth": picture(task, task.truth)})
        if task.case is None:
            row.setdefault("A frame", task.data[len(task.data) // 2])
        unit = "AGE" if task.case is None else "dB"
        row[f"{methods.LABELS[outcome.method]}\n{score:.2f} {unit}"] = store.picture_of(
            outcome.best
        )
    return _grid(rows)


def convergence(outcomes: Sequence[Outcome]) -> Figure:
    """The residual of each step, on the first task. Every method defines its own residual."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    panel, task = figure.subplots(), outcomes[0].task
    for outcome in outcomes:
        history = np.array(outcome.best["history"])
        if outcome.task is task and len(history) > 1 and (history > 0).any():
            steps = np.arange(1, len(history) + 1)
            panel.semilogy(steps, history, label=methods.LABELS[outcome.method])
    panel.set(xlabel="step", ylabel="the method's stopping residual")
    panel.set_title(task.name, parse_math=False)
    if panel.lines:
        figure.legend(loc="outside right upper", frameon=False)
    return figure


def run_times(seconds: Mapping[str, float], title: str) -> Figure:
    """A bar for each method."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    panel = figure.subplots()
    bars = panel.barh([methods.LABELS[name] for name in seconds], list(seconds.values()))
    panel.bar_label(bars, fmt="%.3g", padding=3)
    panel.invert_yaxis()
    panel.set_xlabel("seconds, compilation apart")
    panel.set_title(title, parse_math=False)
    return figure


def three_splits(cube: np.ndarray, video: np.ndarray) -> Figure:
    """The rank-one split of a colour image, of a cube (one band) and of a video (one frame)."""
    video = video / np.float32(255)
    frame, band = len(video) // 2, cube.shape[2] // 2
    return _grid(
        {
            "Colour image": _parts(video[frame], jaxtoss.principal_subspace(video[frame], 1), -1),
            "Cube": _parts(cube, jaxtoss.principal_subspace(cube, 1), -1, band),
            "Video": _parts(video, jaxtoss.uniform_subspace(len(video)), 0, frame),
        },
        side=2.6,
    )


def restored_splits(task: Task) -> Figure:
    """One band of the clean, the noisy and the restored cube, split along the model's direction."""
    result = methods.solver("paper", task, methods.published_weights("paper", task))()
    cubes = {"Clean": task.truth, f"Case {task.case}": task.data, "Restored": result.clean}
    band = task.truth.shape[2] // 2
    return _grid({name: _parts(x, result.basis, -1, band) for name, x in cubes.items()}, side=2.6)


def _parts(
    x: ArrayLike, basis: ArrayLike, axis: int, index: int | None = None
) -> dict[str, np.ndarray]:
    parts = jaxtoss.split(x, basis, axis=axis)
    shown = {"Whole": x, "Dominant": parts.dominant, "Residual + ½": parts.residual + 0.5}
    return {
        title: np.asarray(part) if index is None else np.take(np.asarray(part), index, axis)
        for title, part in shown.items()
    }


def _grid(rows: Panels, side: float = 1.5) -> Figure:
    columns = max(map(len, rows.values()))
    figure = Figure(figsize=(side * columns + 0.3, (side + 0.3) * len(rows)), layout="constrained")
    axes = figure.subplots(len(rows), columns, squeeze=False)
    for panels, (label, row) in zip(axes, rows.items(), strict=True):
        panels[0].set_ylabel(label, parse_math=False)
        for panel, (title, image) in zip(panels, row.items(), strict=True):
            shown = image / 255 if image.dtype == np.uint8 else np.clip(image, 0, 1)
            panel.imshow(shown, cmap="gray", vmin=0, vmax=1)
            panel.set_title(title, fontsize=9)
            panel.set(xticks=[], yticks=[])
    return figure
