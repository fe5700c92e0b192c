"""Heat maps of a sweep."""

import itertools
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxtoss import Status
from jaxtoss.sweeping import Sweep
from jaxtoss.sweeping.scores import lower_is_better

_MOST_TICKS, _MOST_FIGURES = 8, 64
_OFF_SCALE = "#8c3b2e"  # A brown, which is nowhere in viridis.


def heat_maps(table: Sweep, metric: str, title: str) -> Figure | None:
    """A row for each data set and a column for each pair of weights, at the best of the others.

    With one weight there is a curve instead, and with none no figure. Failed solves are grey.
    """
    varied = [name for name, labels in table.axes.items() if name != "data" and len(labels) > 1]
    if not varied:
        return None
    values = np.where(table.status == Status.NON_FINITE, np.nan, table[metric])
    values = values.reshape(len(values), *(len(table.axes[name]) for name in varied))
    best = np.fmin if lower_is_better(metric) else np.fmax
    panels = list(itertools.combinations(range(len(varied)), min(2, len(varied))))
    figure = Figure((0.8 + 4 * len(panels), 0.5 + 3.2 * len(values)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    rows = figure.subplots(len(values), len(panels), squeeze=False)
    for row, label, scores in zip(rows, table.axes["data"], values, strict=True):
        row[0].set_title(str(label), loc="left", parse_math=False)
        views = [best.reduce(scores, tuple({*range(len(varied))} - {*kept})) for kept in panels]
        for axes, kept, view in zip(row, panels, views, strict=True):
            for axis, index in zip((axes.xaxis, axes.yaxis), kept, strict=False):
                _label(axis, varied[index], table.axes[varied[index]])
            if view.ndim == 1:
                axes.plot(view, marker="o")
                axes.set_ylabel(metric)
            else:
                _paint(figure, axes, view, best, metric)
    return figure


def _paint(figure: Figure, axes: Any, view: np.ndarray, best: np.ufunc, metric: str) -> None:
    """Bright is good. The colours span the better three quarters, where the choice is made.

    Worse cells have a colour of their own, which an arrow at that end of the colour bar shows.
    """
    colours = colormaps["viridis_r" if best is np.fmin else "viridis"]
    colours = colours.with_extremes(
        bad="0.8", **{"over" if best is np.fmin else "under": _OFF_SCALE}
    )
    finite = view[np.isfinite(view)]
    span = (0, 0.75) if best is np.fmin else (0.25, 1)
    low, high = np.quantile(finite, span) if finite.size else (0, 1)
    if low == high and finite.size:  # Most cells tie for the best, so the rest must set the scale.
        low, high = finite.min(), finite.max()
    image = axes.imshow(view.T, colours, vmin=low, vmax=high, origin="lower", aspect="auto")
    clipped = "min" if (finite < low).any() else "max" if (finite > high).any() else "neither"
    figure.colorbar(image, ax=axes, label=metric, extend=clipped)
    top = best.reduce(view, None)
    for (x, y), value in np.ndenumerate(view):
        if view.size <= _MOST_FIGURES or value == top:
            bright = np.isnan(value) or sum(image.to_rgba(np.array([value]))[0][:3]) > 1.3
            style = {
                "color": "black" if bright else "white",
                "weight": 700 if value == top else 400,
            }
            axes.text(x, y, f"{value:.4g}", ha="center", va="center", size=7, **style)


def _label(axis: Any, name: str, values: tuple) -> None:
    ticks = range(0, len(values), -(-len(values) // _MOST_TICKS))
    axis.set_ticks(ticks, [f"{values[tick]:.3g}" for tick in ticks], size=8)
    axis.set_label_text(name, parse_math=False)
