"""Reading a written cube back before it is published, to find what its format has not kept."""

import dataclasses
import errno
import zlib
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from jaxtoss.io.cubes import georeference, raster_writing, rasters
from jaxtoss.io.cubes.cube import Metadata
from jaxtoss.io.cubes.reading import open_cube
from jaxtoss.io.windows import Slices, Stored

NAMES = {
    "nodata": "nodata value", "footprint": "mask", "transform": "map position (transform)",
    "crs": "coordinate system (CRS)", "control_points": "ground control points", "rpcs": "RPCs",
    "wavelengths": "wavelengths", "wavelength_units": "wavelength units", "fwhm": "band widths",
    "band_names": "band names", "good_bands": "bad-band list", "scales": "scales",
    "offsets": "offsets", "units": "units", "colours": "colour roles", "tags": "other tags",
    "band_tags": "bands' tags",
}  # fmt: skip
# What GDAL, and so most map software, must see as well.
_FOR_GDAL = ("nodata", "footprint", *georeference.PLACE, "scales", "offsets", "colours")


def check(
    draft: Path,
    cube: Stored,
    meant: Metadata,
    choice: dict[str, Any],
    sums: Iterable[tuple[Slices, int]],
    by_gdal: bool,
) -> list[str]:
    """The names of what `draft` has lost. With `by_gdal`, side files take what they can first.

    A file that does not open, or has another shape, type or checksum, raises an OSError.
    """
    lost, unseen = _lost(draft, cube, meant, choice, sums), []
    if "footprint" in lost and draft.suffix.lower() in (".tif", ".tiff"):
        # GDAL only logs a failure to write the mask, which comes last.
        raise OSError(errno.EIO, f"{draft.name} was cut short; is the disk full?")
    if by_gdal:
        unseen, flipped = _unseen(draft, cube, meant)
        if wanted := {*lost, *unseen} - {"tags"}:
            # A side file that GDAL has made is replaced, by one that holds all it can have held.
            wanted = (
                {*NAMES} - {"footprint"} | wanted if Path(f"{draft}.aux.xml").exists() else wanted
            )
            side = {name: getattr(meant, name) for name in (*wanted, "crs")}
            side |= {"scales": meant.gains(cube.shape[2])} if "scales" in side else {}
            if flipped and "footprint" in side:
                side["footprint"] = side["footprint"][::-1]
            before, had = (lost, unseen), set(draft.parent.iterdir())
            raster_writing.write_side_files(draft, cube, Metadata(**side))
            lost, unseen = _lost(draft, cube, meant, choice, ()), _unseen(draft, cube, meant)[0]
            for useless in set(draft.parent.iterdir()) - had if (lost, unseen) == before else ():
                useless.unlink()
    return [NAMES[n] for n in lost] + [f"{NAMES[n]} for GDAL" for n in unseen if n not in lost]


def checksum(block: np.ndarray) -> int:
    """Of a block's values, with every NaN alike."""
    block = np.where(np.isnan(block), np.nan, block + 0) if block.dtype.kind == "f" else block
    return zlib.crc32(np.ascontiguousarray(block).data)


def _lost(
    draft: Path, cube: Stored, meant: Metadata, choice: dict, sums: Iterable[tuple[Slices, int]]
) -> list[str]:
    try:
        with open_cube(draft, **choice) as found:
            if (found.shape, found.dtype) != (cube.shape, cube.dtype):
                raise ValueError(f"it has {found.shape} of {found.dtype}")
            if any(checksum(found.read(*window[:2])) != total for window, total in sums):
                raise ValueError("its values differ")
    except ValueError as error:
        cause = str(error).replace(str(draft), draft.name)
        message = f"{draft.name} does not read back as written; is the disk full? ({cause})"
        raise OSError(errno.EIO, message) from None
    return [name for name in NAMES if not _kept(name, meant, found.metadata, cube)]


def _unseen(draft: Path, cube: Stored, meant: Metadata) -> tuple[list[str], bool]:
    """What GDAL misses, and whether it shows the rows in reverse, as in a south-up netCDF."""
    if all(getattr(meant, name) is None for name in _FOR_GDAL):
        return [], False
    try:
        with ExitStack() as stack:
            seen = rasters.open_raster(draft, stack).metadata
    except OSError:  # GDAL takes a file of one byte for none.
        return [], False
    netcdf, flipped = draft.suffix.lower().startswith(".nc"), False
    if netcdf and meant.transform and seen.transform and seen.transform[4] < 0 < meant.transform[4]:
        flipped = True
        footprint = None if seen.footprint is None else seen.footprint[::-1]
        transform = georeference.upside_down(seen.transform, cube.shape[0])
        seen = dataclasses.replace(seen, transform=transform, footprint=footprint)
    return [name for name in _FOR_GDAL if not _kept(name, meant, seen, cube)], flipped


def _kept(name: str, meant: Metadata, found: Metadata, cube: Stored) -> bool:
    pair: Any = (
        m.gains(cube.shape[2]) if name == "scales" else getattr(m, name) for m in (meant, found)
    )
    one, other = pair
    neutral = {"scales": 1, "offsets": 0, "good_bands": True, "footprint": True, "band_names": ""}
    if one is None or (name in neutral and np.all(np.asarray(one) == neutral[name])):
        # A scale or offset that a copy has kept of its source would change every value.
        return name not in ("scales", "offsets") or set(other or ()) <= {neutral[name]}
    if name == "tags":
        return bool(other) or not set(one) - {"AREA_OR_POINT"}
    if other is None or name == "band_tags":
        return other is not None or (name == "band_tags" and not any(one))
    if name == "crs":
        return georeference.same_crs(one, other)
    if name == "transform":
        return georeference.same_corners(one, other, cube.shape)
    if name == "colours":
        return all(
            a == b or {a, b} == {"gray", "undefined"} for a, b in zip(one, other, strict=True)
        )
    if name == "band_names":  # GDAL adds the wavelength to an ENVI band's name.
        return all(b.startswith(a.strip()) for a, b in zip(one, other, strict=True))
    if isinstance(one, str):
        return one.replace("µ", "u") == other.replace("µ", "u")
    if name == "rpcs":
        one, other = (
            [n for key in one for n in r.get(key, "").split()[:20] if n[-1].isdigit()]
            for r in (one, other)
        )
    one, other = np.asarray(one, float), np.asarray(other, float)
    # Text holds about 13 digits, and a float32 file its nodata value to 7.
    digits = (
        1e-6 if name == "nodata" and cube.dtype.itemsize < 8 and cube.dtype.kind == "f" else 1e-11
    )
    return one.shape == other.shape and np.allclose(
        one, other, digits, 1e-4 * (name == "control_points"), True
    )
