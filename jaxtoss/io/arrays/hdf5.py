"""HDF5 files through h5py, and with them MATLAB v7.3, HyperSpy and the values of netCDF-4."""

import contextlib
import functools
import importlib
import io
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

import h5py
import numpy as np

from jaxtoss.io.arrays.contents import STATISTICS, Contents, Variable, text, texts
from jaxtoss.io.stored import Transposed, copy
from jaxtoss.io.windows import Stored

_NO_VALUES = "This is a netCDF dimension but not a netCDF variable"
_MATLAB_CLASSES = {"float64": "double", "float32": "single"}


def open_contents(path: Path, stack: ExitStack, *, matlab: bool = False) -> Contents:
    """Every data set of the file, in all its groups. Only NeXus's links are followed."""
    file = stack.enter_context(h5py.File(path, "r"))
    groups = {"": _attributes(file)}
    netcdf = "_NCProperties" in groups[""] or path.suffix.lower() in (".nc", ".nc4")
    format = "hspy" if text(groups[""].get("file_format", "")) == "HyperSpy" else "hdf5"
    found = Contents("matlab" if matlab else "netcdf" if netcdf else format, [], groups)
    found.rewrite, found.retypes = functools.partial(_rewrite, path, matlab), format == "hspy"

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset):
            groups[name] = {} if matlab else _attributes(node)
        elif node.shape is not None and not name.startswith("#"):
            variable = (
                _matlab_variable(name, node) if matlab else _variable(name, node, found.files)
            )
            if _NO_VALUES not in str(variable.attributes.get("NAME", "")):
                found.variables.append(variable)

    file.visititems(visit)
    # NeXus gathers a signal and its axes by links, also into other files. Those names count.
    for group in [name for name in groups if text(groups[name].get("NX_class", "")) == "NXdata"]:
        for key, node in cast(h5py.Group, file[group]).items():
            if isinstance(node, h5py.Dataset):
                found.variables[:] = [v for v in found.variables if file[v.name] != node]
                found.files += {Path(node.file.filename)} - {path}
                visit(f"{group}/{key}", node)
    found.decodable = not any(_missing_filter(file[v.name]) for v in found.variables)
    return found


def _missing_filter(dataset: Any) -> str | None:
    """A filter that it is packed with and that neither h5py nor hdf5plugin has."""
    steps = dataset.id.get_create_plist()
    for number, _, _, name in map(steps.get_filter, range(steps.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            importlib.import_module("hdf5plugin")  # It registers Blosc, LZ4, Zstandard and more.
        if not h5py.h5z.filter_avail(number):
            return f"{number} {text(name)}".strip()
    return None


def open_matlab(path: Path, stack: ExitStack) -> Contents:
    """The variables of a MATLAB v7.3 file."""
    return open_contents(path, stack, matlab=True)


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for key in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # Types that NumPy cannot hold.
            if key not in ("DIMENSION_LIST", "REFERENCE_LIST"):
                found[key] = node.attrs[key]
    return {key: value for key, value in found.items() if not isinstance(value, h5py.Empty)}


def _variable(name: str, dataset: Any, files: list[Path]) -> Variable:
    own = _attributes(dataset)
    dimensions = tuple(_dimension_name(axis) for axis in dataset.dims) if dataset.ndim > 1 else ()
    if not any(dimensions):
        stated = own.get("dimensions", own.get("axes", own.get("dims", "")))
        names = " ".join(texts(stated)).replace(",", " ").split()
        dimensions = tuple(names) if len(names) == dataset.ndim else ()
    numeric = dataset.dtype.kind in "biuf"

    def opened() -> Stored:
        if missing := _missing_filter(dataset):
            raise ValueError(f"{name} is packed with the HDF5 filter {missing}, which is not here")
        files.extend(_sources(dataset))
        if dataset.is_virtual:
            mapped = sum(part.vspace.get_select_npoints() for part in dataset.virtual_sources())
            own.update({"missing_value": dataset.fillvalue} | own if mapped < dataset.size else {})
        return dataset if numeric else np.asarray(dataset[()])

    return Variable(name, dataset.shape, numeric, opened, dimensions, own)


def _sources(dataset: Any) -> Iterator[Path]:
    """The files behind a virtual or external data set. HDF5 reads a missing one as zeros."""
    yield from (Path(name) for name, _, _ in dataset.external or ())
    own, parts = Path(dataset.file.filename), dataset.is_virtual and dataset.virtual_sources()
    for name, inner in dict.fromkeys((part.file_name, part.dset_name) for part in parts or ()):
        places = (own,) if name == "." else (own.parent / name, Path(name))
        source = next(filter(Path.is_file, (*places, own.with_name(Path(name).name or "_"))), None)
        with contextlib.nullcontext({}) if source is None else h5py.File(source) as file:
            if source is None or inner not in file:
                raise ValueError(f"its virtual data set needs {inner} in the local file {name}")
            yield from (source, *_sources(file[inner]))


def _dimension_name(axis: Any) -> str:
    with contextlib.suppress(RuntimeError, KeyError):  # A scale that has been deleted.
        return axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")
    return ""


def _matlab_variable(name: str, dataset: Any) -> Variable:
    if text(dataset.attrs.get("MATLAB_class", "")) == "char":
        return Variable(name, dataset.shape[-1:], False, functools.partial(_matlab_text, dataset))
    numeric = dataset.dtype.kind in "biuf" and "MATLAB_empty" not in dataset.attrs
    opener = (lambda: Transposed(dataset)) if numeric else (lambda: np.array([]))
    return Variable(name, dataset.shape[::-1], numeric, opener)


def _matlab_text(dataset: Any) -> Stored:
    return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in dataset[()].T])


