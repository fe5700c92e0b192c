"""Map coordinates between `Metadata`, GDAL's data sets and ENVI's header fields.

GDAL does each translation, on a one-pixel stand-in for the cube.
"""

import contextlib
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxtoss.io.cubes.cube import Metadata

ENVI_FIELDS = ("map info", "coordinate system string", "projection info", "geo points", "rpc info")
_ATTRIBUTES = ("crs", "transform", "control_points", "rpcs")
_ONE_PIXEL = "ENVI\nsamples = 1\nlines = 1\nbands = 1\ndata type = 1\ninterleave = bsq\n"


@contextlib.contextmanager
def gdal() -> Iterator[Any]:
    """The rasterio module, with a small block cache and no warning about plain images."""
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning

    settings = rasterio.Env(GDAL_CACHEMAX=32 << 20, GDAL_TIFF_INTERNAL_MASK=True)
    with warnings.catch_warnings(), settings:
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        yield rasterio


def from_dataset(dataset: Any) -> dict[str, Any]:
    """The `Metadata` fields that place an open rasterio data set."""
    points, points_crs = dataset.gcps
    crs = dataset.crs or points_crs
    return {
        "crs": crs.to_wkt() if crs else None,
        "transform": None if dataset.transform.is_identity else tuple(dataset.transform)[:6],
        "control_points": tuple((p.row, p.col, p.x, p.y, p.z or 0.0) for p in points) or None,
        "rpcs": dataset.tags(ns="RPC") or None,
    }


def to_dataset(dataset: Any, metadata: Metadata) -> None:
    """Place a rasterio data set that is open for writing."""
    from rasterio import CRS, Affine  # pyright: ignore[reportAttributeAccessIssue]
    from rasterio.control import GroundControlPoint

    crs = CRS.from_user_input(metadata.crs) if metadata.crs else CRS()
    if metadata.control_points and not metadata.transform:
        dataset.gcps = ([GroundControlPoint(*point) for point in metadata.control_points], crs)
    elif crs:
        dataset.crs = crs
    if metadata.transform:
        dataset.transform = Affine(*metadata.transform)
    if metadata.rpcs:
        dataset.update_tags(ns="RPC", **metadata.rpcs)


def well_known_text(crs: str) -> str | None:
    """The WKT of an EPSG code, a PROJ string or WKT; None if it is none of these."""
    crs = f"EPSG:{crs}" if crs.isdecimal() else crs
    if not re.match(r"EPSG:\d+$|\+proj=|[A-Z_]+\[", crs, re.IGNORECASE):
        return None
    with gdal() as rasterio, contextlib.suppress(ValueError):
        return crs if "[" in crs else rasterio.CRS.from_user_input(crs).to_wkt()
    return None


def from_envi(fields: dict[str, str]) -> dict[str, Any]:
    """The `Metadata` fields that a header's map fields stand for."""
    lines = [f"{name} = {fields[name]}\n" for name in ENVI_FIELDS if fields.get(name)]
    if not lines:
        return {}
    with tempfile.TemporaryDirectory() as folder, gdal() as rasterio:
        Path(folder, "a.img").write_bytes(bytes(2))
        Path(folder, "a.hdr").write_text(_ONE_PIXEL + "".join(lines), encoding="utf-8")
        with rasterio.open(Path(folder, "a.img"), driver="ENVI") as dataset:
            return from_dataset(dataset)


def to_envi(metadata: Metadata) -> dict[str, str]:
    """A header's map fields: those it was read with, word for word, while they are still true."""
    original = {name: value for name, value in metadata.envi_fields.items() if name in ENVI_FIELDS}
    stated = from_envi(original)
    if all(stated.get(name) == getattr(metadata, name) for name in _ATTRIBUTES):
        return original
    with tempfile.TemporaryDirectory() as folder, gdal() as rasterio:
        with rasterio.open(Path(folder, "a.img"), "w", "ENVI", 2, 1, 1, dtype="uint8") as dataset:
            to_dataset(dataset, metadata)
        header = Path(folder, "a.hdr").read_text(encoding="utf-8")
    fields = dict(re.findall(r"^([a-z ]+?) *= *(\{[^}]*\})", header, re.MULTILINE))
    return {name: fields[name] for name in ENVI_FIELDS if name in fields}
