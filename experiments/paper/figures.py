"""The paper's kinds of figure."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from matplotlib import rcParams
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

import jaxtoss
from experiments.paper import methods
from experiments.paper.runs import Store, picture, pictured_bands
from experiments.paper.search import Outcome
from jaxtoss.plans.formats import METRICS

# A residual is shown out to this percentile of its size, so that a few outliers do not dim it.
_RESIDUAL_PERCENTILE = 99.5
_SHEET_COLUMNS = 4


class Panel(NamedTuple):
    """A picture, as uint8 or as floats in [0, 1], with a line above it and a line below."""

    title: str
    image: np.ndarray
    caption: str = ""


def comparison(store: Store, outcomes: Sequence[Outcome]) -> Figure:
    """Each method's best result beside the truth: a row a task, cubes in false colour."""
    by_task: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        by_task.setdefault(outcome.task.name, []).append(outcome)
    return _grid([_results(store, row) for row in by_task.values()], labels=list(by_task))


def one_band(store: Store, outcomes: Sequence[Outcome]) -> Figure:
    """A band of each method's result on one cube, over the scores of the whole cube."""
    task = outcomes[0].task
    panels = [panel._replace(image=panel.image[..., -1]) for panel in _results(store, outcomes)]
    starts = range(0, len(panels), _SHEET_COLUMNS)
    figure = _grid([panels[start : start + _SHEET_COLUMNS] for start in starts], side=2.6)
    band = pictured_bands(task.truth.shape[2])[-1] + 1
    figure.suptitle(f"{task.name}, band {band} counted from 1", parse_math=False)
    return figure


def convergence(outcomes: Sequence[Outcome]) -> Figure:
    """The residual of each step, on the first task. Every method defines its own residual."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    panel, task = figure.subplots(), outcomes[0].task
    # There are more methods than colours.
    panel.set_prop_cycle(cycler(linestyle=["-", "--"]) * rcParams["axes.prop_cycle"])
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
    panel.margins(x=0.1)
    figure.suptitle(title, parse_math=False, fontsize=10, wrap=True)
    return figure


def three_splits(cube: np.ndarray, video: np.ndarray) -> Figure:
    """The rank-one split of a colour image, of a cube (one band) and of a video (one frame)."""
    video = video / np.float32(255)
    frame, band = len(video) // 2, cube.shape[2] // 2
    rows = [
        _split(video[frame], jaxtoss.principal_subspace(video[frame], 1), -1),
        _split(cube, jaxtoss.principal_subspace(cube, 1), -1, band),
        _split(video, jaxtoss.uniform_subspace(len(video)), 0, frame),
    ]
    return _grid(rows, labels=["Colour image", "Cube", "Video"], side=2.6)


def restored_splits(outcome: Outcome) -> Figure:
    """One band of the clean, the noisy and the restored cube, split along the model's direction.

    The restored cube is that of the outcome's best weights. The band is the one where the clean
    cube's residual is largest, and the restored residual is shown on the scale of the clean one.
    """
    task, weights = outcome.task, outcome.best["weights"]
    result = methods.solver(outcome.method, task, weights)()
    residual = np.asarray(jaxtoss.split(task.truth, result.basis).residual)
    band = int(np.square(residual).sum(axis=(0, 1)).argmax())
    reach = _reach(residual[..., band])
    rows = [
        _split(task.truth, result.basis, -1, band, reach),
        _split(task.data, result.basis, -1, band),
        _split(result.clean, result.basis, -1, band, reach),
    ]
    figure = _grid(rows, labels=["Clean", "Noisy", "Restored"], side=2.6)
    title = f"{task.name}, band {band + 1} counted from 1, λ₂ = {weights['low_rank']:g}"
    figure.suptitle(title, parse_math=False)
    return figure


def _results(store: Store, outcomes: Sequence[Outcome]) -> list[Panel]:
    """The truth of one task, over the names of the scores, and each result over its scores."""
    task = outcomes[0].task
    shown = ("age",) if task.case is None else ("mpsnr", "mssim", "ergas")
    panels = [Panel("Truth", picture(task, task.truth), "/".join(METRICS[m].label for m in shown))]
    if task.case is None:
        panels.append(Panel("A frame", task.data[len(task.data) // 2]))
    for outcome in outcomes:
        scores = "/".join(METRICS[m].text(outcome.best["scores"][m]) for m in shown)
        panels.append(Panel(methods.LABELS[outcome.method], store.picture_of(outcome.best), scores))
    return panels


def _split(
    x: ArrayLike, basis: ArrayLike, axis: int, index: int | None = None, reach: float | None = None
) -> list[Panel]:
    """`x` and its parts at `index` along the axis. The residual spans ±`reach`, or its own."""
    whole, dominant, residual = (
        np.asarray(part) if index is None else np.take(np.asarray(part), index, axis)
        for part in (x, *jaxtoss.split(x, basis, axis=axis))
    )
    reach = reach or _reach(residual)
    return [
        Panel("Whole", whole),
        Panel("Dominant", dominant),
        Panel("Residual", 0.5 + residual / (2 * reach), f"black to white: ±{reach:.2g}"),
    ]


def _reach(residual: np.ndarray) -> float:
    return float(np.percentile(np.abs(residual), _RESIDUAL_PERCENTILE)) or 1.0


def _grid(rows: Sequence[Sequence[Panel]], labels: Sequence[str] = (), side: float = 1.6) -> Figure:
    columns = max(map(len, rows))
    tall = side * max(panel.image.shape[0] / panel.image.shape[1] for row in rows for panel in row)
    size = (side * columns + 0.3, (min(tall, 2 * side) + 0.45) * len(rows) + 0.2)
    figure = Figure(figsize=size, layout="constrained")
    grid: Any = figure.subplots(len(rows), columns, squeeze=False)
    for axes_row, row in zip(grid, rows, strict=True):
        for axes, (title, image, caption) in zip(axes_row, row, strict=False):
            shown = image / 255 if image.dtype == np.uint8 else np.clip(image, 0, 1)
            axes.imshow(shown, cmap="gray", vmin=0, vmax=1)
            axes.set_title(title, fontsize=9)
            axes.set_xlabel(caption, fontsize=9)
            axes.set(xticks=[], yticks=[])
        for unused in axes_row[len(row) :]:
            unused.set_axis_off()
    for axes, label in zip(grid[:, 0], labels, strict=False):
        axes.set_ylabel(label, parse_math=False)
    return figure
