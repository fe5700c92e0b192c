"""GeoTIFF and plain TIFF cubes, through GDAL."""

import contextlib
import dataclasses
import errno
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from jaxtoss.io.cubes import georeference
from jaxtoss.io.cubes.cube import CubeReader, Metadata, wavelengths_in_names
from jaxtoss.io.cubes.georeference import gdal
from jaxtoss.io.errors import check_size
from jaxtoss.io.text import spelled
from jaxtoss.io.values import fits
from jaxtoss.io.windows import Window, bounded

# The tags that may hold each field, by lower-case name. The first is the one written.
_BAND_NUMBERS = {
    "wavelengths": ("wavelength", "central_wavelength", "center_wavelength", "wavelength_nm"),
    "fwhm": ("fwhm", "bandwidth"),
    "good_bands": ("bbl", "good_wavelengths"),
}
_BAND_NAMES = ("description", "band_name", "name", "long_name")
_STALE = re.compile(r"statistics_|band_\d+$|tifftag_m..samplevalue|wavelength_units$", re.I)


class Raster:
    """An open rasterio data set as an array of (height, width, bands)."""

    def __init__(self, dataset: Any) -> None:
        self.dataset, self.dtype = dataset, np.dtype(dataset.dtypes[0].replace("_int16", "64"))
        self.shape = (dataset.height, dataset.width, dataset.count)

    def __getitem__(self, window: Window) -> np.ndarray:
        with gdal():
            return self.dataset.read(**self._place(window)).transpose(1, 2, 0)

    def __setitem__(self, window: Window, block: np.ndarray) -> None:
        with gdal():
            self.dataset.write(block.transpose(2, 0, 1), **self._place(window))

    def _place(self, window: Window) -> dict[str, Any]:
        *area, bands = ((part.start, part.stop) for part in bounded(window, self.shape))
        return {"indexes": [band + 1 for band in range(*bands)], "window": tuple(area)}


def open_geotiff(path: Path, stack: ExitStack) -> CubeReader:
    """The first image of a TIFF or JPEG 2000 file, with its tags and side-car files."""
    driver = "JP2OpenJPEG" if path.suffix.lower() == ".jp2" else "GTiff"
    with gdal() as rasterio:
        dataset = rasterio.open(path.absolute(), driver=driver)
        stack.callback(dataset.close)
        check_size(_data_end(dataset), path.stat().st_size)
        files = (path, *map(Path, dataset.files[1:]))
        return CubeReader(Raster(dataset), _metadata(dataset), files, "geotiff")


def page_count(reader: CubeReader) -> int:
    """How many full images the TIFF holds."""
    assert isinstance(reader.array, Raster)
    with gdal():
        return max(1, len(reader.array.dataset.subdatasets))


def _data_end(dataset: Any) -> int:
    """Where the last block of the last band ends, by the file's own directory."""
    rows, columns = dataset.block_shapes[0]
    block = f"{(dataset.width - 1) // columns}_{(dataset.height - 1) // rows}"
    items = (f"BLOCK_OFFSET_{block}", f"BLOCK_SIZE_{block}")
    return sum(int(dataset.get_tag_item(item, "TIFF", dataset.count) or 0) for item in items)


def _metadata(dataset: Any) -> Metadata:
    tags, band_tags = dataset.tags(), [dataset.tags(band) for band in dataset.indexes]
    names = _band_names(dataset, tags, band_tags)
    found = wavelengths_in_names(names) | _imagery_domain(dataset)
    for field, keys in _BAND_NUMBERS.items():
        if numbers := _take_numbers(keys, tags, band_tags):
            found[field] = tuple(map(bool, numbers)) if field == "good_bands" else numbers
    if units := _lower(tags | band_tags[0]).get("wavelength_units"):
        found["wavelength_units"] = units
    if set(dataset.scales) != {1}:
        found["scales"] = dataset.scales
    if set(dataset.offsets) != {0}:
        found["offsets"] = dataset.offsets
    with contextlib.suppress(KeyError, ValueError, ZeroDivisionError):
        found["reflectance_scale"] = divisor = float(tags.pop("reflectance_scale_factor"))
        if np.allclose(dataset.scales, 1 / divisor, atol=0):
            found.pop("scales", None)
    alpha = [colour.name == "alpha" for colour in dataset.colorinterp]
    if any(alpha):
        found["good_bands"] = tuple(not flag for flag in alpha)
    if "per_dataset" in [flag.name for flag in dataset.mask_flag_enums[0]]:
        found["footprint"] = dataset.read_masks(1) > 0
    kept = tuple(map(_still_true, band_tags))
    return Metadata(
        **found,
        **georeference.from_dataset(dataset),
        band_names=names,
        nodata=dataset.nodata,
        units=dataset.units[0] if len(set(dataset.units)) == 1 else None,
        tags=_still_true(tags),
        band_tags=kept if any(kept) else None,
    )


def _lower(tags: dict[str, str]) -> dict[str, str]:
    return {key.lower(): value for key, value in tags.items()}


