"""Writing through GDAL: GeoTIFF, a raster's own format, and side files for other formats."""

import contextlib
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxtoss.io.cubes import georeference
from jaxtoss.io.cubes.cube import Metadata
from jaxtoss.io.cubes.gdal import gdal
from jaxtoss.io.cubes.raster_arrays import BAND_NUMBERS, Raster, lower, still_true
from jaxtoss.io.stored import Marked
from jaxtoss.io.text import spelled
from jaxtoss.io.values import fits
from jaxtoss.io.windows import Stored

_LOSSLESS = ("lzw", "deflate", "packbits", "zstd", "lzma", "lerc")
_BARE = {"profile": "BASELINE", "sparse_ok": True}
_USUAL_DOMAINS = {"IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "RPC", "IMD", "COLOR_PROFILE"}


def _blocks(shape: tuple[int, ...]) -> dict[str, Any]:
    tiles = {"tiled": True, "blockxsize": 128, "blockysize": 128} if min(shape[:2]) >= 512 else {}
    return {"interleave": "band", **tiles}


@contextlib.contextmanager
def create_geotiff(
    path: Path, cube: Stored, metadata: Metadata, **options: Any
) -> Iterator[Raster]:
    """A new uncompressed GeoTIFF for an array like `cube`, with each band stored apart."""
    height, width, bands = cube.shape
    options |= _blocks(cube.shape) | {"photometric": "minisblack", "dtype": cube.dtype.name}
    with (
        gdal(GDAL_TIFF_INTERNAL_MASK="profile" not in options) as rasterio,
        rasterio.open(path.absolute(), "w", "GTiff", width, height, bands, **options) as dataset,
    ):
        _describe(dataset, metadata)
        yield Raster(dataset)


def write_side_files(path: Path, cube: Stored, metadata: Metadata) -> None:
    """Put `metadata` in PATH.aux.xml and PATH.msk, as GDAL does for a TIFF that may hold none."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        with create_geotiff(Path(folder, "a"), cube, metadata, **_BARE) as raster:
            # Under their own name GDAL would put the RPCs in a file that only TIFF reads.
            raster.dataset.update_tags(ns="_RPC", **metadata.rpcs or {})
        for side in (*Path(folder).glob("a.aux.xml"), *Path(folder).glob("a.msk")):
            content = side.read_bytes().replace(b'domain="_RPC"', b'domain="RPC"')
            Path(f"{path}{side.name[1:]}").write_bytes(content)


@contextlib.contextmanager
def create_like(
    source: Any, array: Stored, path: Path, cube: Stored, metadata: Metadata | None
) -> Iterator[Any]:
    """A raster in the format of the data set `source`, with all it states unless given `metadata`.

    Most drivers can only copy a finished raster, so the values wait in a GeoTIFF.
    """
    marked = isinstance(array, Marked)  # A mask for each band needs a file of its own.
    with (
        tempfile.TemporaryDirectory(dir=path.parent) as folder,
        gdal(GDAL_TIFF_INTERNAL_MASK=not marked) as rasterio,
    ):
        virtual, waiting = Path(folder, "a.vrt").absolute(), Path(folder, "a.tif").absolute()
        if metadata:
            with create_geotiff(waiting, np.zeros((2, 2, 1), cube.dtype), Metadata()):
                pass  # A type that the driver lacks is found out before the solve.
            rasterio.shutil.copy(waiting, waiting.with_name(path.name + path.suffix), source.driver)
            with create_geotiff(waiting, cube, metadata) as raster:
                yield raster
        else:
            rasterio.shutil.copy(source, virtual, "VRT", copy_src_mdd=True)
            virtual.write_bytes(still_true(virtual.read_bytes()))
            rasterio.shutil.copy(
                virtual, waiting, "GTiff", copy_src_mdd=True, **_blocks(cube.shape)
            )
            with rasterio.open(waiting, "r+") as dataset:
                raster = Raster(_with_band_tags(dataset, source))
                yield (
                    Marked(raster, array.hidden, array.nodata)
                    if isinstance(array, Marked)
                    else raster
                )
                if source.driver == "GTiff" and source.overviews(1):
                    dataset.build_overviews(source.overviews(1))
        domains = source.driver == "GTiff" and set(source.tag_namespaces()) - _USUAL_DOMAINS
        options = _options(source) | ({"copy_src_mdd": True} if domains else {})
        rasterio.shutil.copy(waiting, path.absolute(), **options)
        if domains:
            with rasterio.open(path.absolute(), "r+", ignore_cog_layout_break=True) as dataset:
                _with_band_tags(dataset, source)


def _with_band_tags(dataset: Any, source: Any) -> Any:
    """Asked to copy every domain of tags to a GeoTIFF, GDAL leaves out those of the bands."""
    for band in source.indexes:
        for domain in (None, *source.tag_namespaces(band)):
            tags = source.tags(band, ns=domain) if domain != "IMAGE_STRUCTURE" else {}
            _tag(dataset, band, {k: tags[k] for k in tags if "STATISTICS_" not in k}, domain)
    return dataset


def _options(source: Any) -> dict[str, Any]:
    """The driver, and what makes it store values as `source` does, yet without loss."""
    options, structure = {"driver": source.driver}, source.tags(ns="IMAGE_STRUCTURE")
    if source.driver == "JP2OpenJPEG":
        return options | {"reversible": True, "quality": 100}
    if source.driver != "GTiff":
        return options
    rows, columns = source.block_shapes[0]
    if columns != source.width or rows % 16 == columns % 16 == 0:
        options |= {"tiled": True, "blockxsize": columns}
    if packing := structure.get("COMPRESSION", "").lower():
        options["compress"] = packing if packing in _LOSSLESS else "deflate"
    options |= {key: structure[key] for key in ("PREDICTOR", "INTERLEAVE") if key in structure}
    copied = {"copy_src_overviews": bool(source.overviews(1)), "bigtiff": "if_safer"}
    return options | copied | {"blockysize": rows}


def _describe(dataset: Any, metadata: Metadata) -> None:
    from rasterio.enums import ColorInterp

    georeference.to_dataset(dataset, metadata)
    if metadata.nodata is not None and fits(metadata.nodata, np.dtype(dataset.dtypes[0])):
        dataset.nodata = metadata.nodata
    for attribute, values in (
        ("colorinterp", [ColorInterp[name] for name in metadata.colours or ()]),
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
        for field, keys in BAND_NUMBERS.items():
            if (values := getattr(metadata, field)) is not None:
                with contextlib.suppress(KeyError, ValueError):
                    if float(lower(own)[keys[0]]) == values[index]:
                        continue
                own[keys[0]] = spelled(values[index])
        _tag(dataset, index + 1, own | shared)


def _named_by_wavelength(metadata: Metadata) -> list[str]:
    """The names that GDAL shows for the nameless bands of a cube that was no TIFF before."""
    converted = metadata.interleave or metadata.variable
    wavelengths = (metadata.wavelengths or ()) if converted else ()
    return [f"{spelled(w)} {metadata.wavelength_units or ''}".strip() for w in wavelengths]


def _tag(dataset: Any, band: int, tags: dict[str, Any], domain: str | None = None) -> None:
    # The two names are arguments of update_tags.
    safe = {re.sub(r"[\s=:]+|(?<=^ns)$|(?<=^bidx)$", "_", key): tags[key] for key in tags}
    dataset.update_tags(
        band, domain, **{key: value for key, value in safe.items() if value is not None}
    )
