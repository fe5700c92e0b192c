"""`Metadata` to and from the named values that lie beside a cube in a file of arrays."""

import contextlib
import dataclasses
import json
import re
from typing import Any

import numpy as np

from jaxtoss.io.arrays.contents import STATISTICS, Contents, Variable, simplified, text, texts
from jaxtoss.io.cubes import cf, georeference
from jaxtoss.io.cubes.choosing import WAVELENGTH_NAMES
from jaxtoss.io.cubes.cube import Metadata

VERSION = 1
# The names under which each field is found. The first is the one written.
NAMES = {
    "wavelengths": (*WAVELENGTH_NAMES, "radiation_wavelength"),
    "wavelength_units": ("wavelength_units", "wavelength_unit"),
    "fwhm": ("fwhm",),
    "band_names": ("band_names", "band_name"),
    "good_bands": ("bbl", "good_bands", "good_wavelengths", "bad_band_list"),
    "nodata": ("nodata", "data_ignore_value", "_FillValue", "missing_value", "nodata_value"),
    "scales": ("data_gain_values", "scale_factor"),
    "offsets": ("data_offset_values", "add_offset"),
    "reflectance_scale": ("reflectance_scale_factor",),
    "units": ("units",),
    "crs": ("crs_wkt", "spatial_ref", "coordinate_system_string", "crs", "epsg_code", "epsg"),
    "transform": ("geotransform",),
}
_QUANTITY = re.compile(r"^wave(number|length)|energy|^freq|ramanshift|^velocity")
_JSON_FIELDS = ("tags", "band_tags", "control_points", "rpcs", "colours")
_STRUCTURAL = ("dimension_list", "_netcdf4coordinates", "_netcdf4dimid", "_ncproperties",
    "grid_mapping", "coordinates", "jaxtoss_version", "jaxtoss_extra", "matlab_class",
    "dimension_labels", "conventions", *cf.RULES)  # fmt: skip


def from_metadata(metadata: Metadata) -> dict[str, Any]:
    """Named strings and arrays. The geotransform is in GDAL's order."""
    values: dict[str, Any] = {"jaxtoss_version": np.int32(VERSION)}
    for field, names in NAMES.items():
        value = getattr(metadata, field)
        if field == "transform" and value is not None:
            value = [value[index] for index in (2, 0, 1, 5, 3, 4)]
        if value is not None:
            kind = {"band_names": str, "good_bands": np.uint8}.get(field, np.float64)
            values[names[0]] = value if isinstance(value, str) else np.asarray(value, kind)
    if extra := {name: getattr(metadata, name) for name in _JSON_FIELDS if getattr(metadata, name)}:
        values["jaxtoss_extra"] = json.dumps(extra)
    if metadata.footprint is not None:
        values["footprint"] = metadata.footprint.astype(np.uint8)
    return values


def cube_name(metadata: Metadata) -> str:
    """The name to store a cube under: the one it had, if MATLAB accepts it and it is free."""
    name = (metadata.variable or "").rpartition("/")[2]
    taken = name in ("x", "y", "band", "crs", *from_metadata(metadata))
    return name if re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII) and not taken else "cube"


def _numbers(value: Any) -> tuple[float, ...]:
    array = np.asarray(value)
    if array.dtype.kind in "biuf":
        return tuple(array.astype(float).ravel().tolist())
    with contextlib.suppress(ValueError):
        return tuple(map(float, " ".join(texts(value)).strip("{}[]").replace(",", " ").split()))
    return ()


