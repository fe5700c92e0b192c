"""The CF conventions: netCDF4 says which values are missing, and pyproj what the map is."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtoss.io.arrays.contents import Contents, Variable, in_memory, text
from jaxtoss.io.cubes.cube import Metadata
from jaxtoss.io.stored import Marked, free_value
from jaxtoss.io.values import cast, fits, holds
from jaxtoss.io.windows import Slices, Stored, load

RULES = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max", "_Unsigned")


class _Coded:
    """A variable's values, unsigned if it says so. What is written to it stays valid."""

    def __init__(self, array: Any, attributes: dict[str, Any]) -> None:
        self.array, self.shape, self.stored = array, array.shape, array.dtype.newbyteorder("=")
        unsigned = text(attributes.get("_Unsigned", "")).lower() == "true"
        self.dtype = np.dtype(self.stored.str.replace("i", "u")) if unsigned else self.stored
        self.rules: dict[str, np.ndarray] = {}
        for name in RULES[:-1]:
            value = np.ravel(attributes.get(name, ""))
            if value.dtype.kind not in "iuf":
                continue
            if "valid" not in name:
                value = value[[fits(v, self.dtype) or fits(v, self.stored) for v in value.tolist()]]
            elif value.dtype.kind == "f" != self.dtype.kind:  # A range in unpacked units.
                value = value - attributes.get("add_offset", 0)
                value = value / attributes.get("scale_factor", 1)
            wraps = unsigned and value.dtype.kind == "i"
            if value.size:  # netCDF4 ignores a rule that is not in the variable's own type.
                self.rules[name] = value.astype(self.dtype) if wraps else cast(value, self.dtype)

    def __getitem__(self, window: Slices) -> np.ndarray:
        return load(self.array, window).view(self.dtype)

    def __setitem__(self, window: Slices, block: np.ndarray) -> None:
        old, limits = self[window], (self.rules.get(f"valid_{end}") for end in ("min", "max"))
        low, high = self.rules.get("valid_range", limits)
        new = block if low is None and high is None else np.clip(block, low, high)
        for value in self.rules.get("missing_value", ()):
            new = cast(new, self.dtype, avoid=float(value))
        kept = (block == old) | self.missing(new)
        self.array[window] = np.where(kept, old, new).view(self.stored)

    def missing(self, block: np.ndarray, window: Slices = ()) -> np.ndarray:
        """What netCDF4 masks in a variable of these values and rules."""
        import netCDF4

        rules: Any = {name: value.view(self.stored) for name, value in self.rules.items()}
        rules["_Unsigned"] = str(self.dtype != self.stored).lower()
        with netCDF4.Dataset("rules", "w", diskless=True) as file:
            file.createDimension("n", block.size)
            fill = rules.pop("_FillValue", [False])[0]
            variable = file.createVariable("v", self.stored, "n", fill_value=fill)
            variable[:] = block.view(self.stored).ravel()
            variable.setncatts(rules)
            return np.ma.getmaskarray(variable[:]).reshape(block.shape)


def decoder(
    cube: Stored, attributes: dict[str, Any], nodata: float | None, netcdf: bool
) -> tuple[Callable[[Stored], Stored], float | None]:
    """What turns a variable like `cube` into values with one nodata value, and that value."""
    # netCDF fills what was never written with a default value. jaxtoss leaves nothing unwritten.
    unfilled = netcdf and {"_FillValue", "jaxtoss_version"}.isdisjoint(attributes)
    fill = np.ravel(attributes.get("_FillValue", ()))
    second = fill.dtype.kind in "iuf" and not holds(fill, nodata).all()
    ruled = unfilled or second or set(attributes) & {*RULES[1:]}
    if cube.dtype.name in ("bool", "float16") or not ruled:
        return (lambda array: array), nodata
    coded = _Coded(cube, attributes)
    stated = [coded.rules[name][0].item() for name in RULES[:2] if name in coded.rules]
    usable = [
        value for value in (nodata, *stated) if value is not None and fits(value, coded.dtype)
    ]
    nodata = usable[0] if usable else free_value(coded, coded.missing, ())
    return (lambda array: Marked(_Coded(array, attributes), coded.missing, nodata)), nodata


def unpacked(variable: Variable) -> np.ndarray:
    """The physical values of a small variable, such as a coordinate."""
    values, own = variable.read(), variable.attributes
    if variable.numeric and {"scale_factor", "add_offset"} & set(own):
        return values * np.float64(own.get("scale_factor", 1)) + own.get("add_offset", 0)
    return values


def crs_of(mapping: dict[str, Any], notes: list[str]) -> str | None:
    """The coordinate system that a grid mapping's parameters describe."""
    if "grid_mapping_name" not in mapping:
        return None
    import pyproj

    arrays = {name: np.squeeze(value) for name, value in mapping.items()}
    plain = {k: v.tolist() if v.dtype.kind in "iuf" else text(v) for k, v in arrays.items()}
    try:
        return pyproj.CRS.from_cf(plain).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError) as error:  # pyright: ignore[reportAttributeAccessIssue]
        notes.append(f"its grid mapping is not understood, and is left out: {error}")
    return None


