"""Opening a cube in whatever format it has."""

import contextlib
import dataclasses
import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from jaxtoss.io.arrays import numpy_files, variables
from jaxtoss.io.arrays.variables import Contents, Variable
from jaxtoss.io.cubes import attributes, envi
from jaxtoss.io.cubes.cube import Cube, CubeReader, Metadata
from jaxtoss.io.errors import reading
from jaxtoss.io.staging import PathLike
from jaxtoss.io.stored import Reshaped, Transposed
from jaxtoss.io.windows import Stored, load

ARRAY_FORMATS = ("npy", "npz", "matlab", "matlab73", "hdf5", "netcdf3")
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\3\4": "npz",
    b"MATLAB": "matlab",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"CDF\1": "netcdf3",
    b"CDF\2": "netcdf3",
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\0\0\0\x0cjP"), "geotiff"),
    **dict.fromkeys((b"\x89PNG", b"\xff\xd8\xff"), "image"),
}
_BY_SUFFIX = {".mat": "matlab", ".h5": "hdf5", ".hdf5": "hdf5", ".he5": "hdf5", ".bmp": "image"}


def detect_format(path: Path) -> str | None:
    """The format of a cube's file or folder, by its content where that tells."""
    suffix = path.suffix.lower()
    if path.is_dir():
        return "folder"
    if suffix == ".hdr" or (suffix in envi.DATA_SUFFIXES and envi.header_of(path)):
        return "envi"
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"MATLAB") and start[124:] in (b"\0\2IM", b"\2\0MI"):
        return "matlab73"
    signed = (name for signature, name in _SIGNATURES.items() if start.startswith(signature))
    return next(signed, _BY_SUFFIX.get(suffix) or ("envi" if envi.header_of(path) else None))


def open_cube(
    path: PathLike,
    *,
    variable: str | None = None,
    band_axis: int | None = None,
    shape: tuple[int, int] | None = None,
) -> CubeReader:
    """Open a cube to read windows of it; the arguments are those of `read_cube`."""
    path = Path(path)
    with reading(path), ExitStack() as stack:
        reader = _open(path, stack, variable, band_axis, shape)
        if reader.dtype.kind not in "biuf":
            raise ValueError(f"expected real numbers, got {reader.dtype}")
        return dataclasses.replace(reader, resources=stack.pop_all())


def read_cube(
    path: PathLike,
    *,
    variable: str | None = None,
    band_axis: int | None = None,
    shape: tuple[int, int] | None = None,
) -> Cube:
    """Read ENVI, GeoTIFF, MATLAB, HDF5, netCDF, .npy, .npz or a folder of band images.

    `.data` is (height, width, bands) in the stored type, `.metadata` a `Metadata`, and
    `.observed` the mask that the solvers take. Where the file is ambiguous, a ValueError lists
    the choices for `variable` (an array's name, or a pattern for a folder's files), `band_axis`,
    or `shape` (the height and width of a matrix of bands × pixels).

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/cube.npy", np.ones((4, 2, 3)))
    ...     read_cube(f"{folder}/cube.npy", band_axis=0).data.shape
    (2, 3, 4)
    """
    with open_cube(path, variable=variable, band_axis=band_axis, shape=shape) as reader:
        return Cube(reader.read(), reader.metadata, tuple(reader.notes))


def read_array(path: PathLike, *, variable: str | None = None) -> np.ndarray:
    """An array of any shape, as stored, from a .npy, .npz, MATLAB, HDF5 or netCDF file."""
    path = Path(path)
    with reading(path), ExitStack() as stack:
        return load(open_array(path, stack, variable))


def open_array(
    path: Path, stack: ExitStack, variable: str | None = None, files: list[Path] | None = None
) -> Stored:
    """The named array of a file, or else its only one of more than one entry."""
    contents = _contents(path, detect_format(path), stack)
    if variable is not None:
        return contents.named(variable).open()
    found = [v for v in contents.variables if v.numeric and math.prod(v.shape) > 1]
    found = [v for v in found if sum(n > 1 for n in v.shape) > 1] or found or contents.variables
    if len(found) != 1 or not found[0].numeric:
        raise ValueError(f"it holds {variables.listed(found)}; choose one with --variable")
    return found[0].open()


