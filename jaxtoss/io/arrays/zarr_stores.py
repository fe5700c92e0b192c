"""Zarr stores: bare arrays, those of xarray, and OME-Zarr."""

import base64
import contextlib
import functools
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import zarr
from zarr.storage import LocalStore

from jaxtoss.io.arrays.contents import Contents, Variable
from jaxtoss.io.staging import is_incomplete
from jaxtoss.io.stored import copy
from jaxtoss.io.windows import Stored, load, strips


def open_contents(path: Path, stack: ExitStack) -> Contents:
    """The arrays of a local store. Of a pyramid, only the full resolution is listed."""
    if is_incomplete(path):
        raise ValueError("it is incomplete; repeat the command that began it, which will resume")
    files = list(filter(Path.is_file, path.rglob("*")))
    if any(b'"pickle"' in f.read_bytes() for f in files if f.name in (".zarray", ".zmetadata")):
        raise ValueError("it holds pickled Python objects, which are never loaded")
    nodes, levels, axes = _nodes(path.absolute(), "r"), {}, {}
    groups: dict[str, Any] = {
        name: dict(node.attrs) for name, node in nodes.items() if isinstance(node, zarr.Group)
    }
    for group, own in groups.items():
        for pyramid in own.get("ome", own).get("multiscales", ()):
            full, *rest = (f"{group}/{d['path']}".lstrip("/") for d in pyramid["datasets"])
            names = (a["name"] if isinstance(a, dict) else a for a in pyramid.get("axes", "tczyx"))
            levels[full], axes[full] = rest, ["channel" if name == "c" else name for name in names]
    if (side := path / "pam.aux.xml").is_file() and "" in groups:  # Where GDAL keeps the CRS.
        groups[""].setdefault("crs_wkt", ElementTree.parse(side).findtext(".//SRS", ""))
    left_out = {*groups, *(name for rest in levels.values() for name in rest)}
    variables = [_variable(n, nodes[n], axes.get(n)) for n in sorted(nodes) if n not in left_out]
    return Contents("zarr", variables, groups, functools.partial(_rewrite, path, levels), files)


class _Patient(LocalStore):
    """A store that raises its first error last: other chunks are still being written before."""

    error: OSError | None = None

    async def set(self, key: str, value: Any) -> None:
        try:
            await super().set(key, value)
        except OSError as error:
            self.error = self.error or error

    def __exit__(self, *exception: Any) -> None:
        if self.error:
            raise self.error


def _nodes(store: Any, mode: Any) -> dict[str, Any]:
    root = zarr.open(store, mode=mode)
    if isinstance(root, zarr.Array):
        return {"cube": root}
    return {"": root, **dict(root.members(max_depth=None))}


def _variable(name: str, array: Any, axes: list[str] | None) -> Variable:
    own, numeric = dict(array.attrs), array.dtype.kind in "biuf"
    # xarray keeps _FillValue as the array's fill value in version 2, and in base64 in version 3.
    if "_ARRAY_DIMENSIONS" in own and array.metadata.fill_value is not None:
        own["_FillValue"] = array.metadata.fill_value
    elif numeric and isinstance(own.get("_FillValue"), str):
        own["_FillValue"] = np.frombuffer(base64.b64decode(own["_FillValue"]), "<f8")[0]
    names = own.pop("_ARRAY_DIMENSIONS", axes) or getattr(array.metadata, "dimension_names", ())
    opener = (lambda: array) if numeric else (lambda: np.array(np.asarray(array[...]).tolist()))
    return Variable(name, array.shape, numeric, opener, tuple(n or "" for n in names or ()), own)


def _rewrite(path: Path, levels: dict, draft: Path, arrays: dict[str, Stored]) -> None:
    for file in filter(Path.is_file, path.rglob("*")):  # Not copytree: it keeps read-only modes.
        (target := draft / file.relative_to(path)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, target)
    with _Patient(draft) as store:
        nodes = _nodes(store, "r+")
        for name, values in arrays.items():
            copy(values, nodes[name])
            for level in levels.get(name, ()):
                _thin_out(values, nodes[level])


def _thin_out(values: Stored, level: Any) -> None:
    """Fill a level of a pyramid with the nearest of the full resolution's values."""
    for window in strips(level.shape, 1 << 18):
        sizes = zip(window, values.shape, level.shape, strict=True)
        picks = [np.arange(part.start, part.stop) * n // m for part, n, m in sizes]
        block = load(values, tuple(slice(p[0], p[-1] + 1) for p in picks))
        level[window] = block[np.ix_(*(p - p[0] for p in picks))]


@contextlib.contextmanager
def create(path: Path, layout: Contents, chunks: Any = "auto") -> Iterator[Any]:
    """A new store of version 2, as xarray and GDAL read it. Yields the last variable, the cube."""
    with _Patient(path) as store:
        root = zarr.create_group(store, zarr_format=2, attributes=layout.attributes)
        *small, cube = layout.variables
        for variable in small:
            _add(root, variable)[...] = variable.read()
        yield _add(root, cube, chunks)
        zarr.consolidate_metadata(store)


def _add(root: Any, variable: Variable, chunks: Any = "auto") -> Any:
    own = dict(variable.attributes)
    options = {"fill_value": own.pop("_FillValue", None), "dtype": variable.open().dtype}
    own = {key: np.asarray(value).tolist() for key, value in own.items()}
    own["_ARRAY_DIMENSIONS"] = variable.dimensions
    options |= {"shape": variable.shape, "chunks": chunks, "attributes": own}
    return root.create_array(variable.name, **options)
