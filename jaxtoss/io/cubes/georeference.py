"""Map coordinates between `Metadata`, GDAL's data sets and ENVI's header fields.

GDAL translates the header's fields, on a one-pixel stand-in for the cube.
"""

import contextlib
import math
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxtoss.io.cubes.cube import Metadata
from jaxtoss.io.cubes.gdal import gdal
from jaxtoss.io.text import spelled

ENVI_FIELDS = ("map info", "coordinate system string", "projection info", "geo points", "rpc info")
PLACE = ("crs", "transform", "control_points", "rpcs")
_ONE_PIXEL = "ENVI\nsamples = 1\nlines = 1\nbands = 1\ndata type = 1\ninterleave = bsq\n"
_TOLERANCE = 1e-3
"""In pixels: how far a corner may move, as by rounding, and still be in its place."""


def from_dataset(dataset: Any) -> dict[str, Any]:
    """The `Metadata` fields that place an open rasterio data set."""
    points, points_crs = dataset.gcps
    crs, transform = dataset.crs or points_crs, tuple(dataset.transform)[:6]
    return {
        "crs": crs.to_wkt() if crs else None,
        "transform": None if transform == (1, 0, 0, 0, 1, 0) else transform,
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
    if not re.match(r"EPSG:[\d+]+$|\+proj=|[A-Z_]+\[", crs, re.IGNORECASE):
        return None
    with gdal() as rasterio, contextlib.suppress(ValueError):
        return crs if "[" in crs else rasterio.CRS.from_user_input(crs).to_wkt()
    return None


def same_crs(one: str | None, other: str | None) -> bool:
    """Whether two coordinate systems differ in nothing but their names and order of axes."""
    if one == other or not (one and other):
        return one == other
    with gdal() as rasterio:
        first, second = (rasterio.CRS.from_user_input(crs) for crs in (one, other))
        return first == second or (first.to_dict() or None) == second.to_dict()


def same_corners(one: Any, other: Any, shape: tuple[int, ...]) -> bool:
    """Whether two transforms put the corners of a cube in the same places."""
    if not (one and other):
        return not (one or other)
    corners = np.array([[0, shape[1], 0, shape[1]], [0, 0, shape[0], shape[0]], [1] * 4])
    moved = np.subtract(one, other).reshape(2, 3) @ corners
    return bool(np.abs(moved).max() <= _TOLERANCE * np.hypot(one[:2], one[3:5]).min())


def upside_down(transform: tuple[float, ...], height: int) -> tuple[float, ...]:
    """The transform of an unturned grid whose rows are reversed."""
    a, b, c, d, e, f = transform
    return a, b, c, d, -e, f + e * height


def _by_gdal(fields: dict[str, str]) -> dict[str, Any]:
    lines = [f"{name} = {fields[name]}\n" for name in ENVI_FIELDS if fields.get(name)]
    if not lines:
        return {}
    with tempfile.TemporaryDirectory() as folder, gdal() as rasterio:
        Path(folder, "a.img").write_bytes(bytes(2))
        Path(folder, "a.hdr").write_text(_ONE_PIXEL + "".join(lines), encoding="utf-8")
        with rasterio.open(Path(folder, "a.img"), driver="ENVI") as dataset:
            return from_dataset(dataset)


def from_envi(fields: dict[str, str]) -> dict[str, Any]:
    """The `Metadata` fields that a header's map fields stand for, where GDAL errs too."""
    info = fields.get("map info", "")
    if re.search("(?i)foot|feet", fields.get("coordinate system string", "")):
        # GDAL would turn US survey feet into international ones.
        info = re.sub(r"(?i),\s*units\s*=\s*feet", "", info)
    found = _by_gdal(fields | {"map info": info})
    if found.get("transform") and "rotation" in info:
        # GDAL steps from the tie point to the corner as if the grid were not turned.
        a, b, _, d, e, _ = found["transform"]
        column, row, x, y = map(float, info.split(",")[1:5])
        x, y = x - a * (column - 1) - b * (row - 1), y - d * (column - 1) - e * (row - 1)
        found["transform"] = (a, b, x, d, e, y)
    return found


def to_envi(metadata: Metadata, shape: tuple[int, ...]) -> dict[str, str]:
    """A header's map fields: the first spelling that GDAL reads back rightly, never a wrong one."""
    original = {name: value for name, value in metadata.envi_fields.items() if name in ENVI_FIELDS}

    def placed(found: dict[str, Any]) -> bool:
        return same_corners(metadata.transform, found.get("transform"), shape)

    stated = from_envi(original)
    if all(stated.get(name) in (None, getattr(metadata, name)) for name in PLACE):
        seen = _by_gdal(original)
        if placed(seen) and same_crs(metadata.crs, seen.get("crs")):
            return original
    if not metadata.transform:
        return _geo_points(metadata)
    fields = _map_fields(metadata)
    if not placed(_by_gdal(fields)):
        return {}
    own = {"coordinate system string": "{" + " ".join((metadata.crs or "").split()) + "}"}
    spellings = (fields, fields | own) if metadata.crs else ()
    return next((s for s in spellings if same_crs(metadata.crs, _by_gdal(s)["crs"])), fields)


def _map_fields(metadata: Metadata) -> dict[str, str]:
    """GDAL names the projection; its numbers lose the rotation in most of them, and any mirror."""
    with tempfile.TemporaryDirectory() as folder, gdal() as rasterio:
        with rasterio.open(Path(folder, "a.img"), "w", "ENVI", 2, 1, 1, dtype="uint8") as dataset:
            to_dataset(dataset, Metadata(crs=metadata.crs, transform=(2, 0, 0, 0, -2, 0)))
        header = Path(folder, "a.hdr").read_text(encoding="utf-8")
    fields = dict(re.findall(r"^([a-z ]+?) *= *(\{[^}]*\})", header, re.MULTILINE))
    a, b, x, d, e, y = metadata.transform or (0,) * 6
    turn = math.atan2(b, a) if b or d else 0.0
    sizes = (a * math.cos(turn) + b * math.sin(turn), d * math.sin(turn) - e * math.cos(turn))
    items = [item.strip() for item in fields["map info"].strip("{}").split(",")]
    items[1:7] = map(spelled, (1, 1, x, y, *sizes))
    if "US survey foot" in (metadata.crs or "") or "Foot_US" in (metadata.crs or ""):
        items = [item for item in items if item != "units=Feet"]
    items += [f"rotation={spelled(math.degrees(turn))}"] * bool(turn)
    fields["map info"] = "{" + ", ".join(items) + "}"
    return {name: fields[name] for name in ENVI_FIELDS if name in fields}


def _geo_points(metadata: Metadata) -> dict[str, str]:
    """The field holds latitudes and longitudes only."""
    if not metadata.control_points or not (metadata.crs or "GEOG").startswith("GEOG"):
        return {}
    rows = ((column + 1, row + 1, y, x) for row, column, x, y, *_ in metadata.control_points)
    return {"geo points": "{\n " + ",\n ".join(", ".join(map(spelled, r)) for r in rows) + "}"}
