"""Figures of results. Each function returns a matplotlib Figure and changes no global setting.

Cubes are (height, width, bands), with NaN wherever there is nothing to show.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxtoss.io.staging import PathLike, atomic

Wavelengths = Sequence[float] | None
_BEFORE, _AFTER, _MUTED = "#e08a3c", "#14507a", "#666666"
_GREY = colormaps["gray"].with_extremes(bad="#b9d3e6")
# From Okabe and Ito's palette, which the colour-blind can tell apart.
_KINDS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
# With more lone marks than this, rings round them would hide the map.
_MOST_RINGS = 100
# A panel's height over its width stays within these, whatever the image's shape.
_ASPECTS = (0.3, 1.6)


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format of the suffix, whole or not at all."""
    with atomic(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(draft, dpi=120)


def before_after(
    before: ArrayLike,
    after: ArrayLike,
    *,
    bands: Sequence[int] | None = None,
    wavelengths: Wavelengths = None,
    units: str | None = None,
    title: str = "",
) -> Figure:
    """A row for each of `bands`: before, after, and what was removed.

    By default they are the noisiest band, a noisy one and a typical one.

    >>> len(before_after(np.ones((4, 5, 6)), np.ones((4, 5, 6)), bands=[0]).axes)
    3
    """
    before, after = np.asarray(before), np.asarray(after)
    bands = _telling_bands(before, after, (0, 0.1, 0.5)) if bands is None else bands
    figure, axes = _panels(len(bands), 3, before.shape, title)
    for row, band in zip(axes, bands, strict=True):
        _compare(row, before[..., band], after[..., band])
        row[0].set_ylabel(_band_label(band, wavelengths, units))
    for panel, name in zip(axes[0], ("Before", "After", "Removed"), strict=True):
        panel.set_title(name)
    return figure


def spectra(
    before: ArrayLike,
    after: ArrayLike,
    *,
    wavelengths: Wavelengths = None,
    units: str | None = None,
    uncertainty: ArrayLike | None = None,
) -> Figure:
    """A dark, a typical and a bright pixel, and the one that changed most, before and after.

    With the standard errors as `uncertainty`, `after` gets a band of ±1.645 of them, which is 90%.

    >>> cube = np.ones((4, 5, 6))
    >>> len(spectra(cube, cube, uncertainty=cube).axes[0].collections)
    1
    """
    before, after = np.asarray(before), np.asarray(after)
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    shown = np.flatnonzero(np.isfinite(after).any(axis=2))
    order = shown[np.argsort(np.nansum(after, axis=2).ravel()[shown])]
    change = np.nansum(np.square(before - after, dtype=float), axis=2).ravel()[shown]
    pixels = {"Dark": order[len(order) // 20], "Typical": order[len(order) // 2]}
    pixels |= {"Bright": order[-1 - len(order) // 20], "Most changed": shown[change.argmax()]}
    for panel, (name, index) in zip(figure.subplots(2, 2).flat, pixels.items(), strict=True):
        row, column = divmod(int(index), after.shape[1])
        curves = {"before": before[row, column], "after": after[row, column]}
        if uncertainty is not None:
            middle, reach = curves["after"], 1.645 * np.asarray(uncertainty)[row, column]
            places = np.arange(len(middle)) if wavelengths is None else wavelengths
            style = {"color": _AFTER, "alpha": 0.25, "lw": 0, "label": "90% interval"}
            panel.fill_between(places, middle - reach, middle + reach, **style)
        _curves(panel, curves, wavelengths, units)
        panel.set_title(f"{name} pixel", loc="left")
    return figure


def band_noise(
    levels: Mapping[str, ArrayLike], *, wavelengths: Wavelengths = None, units: str | None = None
) -> Figure:
    """Named curves of one value a band, such as the noise level."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panel = figure.subplots()
    _curves(panel, levels, wavelengths, units)
    panel.set_ylabel("in the input's units")
    panel.set_ylim(bottom=0)
    return figure


def findings(picture: ArrayLike, marks: Mapping[str, ArrayLike], *, title: str = "") -> Figure:
    """A (height, width) picture once for each named map of shares from 0 to 1, which tints it.

    >>> len(findings(np.eye(4), {"constant": np.eye(4)}).axes)
    1
    """
    picture = np.asarray(picture)
    figure, axes = _panels(1, len(marks), picture.shape, title, side=4.5)
    for panel, (name, shares) in zip(axes[0], marks.items(), strict=True):
        _show(panel, picture, *_limits(picture))
        tint = np.broadcast_to(to_rgb(_BEFORE), (*picture.shape, 3))
        panel.imshow(np.dstack([tint, 0.8 * np.asarray(shares, float)]))
        panel.set_title(_plain(name))
    return figure


def named_spectra(
    pixels: Mapping[str, tuple[ArrayLike, ArrayLike]],
    *,
    wavelengths: Wavelengths = None,
    units: str | None = None,
    title: str = "",
) -> Figure:
    """A panel for each named pair of spectra, before and after.

    >>> len(named_spectra({"row 3, column 4": ([1, 9, 1], [1, 1, 1])}).axes)
    1
    """
    rows = (len(pixels) + 1) // 2
    figure = Figure(figsize=(11, 2.9 * rows + 0.4), layout="constrained")
    figure.suptitle(_plain(title))
    for index, (name, (before, after)) in enumerate(pixels.items(), 1):
        panel = figure.add_subplot(rows, min(2, len(pixels)), index)
        _curves(panel, {"before": before, "after": after}, wavelengths, units)
        panel.set_title(_plain(name), loc="left", fontsize=11)
    return figure


def changed_bands(
    pictures: Mapping[int, tuple[ArrayLike, ArrayLike]],
    *,
    notes: Mapping[int, str] | None = None,
    cell: Sequence[int] = (1, 1),
    wavelengths: Wavelengths = None,
    units: str | None = None,
    title: str = "",
) -> Figure:
    """A row for each band's pictures before and after, and their difference with no end cut off.

    A dot of the pictures stands for a `cell` of (rows, columns).

    >>> len(changed_bands({7: (np.eye(4), np.zeros((4, 4)))}).axes)
    3
    """
    shape = np.multiply(np.shape(next(iter(pictures.values()))[0]), cell)
    # Wide enough that the flattest panel still has a dot for each of 300 rows.
    aspect = float(np.clip(shape[0] / shape[1], 0.8, _ASPECTS[1]))
    figure, axes = _panels(len(pictures), 3, (round(100 * aspect), 100), title, side=4)
    for row, (band, pair) in zip(axes, pictures.items(), strict=True):
        before, after = (np.asarray(picture, float) for picture in pair)
        _compare(row[:2], before, after)
        sizes = np.nan_to_num(np.abs(before - after))
        reach = float(sizes.max()) or 1
        _show(row[2], before - after, -reach, reach)
        row[2].images[0].set_cmap(colormaps["RdBu_r"].with_extremes(bad=_MUTED))
        _ring(row[2], np.argwhere(sizes == reach)[:1], cell, "black")
        row[2].set_xlabel(
            f"blue to red: ±{reach:.3g}, reached in the ring", fontsize=8, color=_MUTED
        )
        for panel in row:
            _in_pixels(panel, [cell], aspect)
        note = _plain((notes or {}).get(band, ""))
        row[0].set_ylabel(f"{_band_label(band, wavelengths, units)}\n{note}".strip())
    for panel, name in zip(axes[0], ("Before", "After", "Removed"), strict=True):
        panel.set_title(name)
    return figure


def repairs(
    picture: ArrayLike,
    kinds: Mapping[str, ArrayLike],
    *,
    cell: Sequence[int] = (1, 1),
    picture_cell: Sequence[int] = (1, 1),
    title: str = "",
) -> Figure:
    """Named boolean maps in colours over a pale picture, the rarest on top, and lone marks ringed.

    A dot of the maps stands for a `cell` of (rows, columns), and one of `picture` for its own.

    >>> len(repairs(np.eye(4), {"impulse": np.eye(4) > 0}).legends)
    1
    """
    from scipy import ndimage

    picture, maps = np.asarray(picture), [np.asarray(marks, bool) for marks in kinds.values()]
    colours = [_KINDS[index % len(_KINDS)] for index in range(len(maps))]
    shape = np.multiply(picture.shape, picture_cell)
    aspect = float(np.clip(shape[0] / shape[1], *_ASPECTS))
    figure = Figure(figsize=(8, 7.2 * aspect + 1.3), layout="constrained")
    panel = figure.subplots()
    low, high = _limits(picture)
    _show(panel, picture, 2 * low - high - (low == high), high)
    panel.images[0].set_cmap(_GREY.with_extremes(bad="white"))
    for marks, colour in sorted(zip(maps, colours, strict=True), key=lambda pair: -pair[0].sum()):
        panel.imshow(np.dstack([np.broadcast_to(to_rgb(colour), (*marks.shape, 3)), marks]))
        around = ndimage.convolve(marks.astype(int), np.ones((3, 3), int), mode="constant")
        if len(lone := np.argwhere(marks & (around == 1))) <= _MOST_RINGS:
            _ring(panel, lone, cell, colour)
    _in_pixels(panel, [picture_cell, *[cell] * len(maps)], aspect)
    panel.set(title=_plain(title), xlabel="column", ylabel="row")
    patches = [Patch(color=c, label=_plain(name)) for name, c in zip(kinds, colours, strict=True)]
    figure.legend(handles=patches, loc="outside lower center", ncols=4, frameon=False)
    return figure


def showcase(
    before: ArrayLike,
    after: ArrayLike,
    bands: Sequence[int],
    *,
    wavelengths: Wavelengths = None,
    units: str | None = None,
    credit: str = "",
) -> Figure:
    """A wide figure with a column for each of `bands`, before above after on one grey scale."""
    before, after = np.asarray(before), np.asarray(after)
    figure, axes = _panels(2, len(bands), before.shape, "", side=2.7)
    for column, band in zip(axes.T, bands, strict=True):
        _compare(column, before[..., band], after[..., band])
        column[0].set_title(_band_label(band, wavelengths, units), fontsize=11)
    for panel, name in zip(axes[:, 0], ("Before", "After"), strict=True):
        panel.set_ylabel(name, fontsize=14, fontweight="bold")
    figure.supxlabel(_plain(credit), fontsize=8.5, color=_MUTED)
    return figure


def background(samples: Sequence[tuple], image: ArrayLike, *, title: str = "") -> Figure:
    """A row for each (index, frame, foreground, mask), beside the background; all are in 0..1."""
    figure, axes = _panels(len(samples), 4, np.shape(image), title)
    for row, (index, frame, foreground, mask) in zip(axes, samples, strict=True):
        for panel, picture in zip(row, (frame, image, foreground, mask), strict=True):
            _show(panel, _displayable(np.asarray(picture, np.float32)), 0, 1)
        row[0].set_ylabel(f"frame {index}")
    for panel, name in zip(axes[0], ("Input", "Background", "Foreground", "Mask"), strict=True):
        panel.set_title(name)
    return figure


def split(x: ArrayLike, dominant: ArrayLike, residual: ArrayLike, *, title: str = "") -> Figure:
    """An array beside its two parts: an image, a cube's middle band or a video's middle frame."""
    whole, inside, outside = (_displayable(np.asarray(a)) for a in (x, dominant, residual))
    figure, axes = _panels(1, 3, whole.shape, title)
    low, high = _limits(whole)
    reach = max(map(abs, _limits(outside)))
    pictures = {"Input": whole, "Dominant": inside, "Residual": outside}
    for panel, (name, picture) in zip(axes[0], pictures.items(), strict=True):
        _show(panel, picture, *((-reach, reach) if picture is outside else (low, high)))
        panel.set_title(name)
    return figure


def _panels(
    rows: int, columns: int, shape: tuple[int, ...], title: str, side: float = 3.2
) -> tuple[Figure, Any]:
    tall = side * float(np.clip(shape[0] / shape[1], *_ASPECTS))
    size = (side * columns + 0.4, tall * rows + 0.6 + 0.2 * bool(title))
    figure = Figure(figsize=size, layout="compressed")
    if title:
        figure.suptitle(_plain(title))
    return figure, figure.subplots(rows, columns, squeeze=False)


def _displayable(array: np.ndarray) -> np.ndarray:
    """A grey or colour picture from the middle of an array of any order."""
    while array.ndim > 3:
        array = array[len(array) // 2]
    if array.ndim == 3 and array.shape[2] != 3:
        return array[..., array.shape[2] // 2]
    return np.atleast_2d(array)


def _show(panel: Any, picture: np.ndarray, low: float, high: float) -> None:
    picture = np.clip((picture.astype(float) - low) / ((high - low) or 1), 0, 1)
    panel.imshow(picture, cmap=_GREY, vmin=0, vmax=1)
    panel.set(xticks=[], yticks=[])
    panel.spines[:].set_visible(False)


def _ring(panel: Any, dots: np.ndarray, cell: Sequence[int], colour: str) -> None:
    rows, columns = ((dots + 0.5) * cell - 0.5).T
    panel.scatter(columns, rows, 150, facecolors="none", edgecolors=colour, clip_on=False)


def _in_pixels(panel: Any, cells: Sequence[Sequence[int]], aspect: float) -> None:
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
    panel.tick_params(labelsize=8, colors=_MUTED)


def _limits(picture: np.ndarray) -> tuple[float, float]:
    values = picture[np.isfinite(picture)]
    low, high = np.percentile(values, (1, 99)) if values.size else (0, 1)
    return float(low), float(high)


def _compare(panels: Sequence[Any], before: np.ndarray, after: np.ndarray) -> None:
    """Before and after on one grey scale, and in any third panel their difference on its own."""
    low, high = _limits(after)
    margin = (high - low) / 8
    for panel, picture in zip(panels, (before, after), strict=False):
        _show(panel, picture, low - margin, high + margin)
    for panel in panels[2:]:
        reach = max(map(abs, _limits(before - after))) or 1
        _show(panel, before - after, -reach, reach)
        panel.set_xlabel(f"black to white: ±{reach:.3g}", fontsize=8, color=_MUTED)


def _noisiness(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Each band's removed spread over its remaining one; -1 for a band with nothing to show."""
    with warnings.catch_warnings(action="ignore"):
        ratio = np.nanstd(before - after, (0, 1), float) / np.nanstd(after, (0, 1), float)
    return np.where(np.isfinite(after).any(axis=(0, 1)), np.nan_to_num(ratio, posinf=0), -1)


def _telling_bands(before: np.ndarray, after: np.ndarray, ranks: Sequence[float]) -> list[int]:
    noisiness = _noisiness(before, after)
    order = np.argsort(-noisiness)[: max(1, np.count_nonzero(noisiness >= 0))]
    return list(dict.fromkeys(int(order[int(rank * len(order))]) for rank in ranks))


def _curves(
    panel: Any, curves: Mapping[str, ArrayLike], wavelengths: Wavelengths, units: str | None
) -> None:
    for index, (name, values) in enumerate(curves.items()):
        values = np.asarray(values, float)
        places = np.arange(len(values)) if wavelengths is None else wavelengths
        colour = _AFTER if index == len(curves) - 1 else _BEFORE
        panel.plot(places, values, ".-", color=colour, label=_plain(name), lw=1.1, ms=2.5)
    if wavelengths is None:
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    unit = f" ({_plain(units)})" if units else ""
    panel.set_xlabel("band" if wavelengths is None else f"wavelength{unit}")
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False)


def _band_label(band: int, wavelengths: Wavelengths, units: str | None) -> str:
    at = "" if wavelengths is None else f", {wavelengths[band]:.4g} {_plain(units or '')}"
    return f"band {band}{at}".strip()


def _plain(text: str) -> str:
    """Text that matplotlib will not read as a formula."""
    return text.encode(errors="replace").decode().replace("$", r"\$")
