"""HDF5 files, and with them netCDF-4 and MATLAB v7.3."""

import contextlib
import functools
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxtoss.io.arrays.variables import Contents, Variable
from jaxtoss.io.cubes import attributes
from jaxtoss.io.cubes.cube import CubeReader, Metadata
from jaxtoss.io.stored import Transposed
from jaxtoss.io.windows import Stored

_NO_VALUES = b"This is a netCDF dimension but not a netCDF variable"


def open_hdf5(path: Path, stack: ExitStack, *, matlab: bool = False) -> Contents:
    """Every data set of the file, in all its groups. Links to other files are not followed."""
    file = stack.enter_context(h5py.File(path, "r"))
    variables, shared = [], _attributes(file)

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset):
            shared.update({} if matlab else _attributes(node) | shared)
        elif node.shape is not None and not name.startswith("#"):
            variable = _matlab_variable(name, node) if matlab else _variable(name, node)
            if not str(variable.attributes.get("NAME", "")).count(_NO_VALUES.decode()):
                variables.append(variable)

    file.visititems(visit)
    netcdf = "_NCProperties" in shared or path.suffix.lower() in (".nc", ".nc4")
    return Contents("matlab" if matlab else "netcdf" if netcdf else "hdf5", variables, shared)


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for key in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # Types that NumPy cannot hold.
            if key not in ("DIMENSION_LIST", "REFERENCE_LIST"):
                found[key] = node.attrs[key]
    return {key: value for key, value in found.items() if not isinstance(value, h5py.Empty)}


def _variable(name: str, dataset: Any) -> Variable:
    own = _attributes(dataset)
    dimensions = tuple(_dimension_name(axis) for axis in dataset.dims) if dataset.ndim > 2 else ()
    if not any(dimensions):
        stated = own.get("dimensions", own.get("axes", own.get("dims", "")))
        names = " ".join(attributes.texts(stated)).replace(",", " ").split()
        dimensions = tuple(names) if len(names) == dataset.ndim else ()
    numeric = dataset.dtype.kind in "biuf"
    opener = (lambda: dataset) if numeric else (lambda: np.asarray(dataset[()]))
    return Variable(name, dataset.shape, numeric, opener, dimensions, own)


def _dimension_name(axis: Any) -> str:
    with contextlib.suppress(RuntimeError, KeyError):  # A scale that has been deleted.
        return axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")
    return ""


def _matlab_variable(name: str, dataset: Any) -> Variable:
    kind = "".join(attributes.texts(dataset.attrs.get("MATLAB_class", "")))
    if kind == "char":
        return Variable(name, dataset.shape[-1:], False, functools.partial(_matlab_text, dataset))
    numeric = dataset.dtype.kind in "biuf" and "MATLAB_empty" not in dataset.attrs
    opener = (lambda: Transposed(dataset)) if numeric else (lambda: np.array([]))
    return Variable(name, dataset.shape[::-1], numeric, opener)


def _matlab_text(dataset: Any) -> Stored:
    return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in dataset[()].T])


@contextlib.contextmanager
def create_hdf5(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, metadata: Metadata
) -> Iterator[Any]:
    """A new file with the cube as (y, x, band), and the metadata as its attributes."""
    with h5py.File(path, "w") as file:
        cube = file.create_dataset(attributes.cube_name(metadata), shape, dtype)
        for axis, label in zip(cube.dims, ("y", "x", "band"), strict=True):
            axis.label = label
        for name, value in attributes.from_metadata(metadata).items():
            # An attribute holds at most 64 kB.
            if name in ("wavelength", "fwhm", "bbl") or np.asarray(value).nbytes > 60_000:
                file[name] = _storable(value)
            else:
                cube.attrs[name] = _storable(value)
        yield cube


def _storable(value: Any) -> Any:
    listed_text = isinstance(value, np.ndarray) and value.dtype.kind == "U"
    return value.astype(h5py.string_dtype()) if listed_text else value