class _LateFailingFile(io.FileIO):
    """A file that keeps its first error for later: HDF5 crashes once a write has failed."""

    error: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = memoryview(data).cast("B")
        with self._deferring():
            while rest:
                rest = rest[super().write(rest) :]
        return len(data)

    def truncate(self, size: int | None = None, /) -> int:
        with self._deferring():
            super().truncate(size)
        return size or 0

    @contextlib.contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


@contextlib.contextmanager
def editing(path: Path, **options: Any) -> Iterator[Any]:
    """An h5py file to write, made if it is absent. A full disk raises an OSError at the end."""
    new = not path.exists()
    with _LateFailingFile(path, "w+" if new else "r+") as raw:
        try:
            with h5py.File(raw, "w" if new else "r+", **options) as file:
                yield file
        finally:
            if raw.error:
                raise raw.error


def _rewrite(path: Path, matlab: bool, draft: Path, arrays: dict[str, Stored]) -> None:
    shutil.copyfile(path, draft)
    with editing(draft) as file, h5py.File(path) as source:
        for name, values in arrays.items():
            old: Any = source[name]
            retyped, linked = old.dtype.name != values.dtype.name, old.file != source
            packed = old.id.get_create_plist().get_nfilters() > 0
            # Writing to a virtual or external data set would change the input's own files.
            if old.is_virtual or old.external or linked or retyped:
                del file[name]
                packing = {"chunks": old.chunks, "compression": "gzip" if packed else None}
                new = file.create_dataset(name, old.shape, values.dtype, **packing)
                new.attrs.update(old.attrs)
            for key in filter(STATISTICS.match, list(file[name].attrs)):
                del file[name].attrs[key]
            copy(Transposed(values) if matlab else values, file[name])


@contextlib.contextmanager
def create(
    path: Path,
    name: str,
    cube: Stored,
    values: dict[str, Any],
    dimensions: tuple[str, ...] = ("y", "x", "band"),
) -> Iterator[Any]:
    """A new file with an array like `cube`, and `values` as its attributes."""
    with editing(path) as file:
        dataset = file.create_dataset(name, cube.shape, cube.dtype)
        for axis, label in zip(dataset.dims, dimensions, strict=True):
            axis.label = label
        for key, value in values.items():
            # An attribute holds at most 64 kB.
            apart = key in ("wavelength", "fwhm", "bbl", "footprint")
            place = file if apart or np.asarray(value).nbytes > 60_000 else dataset.attrs
            listed = isinstance(value, np.ndarray) and value.dtype.kind == "U"
            place[key] = value.astype(h5py.string_dtype()) if listed else value
        yield dataset


@contextlib.contextmanager
def create_matlab(
    path: Path, name: str, cube: Stored, values: dict[str, Any]
) -> Iterator[Transposed]:
    """A new MATLAB v7.3 file, which stores each array with its axes reversed."""
    with editing(path, userblock_size=512) as file:
        for key, value in values.items():
            array = np.atleast_2d(value)
            kind = "char" if array.dtype.kind == "U" else array.dtype.name
            if kind == "char":
                rows = [np.frombuffer(row.encode("utf-16-le"), "<u2") for row in array.ravel()]
                width = max(map(len, rows))
                array = np.stack([np.pad(r, (0, width - len(r)), constant_values=32) for r in rows])
            dataset = file.create_dataset(key, data=array.T)
            dataset.attrs["MATLAB_class"] = np.bytes_(_MATLAB_CLASSES.get(kind, kind))
            if kind == "char":
                dataset.attrs["MATLAB_int_decode"] = np.int32(2)
        dataset, kind = file.create_dataset(name, cube.shape[::-1], cube.dtype), cube.dtype.name
        dataset.attrs["MATLAB_class"] = np.bytes_(_MATLAB_CLASSES.get(kind, kind))
        yield Transposed(dataset)
    with path.open("rb+") as raw:
        raw.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM")