class _Surroundings:
    """The values by name: the cube's attributes, then small variables, then the file's."""

    def __init__(self, cube: Variable, contents: Contents) -> None:
        self.cube, self.contents = cube, contents
        # The long form is "crs: x y".
        mapping = text(cube.attributes.get("grid_mapping", "spatial_ref")).partition(":")[0]
        others = (v for v in contents.variables if "grid_mapping_name" in v.attributes)
        grid = contents.find(mapping, "crs") or next(others, None)
        self.mapping = grid.attributes if grid else {}
        self.own, self.shared = self.mapping | cube.attributes, contents.attributes

    def all(self, *names: str) -> list[Any]:
        found = []
        for name in map(simplified, names):
            found += [value for key, value in self.own.items() if simplified(key) == name]
            variable = self.contents.find(name)
            if variable and variable is not self.cube and variable.size < 10**6:
                with contextlib.suppress(ValueError):  # Pickled objects are never read.
                    found.append(cf.unpacked(variable))
            found += [v for key, v in self.shared.items() if simplified(key) == name]
        return found

    def numbers(self, names: tuple[str, ...], *counts: int) -> tuple[float, ...] | None:
        return next((n for n in map(_numbers, self.all(*names)) if len(n) in counts), None)

    def text(self, *names: str) -> str | None:
        return next(filter(None, map(text, self.all(*names))), None)

    def units(self) -> str | None:
        """The cube's own, and not those of a grid mapping or of a group that describes an axis."""
        above = {k: v for k, v in self.contents.groups.items() if self.cube.name.startswith(k)}
        near = _Surroundings(self.cube, dataclasses.replace(self.contents, groups=above))
        near.own = self.cube.attributes
        return near.text("units")


def to_metadata(
    cube: Variable,
    contents: Contents,
    shape: tuple[int, ...],
    axes: tuple[int | None, ...] | None,
    notes: list[str],
) -> Metadata:
    """What the file says about `cube`, by the conventions of CF, NEON, EMIT and ENVI."""
    around, bands = _Surroundings(cube, contents), shape[2]
    if (version := around.numbers(("jaxtoss_version",), 1)) and version[0] > VERSION:
        raise ValueError("it was written by a newer jaxtoss; upgrade to read it")
    names: dict[int | None, str] = dict(enumerate(cube.dimensions))
    dimensions = [*(names.get(axis, "") for axis in axes or ()), "", "", ""]
    found: dict[str, Any] = {"variable": cube.name, "units": around.units()}
    found |= _spectral(around, bands, dimensions[2]) | _radiometric(around, bands)
    found |= _placed(around, dimensions, notes)
    if version and (mask := contents.find("footprint", size=shape[0] * shape[1])):
        found["footprint"] = mask.read().reshape(shape[:2]) != 0
    known = {simplified(n) for names in (*NAMES.values(), _STRUCTURAL) for n in names}
    found["tags"] = {
        key: ", ".join(texts(value))
        for key, value in (contents.attributes | cube.attributes).items()
        if simplified(key) not in known
        and not STATISTICS.match(key)
        and np.asarray(value).dtype.kind != "V"
    }
    extra = json.loads(around.text("jaxtoss_extra") or "{}")
    found["tags"] |= extra.get("tags", {})
    found["band_tags"] = tuple(extra.get("band_tags", ())) or None
    found["control_points"] = tuple(map(tuple, extra.get("control_points", ()))) or None
    found["colours"] = tuple(extra.get("colours", ())) or None
    return Metadata(**found, rpcs=extra.get("rpcs"))


def _spectral(around: _Surroundings, bands: int, dimension: str) -> dict[str, Any]:
    axis = around.contents.find(*NAMES["wavelengths"], size=bands)
    wavelengths, labels = around.numbers(NAMES["wavelengths"], bands), None
    if wavelengths is None:
        axis = _coordinate(around.contents, dimension, bands)
        wavelengths, labels = _along(axis, bands) if axis else (None, None)
    elif axis and _numbers(cf.unpacked(axis)) != wavelengths:
        axis = None  # Its units are those of other numbers.
    described = {simplified(key): value for key, value in axis.attributes.items()} if axis else {}
    units = text(described.get("units", described.get("unit", ""))) if wavelengths else ""
    good = around.numbers(NAMES["good_bands"], bands)
    names = (tuple(texts(value)) for value in around.all(*NAMES["band_names"]))
    return {
        "wavelengths": wavelengths,
        "wavelength_units": units or around.text(*NAMES["wavelength_units"]),
        "fwhm": around.numbers(NAMES["fwhm"], bands),
        "good_bands": good and tuple(map(bool, good)),
        "band_names": next((listed for listed in names if len(listed) == bands), labels),
    }