def files_behind(path: Path) -> list[Path]:
    """The file, and those that it is read with, as far as they can be found."""
    files = [path]
    with contextlib.suppress(OSError, ValueError):  # It is reported when its turn comes.
        files += envi.pair_of(path) if detect_format(path) == "envi" else []
    return files


def open_mask(path: Path, cube: CubeReader, stack: ExitStack) -> Stored:
    """A mask for `cube` as (height, width, 1 or bands), from an image, an array or a cube file."""
    with reading(path):
        format = detect_format(path)
        if format == "image":
            return open_cube(path).read()[..., :1]
        if format not in ARRAY_FORMATS:
            return stack.enter_context(open_cube(path)).array
        named = any(v.name == "mask" for v in _contents(path, format, stack).variables)
        mask = open_array(path, stack, "mask" if named else None)
    if len(mask.shape) == 2:
        return Reshaped(mask, (*mask.shape, 1))
    axes = cube.stored_axes
    as_stored = axes and len(mask.shape) == 3 and sorted(axes) == [0, 1, 2]
    return Transposed(mask, axes) if as_stored and mask.shape != cube.shape else mask


def _open(
    path: Path,
    stack: ExitStack,
    name: str | None,
    band_axis: int | None,
    grid: tuple[int, int] | None,
) -> CubeReader:
    format = detect_format(path)
    if format in (*ARRAY_FORMATS, None):
        return _from_contents(path, _contents(path, format, stack), name, band_axis, grid)
    if format == "envi":
        reader = envi.open_envi(path, stack)
    else:
        from jaxtoss.io import images
        from jaxtoss.io.cubes import band_folders
        from jaxtoss.io.cubes import rasters as geotiff

        if format == "folder":
            reader, name = band_folders.open_folder(path, stack, name), None
        elif format == "image":
            reader = CubeReader(np.atleast_3d(images.read_image(path)), Metadata(), (path,), format)
        else:
            reader = geotiff.open_geotiff(path, stack)
            if geotiff.page_count(reader) > 1:
                pages, bare = band_folders.open_pages(path, stack)
                names = () if bare else ("band", "row", "column")
                contents = Contents(
                    format, [Variable("cube", pages.shape, True, lambda: pages, names)]
                )
                return _from_contents(path, contents, None, band_axis, grid)
    if (name, band_axis, grid) != (None, None, None):
        reader.notes.append("it states its own layout: --variable, --band-axis, --shape are unused")
    return reader


def _contents(path: Path, format: str | None, stack: ExitStack) -> Contents:
    if format in ("npy", "npz"):
        return (numpy_files.open_npy if format == "npy" else numpy_files.open_npz)(path, stack)
    if format in ("hdf5", "matlab73"):
        from jaxtoss.io.arrays import hdf5

        return hdf5.open_hdf5(path, stack, matlab=format == "matlab73")
    if format in ("matlab", "netcdf3"):
        from jaxtoss.io.arrays import matlab

        return (matlab.open_matlab if format == "matlab" else matlab.open_classic_netcdf)(
            path, stack
        )
    raise ValueError(
        "its content is not .npy, .npz, MATLAB, HDF5, netCDF or GeoTIFF, and there is no ENVI "
        f"header {path.stem}.hdr beside it"
    )


def _from_contents(
    path: Path,
    contents: Contents,
    name: str | None,
    band_axis: int | None,
    grid: tuple[int, int] | None,
) -> CubeReader:
    notes: list[str] = []
    grid = grid or variables.pixel_grid(contents)
    if name is None or contents.format == "npy":
        chosen = variables.choose_cube(contents, grid, notes)
    else:
        chosen = contents.named(name)
    array, axes = variables.orient(chosen, contents, band_axis, grid, notes)
    metadata = attributes.to_metadata(chosen, contents, array.shape[2], axes)
    return CubeReader(array, metadata, (path,), contents.format, notes, axes)
