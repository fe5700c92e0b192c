"""Writing a cube in the format of its suffix."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxtoss.io.arrays import numpy_files
from jaxtoss.io.cubes import envi
from jaxtoss.io.cubes.cube import PER_BAND, Cube, CubeReader, Metadata
from jaxtoss.io.staging import PathLike, atomic, check_room
from jaxtoss.io.values import cast
from jaxtoss.io.windows import ALL, bounded, extent

FORMATS = {
    **dict.fromkeys((".hdr", *envi.DATA_SUFFIXES), "envi"),
    **dict.fromkeys((".tif", ".tiff"), "geotiff"),
    **dict.fromkeys((".h5", ".hdf5", ".he5"), "hdf5"),
    **dict.fromkeys((".nc", ".nc4"), "netcdf"),
    ".mat": "matlab",
    ".npy": "npy",
    ".npz": "npz",
}


class CubeWriter:
    """A cube being written a window at a time."""

    def __init__(self, array: Any, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._array, self.shape, self.dtype = array, shape, dtype

    def write(self, block: ArrayLike, rows: slice = ALL, columns: slice = ALL) -> None:
        """Store all the bands of a window, rounded and clipped if the cube holds integers."""
        block, window = np.asarray(block), bounded((rows, columns), self.shape)
        if block.shape != extent(window):
            raise ValueError(f"expected a block of shape {extent(window)}, got {block.shape}")
        self._array[window] = cast(block, self.dtype)


def output_format(path: Path) -> str:
    """The format that a suffix stands for. No suffix means ENVI."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(
            f"{path}: unknown output format {path.suffix}; use .hdr or .img (ENVI), .tif, .mat, "
            ".h5, .nc, .npy or .npz"
        )
    return FORMATS[path.suffix.lower()]


def output_files(path: Path) -> tuple[Path, ...]:
    """The files that writing a cube to `path` makes, the data first."""
    return envi.output_files(path) if output_format(path) == "envi" else (path,)


def room_needed(path: Path, shape: tuple[int, ...], dtype: DTypeLike) -> int:
    """An upper estimate of the bytes that writing a cube to `path` takes."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return size * (2 if output_format(path) == "npz" else 1) + 512 * shape[2] + 8192


def storable(dtype: DTypeLike, path: Path) -> np.dtype:
    """`dtype`, or the next wider type where the format lacks it."""
    dtype, format = np.dtype(dtype).newbyteorder("="), output_format(path)
    if dtype.kind not in "biuf":
        raise ValueError(f"expected real numbers, got {dtype}")
    wider = {"bool": "uint8", "float128": "float64"}
    if format not in ("npy", "npz", "hdf5"):
        wider["float16"] = "float32"
    if format == "envi":
        wider["int8"] = "int16"
    return np.dtype(wider.get(dtype.name, dtype.name))


@contextlib.contextmanager
def create_cube(
    path: PathLike,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    metadata: Metadata | None = None,
    *,
    overwrite: bool = True,
    matlab73: bool = False,
    like: CubeReader | None = None,
) -> Iterator[CubeWriter]:
    """Write a cube a window at a time; it appears at `path` when the block ends without an error.

    If `like` is an HDF5 or netCDF-4 cube of the same format, shape, type and metadata, the output
    is a copy of its file with only the cube's values replaced.
    """
    path, metadata, shape = Path(path), metadata or Metadata(), tuple(map(int, shape))
    _check(shape, metadata)
    format, files, dtype = output_format(path), output_files(path), storable(dtype, path)
    with atomic(files[0], overwrite=overwrite) as draft:
        check_room(path.parent, room_needed(path, shape, dtype))
        same = like and (like.format, like.shape, like.dtype, like.metadata)
        source = like if same == (format, shape, dtype, metadata) else None
        if format == "envi":
            target = envi.create_envi(draft, draft.with_name(files[1].name), shape, dtype, metadata)
        else:
            target = _create(format, draft, (shape, dtype, metadata), matlab73, source)
        with target as array:
            yield CubeWriter(array, shape, dtype)
    if format in ("envi", "geotiff"):
        # GDAL would lay the old file's statistics and overviews over the new one.
        for suffix in (".aux.xml", ".ovr"):
            files[0].with_name(files[0].name + suffix).unlink(missing_ok=True)


def _check(shape: tuple[int, ...], metadata: Metadata) -> None:
    if len(shape) != 3 or 0 in shape:
        raise ValueError(f"expected a cube of (height, width, bands), got shape {shape}")
    for name in PER_BAND:
        values = getattr(metadata, name)
        if values is not None and len(values) != shape[2]:
            raise ValueError(f"the metadata has {len(values)} {name} for {shape[2]} bands")


def _create(
    format: str,
    path: Path,
    cube: tuple[tuple[int, ...], np.dtype, Metadata],
    matlab73: bool,
    source: CubeReader | None,
) -> contextlib.AbstractContextManager[Any]:
    shape, dtype, _ = cube
    if format == "npy":
        return numpy_files.create_npy(path, shape, dtype)
    if format == "npz":
        return numpy_files.create_npz(path, *cube)
    if format == "geotiff":
        from jaxtoss.io.cubes import rasters as geotiff

        return geotiff.create_geotiff(path, *cube)
    if format == "matlab" and not matlab73:
        from jaxtoss.io.arrays import matlab

        if math.prod(shape) * dtype.itemsize <= matlab.LARGEST_VARIABLE:
            return matlab.create_matlab(path, *cube)
    from jaxtoss.io.arrays import hdf5

    if format == "matlab":
        return hdf5.create_matlab(path, *cube)
    if source and hdf5.can_copy(source):
        check_room(path.parent, source.files[0].stat().st_size)
        return hdf5.create_copy(path, source)
    return (hdf5.create_hdf5 if format == "hdf5" else hdf5.create_netcdf)(path, *cube)


def write_cube(
    path: PathLike,
    cube: ArrayLike | Cube,
    metadata: Metadata | None = None,
    *,
    dtype: DTypeLike | None = None,
    overwrite: bool = True,
    matlab73: bool = False,
) -> None:
    """Write (height, width, bands) as ENVI, GeoTIFF, MATLAB, HDF5, netCDF-4, .npy or .npz.

    An integer `dtype` is rounded and clipped. A .mat file is v5, unless `matlab73` or the cube
    has more than 2 GB. Every format but .npy keeps the metadata.

    >>> import tempfile
    >>> from jaxtoss.io import read_cube
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_cube(f"{folder}/a.hdr", np.ones((2, 3, 2)), Metadata(wavelengths=(450, 550)))
    ...     read_cube(f"{folder}/a.img").metadata.wavelengths
    (450.0, 550.0)
    """
    if isinstance(cube, Cube):
        cube, metadata = cube.data, metadata or cube.metadata
    data = np.asarray(cube)
    dtype = data.dtype if dtype is None else dtype
    with create_cube(
        path, data.shape, dtype, metadata, overwrite=overwrite, matlab73=matlab73
    ) as out:
        out.write(data)
