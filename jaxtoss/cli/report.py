"""The folder that `restore --report` writes."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxtoss import __version__, io, tiling
from jaxtoss.cli import components, findings
from jaxtoss.cli.changes import Repairs
from jaxtoss.cli.watching import Preview, Watched, WatchedRepairs
from jaxtoss.tiling.components import Components
from jaxtoss.tiling.sources import CUBE

RESTORATION_FILES = (
    "before_after.png",
    "spectra.png",
    "noise.png",
    "noise.csv",
    "summary.json",
    "findings.png",
    "worst_pixels.png",
    "worst_bands.png",
    "repairs.png",
    *components.FILES,
)
# Pictures of noise hardly compress; those of a large scene take about half of this.
RESTORATION_BYTES = 8 * 10**6
MEMORY = 300e6
"""What its watchers hold while the tiles are solved, and what drawing takes."""


def watch(sinks: dict[str, Any], scene: tiling.Scene) -> Watched:
    """Put watchers in place of the sinks that the figures show, and return the cube's.

    The sink "repairs" may be None, if they are wanted for the report alone.
    """
    sinks[CUBE] = watched = Watched(sinks[CUBE], scene)
    if "uncertainty" in sinks:
        sinks["uncertainty"] = watched.errors = Preview(sinks["uncertainty"], scene)
    if "repairs" in sinks:
        sinks["repairs"] = watched.repairs = WatchedRepairs(sinks["repairs"], watched.shape)
    return watched


def write_restoration(
    folder: Path, watched: Watched, summary: tiling.Summary, facts: dict[str, Any]
) -> None:
    """Figures, the table of each band's noise, and the summary."""
    from jaxtoss import plot

    metadata, fitted = watched.scene.metadata, watched.scene.survey.fitted
    bands = {"removed_rms": summary.removed_rms}
    if noise := summary.noise:
        bands |= {"sigma": noise.sigma, "impulse_density": summary.impulse_density}
        bands |= {"saturation_low": noise.low, "saturation_high": noise.high}
        bands |= findings.law_by_band(noise)
    bands = {name: _over_all_bands(values, fitted) for name, values in bands.items()}
    before = np.where(watched.before.observed, watched.before.stored, np.nan)
    after = np.where(watched.before.kept, np.nan, watched.after)
    axis = {"wavelengths": metadata.wavelengths, "units": metadata.wavelength_units}
    rows, columns = watched.window
    title = facts["input"].name
    if after.shape != watched.shape:
        title += f", rows {rows.start}–{rows.stop - 1}, columns {columns.start}–{columns.stop - 1}"
    levels = {"noise σ": bands["sigma"]} if noise else {}
    levels["removed (RMS)"] = bands["removed_rms"]
    facts = facts | {"jaxtoss": __version__, "rank": summary.rank, "tiles": summary.tiles}
    filled = summary.repairs["gap filled"] if summary.repairs else watched.scene.survey.to_fill
    facts |= {"left_out_bands": np.flatnonzero(~fitted), "filled": filled}
    facts |= findings.for_report(summary, fitted)
    named = findings.companion_names(watched.scene)
    facts |= {"variance": named.get("errors"), "quality_flags": named.get("flagged")}
    errors = watched.errors.after if watched.errors else None
    # Not every run draws every picture, and an earlier run's must not pass for this one's.
    earlier = [folder.absolute() / name for name in RESTORATION_FILES]
    with io.atomic_folder(folder, side_files=earlier) as draft:
        pictures, spectra, levels_file, table, summary_file, marked, pixels, worst, repairs = (
            draft / n for n in RESTORATION_FILES if n not in components.FILES
        )
        plot.save(plot.before_after(before, after, title=title, **axis), pictures)
        plot.save(plot.spectra(before, after, uncertainty=errors, **axis), spectra)
        plot.save(plot.band_noise(levels, **axis), levels_file)
        if marks := _marks(summary, watched):
            picture = np.nansum(after, axis=2) / after.shape[2]
            plot.save(plot.findings(picture, marks, title=title), marked)
        sigma = bands.get("sigma")
        facts["worst_pixels"] = _draw_worst_pixels(pixels, watched, sigma, axis)
        facts["worst_bands"] = _draw_worst_bands(worst, watched, sigma, axis)
        if watched.repairs:
            facts["repairs"] = watched.repairs.found.counts
            _draw_repairs(repairs, watched.repairs.found, watched, facts["input"].name)
        if summary.moments is not None:
            facts |= components.write_report(draft, Components.of(summary), summary, after, axis)
        _write_table(table, {"wavelength": metadata.wavelengths} | bands, len(fitted))
        io.write_json(summary_file, facts | {"wavelengths": metadata.wavelengths} | bands)


