"""What every cube format is read into and written from."""

import dataclasses
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from jaxtoss._numerics.folding import Folding
from jaxtoss.io.errors import reading
from jaxtoss.io.values import holds
from jaxtoss.io.windows import ALL, Stored, load

PER_BAND = (
    "wavelengths", "fwhm", "band_names", "good_bands", "scales", "offsets",
    "band_tags", "colours",
)  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Metadata:
    """What a file says about its cube. None stands for not stated.

    Values are never converted: a physical value is stored · scale + offset, and a reflectance is
    stored / reflectance_scale.
    """

    wavelengths: tuple[float, ...] | None = None
    wavelength_units: str | None = None
    fwhm: tuple[float, ...] | None = None
    band_names: tuple[str, ...] | None = None
    good_bands: tuple[bool, ...] | None = None
    """The bad-band list: False for a bad band."""
    nodata: float | None = None
    scales: tuple[float, ...] | None = None
    offsets: tuple[float, ...] | None = None
    reflectance_scale: float | None = None
    units: str | None = None
    crs: str | None = None
    """Well-known text."""
    transform: tuple[float, ...] | None = None
    """(a, b, c, d, e, f), with x = a·column + b·row + c and y = d·column + e·row + f."""
    control_points: tuple[tuple[float, ...], ...] | None = None
    """(row, column, x, y, z) of each ground control point."""
    rpcs: dict[str, str] | None = None
    """Rational polynomial coefficients, under GDAL's names."""
    footprint: np.ndarray | None = dataclasses.field(default=None, compare=False)
    """(height, width), False at the pixels that a mask or an alpha band hides."""
    tags: dict[str, str] = dataclasses.field(default_factory=dict)
    """All other header fields."""
    band_tags: tuple[dict[str, str], ...] | None = None
    variable: str | None = None
    """The cube's name in a file of several arrays."""
    interleave: str | None = None
    envi_fields: dict[str, str] = dataclasses.field(default_factory=dict, compare=False, repr=False)
    """The ENVI header that this was read from. What is still true of it is written unchanged."""
    colours: tuple[str, ...] | None = None
    """Each band's role by GDAL's names: "red", "alpha", "undefined" and so on."""

    def usable_bands(self, bands: int) -> np.ndarray:
        """(bands,), True unless the bad-band list says otherwise."""
        return np.ones(bands, bool) if self.good_bands is None else np.array(self.good_bands, bool)

    def excluded(self, block: np.ndarray, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        """True at the nodata, bad bands and hidden pixels of the window `block`."""
        excluded = holds(block, self.nodata) | ~self.usable_bands(block.shape[2])
        if self.footprint is not None:
            excluded |= ~self.footprint[rows, columns, None]
        return excluded

    def gains(self, bands: int) -> tuple[float, ...] | None:
        """The scales, for a format that has no reflectance scale."""
        if self.scales is None and self.reflectance_scale:
            return (1 / self.reflectance_scale,) * bands
        return self.scales


def completed(own: Metadata, side: Metadata) -> Metadata:
    """A file's metadata, with a side file's wherever it has none."""
    gaps = {name: value for name, value in vars(side).items() if getattr(own, name) is None}
    if side.control_points:  # They have heights, which a header's have not.
        gaps["control_points"] = side.control_points
        gaps |= {} if own.transform else {"crs": side.crs}
    if own.good_bands and side.good_bands:
        gaps["good_bands"] = tuple(map(min, own.good_bands, side.good_bands))
    return dataclasses.replace(own, **gaps, tags=side.tags | own.tags)


class Cube(NamedTuple):
    """A cube as its file holds it."""

    data: np.ndarray
    """(height, width, bands), in the stored type and units."""
    metadata: Metadata = Metadata()
    notes: tuple[str, ...] = ()
    """What the reader had to assume or leave out."""

    @property
    def observed(self) -> np.ndarray:
        """A mask for the solvers: False at nodata, bad bands and values that are not finite."""
        return ~self.metadata.excluded(self.data) & np.isfinite(self.data)


class WriteBack(NamedTuple):
    """How to write a copy of a cube's file in which only its values differ."""

    create: Callable[[Path, Stored, Metadata | None], AbstractContextManager[Any]]
    """Takes the path, an array of the new shape and type, and the metadata if anything differs."""
    choice: dict[str, Any]
    """The arguments of `open_cube` that find the cube in the copy."""
    flexible: bool = False
    """Whether it also serves for another type or other metadata."""
    valid: dict[str, tuple[int, int]] | None = None
    """For each type, the range outside which the format takes a value for a mark."""


class Companion(NamedTuple):
    """An array of the file that goes with its cube, and is laid out like it."""

    name: str
    array: Stored


@dataclasses.dataclass
class CubeReader:
    """An open cube of (height, width, bands), read a window at a time. A context manager."""

    array: Stored
    metadata: Metadata
    files: tuple[Path, ...]
    """Every file that it is read from, the data first."""
    format: str
    notes: list[str] = dataclasses.field(default_factory=list)
    stored_axes: tuple[int, ...] | None = None
    """Which axes of the stored variable are the height, width and bands."""
    resources: ExitStack = dataclasses.field(default_factory=ExitStack)
    write_back: WriteBack | None = None
    extras: tuple[str, ...] = ()
    """What else the file holds, which only a copy of it keeps."""
    errors: Companion | None = None
    """The standard deviations that the file states: infinite at gaps, and zero where unknown."""
    flagged: Companion | None = None
    """True at the entries that the file's quality flags reject."""
    folding: Folding | None = None
    """How a table or a series has been made a cube."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(height, width, bands)."""
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        """The stored type, in this machine's byte order."""
        return self.array.dtype.newbyteorder("=")

    def read(self, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        """All the bands of a window."""
        with reading(self.files[0]):
            return load(self.array, (rows, columns))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.resources.close()
        self.write_back = None  # A copy is made from the open file.


def wavelengths_in_names(names: tuple[str, ...] | None) -> dict[str, Any]:
    """The wavelength fields that band names such as "band 1 (418.2 Nanometers)" spell out."""
    pattern = r"(\d+(?:\.\d+)?)\s*(nanometers|micrometers|nm|um|µm)\b"
    found = [re.search(pattern, name, re.IGNORECASE) for name in names or ()]
    matches = [match for match in found if match]
    if len(matches) < len(found) or len({match[2] for match in matches}) != 1:
        return {}
    return {"wavelengths": tuple(float(m[1]) for m in matches), "wavelength_units": matches[0][2]}
