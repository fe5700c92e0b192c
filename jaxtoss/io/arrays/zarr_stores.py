"""Zarr stores: bare arrays, those of xarray, and OME-Zarr."""

import base64
import contextlib
import functools
import shutil
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import zarr
from zarr.storage import LocalStore, ZipStore

from jaxtoss.io.arrays import zarr_pyramids
from jaxtoss.io.arrays.contents import STATISTICS, Contents, Variable
from jaxtoss.io.formats import zarr_root
from jaxtoss.io.staging import is_incomplete
from jaxtoss.io.stored import copy
from jaxtoss.io.windows import Stored


def open_contents(path: Path, stack: ExitStack) -> Contents:
    """The arrays of a local store, which may be zipped."""
    if is_incomplete(path):
        raise ValueError("it is incomplete; repeat the command that began it, which will resume")
    files = _files(path) if path.is_dir() else []
    if any(b'"pickle"' in described for described in _descriptions(path, files)):
        raise ValueError("it holds pickled Python objects, which are never loaded")
    if files:
        nodes = _nodes(path.absolute(), "r")
    else:
        nodes = _nodes(stack.enter_context(ZipStore(path, mode="r")), "r", zarr_root(path))
    groups: dict[str, Any] = {
        name: dict(node.attrs) for name, node in nodes.items() if isinstance(node, zarr.Group)
    }
    variables = {name: _variable(name, nodes[name]) for name in sorted(nodes.keys() - groups)}
    for paths, image, axes in zarr_pyramids.ome_images(groups):
        for variable in filter(None, map(variables.get, paths)):
            _restate_ome(variable, image, axes)
    levels = zarr_pyramids.reduced_levels(groups, nodes)
    for name in (name for rest in levels.values() for name in rest):
        variables[name].companion = True
    if (side := path / "pam.aux.xml").is_file() and "" in groups:  # Where GDAL keeps the CRS.
        groups[""].setdefault("crs_wkt", ElementTree.parse(side).findtext(".//SRS", ""))
    rewrite = functools.partial(_rewrite, path, levels) if files else None
    is_ome = any(zarr_pyramids.ome_images(groups))
    return Contents("zarr", list(variables.values()), groups, rewrite, files, retypes=is_ome)


def _files(folder: Path, above: frozenset[Path] = frozenset()) -> list[Path]:
    """All files of a store, also those in folders that are linked into it."""
    if (real := folder.resolve()) in above:
        return []
    inner = (_files(p, above | {real}) if p.is_dir() else [p] for p in folder.iterdir())
    return [file for files in inner for file in files if file.is_file()]


def _descriptions(path: Path, files: list[Path]) -> Iterator[bytes]:
    names = (".zarray", ".zmetadata", "zarr.json")
    yield from (file.read_bytes() for file in files if file.name in names)
    if path.is_file():
        with zipfile.ZipFile(path) as archive:
            yield from (archive.read(name) for name in archive.namelist() if name.endswith(names))


def _restate_ome(variable: Variable, image: dict[str, Any], axes: list[str]) -> None:
    variable.attributes.pop("_FillValue", None)  # An OME image has no nodata.
    variable.companion = "image-label" in image or "labels" in variable.name.split("/")
    if len(axes) == len(variable.shape):
        variable.dimensions = tuple(axes)
    labels = [channel.get("label") for channel in image.get("omero", {}).get("channels", ())]
    if any(labels):
        variable.attributes["band_names"] = [label or "" for label in labels]


class _LateFailingStore(LocalStore):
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


def _nodes(store: Any, mode: Any, inside: str | None = None) -> dict[str, Any]:
    root = zarr.open(store, mode=mode, path=inside)
    if isinstance(root, zarr.Array):
        return {"cube": root}
    return {"": root, **dict(root.members(max_depth=None))}


def _variable(name: str, array: Any) -> Variable:
    own, numeric = dict(array.attrs), array.dtype.kind in "biuf"
    # xarray keeps _FillValue as the array's fill value in version 2, and in base64 in version 3.
    if "_ARRAY_DIMENSIONS" in own and array.metadata.fill_value is not None:
        own["_FillValue"] = array.metadata.fill_value
    elif numeric and isinstance(own.get("_FillValue"), str):
        own["_FillValue"] = np.frombuffer(base64.b64decode(own["_FillValue"]), "<f8")[0]
    names = own.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", ())
    opener = (lambda: array) if numeric else (lambda: np.array(np.asarray(array[...]).tolist()))
    return Variable(name, array.shape, numeric, opener, tuple(n or "" for n in names or ()), own)


def _rewrite(path: Path, levels: dict, draft: Path, arrays: dict[str, Stored]) -> None:
    files = _files(path)
    for file in files:  # Not copytree: it keeps read-only modes.
        (target := draft / file.relative_to(path)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, target)
    with _LateFailingStore(draft) as store:
        nodes = _nodes(store, "r+")
        for name, values in arrays.items():
            copy(values, _renewed(nodes[name], values.dtype))
            for level in levels.get(name, ()):
                zarr_pyramids.thin_out(values, _renewed(nodes[level], values.dtype))
        for file in (file for file in files if file.name in (".zmetadata", "zarr.json")):
            if b"consolidated" in file.read_bytes().replace(b'"consolidated_metadata": null', b""):
                with warnings.catch_warnings(action="ignore"):  # Version 3 has no standard for it.
                    zarr.consolidate_metadata(store, "/".join(file.relative_to(path).parts[:-1]))


def _renewed(array: Any, dtype: np.dtype) -> Any:
    """An array of the copy, ready for new values of this type."""
    stated = {key: value for key, value in array.attrs.items() if not STATISTICS.match(key)}
    if array.dtype.newbyteorder("=") == dtype:
        if len(stated) < len(array.attrs):
            array.attrs.put(stated)
        return array
    old = array.metadata
    keys = {"name": "v2", "separator": old.dimension_separator} if old.zarr_format == 2 else None
    return zarr.create_array(
        array.store_path,
        shape=array.shape,
        dtype=dtype,
        chunks=array.chunks,
        shards=array.shards,
        zarr_format=old.zarr_format,
        attributes=stated,
        chunk_key_encoding=keys or old.chunk_key_encoding,  # pyright: ignore[reportArgumentType]
        dimension_names=getattr(old, "dimension_names", None),
        overwrite=True,
    )


@contextlib.contextmanager
def create(path: Path, layout: Contents, chunks: Any = "auto") -> Iterator[Any]:
    """A new store of version 2, as xarray and GDAL read it. Yields the last variable, the cube."""
    with _LateFailingStore(path) as store:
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