def _draw_worst_pixels(
    path: Path, watched: Watched, sigma: np.ndarray | None, axis: dict[str, Any]
) -> list[dict[str, Any]]:
    """Draw them, unless nothing changed, and return their entries in the summary."""
    from jaxtoss import plot

    curves, entries = {}, []
    for (row, column, band), score in watched.changes.worst_pixels(sigma):
        pixel = watched.scene.read(slice(row, row + 1), slice(column, column + 1))
        after = watched.changes.spectra[row * watched.shape[1] + column]
        unit = "σ" if sigma is not None and sigma[band] > 0 else "× RMS change"
        curves[f"Row {row}, column {column}: {score:,.1f} {unit} in band {band}"] = (
            np.where(pixel.observed, pixel.stored, np.nan)[0, 0],
            np.where(pixel.kept[0, 0], np.nan, after),
        )
        entries.append({"row": row, "column": column, "band": band, "change": _short(score)})
    if curves:
        plot.save(plot.named_spectra(curves, title="The most changed pixels", **axis), path)
    return entries


def _draw_worst_bands(
    path: Path, watched: Watched, sigma: np.ndarray | None, axis: dict[str, Any]
) -> list[dict[str, Any]]:
    """Draw them, unless nothing changed, and return their entries in the summary."""
    from jaxtoss import plot

    changes, pictures, notes, entries = watched.changes, {}, {}, []
    for (band,), score in changes.worst_bands(sigma):
        pictures[band] = changes.pictures(band)
        notes[band] = f"peak {score:,.1f} × RMS" if sigma is None else f"RMS {score:,.2f} σ"
        entries.append({"band": band, "change": _short(score)})
    title = "The most changed bands"
    if changes.cells.size != (1, 1):
        title += "; a dot is the most changed of {}×{} pixels".format(*changes.cells.size)
    if pictures:
        figure = plot.changed_bands(
            pictures, notes=notes, cell=changes.cells.size, title=title, **axis
        )
        plot.save(figure, path)
    return entries


def _draw_repairs(path: Path, repairs: Repairs, watched: Watched, name: str) -> None:
    from jaxtoss import plot

    kinds = {f"{kind}: {repairs.counts[kind]:,}": cells for kind, cells in repairs.maps()}
    figure = plot.repairs(
        watched.changes.backdrop(),
        kinds,
        cell=repairs.cells.size,
        picture_cell=watched.changes.cells.size,
        title=f"{name}: repaired entries, in any band",
    )
    plot.save(figure, path)


def _short(score: float) -> float:
    """Without the last digits, which depend on the order in which the tiles came."""
    return float(f"{score:.4g}")


def _marks(summary: tiling.Summary, watched: Watched) -> dict[str, np.ndarray]:
    """Where the input was kept or given back, within the window that the figures show."""
    maps = {}
    if summary.regions is not None:
        maps["Constant, and left as it is"] = summary.regions.pixels[*watched.window]
    if summary.check is not None:
        maps["Given back by the check"] = summary.check.returned[*watched.window]
        maps["A faint source lost flux"] = summary.check.faint[*watched.window]
    return maps


def _over_all_bands(values: ArrayLike, fitted: np.ndarray) -> np.ndarray:
    """NaN for the bands that were left out, and for limits that do not exist."""
    spread = np.full(len(fitted), np.nan)
    spread[fitted] = np.asarray(values)
    return np.where(np.isfinite(spread), spread, np.nan)


def _write_table(path: Path, columns: dict[str, Any], bands: int) -> None:
    columns = {name: values for name, values in columns.items() if values is not None}
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["band", *columns])
        for band in range(bands):
            cells = (values[band] for values in columns.values())
            table.writerow([band, *("" if np.isnan(cell) else f"{cell:.7g}" for cell in cells)])
