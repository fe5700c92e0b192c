"""Zarr stores: bare arrays, those of xarray, and OME-Zarr."""

import base64
import contextlib
import functools
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from jaxtoss.io.arrays.contents import Contents, Variable
from jaxtoss.io.stored import copy
from jaxtoss.io.windows import Stored, load, strips


def open_contents(path: Path, stack: ExitStack) -> Contents:
    """The arrays of a local store. Of a pyramid, only the full resolution is listed."""
    files = list(filter(Path.is_file, path.rglob("*")))
    if any(b'"pickle"' in f.read_bytes() for f in files if f.name in (".zarray", ".zmetadata")):
        raise ValueError("it holds pickled Python objects, which are never loaded")
    nodes, levels, axes = _nodes(path, "r"), {}, {}
    groups: dict[str, Any] = {
        name: dict(node.attrs) for name, node in nodes.items() if isinstance(node, zarr.Group)
    }
    for group, own in groups.items():
        for pyramid in own.get("ome", own).get("multiscales", ()):
            full, *rest = (f"{group}/{d['path']}".lstrip("/") for d in pyramid["datasets"])
            names = (a["name"] if isinstance(a, dict) else a for a in pyramid.get("axes", "tczyx"))
            levels[full], axes[full] = rest, ["channel" if name == "c" else name for name in names]
    left_out = {*groups, *(name for rest in levels.values() for name in rest)}
    variables = [_variable(n, nodes[n], axes.get(n)) for n in sorted(nodes) if n not in left_out]
    return Contents("zarr", variables, groups, functools.partial(_rewrite, path, levels), files)


def _nodes(path: Path, mode: Any) -> dict[str, Any]:
    root = zarr.open(path.absolute(), mode=mode)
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
    nodes = _nodes(draft, "r+")
    for name, values in arrays.items():
        copy(values, nodes[name])
        for level in map(nodes.__getitem__, levels.get(name, ())):
            for window in strips(level.shape, 1 << 18):
                sizes = zip(window, values.shape, level.shape, strict=True)
                picks = [np.arange(part.start, part.stop) * n // m for part, n, m in sizes]
                block = load(values, tuple(slice(p[0], p[-1] + 1) for p in picks))
                level[window] = block[np.ix_(*(p - p[0] for p in picks))]


@contextlib.contextmanager
def create(path: Path, layout: Contents) -> Iterator[Any]:
    """A new store of version 2, as xarray and GDAL read it. Yields the last variable, the cube."""
    root, stored = zarr.create_group(path, zarr_format=2, attributes=layout.attributes), None
    for variable in layout.variables:
        values, own = variable.open(), dict(variable.attributes)
        options: Any = {"fill_value": own.pop("_FillValue", None), "dtype": values.dtype}
        own = {key: np.asarray(value).tolist() for key, value in own.items()}
        own["_ARRAY_DIMENSIONS"] = variable.dimensions
        stored = root.create_array(variable.name, shape=variable.shape, attributes=own, **options)
        if variable is not layout.variables[-1]:
            stored[...] = load(values)
    yield stored
    zarr.consolidate_metadata(path)
