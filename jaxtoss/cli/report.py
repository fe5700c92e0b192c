"""The folder that `restore --report` writes."""

import csv
import functools
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxtoss import __version__, io, tiling
from jaxtoss.cli import findings
from jaxtoss.io.cubes.writing import CubeWriter
from jaxtoss.io.windows import ALL
from jaxtoss.tiling.sources import CUBE

RESTORATION_FILES = (
    "before_after.png",
    "spectra.png",
    "noise.png",
    "noise.csv",
    "summary.json",
    "findings.png",
)
_PREVIEW_ENTRIES = 1 << 23


class Watched:
    """A writer that keeps, at full resolution, a central window of what passes through it."""

    def __init__(self, writer: CubeWriter, scene: tiling.Scene) -> None:
        self.shape, self.dtype = writer.shape, writer.dtype
        self.writer, self.scene = writer, scene
        side = int((_PREVIEW_ENTRIES / writer.shape[2]) ** 0.5) + 1
        covered = scene.survey.coverage
        rows = np.flatnonzero(covered.any(axis=1))
        row = rows[len(rows) // 2]
        column = int(np.median(np.flatnonzero(covered[row])))
        starts = np.clip(
            [row - side // 2, column - side // 2], 0, np.maximum(np.array(covered.shape) - side, 0)
        )
        self.window = [
            slice(int(s), min(int(s) + side, n)) for s, n in zip(starts, covered.shape, strict=True)
        ]
        self.after = np.zeros((*covered[*self.window].shape, writer.shape[2]), np.float32)
        self.errors: Watched | None = None

    @functools.cached_property
    def before(self) -> Any:
        return self.scene.read(*self.window)

    def write(self, block: ArrayLike, rows: slice = ALL, columns: slice = ALL) -> None:
        self.writer.write(block, rows, columns)
        source, target = [], []
        for part, kept in zip((rows, columns), self.window, strict=True):
            start = max(part.start, kept.start)
            stop = max(start, min(part.stop, kept.stop))
            source.append(slice(start - part.start, stop - part.start))
            target.append(slice(start - kept.start, stop - kept.start))
        with np.errstate(over="ignore"):
            self.after[*target] = np.asarray(block)[*source]

    def adopt(self, chunks: Any) -> bool:
        if adopted := hasattr(self.writer, "adopt") and self.writer.adopt(chunks):
            with np.errstate(over="ignore"):
                self.after[...] = chunks.read(*self.window)
        return adopted


def watch(sinks: dict[str, Any], scene: tiling.Scene) -> Watched:
    """Put a `Watched` in place of the sinks that the figures show, and return the cube's."""
    sinks[CUBE] = watched = Watched(sinks[CUBE], scene)
    if "uncertainty" in sinks:
        sinks["uncertainty"] = watched.errors = Watched(sinks["uncertainty"], scene)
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
    facts |= {"left_out_bands": np.flatnonzero(~fitted), "filled": watched.scene.survey.to_fill}
    facts |= findings.for_report(summary, fitted)
    errors = watched.errors.after if watched.errors else None
    with io.atomic_folder(folder) as draft:
        pictures, spectra, levels_file, table, summary_file, marked = (
            draft / n for n in RESTORATION_FILES
        )
        plot.save(plot.before_after(before, after, title=title, **axis), pictures)
        plot.save(plot.spectra(before, after, uncertainty=errors, **axis), spectra)
        plot.save(plot.band_noise(levels, **axis), levels_file)
        if marks := _marks(summary, watched):
            picture = np.nansum(after, axis=2) / after.shape[2]
            plot.save(plot.findings(picture, marks, title=title), marked)
        _write_table(table, {"wavelength": metadata.wavelengths} | bands, len(fitted))
        io.write_json(summary_file, facts | {"wavelengths": metadata.wavelengths} | bands)


def _marks(summary: tiling.Summary, watched: Watched) -> dict[str, np.ndarray]:
    """Where the input was kept or given back, within the window that the figures show."""
    maps = {}
    if summary.regions is not None:
        maps["Constant, and left as it is"] = summary.regions.pixels[*watched.window]
    if summary.check is not None:
        maps["Given back by the check"] = summary.check.returned[*watched.window]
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