def regular_axis(
    variable: Variable | None, mapping: dict[str, Any], notes: list[str]
) -> tuple[float, float] | None:
    """The first pixel's edge and the pixel size, from evenly spaced map coordinates."""
    if not variable or not variable.numeric or len(variable.shape) != 1 or variable.size < 2:
        return None
    centres, units = unpacked(variable).astype(float), text(variable.attributes.get("units", ""))
    if units in ("km", "kilometer", "kilometers", "kilometre", "kilometres"):
        centres *= 1 if '"kilomet' in text(mapping.get("crs_wkt", "")).lower() else 1000
    elif units.startswith("rad"):  # A geostationary satellite's scan angles.
        centres *= np.ravel(mapping.get("perspective_point_height", 1))[0]
    step = float(centres[-1] - centres[0]) / (len(centres) - 1)
    if units == "pixel" or (centres[0], step, units) == (0, 1, "") or not step:
        return None
    if np.abs(centres - centres[0] - step * np.arange(len(centres))).max() > abs(step) / 4:
        notes.append(f"its {variable.name} is unevenly spaced, so it has no map transform")
        return None
    return float(centres[0]) - step / 2, step


def layout(
    name: str,
    stored: Stored,
    dimensions: tuple[str, ...],
    metadata: Metadata,
    values: dict[str, Any],
) -> Contents:
    """The variables of a CF file, with the cube last. GDAL needs it as (band, y, x)."""
    height, width, bands = map(
        dict(zip(dimensions, stored.shape, strict=True)).get, ("y", "x", "band")
    )
    assert bands
    variables, values, conventions = [], dict(values), {"Conventions": "CF-1.8"}

    def add(name: str, array: Any, *dimensions: str, **attributes: Any) -> None:
        variables.append(
            in_memory(name, array, **{k: v for k, v in attributes.items() if _said(v)})
        )
        variables[-1].dimensions = dimensions

    add("band", np.arange(1, bands + 1, dtype=np.int32), "band")
    mapping, axes = _grid_mapping(metadata.crs)
    a, b, c, d, e, f = metadata.transform or (1, 0, 0, 0, -1, 0)
    if height and width and not (b or d):
        # Without a transform y must still fall, or GDAL turns the picture over.
        counted = {} if metadata.transform else {"units": "pixel"}
        add("y", f + e * (np.arange(height) + 0.5), "y", **axes["Y"] | counted)
        add("x", c + a * (np.arange(width) + 0.5), "x", **axes["X"] | counted)
    for key in filter(values.__contains__, ("wavelength", "fwhm", "bbl", "band_names")):
        units = metadata.wavelength_units if key in ("wavelength", "fwhm") else None
        add(key, values.pop(key), "band", units=units)
    if "footprint" in values:
        add("footprint", values.pop("footprint"), "y", "x")
        values["coordinates"] = "footprint"  # Or GDAL takes it for a second raster.
    if metadata.crs or metadata.transform:
        mapping |= dict.fromkeys(("crs_wkt", "spatial_ref"), values.pop("crs_wkt", ""))
        mapping["GeoTransform"] = " ".join(map(str, values.pop("geotransform", ())))
        add("crs", np.int32(0), **mapping)
        values["grid_mapping"] = "crs"
        conventions = conventions if "grid_mapping_name" in mapping else {}
    # CF has one scale and one offset for all bands.
    for key, each in (("scale_factor", metadata.gains(bands)), ("add_offset", metadata.offsets)):
        values |= {key: each[0]} if each and len(set(each)) == 1 else {}
    if metadata.nodata is not None and fits(metadata.nodata, stored.dtype):
        values["_FillValue"] = stored.dtype.type(metadata.nodata)
    variables.append(Variable(name, stored.shape, True, lambda: stored, dimensions, values))
    return Contents("cf", variables, {"": conventions})


def _said(value: Any) -> bool:
    return value is not None and not (isinstance(value, str) and not value)


def _grid_mapping(crs: str | None) -> tuple[dict[str, Any], dict[str, dict[str, str]]]:
    """The attributes of the grid mapping, and those of the axes X and Y."""
    axes = {a: {"axis": a, "standard_name": f"projection_{a.lower()}_coordinate"} for a in "XY"}
    if not crs:
        return {}, axes
    import pyproj

    system = pyproj.CRS.from_user_input(crs)
    axes |= {axis.get("axis", ""): axis for axis in system.cs_to_cf()}
    # pyproj misses a parameter that a rotated pole may leave out.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(KeyError):
        return system.to_cf(), axes
    return {}, axes
