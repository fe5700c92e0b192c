"""The components of a restored scene: the file of `--components`, and their part of the report."""

import csv
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxtoss import io, tiling
from jaxtoss.io.arrays.fits_axes import on_the_sky
from jaxtoss.io.cubes import georeference
from jaxtoss.io.cubes.writing import output_format
from jaxtoss.io.stored import RawArray
from jaxtoss.io.windows import ALL
from jaxtoss.tiling.components import Components

FILES = ("components.png", "components.csv", "scree.png")
_COLUMNS = 6
# Further eigenvalues are noise, and would squeeze those that count into a corner.
_BEYOND_RANK = 30


class Unrounded:
    """The sink in which the restored values wait until all tiles have shown their directions."""

    def __init__(self, array: RawArray) -> None:
        self.array, self.dtype = array, array.dtype

    def write(self, block: Any, rows: slice = ALL, columns: slice = ALL) -> None:
        self.array[rows, columns] = np.asarray(block)


def write_images(
    path: Path, found: Components, cube: Unrounded, reader: io.CubeReader, arguments: Namespace
) -> None:
    """The images, at the input's place on the map or on the sky."""
    rank, stated = len(found.spectra), reader.metadata
    format = output_format(path)
    # A format that cannot hold the names or the nodata value would only warn of them.
    names = tuple(f"component {number + 1}" for number in range(rank))
    metadata = io.Metadata(
        band_names=None if format in ("npy", "fits") else names,
        nodata=None if format == "npy" else np.nan,
        tags=on_the_sky(stated.tags) if reader.stored_axes and reader.format == "fits" else {},
        variable="components",
        **{name: getattr(stated, name) for name in georeference.PLACE},
    )
    options = {"overwrite": arguments.overwrite, "matlab73": arguments.mat73, "notes": reader.notes}
    shape, folding = (*reader.shape[:2], rank), reader.folding and reader.folding.with_bands(rank)
    with io.create_cube(path, shape, np.float32, metadata, folding=folding, **options) as output:
        found.write(cube.array, output)


def write_report(
    folder: Path, found: Components, summary: tiling.Summary, after: np.ndarray, axis: dict
) -> dict[str, Any]:
    """The pictures and the table of spectra; and the summary's fields. `after` is a preview."""
    from jaxtoss import plot

    pictures, table, scree = (folder / name for name in FILES)
    plot.save(_gallery(found, found.images(after), **axis), pictures)
    plot.save(_scree(found, summary), scree)
    titles = [
        "band",
        "wavelength",
        "mean",
        *(f"component_{k + 1}" for k in range(len(found.spectra))),
    ]
    with table.open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file)
        rows.writerow(titles)
        for band, values in enumerate(np.vstack([found.mean, found.spectra]).T):
            place = f"{axis['wavelengths'][band]:.7g}" if axis["wavelengths"] else ""
            rows.writerow([band, place, *(f"{value:.7g}" for value in values)])
    return {"eigenvalues": summary.eigenvalues, "noise_edge": summary.noise_edge}


def _gallery(found: Components, images: np.ndarray, wavelengths: Any, units: str | None) -> Any:
    """Each component's image over its spectrum."""
    from matplotlib.figure import Figure

    import jaxtoss._drawing as drawing

    rank = len(found.spectra)
    columns, rows = min(rank, _COLUMNS), -(-rank // _COLUMNS)
    figure = Figure(figsize=(2.3 * columns + 0.6, 3.3 * rows))
    # A layout engine would take seconds for so many panels.
    margins = {"left": 0.04, "right": 0.98, "bottom": 0.15 / rows, "top": 1 - 0.09 / rows}
    grid = figure.add_gridspec(rows, columns, hspace=0.3, wspace=0.12, **margins)
    shown = np.where(found.transform.any(axis=1), found.spectra, np.nan)
    for k, (image, spectrum) in enumerate(zip(np.moveaxis(images, 2, 0), shown, strict=True)):
        cell = grid[k].subgridspec(2, 1, height_ratios=(2, 1))
        above, below = figure.add_subplot(cell[0]), figure.add_subplot(cell[1])
        if image.shape[1] == 1:
            above.plot(image, ".", color=drawing.AFTER, ms=1)
            above.set(xticks=[], yticks=[])
        else:
            drawing.show(above, image, *drawing.limits_of(image))
        above.set_title(f"{k + 1}: variance {found.variances[k]:,.1f} σ²", fontsize=9)
        below.axhline(0, color=drawing.MUTED, lw=0.5)
        below.plot(wavelengths or range(len(spectrum)), spectrum, color=drawing.AFTER, lw=0.9)
        below.set_yticks([])
        below.set_xlabel(drawing.plain(units or "") if wavelengths else "band", fontsize=8)
        below.tick_params(labelsize=7)
        below.spines[["top", "right", "left"]].set_visible(False)
    return figure


def _scree(found: Components, summary: tiling.Summary) -> Any:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    import jaxtoss._drawing as drawing

    figure, rank = Figure(figsize=(8, 4.2), layout="constrained"), len(found.spectra)
    panel, count = figure.subplots(), min(rank + _BEYOND_RANK, found.transform.any(axis=1).sum())
    before, after = np.asarray(summary.eigenvalues)[:count], found.variances[:rank]
    largest = ", the largest in any tile" * (summary.tiles > 1)
    panel.plot(1 + np.arange(count), before, ".-", color=drawing.BEFORE, label=f"input{largest}")
    panel.plot(1 + np.arange(rank), after, ".-", color=drawing.AFTER, label=f"the {rank} kept")
    edge = f"noise edge, {summary.noise_edge:.2f}"
    panel.axhline(summary.noise_edge, color=drawing.MUTED, ls="--", lw=1, label=edge)
    panel.set(yscale="log", xlabel="component", ylabel="variance over the noise's")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False)
    return figure