def _coordinate(contents: Contents, dimension: str, bands: int) -> Variable | None:
    """The values along a dimension: a spectral coordinate on it, or else its own."""
    lists = [v for v in contents.variables if v.shape in ((bands,), (bands + 1,))]
    own = [v for v in lists if dimension and v.key == simplified(dimension)]
    further = [v for v in lists if _QUANTITY.search(v.key) and v.shape == (bands,)]
    return next(iter([v for v in own if _QUANTITY.search(v.key)] + further + own), None)


def _along(axis: Variable, bands: int) -> tuple[tuple[float, ...] | None, tuple[str, ...] | None]:
    """A coordinate as wavelengths or as names; one that only counts the bands is neither."""
    if not axis.numeric:
        return None, tuple(texts(axis.read())) if axis.size == bands else None
    values = cf.unpacked(axis).astype(float)
    values = values if len(values) == bands else (values[1:] + values[:-1]) / 2  # Bins' edges.
    if _QUANTITY.search(axis.key) or "units" in axis.attributes or (values % 1).any():
        return _numbers(values), None
    counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
    return None, None if counts else tuple(f"{value:.0f}" for value in values)


def _radiometric(around: _Surroundings, bands: int) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for field in ("nodata", "reflectance_scale"):
        found[field] = (around.numbers(NAMES[field], 1) or (None,))[0]
    for field in ("scales", "offsets"):
        numbers = around.numbers(NAMES[field], 1, bands)
        found[field] = numbers and numbers * (bands // len(numbers))
    # CF's scale_factor multiplies the stored value; NEON's Scale_Factor divides it.
    if "Scale_Factor" in around.own and found["scales"] and found["scales"][0] > 1:
        found["reflectance_scale"] = found["scales"][0]
    divisor = found["reflectance_scale"]
    if divisor and found["scales"] and set(found["scales"]) <= {divisor, 1 / divisor}:
        found["scales"] = None
    return found


def _placed(around: _Surroundings, dimensions: list[str], notes: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if map_info := around.text("map_info"):
        found = georeference.from_envi({"map info": "{" + map_info.strip("{}") + "}"})
    names = (text(value).removesuffix(".0") for value in around.all(*NAMES["crs"]))
    crs = next(filter(None, map(georeference.well_known_text, names)), found.get("crs"))
    of_gdal = around.own.get("_CRS")  # In Zarr.
    crs = crs or (of_gdal.get("wkt") if isinstance(of_gdal, dict) else None)
    crs = crs or cf.crs_of(around.mapping, notes)
    axes = [around.contents.find(name) if name else None for name in dimensions[:2]]
    y, x = (cf.regular_axis(axis, around.mapping, notes) for axis in axes)
    # EMIT's geotransform places its look-up table, not the swath.
    stated = None if dimensions[0] == "downtrack" else around.numbers(NAMES["transform"], 6)
    transform = tuple(stated[i] for i in (1, 2, 0, 4, 5, 3)) if stated else found.get("transform")
    if x and y:
        # Coordinates follow a crop, where a stated transform is left behind.
        measured = (x[1], 0.0, x[0], 0.0, y[1], y[0])
        if not (transform and np.allclose(transform, measured, rtol=0, atol=abs(x[1]) / 10)):
            transform = measured
        north = axes[0] and "north" in text(axes[0].attributes.get("units", "")).lower()
        if not crs and (north or dimensions[0].lower().startswith("lat")):
            crs = georeference.well_known_text("EPSG:4326")
    crs = None if dimensions[0] == "downtrack" else crs
    if crs and not (transform or around.all("jaxtoss_version")):
        notes.append("it names a coordinate system, but no position in it that is understood")
    return {"crs": crs, "transform": transform}