def _still_true(tags: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in tags.items() if not _STALE.match(key)}


def _band_names(dataset: Any, tags: dict, band_tags: list[dict]) -> tuple[str, ...] | None:
    names = []
    for index, (description, own) in enumerate(zip(dataset.descriptions, band_tags, strict=True)):
        choices = [description, *map(_lower(own).get, _BAND_NAMES), tags.get(f"Band_{index + 1}")]
        names.append(next(filter(None, choices), ""))
    return tuple(names) if any(names) else None


def _imagery_domain(dataset: Any) -> dict[str, Any]:
    band_tags = [dataset.tags(band, ns="IMAGERY") for band in dataset.indexes]
    centres = _take_numbers(("central_wavelength_um",), {}, band_tags)
    if not centres or "wavelength" in _lower(dataset.tags(1)):
        return {}
    widths = _take_numbers(("fwhm_um",), {}, band_tags)
    return {"wavelengths": centres, "fwhm": widths, "wavelength_units": "Micrometers"}


def _take_numbers(keys: tuple[str, ...], tags: dict, band_tags: list[dict]) -> tuple | None:
    """One number a band, from each band's tags or from a list in the file's.

    The tags go, except where they spell a number otherwise than the writer would.
    """
    for key in keys:
        items = [_lower(own).get(key, "") for own in band_tags]
        if not all(items):
            items = _lower(tags).get(key, "").strip("{}[]() ").replace(",", " ").split()
        with contextlib.suppress(ValueError):
            numbers = tuple(map(float, items))
            if len(numbers) == len(band_tags):
                for own, number in zip(band_tags, numbers, strict=True):
                    if own.get(keys[0]) == spelled(number):
                        del own[keys[0]]
                return numbers
    return None


@contextlib.contextmanager
def create_geotiff(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, metadata: Metadata
) -> Iterator[Raster]:
    """A new uncompressed GeoTIFF, with each band stored apart."""
    options: dict[str, Any] = {"interleave": "band", "photometric": "minisblack"}
    if min(shape[:2]) >= 512:
        options |= {"tiled": True, "blockxsize": 128, "blockysize": 128}
    if metadata.nodata is not None and not fits(metadata.nodata, dtype):
        metadata = dataclasses.replace(metadata, nodata=None)
    with gdal() as rasterio:
        with rasterio.open(
            path.absolute(), "w", "GTiff", shape[1], shape[0], shape[2], dtype=dtype.name, **options
        ) as dataset:
            _describe(dataset, metadata)
            yield Raster(dataset)
        # GDAL only logs a write that fails while the file is being closed.
        with rasterio.open(path.absolute(), driver="GTiff") as dataset:
            if path.stat().st_size < max(_data_end(dataset), math.prod(shape) * dtype.itemsize):
                raise OSError(errno.ENOSPC, f"{path.name} was cut short; is the disk full?")


def _describe(dataset: Any, metadata: Metadata) -> None:
    georeference.to_dataset(dataset, metadata)
    if metadata.nodata is not None:
        limit = np.finfo(np.float32).max.item() if dataset.dtypes[0] == "float32" else math.inf
        finite = math.isfinite(metadata.nodata)
        dataset.nodata = np.clip(metadata.nodata, -limit, limit) if finite else metadata.nodata
    for attribute, values in (
        ("descriptions", metadata.band_names or _named_by_wavelength(metadata)),
        ("scales", metadata.gains(dataset.count)),
        ("offsets", metadata.offsets),
        ("units", metadata.units and (metadata.units,) * dataset.count),
    ):
        if values:
            setattr(dataset, attribute, values)
    if metadata.footprint is not None:
        dataset.write_mask(metadata.footprint)
    shared = {"wavelength_units": metadata.wavelength_units}
    divisor = {"reflectance_scale_factor": metadata.reflectance_scale}
    _tag(dataset, 0, metadata.tags | shared | divisor)
    for index in range(dataset.count):
        own: dict[str, Any] = dict(metadata.band_tags[index]) if metadata.band_tags else {}
        for field, keys in _BAND_NUMBERS.items():
            if (values := getattr(metadata, field)) is not None:
                with contextlib.suppress(KeyError, ValueError):
                    if float(_lower(own)[keys[0]]) == values[index]:
                        continue
                own[keys[0]] = spelled(values[index])
        _tag(dataset, index + 1, own | shared)


def _named_by_wavelength(metadata: Metadata) -> list[str]:
    """The names that GDAL shows for the nameless bands of a cube that was no TIFF before."""
    converted = metadata.interleave or metadata.variable
    wavelengths = (metadata.wavelengths or ()) if converted else ()
    return [f"{spelled(w)} {metadata.wavelength_units or ''}".strip() for w in wavelengths]


def _tag(dataset: Any, band: int, tags: dict[str, Any]) -> None:
    # The two names are arguments of update_tags.
    safe = {re.sub(r"[\s=:]+|(?<=^ns)$|(?<=^bidx)$", "_", key): tags[key] for key in tags}
    dataset.update_tags(band, **{key: value for key, value in safe.items() if value is not None})
