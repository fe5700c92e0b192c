"""Opening what GDAL reads, from local files only."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

# These drivers fetch from servers, or follow names that `_sources` does not check.
_INDIRECT = {
    "DAAS", "DERIVED", "EEDAI", "GTI", "HTTP", "KMLSUPEROVERLAY", "MAP", "MRF", "NGW", "OGCAPI",
    "PLMOSAIC", "PostGISRaster", "PRF", "STACIT", "STACTA", "WCS", "WMS", "WMTS", "MEM", "GDALG",
}  # fmt: skip


@contextlib.contextmanager
def gdal(**settings: Any) -> Iterator[Any]:
    """The rasterio module, with a small cache, no network and no warning about plain images."""
    import rasterio
    import rasterio.shutil
    from rasterio.errors import NotGeoreferencedWarning

    usual: Any = {"GDAL_CACHEMAX": 32 << 20, "GDAL_TIFF_INTERNAL_MASK": True}
    closed = {"CPL_VSIL_CURL_ALLOWED_FILENAME": "none", "GDAL_VRT_ENABLE_PYTHON": "NO"}
    with warnings.catch_warnings(), rasterio.Env(**usual | closed | settings):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        yield rasterio


def open_dataset(path: Path, files: list[Path] | None = None, part: str | None = None) -> Any:
    """A rasterio data set of `path`, or its sub-data set `part`. Its files join `files`."""
    return _open(path, [] if files is None else files, set(), part)


def _open(path: Path, files: list[Path], checked: set[Path], part: str | None = None) -> Any:
    """GDAL opens the sources, masks and overviews of a file with any driver, so they come first."""
    checked.add(path.resolve())
    sides = filter(Path.is_file, (Path(f"{path}{suffix}") for suffix in (".msk", ".ovr")))
    for source in (*(_local_sources(path, files) if _is_virtual(path) else ()), *sides):
        if source.resolve() not in checked:
            _open(source, files, checked).close()
    with gdal() as rasterio, rasterio.Env() as settings:
        drivers = set(settings.drivers()) - _INDIRECT - (set() if _is_virtual(path) else {"VRT"})
        dataset = rasterio.io.DatasetReader(part or str(path.absolute()), driver=sorted(drivers))
        files += map(Path, dataset.files)
        return dataset


def driver_of(path: Path) -> str | None:
    """The name of the driver that opens the file, if any does."""
    with contextlib.suppress(OSError, ValueError), open_dataset(path) as dataset:
        return dataset.driver
    return None


def _is_virtual(path: Path) -> bool:
    with contextlib.suppress(IsADirectoryError), path.open("rb") as file:
        return b"<VRTDataset" in file.read(1024)
    return False


def _local_sources(path: Path, files: list[Path]) -> Iterator[Path]:
    """The rasters that a VRT reads. Its raw and netCDF or HDF5 sources only join `files`."""
    for name, relative, raw in _sources(path):
        inner = re.fullmatch(r'(?i)((?:netcdf|hdf5):)"?([^"]+?)"?(:[^"]*)', name)
        source = (path.parent if relative else Path()) / (inner[2] if inner else name)
        if re.search(r"^\w\w+:|<", inner[2] if inner else name) or not source.exists():
            raise ValueError(f"a VRT reads local files only, and {name} is none")
        if raw or inner:
            files.append(source)
        else:
            yield source


def _sources(path: Path) -> Iterator[tuple[str, bool, bool]]:
    """Each name in a VRT, whether it is relative to it, and whether it holds raw values."""
    naming = re.compile(r"(filename|sourcedataset|dempath)(_\d+)?$", re.IGNORECASE)
    for parent in ElementTree.parse(path).iter():
        raw = parent.get("subClass") == "VRTRawRasterBand"
        # GDAL takes an attribute for an element, and either in any letter case.
        yield from ((value, False, False) for key, value in parent.items() if naming.search(key))
        for child in parent:
            own = {key.lower(): value for key, value in child.items()}
            key = own.get("key", own.get("name", ""))
            geolocation = key.upper() in ("X_DATASET", "Y_DATASET")
            if (
                naming.search(child.tag)
                or (child.tag != "MDI" and naming.search(key))
                or geolocation
            ):
                relative = own.get("relativetovrt", "1" if raw or key else "0") != "0"
                yield (child.text or "").strip(), relative, raw
