"""The panels, scales and labels that the figures of `plot` are made of."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

Wavelengths = Sequence[float] | None
BEFORE, AFTER, MUTED = "#e08a3c", "#14507a", "#666666"
# From Okabe and Ito's palette, which the colour-blind can tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
GREY = colormaps["gray"].with_extremes(bad="#b9d3e6")
# A panel's height over its width stays within these, whatever the image's shape.
_ASPECTS = (0.3, 1.6)


def aspect_of(shape: Sequence[int] | np.ndarray) -> float:
    return float(np.clip(shape[0] / shape[1], *_ASPECTS))


def set_titles(panels: Sequence[Any], titles: Sequence[str]) -> None:
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title)


def figure_of(
    rows: int, columns: int, shape: tuple[int, ...], title: str, side: float = 3.2
) -> tuple[Figure, Any]:
    tall = side * aspect_of(shape)
    size = (side * columns + 0.4, tall * rows + 0.6 + 0.2 * bool(title))
    figure = Figure(figsize=size, layout="compressed")
    if title:
        figure.suptitle(plain(title))
    return figure, figure.subplots(rows, columns, squeeze=False)


def displayable(array: np.ndarray) -> np.ndarray:
    """A grey or colour picture from the middle of an array of any order."""
    while array.ndim > 3:
        array = array[len(array) // 2]
    if array.ndim == 3 and array.shape[2] != 3:
        return array[..., array.shape[2] // 2]
    return np.atleast_2d(array)


def show(panel: Any, picture: np.ndarray, low: float, high: float) -> None:
    picture = np.clip((picture.astype(float) - low) / ((high - low) or 1), 0, 1)
    panel.imshow(picture, cmap=GREY, vmin=0, vmax=1)
    panel.set(xticks=[], yticks=[])
    panel.spines[:].set_visible(False)


def ring(panel: Any, dots: np.ndarray, cell: Sequence[int], colour: str) -> None:
    rows, columns = ((dots + 0.5) * cell - 0.5).T
    panel.scatter(columns, rows, 150, facecolors="none", edgecolors=colour, clip_on=False)


def in_pixels(panel: Any, cells: Sequence[Sequence[int]], aspect: float) -> None:
    """Give a panel the scene's rows and columns as axes; its images have dots of these `cells`."""
    ends = []
    for image, cell in zip(panel.images, cells, strict=True):
        ends.append(end := np.multiply(image.get_array().shape[:2], cell) - 0.5)
        # Smoothing would fade a lone dot.
        image.set(extent=(-0.5, end[1], end[0], -0.5), interpolation="nearest")
    bottom, right = np.max(ends, axis=0)
    panel.set(xlim=(-0.5, right), ylim=(bottom, -0.5), aspect="auto", box_aspect=aspect)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    panel.tick_params(labelsize=8, colors=MUTED)


def limits_of(picture: np.ndarray) -> tuple[float, float]:
    values = picture[np.isfinite(picture)]
    low, high = np.percentile(values, (1, 99)) if values.size else (0, 1)
    return float(low), float(high)


def compare(panels: Sequence[Any], before: np.ndarray, after: np.ndarray) -> None:
    """Before and after on one grey scale, and in any third panel their difference on its own."""
    low, high = limits_of(after)
    margin = (high - low) / 8
    for panel, picture in zip(panels, (before, after), strict=False):
        show(panel, picture, low - margin, high + margin)
    for panel in panels[2:]:
        reach = max(map(abs, limits_of(before - after))) or 1
        show(panel, before - after, -reach, reach)
        panel.set_xlabel(f"black to white: ±{reach:.3g}", fontsize=8, color=MUTED)


def _noisiness(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Each band's removed spread over its remaining one; -1 for a band with nothing to show."""
    with warnings.catch_warnings(action="ignore"):
        ratio = np.nanstd(before - after, (0, 1), float) / np.nanstd(after, (0, 1), float)
    return np.where(np.isfinite(after).any(axis=(0, 1)), np.nan_to_num(ratio, posinf=0), -1)


def telling_bands(before: np.ndarray, after: np.ndarray, ranks: Sequence[float]) -> list[int]:
    noisiness = _noisiness(before, after)
    order = np.argsort(-noisiness)[: max(1, np.count_nonzero(noisiness >= 0))]
    return list(dict.fromkeys(int(order[int(rank * len(order))]) for rank in ranks))


def draw_curves(
    panel: Any, curves: Mapping[str, ArrayLike], wavelengths: Wavelengths, units: str | None
) -> None:
    for index, (name, values) in enumerate(curves.items()):
        values = np.asarray(values, float)
        places = np.arange(len(values)) if wavelengths is None else wavelengths
        colour = AFTER if index == len(curves) - 1 else BEFORE
        panel.plot(places, values, ".-", color=colour, label=plain(name), lw=1.1, ms=2.5)
    if wavelengths is None:
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    unit = f" ({plain(units)})" if units else ""
    panel.set_xlabel("band" if wavelengths is None else f"wavelength{unit}")
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False)


def band_label(band: int, wavelengths: Wavelengths, units: str | None) -> str:
    at = "" if wavelengths is None else f", {wavelengths[band]:.4g} {plain(units or '')}"
    return f"band {band}{at}".strip()


def plain(text: str) -> str:
    """Text that matplotlib will not read as a formula."""
    return text.encode(errors="replace").decode().replace("$", r"\$")
