"""Reading the rasters that GDAL knows, with their masks and side files."""

import contextlib
import dataclasses
import functools
import re
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from jaxtoss.io.cubes import georeference
from jaxtoss.io.cubes.cube import CubeReader, Metadata, WriteBack, wavelengths_in_names
from jaxtoss.io.cubes.gdal import gdal, open_dataset
from jaxtoss.io.cubes.raster_arrays import BAND_NUMBERS, Raster, lower
from jaxtoss.io.cubes.raster_writing import create_like
from jaxtoss.io.errors import check_shape, check_size
from jaxtoss.io.formats import siblings
from jaxtoss.io.stored import Marked, free_value
from jaxtoss.io.text import spelled
from jaxtoss.io.windows import ALL, Stored, bounded

SIDE_FILES = {
    "geotiff": (), "HFA": (), "ISIS3": (), "JP2OpenJPEG": (), "VICAR": (), "PCIDSK": (),
    "EHdr": (".hdr", ".prj"), "PDS4": (".img",),
}  # fmt: skip
"""The drivers that write a raster back, with the suffixes of the further files that they make."""
_VALID = {"ISIS3": {"uint8": (1, 254), "int16": (-32752, 32767), "uint16": (3, 65522)}}
_BAND_NAMES = ("description", "band_name", "name", "long_name")
_STALE = re.compile(r"statistics_|band_\d+$|tifftag_m..samplevalue|wavelength_units?$", re.I)


def open_raster(path: Path, stack: ExitStack, part: str | None = None) -> CubeReader:
    """A raster, or of a file that holds several the one whose name ends with `part`."""
    files, notes = [path], []
    with gdal():
        stack.callback((dataset := open_dataset(path, files)).close)
        if not dataset.count:
            names = [name for name in dataset.subdatasets if name.endswith(part or "")]
            if len(names) != 1:
                short = ", ".join(name.rpartition(":")[2] for name in dataset.subdatasets) or "none"
                raise ValueError(f"it holds the rasters {short}; choose one with --variable")
            stack.callback((dataset := open_dataset(path, files, names[0])).close)
        check_shape((array := Raster(dataset)).shape)
        if dataset.driver == "GTiff":
            check_size(_data_end(dataset), path.stat().st_size)
        metadata, flags = _metadata(dataset, notes), dataset.mask_flag_enums
        # Each band may have its own nodata value, or its own mask.
        if len({*map(str, dataset.nodatavals)}) > 1 or not all(flags):
            nodata = free_value(array, array.hidden, dataset.nodatavals)
            array = Marked(array, array.hidden, nodata)
            metadata = dataclasses.replace(metadata, nodata=nodata)
    format = "geotiff" if dataset.driver == "GTiff" else dataset.driver
    further = {file.resolve(): file for file in files if file.resolve() != path.resolve()}
    reader = CubeReader(array, metadata, (path, *further.values()), format, notes)
    if format in SIDE_FILES and array.dtype.name == dataset.dtypes[0]:
        create = functools.partial(create_like, dataset, array)
        reader.write_back = WriteBack(create, {}, format != "geotiff", _VALID.get(format))
    return reader


def read_side_files(data: Path, cube: Stored) -> tuple[Metadata, list[Path]]:
    """What DATA.aux.xml and DATA.msk say, as GDAL reads them beside an empty stand-in."""
    if not (files := siblings(data, data.name, ".aux.xml", ".msk")):
        return Metadata(), []
    with tempfile.TemporaryDirectory() as folder, gdal() as rasterio:
        stand_in, (height, width, bands) = Path(folder, "a"), cube.shape
        options = {"dtype": cube.dtype.name, "sparse_ok": True, "photometric": "minisblack"}
        rasterio.open(stand_in, "w", "GTiff", width, height, bands, **options).close()
        for file in files:
            Path(folder, "a" + file.name[len(data.name) :].lower()).write_bytes(file.read_bytes())
        with rasterio.open(stand_in) as dataset:
            return _metadata(dataset, [], cube), files


def _data_end(dataset: Any) -> int:
    """Where the last block of the last band ends, by the file's own directory."""
    rows, columns = dataset.block_shapes[0]
    block = f"{(dataset.width - 1) // columns}_{(dataset.height - 1) // rows}"
    items = (f"BLOCK_OFFSET_{block}", f"BLOCK_SIZE_{block}")
    return sum(int(dataset.get_tag_item(item, "TIFF", dataset.count) or 0) for item in items)


