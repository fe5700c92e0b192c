"""Pixel sizes and the times of frames, as microscopes, cameras and array files state them."""

import re
import uuid
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from PIL import ExifTags, Image

_SECONDS = {
    r"ns|nsec|nanosecond": 1e-9,
    r"[uµμ](s|sec)|microsecond": 1e-6,
    r"ms|msec|millisecond": 1e-3,
    r"s|sec|second": 1.0,
    r"m|min|minute": 60.0,
    r"h|hr|hour": 3600.0,
    r"d|day": 86400.0,
}
_MICROMETRES = {2: 25_400, 3: 10_000, 4: 1000, 5: 1}
"""In each of TIFF's resolution units."""
_METRES = {"nm": 1e-9, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
_MICRONS = ("um", "µm", "μm", "micron", "microns")
_METRES |= dict.fromkeys(_MICRONS, 1e-6)
_FINEST_PRINT = 1200
"""Dots an inch. Inches are the default of programs that know nothing of the scene."""
_USUAL_PRINTS = (72, 96, 300)
"""Dots an inch, which some of those programs state in centimetres."""


class Calibration(NamedTuple):
    """The size of a pixel in the scene."""

    width: float
    height: float
    unit: str

    def __str__(self) -> str:
        sides = dict.fromkeys(f"{side:.6g}" for side in self[:2])
        return f"{' x '.join(sides)} {self.unit}"


class Timing(NamedTuple):
    """When the frames were taken, in seconds; None for what the file does not state."""

    interval: float | None = None
    times: np.ndarray | None = None


def seconds_in(unit: object) -> float:
    """The length of a unit of time, or NaN for an unknown one.

    >>> seconds_in("ms"), seconds_in("Minutes"), seconds_in("hours since 2020-01-01")
    (0.001, 60.0, 3600.0)
    """
    word = _unescaped(unit).lower().partition(" since ")[0].strip(" .")
    return next((n for names, n in _SECONDS.items() if re.fullmatch(f"({names})s?", word)), np.nan)


def timing(interval: float = np.nan, times: Sequence[float] | np.ndarray = ()) -> Timing:
    """Of a stated interval and stated times, what makes sense. The times come first."""
    steps = np.diff(times := np.asarray(times, float))
    if len(steps) and np.isfinite(steps).all() and (steps > 0).all():
        return Timing(float(steps.mean()), times - times[0])
    return Timing(interval if 0 < interval < np.inf else None)


def tiff_timing(file: Any, series: int, frames: int) -> Timing:
    """That of a tifffile.TiffFile from OME, Zeiss or ImageJ, whose stack has so many `frames`."""
    found = Timing()
    if (pixels := _ome_pixels(file, series)) is not None:
        starts: dict[float, float] = {}
        for plane in pixels.iterfind("{*}Plane"):
            time = _number(plane.get("DeltaT")) * seconds_in(plane.get("DeltaTUnit", "s"))
            frame = _number(plane.get("TheT"))
            starts[frame] = min(time, starts.get(frame, np.inf))
        unit = seconds_in(pixels.get("TimeIncrementUnit", "s"))
        times = [starts.get(frame, np.nan) for frame in range(frames)]
        found = timing(_number(pixels.get("TimeIncrement")) * unit, times)
    elif lsm := file.lsm_metadata:
        stamps = lsm.get("TimeStamps", ())
        found = timing(_number(lsm.get("TimeIntervall")), stamps if len(stamps) == frames else ())
    if found.interval or not (imagej := file.imagej_metadata):
        return found
    if "finterval" in imagej:
        return timing(_number(imagej["finterval"]) * seconds_in(imagej.get("tunit", "s")))
    if micro_manager := re.search(r'"Interval_ms": *([\d.]+)', str(imagej.get("Info"))):
        return timing(_number(micro_manager[1]) / 1000)
    return timing(1 / (_number(imagej.get("fps")) or np.nan))


def photo_timing(paths: Sequence[Path]) -> Timing:
    """That of photos, if each says when it was taken and none share a time."""
    times = []
    for path in paths:
        try:
            with Image.open(path) as image:
                exif = image.getexif().get_ifd(ExifTags.IFD.Exif)
            taken = datetime.strptime(exif[ExifTags.Base.DateTimeOriginal], "%Y:%m:%d %H:%M:%S")
        except (OSError, SyntaxError, KeyError, TypeError, ValueError):
            return Timing()
        fraction = _number(f"0.{exif.get(ExifTags.Base.SubsecTimeOriginal, 0)}".strip("\0"))
        times.append((taken - datetime(2000, 1, 1)).total_seconds() + np.nan_to_num(fraction))
    return timing(times=times)


def tiff_calibration(file: Any, series: int) -> Calibration | None:
    """That of a tifffile.TiffFile from OME, Zeiss or ImageJ, or in its plain tags."""
    tags, imagej, found = file.pages.first.tags, file.imagej_metadata or {}, []
    if (pixels := _ome_pixels(file, series)) is not None:
        width, height = (_number(pixels.get(f"PhysicalSize{axis}")) for axis in "XY")
        unit, other = (pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XY")
        found.append(
            Calibration(width, height * _ratio(other, unit) if height > 0 else width, unit)
        )
    if lsm := file.lsm_metadata:
        width, height = (1e6 * _number(lsm.get(f"VoxelSize{axis}")) for axis in "XY")
        found.append(Calibration(width, height, "µm"))
    densities = (tags.valueof(f"{axis}Resolution", (0, 0)) for axis in "XY")
    width, height = (d[1] / d[0] if isinstance(d, tuple) and d[0] else np.nan for d in densities)
    if (unit := _unescaped(imagej.get("unit", ""))).lower() not in ("", "pixel", "pixels"):
        other = _unescaped(imagej.get("yunit", unit))
        found.append(Calibration(width, height * _ratio(other, unit), unit))
    size = _MICROMETRES.get(tags.valueof("ResolutionUnit", 2), np.nan)
    if width > 0 and not _is_for_print(width * size, in_inches=size == _MICROMETRES[2]):
        found.append(Calibration(width * size, height * size, "µm"))
    return next((each for each in found if all(0 < side < np.inf for side in each[:2])), None)


def _ratio(unit: str, other: str) -> float:
    """The length of a `unit` in the `other`, or NaN if either is unknown."""
    return 1.0 if unit == other else _METRES.get(unit, np.nan) / _METRES.get(other, np.nan)


def _is_for_print(micrometres: float, in_inches: bool) -> bool:
    dots = _MICROMETRES[2] / micrometres
    return round(dots, 1) <= _FINEST_PRINT if in_inches else round(dots, 1) in _USUAL_PRINTS


def grid_calibration(x: np.ndarray, x_unit: str, y: np.ndarray, y_unit: str) -> Calibration | None:
    """That of evenly spaced coordinates in one unit."""
    steps = [np.abs(np.diff(values)) for values in (x, y)]
    if x_unit and x_unit == y_unit and all(len(s) and np.ptp(s) < 0.01 * s[0] for s in steps):
        return Calibration(float(steps[0].mean()), float(steps[1].mean()), x_unit)
    return None


def imagej_description(
    frames: int, calibration: Calibration | None, rate: float | None = None
) -> str:
    """The text from which ImageJ and tifffile take a stack's length, unit and interval.

    >>> imagej_description(2, Calibration(0.5, 0.5, "µm"), 4).split()
    ['ImageJ=1.11a', 'images=2', 'frames=2', 'unit=\\\\u00B5m', 'finterval=0.25']
    """
    lines = ["ImageJ=1.11a", f"images={frames}", *[f"frames={frames}"] * (frames > 1)]
    if calibration:
        lines.append("unit=" + re.sub(r"[^ -~]", lambda c: f"\\u{ord(c[0]):04X}", calibration.unit))
    return "\n".join([*lines, *([f"finterval={1 / rate:.12g}"] if rate else []), ""])


def is_ome(path: Path) -> bool:
    """Whether the name of a file promises OME-XML."""
    return path.name.lower().endswith((".ome.tif", ".ome.tiff"))


def ome_description(
    frames: int, frame: np.ndarray, calibration: Calibration | None, rate: float | None = None
) -> str:
    """The same in OME-XML, for so many pages like `frame`, of (height, width[, channels])."""
    import tifffile

    stated: dict[str, Any] = {"TimeIncrement": 1 / rate, "TimeIncrementUnit": "s"} if rate else {}
    if calibration:
        # OME allows one spelling of each unit.
        unit = "µm" if calibration.unit in _MICRONS else calibration.unit.replace("inch", "in")
        for axis, side in zip("XY", calibration[:2], strict=True):
            stated |= {f"PhysicalSize{axis}": side, f"PhysicalSize{axis}Unit": unit}
    height, width, channels = np.atleast_3d(frame).shape
    shape, pages = (frames, height, width, channels), (frames, 1, 1, height, width, channels)
    xml = tifffile.OmeXml(UUID=str(uuid.uuid4()))  # Its own would name this computer.
    try:
        xml.addimage(frame.dtype, shape, pages, axes="TYXS", **stated)
    except tifffile.OmeXmlError:
        raise ValueError(f"OME-TIFF cannot hold {frame.dtype}; use a plain .tif") from None
    return xml.tostring(declaration=True).encode("ascii", "xmlcharrefreplace").decode()


def _ome_pixels(file: Any, series: int) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")[series]
    except (ElementTree.ParseError, IndexError):
        return None


def _unescaped(text: object) -> str:
    """ImageJ writes µ as \\u00B5."""
    return re.sub(
        r"\\u([0-9A-Ca-c][0-9A-Fa-f]{3})", lambda m: chr(int(m[1], 16)), str(text)
    ).strip()


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan
