"""References as laboratories take them: in a capture folder, at other exposures, or uncropped."""

import dataclasses
import re
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from jaxtoss import io, tiling
from jaxtoss.io.arrays import ARRAY_FORMATS, open_array
from jaxtoss.io.calibration import seconds_in
from jaxtoss.io.formats import detect_format
from jaxtoss.io.series import Repeated
from jaxtoss.io.stored import Cropped, Transposed
from jaxtoss.io.tables import read_curve

FLAGS = ("dark", "white", "white_dark")
# As Specim's, Headwall's and Corning's software names them.
_NAMES = {
    "white_dark": re.compile(r"white_?dark_?ref", re.IGNORECASE),
    "dark": re.compile(r"dark_?ref", re.IGNORECASE),
    "white": re.compile(r"white_?ref", re.IGNORECASE),
}
_EXPOSURE = re.compile(r"tint$|exposure|integration|shutter", re.IGNORECASE)
# No panel reflects more than this, so a larger number is a percentage.
_BRIGHTEST = 1.5


def capture(path: Path, arguments: Namespace) -> tuple[Path, Namespace]:
    """The scan of a capture folder, with its references as the flags that were not given."""
    folder = path / "capture" if (path / "capture").is_dir() else path
    found: dict[str, list[Path]] = {}
    for header in sorted(folder.glob("*.[hH][dD][rR]")) if folder.is_dir() else ():
        kinds = (flag for flag, name in _NAMES.items() if name.search(header.stem))
        found.setdefault(next(kinds, "scan"), []).append(header)
    if "scan" not in found or len(found) == 1:
        return path, arguments
    if several := [file.name for files in found.values() if files[1:] for file in files]:
        raise ValueError(f"it holds {', '.join(several)}; name one scan, with --dark and --white")
    scan = found.pop("scan")[0]
    flags = {flag: getattr(arguments, flag) or files[0] for flag, files in found.items()}
    return scan, Namespace(**vars(arguments) | flags)


def references(
    scan: io.CubeReader, arguments: Namespace, stack: ExitStack
) -> tiling.References | None:
    """Those that the flags give. What does not match joins the scan's notes."""
    if not arguments.white and (arguments.panel or arguments.white_dark):
        raise ValueError("--panel and --white-dark describe a white reference; pass --white too")
    if not (arguments.dark or arguments.white):
        return None
    paths = (getattr(arguments, flag) for flag in FLAGS)
    dark, white, white_dark = (path and _opened(path, scan, stack) for path in paths)
    for frames, shade in ((scan, dark), (white, white_dark or dark)):
        if frames and shade and _exposure_ratio(frames, shade) != 1:
            names = f"{shade.files[0].name} has another exposure than {frames.files[0].name}"
            remedy = "; --white-dark takes the white's own" if frames is white else ""
            scan.notes.append(f"the dark {names}, so its dark current is off{remedy}")
    if (ratio := _exposure_ratio(scan, white) if white else 1) != 1:
        scan.notes.append(f"its exposure is {ratio:.4g} times the white's, which is divided out")
    panel = _panel(arguments.panel, scan) if arguments.panel else 1
    found = tiling.References(
        scan.shape, dark, white, white_dark=white_dark, panel=panel, exposure_ratio=ratio
    )
    if unlit := np.flatnonzero(~found.lit_bands).tolist():
        scan.notes.append(f"the white equals the dark in the bands {unlit}, which become nodata")
    return found


def _opened(path: Path, scan: io.CubeReader, stack: ExitStack) -> io.CubeReader:
    """A cube laid out like the scan, or a bare array of (width, bands) or (bands,)."""
    format = detect_format(path)
    if format == "npy" and (rank := len((array := open_array(path, stack)).shape)) < 3:
        frame = Transposed(array, (*[None] * (3 - rank), *range(rank)))
        return io.CubeReader(frame, io.Metadata(), (path,), format)
    alike = format in ARRAY_FORMATS and format == detect_format(scan.files[0])
    axes = scan.stored_axes if alike and len(scan.stored_axes or ()) == 3 else None
    frames = stack.enter_context(io.open_cube(path, band_axis=axes[2] if axes else None))
    for name in ("wavelengths", "scales", "offsets"):
        own, theirs = getattr(frames.metadata, name), getattr(scan.metadata, name)
        if own and theirs and len(own) == len(theirs) and not np.allclose(own, theirs, 1e-3, 0):
            scan.notes.append(f"the reference {path.name} states other {name} than the cube")
    if len({_tags(cube).get("gain") for cube in (scan, frames)} - {None}) > 1:
        scan.notes.append(f"the reference {path.name} states another gain than the cube")
    array, series = Cropped(frames.array, _under(scan, frames)), scan.folding
    if series and series.frames > 1 and array.shape[0] * series.frames == scan.shape[0]:
        array = Repeated(array, series.frames)
    return dataclasses.replace(frames, array=array)


def _under(scan: io.CubeReader, frames: io.CubeReader) -> tuple[slice, slice, slice]:
    """The part of a reference that a cropped scan covers, by ENVI's x and y start and by band."""
    starts = []
    for name in ("y start", "x start"):
        own, theirs = (_tags(cube).get(name) for cube in (scan, frames))
        starts.append(round(float(own) - float(theirs or 1)) if own else -1)
    # A line camera's rows are frames, whichever of them the scan has kept.
    starts[0] = -1 if frames.metadata.interleave == "bil" else starts[0]
    wanted, offered, starts = scan.metadata.wavelengths, frames.metadata.wavelengths, [*starts, -1]
    if wanted and offered:
        first = int(np.argmin(np.abs(np.subtract(offered, wanted[0]))))
        run = offered[first : first + len(wanted)]
        starts[2] = first if len(run) == len(wanted) and np.allclose(run, wanted, 1e-4, 0) else -1
    sizes = zip(starts, scan.shape, frames.shape, strict=True)
    rows, columns, bands = (
        slice(start, start + n) if 0 <= start <= whole - n else slice(None)
        for start, n, whole in sizes
    )
    return rows, columns, bands


def _tags(cube: io.CubeReader) -> dict[str, str]:
    return {key.lower().replace("_", " "): text for key, text in cube.metadata.tags.items()}


def _exposure_ratio(one: io.CubeReader, other: io.CubeReader) -> float:
    """By a header field that both have; 1 without one."""
    tags = _tags(one), _tags(other)
    for key in (key for key in tags[0] if _EXPOSURE.match(key) and key in tags[1]):
        stated = [re.fullmatch(r"\W*(\d+(?:[.,]\d*)?(?:e-?\d+)?) *(\w*)\W*", t[key]) for t in tags]
        times = [(float(m[1].replace(",", ".")), seconds_in(m[2])) for m in stated if m]
        if len(times) == 2 and times[0][0] and times[1][0]:
            # A number with no known unit is in that of the other header.
            ratio = np.nanprod(np.divide(times[0], times[1]))
            return 1 if np.isclose(ratio, 1, 1e-9, 0) else float(ratio)
    return 1


def _panel(given: str, scan: io.CubeReader) -> np.ndarray:
    """(bands,) from a number, or from a table of wavelengths and reflectances."""
    if Path(given).is_file():
        places, values = read_curve(given)
        if not (centres := scan.metadata.wavelengths):
            raise ValueError("--panel lists wavelengths, and the scan states none; give a number")
        if min(centres) < places[0] or max(centres) > places[-1]:
            covered = f"{places[0]:g} to {places[-1]:g}"
            wanted = f"{min(centres):g} to {max(centres):g}"
            raise ValueError(f"--panel covers {covered}, and the scan's wavelengths are {wanted}")
        panel = np.interp(centres, places, values)
    else:
        try:
            panel = np.full(scan.shape[2], float(given.removesuffix("%")))
        except ValueError:
            raise ValueError(f"--panel {given} is neither a number nor a file") from None
    return panel / 100 if panel.max() > _BRIGHTEST or given.endswith("%") else panel
