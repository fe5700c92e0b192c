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
from numpy.typing import ArrayLike

import jaxtoss._drawing as drawing
from jaxtoss._drawing import PALETTE, Wavelengths
from jaxtoss.io.staging import PathLike, atomic

# With more lone marks than this, rings round them would hide the map.
_MOST_RINGS = 100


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

    By default they are the noisiest band, a noisy one and a typical one. A table of spectra, which
    is one pixel wide, is shown whole, with the bands across.

    >>> len(before_after(np.ones((4, 5, 6)), np.ones((4, 5, 6)), bands=[0]).axes)
    3
    """
    before, after = np.asarray(before), np.asarray(after)
    if table := bands is None and before.shape[1] == 1:
        before, after = before.swapaxes(1, 2), after.swapaxes(1, 2)
    bands = drawing.telling_bands(before, after, (0, 0.1, 0.5)) if bands is None else bands
    figure, axes = drawing.figure_of(len(bands), 3, before.shape, title)
    for row, band in zip(axes, bands, strict=True):
        drawing.compare(row, before[..., band], after[..., band])
        row[0].set_ylabel("spectra" if table else drawing.band_label(band, wavelengths, units))
        for panel in row if table else ():
            panel.set_aspect("auto")
    drawing.set_titles(axes[0], ("Before", "After", "Removed"))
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
            style = {"color": drawing.AFTER, "alpha": 0.25, "lw": 0, "label": "90% interval"}
            panel.fill_between(places, middle - reach, middle + reach, **style)
        drawing.draw_curves(panel, curves, wavelengths, units)
        panel.set_title(f"{name} pixel", loc="left")
    return figure


def band_noise(
    levels: Mapping[str, ArrayLike], *, wavelengths: Wavelengths = None, units: str | None = None
) -> Figure:
    """Named curves of one value a band, such as the noise level."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panel = figure.subplots()
    drawing.draw_curves(panel, levels, wavelengths, units)
    panel.set_ylabel("in the input's units")
    panel.set_ylim(bottom=0)
    return figure


def findings(picture: ArrayLike, marks: Mapping[str, ArrayLike], *, title: str = "") -> Figure:
    """A (height, width) picture once for each named map of shares from 0 to 1, which tints it.

    >>> len(findings(np.eye(4), {"constant": np.eye(4)}).axes)
    1
    """
    picture = np.asarray(picture)
    figure, axes = drawing.figure_of(1, len(marks), picture.shape, title, side=4.5)
    for panel, (name, shares) in zip(axes[0], marks.items(), strict=True):
        drawing.show(panel, picture, *drawing.limits_of(picture))
        tint = np.broadcast_to(to_rgb(drawing.BEFORE), (*picture.shape, 3))
        panel.imshow(np.dstack([tint, 0.8 * np.asarray(shares, float)]))
        panel.set_title(drawing.plain(name))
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
    figure.suptitle(drawing.plain(title))
    for index, (name, (before, after)) in enumerate(pixels.items(), 1):
        panel = figure.add_subplot(rows, min(2, len(pixels)), index)
        drawing.draw_curves(panel, {"before": before, "after": after}, wavelengths, units)
        panel.set_title(drawing.plain(name), loc="left", fontsize=11)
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
    aspect = max(drawing.aspect_of(shape), 0.8)
    figure, axes = drawing.figure_of(len(pictures), 3, (round(100 * aspect), 100), title, side=4)
    for row, (band, pair) in zip(axes, pictures.items(), strict=True):
        before, after = (np.asarray(picture, float) for picture in pair)
        drawing.compare(row[:2], before, after)
        sizes = np.nan_to_num(np.abs(before - after))
        reach = float(sizes.max()) or 1
        drawing.show(row[2], before - after, -reach, reach)
        row[2].images[0].set_cmap(colormaps["RdBu_r"].with_extremes(bad=drawing.MUTED))
        drawing.ring(row[2], np.argwhere(sizes == reach)[:1], cell, "black")
        row[2].set_xlabel(
            f"blue to red: ±{reach:.3g}, reached in the ring", fontsize=8, color=drawing.MUTED
        )
        for panel in row:
            drawing.in_pixels(panel, [cell], aspect)
        note = drawing.plain((notes or {}).get(band, ""))
        row[0].set_ylabel(f"{drawing.band_label(band, wavelengths, units)}\n{note}".strip())
    drawing.set_titles(axes[0], ("Before", "After", "Removed"))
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
    colours = [PALETTE[index % len(PALETTE)] for index in range(len(maps))]
    shape = np.multiply(picture.shape, picture_cell)
    aspect = drawing.aspect_of(shape)
    figure = Figure(figsize=(8, 7.2 * aspect + 1.3), layout="constrained")
    panel = figure.subplots()
    low, high = drawing.limits_of(picture)
    drawing.show(panel, picture, 2 * low - high - (low == high), high)
    panel.images[0].set_cmap(drawing.GREY.with_extremes(bad="white"))
    for marks, colour in sorted(zip(maps, colours, strict=True), key=lambda pair: -pair[0].sum()):
        panel.imshow(np.dstack([np.broadcast_to(to_rgb(colour), (*marks.shape, 3)), marks]))
        around = ndimage.convolve(marks.astype(int), np.ones((3, 3), int), mode="constant")
        if len(lone := np.argwhere(marks & (around == 1))) <= _MOST_RINGS:
            drawing.ring(panel, lone, cell, colour)
    drawing.in_pixels(panel, [picture_cell, *[cell] * len(maps)], aspect)
    panel.set(title=drawing.plain(title), xlabel="column", ylabel="row")
    patches = [
        Patch(color=c, label=drawing.plain(name)) for name, c in zip(kinds, colours, strict=True)
    ]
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
    figure, axes = drawing.figure_of(2, len(bands), before.shape, "", side=2.7)
    for column, band in zip(axes.T, bands, strict=True):
        drawing.compare(column, before[..., band], after[..., band])
        column[0].set_title(drawing.band_label(band, wavelengths, units), fontsize=11)
    for panel, name in zip(axes[:, 0], ("Before", "After"), strict=True):
        panel.set_ylabel(name, fontsize=14, fontweight="bold")
    figure.supxlabel(drawing.plain(credit), fontsize=8.5, color=drawing.MUTED)
    return figure


def background(samples: Sequence[tuple], image: ArrayLike, *, title: str = "") -> Figure:
    """A row for each (index, frame, foreground, mask), beside the background; all are in 0..1."""
    figure, axes = drawing.figure_of(len(samples), 4, np.shape(image), title)
    for row, (index, frame, foreground, mask) in zip(axes, samples, strict=True):
        for panel, picture in zip(row, (frame, image, foreground, mask), strict=True):
            drawing.show(panel, drawing.displayable(np.asarray(picture, np.float32)), 0, 1)
        row[0].set_ylabel(f"frame {index}")
    drawing.set_titles(axes[0], ("Input", "Background", "Foreground", "Mask"))
    return figure


def paths(
    image: ArrayLike,
    tracks: Mapping[int, ArrayLike],
    *,
    shape: Sequence[int] | None = None,
    title: str = "",
) -> Figure:
    """Each numbered track's (n, 2) positions (x, y) over a background in 0..1.

    `shape` is the (height, width) whose pixels they count, if the background is reduced. A dot
    marks where a track starts, and the first few are named.

    >>> len(paths(np.ones((4, 5)), {1: [(0, 0), (3, 2)]}).axes[0].lines)
    1
    """
    picture = drawing.displayable(np.asarray(image, np.float32))
    height, width = (shape or picture.shape)[:2]
    figure, ((panel,),) = drawing.figure_of(1, 1, (height, width), title, side=8)
    # Paled, so that the lines stand out of a dark scene too.
    drawing.show(panel, picture, -1, 1)
    cell: Any = (height / picture.shape[0], width / picture.shape[1])
    drawing.in_pixels(panel, [cell], drawing.aspect_of((height, width)))
    for rank, (number, points) in enumerate(tracks.items()):
        style = (
            {"color": PALETTE[rank], "zorder": 3} if rank < len(PALETTE) else {"color": "#444444"}
        )
        label = (
            f"object {number}" if rank < len(PALETTE) else "others" if rank == len(PALETTE) else ""
        )
        x, y = np.asarray(points).T
        panel.plot(x, y, "-o", markevery=[0], markersize=4, linewidth=0.9, label=label, **style)
    if tracks:
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    panel.set(xlabel="x (pixels)", ylabel="y (pixels)")
    return figure


def activity(
    times: ArrayLike, curves: Mapping[str, ArrayLike], *, label: str = "Time (s)", title: str = ""
) -> Figure:
    """A panel for each named curve, over the same `times`.

    >>> len(activity([0, 1], {"Objects": [1, 2], "Speed": [0, 3]}).axes)
    2
    """
    figure = Figure(figsize=(10, 0.8 + 1.8 * len(curves)), layout="constrained")
    axes = figure.subplots(len(curves), sharex=True, squeeze=False)[:, 0]
    for panel, (name, values) in zip(axes, curves.items(), strict=True):
        panel.plot(times, values, color=drawing.AFTER, linewidth=0.9)
        panel.set(ylabel=drawing.plain(name), ylim=(0, None), xmargin=0)
        panel.spines[["top", "right"]].set_visible(False)
    axes[-1].set_xlabel(label)
    figure.suptitle(drawing.plain(title))
    return figure


def split(x: ArrayLike, dominant: ArrayLike, residual: ArrayLike, *, title: str = "") -> Figure:
    """An array beside its two parts: an image, a cube's middle band or a video's middle frame."""
    whole, inside, outside = (drawing.displayable(np.asarray(a)) for a in (x, dominant, residual))
    figure, axes = drawing.figure_of(1, 3, whole.shape, title)
    low, high = drawing.limits_of(whole)
    reach = max(map(abs, drawing.limits_of(outside)))
    pictures = {"Input": whole, "Dominant": inside, "Residual": outside}
    for panel, (name, picture) in zip(axes[0], pictures.items(), strict=True):
        drawing.show(panel, picture, *((-reach, reach) if picture is outside else (low, high)))
        panel.set_title(name)
    return figure