def _metadata(dataset: Any, notes: list[str], cube: Stored | None = None) -> Metadata:
    tags, band_tags = dataset.tags(), [dataset.tags(band) for band in dataset.indexes]
    names = _band_names(dataset, tags, band_tags)
    found = wavelengths_in_names(names) | _imagery_domain(dataset)
    for field, keys in BAND_NUMBERS.items():
        if numbers := _take_numbers(keys, tags, band_tags):
            found[field] = tuple(map(bool, numbers)) if field == "good_bands" else numbers
    first = lower(tags | band_tags[0])
    if units := first.get("wavelength_units", first.get("wavelength_unit")):
        found["wavelength_units"] = units
    if set(dataset.scales) != {1}:
        found["scales"] = dataset.scales
    if set(dataset.offsets) != {0}:
        found["offsets"] = dataset.offsets
    with contextlib.suppress(KeyError, ValueError, ZeroDivisionError):
        found["reflectance_scale"] = divisor = float(tags.pop("reflectance_scale_factor"))
        if np.allclose(dataset.scales, 1 / divisor, atol=0):
            found.pop("scales", None)
    found |= _masks(dataset, cube or Raster(dataset), found.get("good_bands"), notes)
    kept = tuple(map(_lasting, band_tags))
    return Metadata(
        **found,
        **georeference.from_dataset(dataset),
        band_names=names,
        nodata=dataset.nodata,
        units=(dataset.units[0] or None) if len(set(dataset.units)) == 1 else None,
        tags=_lasting(tags),
        band_tags=kept if any(kept) else None,
    )


def _masks(dataset: Any, cube: Stored, good: tuple | None, notes: list[str]) -> dict[str, Any]:
    """The colour roles, and the pixels that the mask or any alpha band hides."""
    colours, masks = [colour.name for colour in dataset.colorinterp], []
    flags = {flag.name for flag in dataset.mask_flag_enums[0]}
    if "per_dataset" in flags and "alpha" not in flags:
        masks.append(dataset.read_masks(1) > 0)
    for band in (band for band, name in enumerate(colours) if name == "alpha"):
        alpha = cube[bounded((ALL, ALL, slice(band, band + 1)), cube.shape)][..., 0]
        # GDAL marks the fourth of four bytes as alpha unasked. True alpha is mostly opaque.
        unasked = (dataset.driver, *dataset.dtypes) == ("GTiff", *["uint8"] * 4)
        if unasked and 2 * np.count_nonzero(alpha == 255) < np.count_nonzero(alpha):
            notes.append(
                "its fourth band is marked as alpha, but is read as the data it looks like"
            )
            colours[band] = "undefined"
        else:
            masks.append(alpha > 0)
            good = tuple(ok and n != band for n, ok in enumerate(good or [True] * len(colours)))
    return {
        "colours": tuple(colours) if set(colours) - {"gray", "undefined"} else None,
        "footprint": np.logical_and.reduce(masks) if masks else None,
        "good_bands": good,
    }


def _lasting(tags: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in tags.items() if not _STALE.match(key)}


def _band_names(dataset: Any, tags: dict, band_tags: list[dict]) -> tuple[str, ...] | None:
    names = []
    for index, (description, own) in enumerate(zip(dataset.descriptions, band_tags, strict=True)):
        choices = [description, *map(lower(own).get, _BAND_NAMES), tags.get(f"Band_{index + 1}")]
        names.append(next(filter(None, choices), ""))
    return tuple(names) if any(names) else None


def _imagery_domain(dataset: Any) -> dict[str, Any]:
    band_tags = [dataset.tags(band, ns="IMAGERY") for band in dataset.indexes]
    centres = _take_numbers(("central_wavelength_um",), {}, band_tags)
    if not centres or "wavelength" in lower(dataset.tags(1)):
        return {}
    widths = _take_numbers(("fwhm_um",), {}, band_tags)
    return {"wavelengths": centres, "fwhm": widths, "wavelength_units": "Micrometers"}


def _take_numbers(keys: tuple[str, ...], tags: dict, band_tags: list[dict]) -> tuple | None:
    """One number a band, from each band's tags or from a list in the file's.

    The tags go, except where they spell a number otherwise than the writer would.
    """
    for key in keys:
        items = [lower(own).get(key, "") for own in band_tags]
        if not all(items):
            items = lower(tags).get(key, "").strip("{}[]() ").replace(",", " ").split()
        with contextlib.suppress(ValueError):
            numbers = tuple(map(float, items))
            if len(numbers) == len(band_tags):
                for own, number in zip(band_tags, numbers, strict=True):
                    if own.get(keys[0]) == spelled(number):
                        del own[keys[0]]
                return numbers
    return None
