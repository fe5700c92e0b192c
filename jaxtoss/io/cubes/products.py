"""What HyperSpy, NeXus, PRISMA and HDF-EOS say of a cube, under the names of `attributes`."""

import re
from typing import Any

import numpy as np

from jaxtoss.io.arrays.contents import Contents, Variable, text, texts
from jaxtoss.io.errors import check_shape


def restate(contents: Contents) -> None:
    """Add to each cube's dimensions and attributes."""
    structure = contents.find("StructMetadata.0")
    described = text(structure.read()) if structure else ""
    for variable in (v for v in contents.variables if v.numeric and v.shape):
        _hyperspy(variable, contents)
    for variable in (v for v in contents.variables if v.numeric and len(v.shape) > 1):
        _nexus(variable, contents)
        _prisma(variable, contents.groups.get("", {}))
        _hdf_eos(variable, described)


def _hyperspy(cube: Variable, contents: Contents) -> None:
    group = cube.name.removesuffix("/data")
    cube.companion |= contents.format == "hspy" and "metadata/" in group
    axes = [contents.groups.get(f"{group}/axis-{n}", {}) for n in range(len(cube.shape))]
    kinds = [bool(axis.get("navigate")) for axis in axes]
    # The bands are a map's one signal axis, or the one along which a stack of images runs.
    alone = sorted(
        (n for n, kind in enumerate(kinds) if kinds.count(kind) == 1), key=kinds.__getitem__
    )
    if not (all(axes) and alone):
        return
    check_shape(cube.shape)
    cube.dimensions = tuple("band" if n == alone[0] else f"axis{n}" for n in range(len(axes)))
    axis, uneven = axes[alone[0]], f"{group}/axis-{alone[0]}/axis"
    if "scale" in axis and "expression" not in axis:
        cube.attributes["wavelength"] = axis.get("offset", 0) + axis["scale"] * np.arange(
            cube.shape[alone[0]]
        )
    elif listed := [v.read() for v in contents.variables if v.name == uneven]:
        cube.attributes["wavelength"] = listed[0]
    else:
        cube.notes.append("its signal axis is given by a formula, which is not evaluated")
        return
    cube.attributes["wavelength_units"] = text(axis.get("units") or "").replace("_None_", "")


def _nexus(cube: Variable, contents: Contents) -> None:
    """An NXdata group names its signal, and a field of coordinates for each of its axes."""
    group, _, name = cube.name.rpartition("/")
    stated = contents.groups.get(group, {})
    if text(stated.get("NX_class", "")) != "NXdata":
        return
    signal = text(stated.get("signal", name if "signal" in cube.attributes else ""))
    cube.companion |= signal not in ("", name)
    axes = re.split(
        r"[\s:,]+", " ".join(texts(stated.get("axes", cube.attributes.get("axes", ""))))
    )
    if len(axes) == len(cube.shape):
        cube.dimensions = tuple("" if axis == "." else axis for axis in axes)


def _prisma(cube: Variable, root: dict[str, Any]) -> None:
    part = cube.key.removesuffix("cube").title()
    if f"List_Cw_{part}" not in root or len(cube.shape) != 3:
        return
    centres, own = np.asarray(root[f"List_Cw_{part}"]), cube.attributes
    cube.dimensions = ("y", "band", "x")
    own |= {
        "wavelength": centres,
        "wavelength_units": "nm",
        "fwhm": root.get(f"List_Fwhm_{part}", ""),
    }
    own["bbl"] = (centres > 0) & (np.asarray(root.get(f"List_Cw_{part}_Flags", 1)) != 0)
    if f"L2Scale{part}Max" in root:
        low, high = (np.float64(root[f"L2Scale{part}{end}"]) for end in ("Min", "Max"))
        own |= {"scale_factor": (high - low) / 65535, "add_offset": low}
    elif f"ScaleFactor_{part}" in root:
        own["scale_factor"] = 1 / np.float64(root[f"ScaleFactor_{part}"])
        own["add_offset"] = -np.float64(root.get(f"Offset_{part}", 0))
    names = [f"Product_{c}corner_{a}ing" for c in ("UL", "LR") for a in ("east", "north")]
    if all(name in root for name in names):
        left, top, right, bottom = (float(np.ravel(root[name])[0]) for name in names)
        # They are the centres of the corner pixels.
        across, down = (right - left) / (cube.shape[2] - 1), (bottom - top) / (cube.shape[0] - 1)
        own["geotransform"] = (left - across / 2, across, 0, top - down / 2, 0, down)


def _hdf_eos(cube: Variable, structure: str) -> None:
    name = re.match(r"HDFEOS/GRIDS/([^/]+)/", cube.name)
    grid = name and re.search(rf'GridName="{re.escape(name[1])}"(.*?)(GridName|$)', structure, re.S)
    fields = dict(re.findall(r"(\w+)=(.*)", grid[1])[::-1]) if grid else {}
    corners = fields.get("UpperLeftPointMtrs", "") + fields.get("LowerRightMtrs", "")
    corners = np.array(re.findall(r"-?[\d.]+(?:e[-+]?\d+)?", corners), float)
    if len(corners) != 4:
        return
    own, projection = cube.attributes, fields.get("Projection", "").strip()
    width, height = int(fields["XDim"]), int(fields["YDim"])
    if projection.endswith("GEO"):  # Angles are packed as DDDMMMSSS.SS.
        size, own["epsg"] = np.abs(corners), 4326
        corners = np.sign(corners) * (size // 1e6 + size % 1e6 // 1e3 / 60 + size % 1e3 / 3600)
    elif projection.endswith("UTM") and int(fields.get("SphereCode", 12)) == 12:
        own["epsg"] = (32600 if (zone := int(fields["ZoneCode"])) > 0 else 32700) + abs(zone)
    elif projection.endswith("SNSOID") and "ProjParams" in fields:
        own["crs"] = f"+proj=sinu +R={fields['ProjParams'].strip('( ').partition(',')[0]}"
    left, top, right, bottom = corners
    own["geotransform"] = (left, (right - left) / width, 0, top, 0, (bottom - top) / height)
    if not any(cube.dimensions) and cube.shape[1:] == (height, width) != cube.shape[:2]:
        cube.dimensions = ("band", "y", "x")