@contextlib.contextmanager
def create_netcdf(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, metadata: Metadata
) -> Iterator[Transposed]:
    """A new netCDF-4 file by the CF conventions, with the cube as (band, y, x) for GDAL."""
    values = attributes.from_metadata(metadata)
    with h5py.File(path, "w", track_order=True) as file:
        cube = file.create_dataset(
            attributes.cube_name(metadata), (shape[2], *shape[:2]), dtype, track_order=True
        )
        for axis, (name, centres, described) in enumerate(_coordinates(shape, metadata)):
            scale = file.create_dataset(name, data=centres, track_order=True)
            scale.make_scale(name)
            _describe(scale, described)
            cube.dims[axis].attach_scale(scale)
        for name in ("wavelength", "fwhm", "bbl", "band_names"):
            if name in values:
                vector = file.create_dataset(name, data=_storable(values.pop(name)))
                vector.dims[0].attach_scale(file["band"])
                if name in ("wavelength", "fwhm") and metadata.wavelength_units:
                    _describe(vector, {"units": metadata.wavelength_units})
        if metadata.crs or metadata.transform:
            transform = " ".join(map(str, values.pop("geotransform", ())))
            crs = values.pop("crs_wkt", "")
            grid = {"crs_wkt": crs, "spatial_ref": crs, "GeoTransform": transform}
            _describe(file.create_dataset("crs", data=np.int32(0)), grid)
            values["grid_mapping"] = "crs"
        _describe(file, {"Conventions": "CF-1.8"})
        _describe(cube, values | _packing(metadata, shape[2], dtype))
        yield Transposed(cube, (1, 2, 0))


def _describe(node: Any, values: dict[str, Any]) -> None:
    for name, value in values.items():
        if not isinstance(value, str):
            node.attrs[name] = np.atleast_1d(value)
        elif value:
            node.attrs[name] = np.bytes_(value.encode())


def _packing(metadata: Metadata, bands: int, dtype: np.dtype) -> dict[str, Any]:
    """CF's attributes for nodata, scale and offset, which have one value for all bands."""
    pairs = {"scale_factor": metadata.gains(bands), "add_offset": metadata.offsets}
    found: dict[str, Any] = {name: v[0] for name, v in pairs.items() if v and len(set(v)) == 1}
    if metadata.nodata is not None:
        with np.errstate(all="ignore"):
            fill = np.asarray(metadata.nodata).astype(dtype)
        if dtype.kind == "f" or fill == metadata.nodata:
            found["_FillValue"] = fill
    return found


def _coordinates(shape: tuple[int, ...], metadata: Metadata) -> list[tuple[str, np.ndarray, dict]]:
    a, b, c, d, e, f = metadata.transform or (1, 1, 0, 1, 1, 0)
    x: dict[str, str] = {"axis": "X", "standard_name": "projection_x_coordinate"}
    y: dict[str, str] = {"axis": "Y", "standard_name": "projection_y_coordinate"}
    if b or d:
        # No coordinates along the axes. y must still fall, or GDAL turns the picture over.
        a, c, e, f = 1, 0, -1, 0
        x["units"] = y["units"] = "pixel"
    elif (metadata.crs or "").startswith("GEOG"):
        x |= {"standard_name": "longitude", "units": "degrees_east"}
        y |= {"standard_name": "latitude", "units": "degrees_north"}
    return [
        ("band", np.arange(1, shape[2] + 1, dtype=np.int32), {}),
        ("y", f + e * (np.arange(shape[0]) + 0.5), y),
        ("x", c + a * (np.arange(shape[1]) + 0.5), x),
    ]


def can_copy(source: CubeReader) -> bool:
    """Whether the cube lies in its own HDF5 file, so that a copy of that can take new values."""
    array = source.array.array if isinstance(source.array, Transposed) else None
    return isinstance(array, h5py.Dataset) and not (array.is_virtual or array.external)


@contextlib.contextmanager
def create_copy(path: Path, source: CubeReader) -> Iterator[Transposed]:
    """A copy of the source's file, with all its groups and attributes, to take a new cube."""
    shutil.copyfile(source.files[0], path)
    with h5py.File(path, "r+") as file:
        yield Transposed(file[source.metadata.variable], source.stored_axes)


@contextlib.contextmanager
def create_matlab(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, metadata: Metadata
) -> Iterator[Transposed]:
    """A new MATLAB v7.3 file, which stores each array with its axes reversed."""
    classes = {"float64": "double", "float32": "single"}
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in attributes.from_metadata(metadata).items():
            array = np.atleast_2d(value)
            kind = "char" if array.dtype.kind == "U" else array.dtype.name
            if kind == "char":
                rows = [np.frombuffer(text.encode("utf-16-le"), "<u2") for text in array.ravel()]
                width = max(map(len, rows))
                array = np.stack([np.pad(r, (0, width - len(r)), constant_values=32) for r in rows])
            dataset = file.create_dataset(name, data=array.T)
            dataset.attrs["MATLAB_class"] = np.bytes_(classes.get(kind, kind))
            if kind == "char":
                dataset.attrs["MATLAB_int_decode"] = np.int32(2)
        cube = file.create_dataset(attributes.cube_name(metadata), shape[::-1], dtype)
        cube.attrs["MATLAB_class"] = np.bytes_(classes.get(dtype.name, dtype.name))
        yield Transposed(cube)
    with path.open("rb+") as raw:
        raw.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM")
