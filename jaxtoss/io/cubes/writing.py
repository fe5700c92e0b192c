"""Writing a cube in the format of its suffix."""

import collections
import contextlib
import dataclasses
import errno
import glob
import importlib
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxtoss._numerics.folding import Folding
from jaxtoss.io.calibration import is_ome
from jaxtoss.io.cubes import attributes, cf, checking, envi, raster_writing, rasters
from jaxtoss.io.cubes.cube import PER_BAND, Cube, CubeReader, Metadata, WriteBack
from jaxtoss.io.formats import DATA_SUFFIXES, siblings
from jaxtoss.io.series import Stacked, dimension_names
from jaxtoss.io.staging import PathLike, atomic, check_room
from jaxtoss.io.stored import RawArray, Transposed
from jaxtoss.io.values import cast, fits, holds, recast
from jaxtoss.io.windows import ALL, Slices, Stored, bounded, extent

FORMATS = {
    **dict.fromkeys((".hdr", *DATA_SUFFIXES), "envi"),
    **dict.fromkeys((".tif", ".tiff"), "geotiff"),
    **dict.fromkeys((".h5", ".hdf5", ".he5"), "hdf5"),
    **dict.fromkeys((".nc", ".nc4"), "netcdf"),
    **dict.fromkeys((".fits", ".fit", ".fts"), "fits"),
    ".mat": "matlab",
    ".npy": "npy",
    ".npz": "npz",
    ".zarr": "zarr",
}
_CREATORS = {
    "npy": "numpy_files.create_npy", "npz": "numpy_files.create_npz", "hdf5": "hdf5.create",
    "matlab": "matlab.create", "matlab73": "hdf5.create_matlab", "fits": "fits.create",
    "netcdf": "netcdf.create", "zarr": "zarr_stores.create",
}  # fmt: skip
_LARGEST_MATLAB_5 = 2**31 - 4096


class CubeWriter:
    """A cube being written a window at a time."""

    def __init__(
        self,
        array: Any,
        cube: Stored,
        nodata: tuple[float | None, float | None],
        valid: tuple[int, int] | None,
    ) -> None:
        self._array, self.shape, self.dtype = array, cube.shape, cube.dtype
        self._target = array.array if isinstance(array, Transposed) else array
        self._nodata, self._valid = nodata, valid
        self.sums: collections.deque[tuple[Slices, int]] = collections.deque(maxlen=64)
        """The checksums of the last windows, which a library may still hold when the disk fills."""

    def write(self, block: ArrayLike, rows: slice = ALL, columns: slice = ALL) -> None:
        """Store all the bands of a window, rounded and clipped if the cube holds integers."""
        block, window = np.asarray(block), bounded((rows, columns), self.shape)
        if block.shape != extent(window):
            raise ValueError(f"expected a block of shape {extent(window)}, got {block.shape}")
        block = recast(block, self.dtype, *self._nodata)
        if self._valid:
            block = np.where(holds(block, self._nodata[1]), block, block.clip(*self._valid))
        self._array[window] = block
        if isinstance(self._target, RawArray):
            return  # No library stands between it and the disk, so a failure has raised.
        for old in list(self.sums):
            if all(
                a.start < b.stop and b.start < a.stop for a, b in zip(old[0], window, strict=True)
            ):
                self.sums.remove(old)
        self.sums.append((window, checking.checksum(block)))

    def adopt(self, chunks: Any) -> bool:
        """Take finished `Chunks` for the whole cube, if this is a new Zarr store that can."""
        if able := type(self._target).__module__.startswith("zarr") and chunks.dtype == self.dtype:
            chunks.become(self._target)
        return able


def output_format(path: Path, like: CubeReader | None = None) -> str:
    """The format of a suffix: that of `like` under its own, and ENVI if there is none."""
    suffix = path.suffix.lower()
    if like and like.write_back and like.files[0].suffix.lower() == suffix:
        return like.format
    if suffix not in FORMATS:
        raise ValueError(
            f"{path}: unknown output format {path.suffix}; use .hdr or .img (ENVI), .tif, .mat, "
            ".h5, .nc, .zarr, .fits, .npy, .npz, or the suffix of an input that can be written back"
        )
    return FORMATS[suffix]


def output_files(path: Path, like: CubeReader | None = None) -> tuple[Path, ...]:
    """The files that writing a cube to `path` makes or outdates, the data first."""
    format = output_format(path, like)
    files = [*envi.output_files(path)] if format == "envi" else [path]
    files += map(path.with_suffix, rasters.SIDE_FILES.get(format, ()))
    if format in ("envi", "netcdf", *rasters.SIDE_FILES):
        # GDAL would lay an old file's mask, overviews, statistics or position over the new one.
        files += (Path(f"{files[0]}{suffix}") for suffix in (".aux.xml", ".ovr", ".msk"))
    if format == "geotiff" and path.exists():
        files += (path.with_suffix(suffix) for suffix in (".tfw", ".tifw", ".TFW"))
        files += filter(None, [envi.header_of_tiff(path)])
        shared = siblings(path, path.stem, ".wld", ".aux", ".rpb", "_rpc.txt")
        # These may be those of another raster of the same name.
        if set(path.parent.glob(f"{glob.escape(path.stem)}.*")) <= {*files, *shared}:
            files += shared
    return tuple(files)


def room_needed(
    path: Path, shape: tuple[int, ...], dtype: DTypeLike, like: CubeReader | None = None
) -> int:
    """An upper estimate of the bytes that writing a cube to `path` takes."""
    size, format = math.prod(shape) * np.dtype(dtype).itemsize, output_format(path, like)
    if like and like.write_back and like.format == format:
        # The values wait beside the copy, which may be compressed less well than its source.
        size += max(size, sum(file.stat().st_size for file in set(like.files)))
    elif format in ("npz", "fits"):
        size *= 2
    return size + 512 * shape[2] + 8192


def storable(dtype: DTypeLike, format: str) -> np.dtype:
    """`dtype`, or the next wider type where the format lacks it."""
    dtype = np.dtype(dtype).newbyteorder("=")
    if dtype.kind not in "biuf":
        raise ValueError(f"expected real numbers, got {dtype}")
    wider = {"bool": "uint8", "float128": "float64"}
    if format not in ("npy", "npz", "hdf5", "hspy", "zarr"):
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
    notes: list[str] | None = None,
    folding: Folding | None = None,
) -> Iterator[CubeWriter]:
    """Write a cube a window at a time; it appears at `path` when the block ends without an error.

    If `like` has the same format, shape, type and metadata, the output is a copy of its file with
    only the cube's values replaced; the notes of `like` then say if it keeps the old errors. With a
    reader's `folding` it gets the shape of that table or series. The file is read back before it
    appears, and what its format has not kept is named in a warning, or in `notes` if given.
    """
    path, given, said = Path(path), metadata or Metadata(), []
    _check(shape := tuple(map(int, shape)), given)
    format, files = output_format(path, like), output_files(path, like)
    folding = kept_folding(path, folding or (like and like.folding), like)
    cube = np.broadcast_to(np.zeros((), storable(dtype, format)), shape)
    same = bool(like) and like.dtype == cube.dtype and _same(like.metadata, given)
    back = like.write_back if like and (like.format, like.shape) == (format, shape) else None
    if (back and not (same or back.flexible)) or (matlab73 and format == "matlab"):
        back = None
    meant = dataclasses.replace(given, nodata=_stored_nodata(given.nodata, cube.dtype, format))
    valid = back.valid.get(cube.dtype.name) if back and back.valid else None
    with atomic(files[0], overwrite=overwrite, side_files=files[1:]) as draft:
        check_room(path.parent, room_needed(path, shape, cube.dtype, like if back else None))
        if back:
            target = back.create(draft, cube, None if same else meant)
        elif format == "envi":
            target = envi.create_envi(draft, draft.with_name(files[1].name), cube, meant)
        else:
            large = matlab73 or cube.nbytes > _LARGEST_MATLAB_5
            kind = "matlab73" if format == "matlab" and large else format
            target = _create(kind, draft, cube, meant, folding)
        with _failing_as_os_error(path), target as array:
            yield (writer := CubeWriter(array, cube, (given.nodata, meant.nodata), valid))
        lost = _read_back(draft, format, cube, meant, writer, back, folding)
    if lost:
        said.append(f"{path.name} cannot hold the {', '.join(lost)}")
    if is_ome(path) and not back:
        said.append(f"{path.name} is a GeoTIFF: only a copy of an OME-TIFF has OME's metadata")
    if like and like.extras and not back:
        said.append(f"{path.name} leaves out {', '.join(like.extras[:8])} of {like.files[0].name}")
    if like and like.errors and back:
        like.notes.append(
            f"{like.errors.name} in {path.name} still holds the input's errors, and not those of "
            "the new values; --uncertainty writes those"
        )
    for note in said:
        warnings.warn(note, stacklevel=3) if notes is None else notes.append(note)


def kept_folding(path: Path, folding: Folding | None, like: CubeReader | None) -> Folding | None:
    """The `folding` of a file at `path`. A raster holds a table as one column, and no series."""
    format = output_format(path, like)
    if not folding or format in _CREATORS or (like and like.write_back and like.format == format):
        return folding
    if folding.frames > 1:
        raise ValueError(
            f"{path.name} cannot hold a series; use .h5, .nc, .zarr, .fits, .mat or .npy"
        )
    return None


def _check(shape: tuple[int, ...], metadata: Metadata) -> None:
    if len(shape) != 3 or 0 in shape:
        raise ValueError(f"expected a cube of (height, width, bands), got shape {shape}")
    for name in PER_BAND:
        values = getattr(metadata, name)
        if values is not None and len(values) != shape[2]:
            raise ValueError(f"the metadata has {len(values)} {name} for {shape[2]} bands")
    if metadata.footprint is not None and metadata.footprint.shape != shape[:2]:
        raise ValueError(f"the metadata has a mask of {metadata.footprint.shape} for {shape[:2]}")


def _same(one: Metadata, other: Metadata) -> bool:
    """Equality that takes NaN as equal to itself, and covers the mask."""
    masks: Any = (one.footprint, other.footprint)
    plain = (dataclasses.replace(m, nodata=str(m.nodata)) for m in (one, other))
    return next(plain) == next(plain) and np.array_equal(*masks)


def _stored_nodata(nodata: float | None, dtype: np.dtype, format: str) -> float | None:
    """A float beyond the type's range becomes its limit, and in FITS any becomes NaN."""
    if nodata is None or dtype.kind != "f":
        return nodata
    clipped = nodata if fits(nodata, dtype) else cast(np.array([nodata], float), dtype).item()
    return math.nan if format == "fits" else clipped


@contextlib.contextmanager
def _create(
    format: str, path: Path, cube: Stored, metadata: Metadata, folding: Folding | None
) -> Iterator[Any]:
    if format not in _CREATORS:
        with raster_writing.create_geotiff(path, cube, metadata) as array:
            yield array
        return
    module, function = _CREATORS[format].split(".")
    create = getattr(importlib.import_module(f"jaxtoss.io.arrays.{module}"), function)
    name, values = attributes.cube_name(metadata), attributes.from_metadata(metadata)
    whole = np.broadcast_to(np.zeros((), cube.dtype), folding.shape) if folding else cube
    names = [dimension_names(folding)] if folding else []
    if turned := format in ("netcdf", "zarr") and not folding:
        whole, names = Transposed(cube, (2, 0, 1)), [("band", "y", "x")]
    if format in ("netcdf", "zarr"):
        target = create(path, cf.layout(name, whole, names[0], metadata, values))
    else:
        target = create(path, name, whole, values, *names * (format in ("hdf5", "fits")))
    with target as array:
        if folding:
            yield Stacked(array, folding)
        else:
            yield Transposed(array, (1, 2, 0)) if turned else array


@contextlib.contextmanager
def _failing_as_os_error(path: Path) -> Iterator[None]:
    """GDAL has exceptions of its own, and those of rasterio only point to them."""
    try:
        yield
    except Exception as error:
        if not type(error).__module__.startswith("rasterio") or isinstance(error, ValueError):
            raise
        raise OSError(errno.EIO, f"cannot write {path.name}: {error.__cause__ or error}") from None


def _read_back(
    draft: Path,
    format: str,
    cube: Stored,
    meant: Metadata,
    writer: CubeWriter,
    back: WriteBack | None,
    folding: Folding | None,
) -> list[str]:
    plain = {"band_axis": 2} if format in ("npy", "npz", "matlab") else {}
    # A copy may change a value to keep it inside the range that the file declares valid.
    sums = () if back and back.choice else writer.sums
    by_gdal = format in ("envi", "netcdf", *rasters.SIDE_FILES) and not (back and back.choice)
    choice = back.choice if back else {"any_shape": folding} if folding else plain
    return checking.check(draft, cube, meant, choice, sums, by_gdal and not folding)


def write_cube(
    path: PathLike,
    cube: ArrayLike | Cube,
    metadata: Metadata | None = None,
    *,
    dtype: DTypeLike | None = None,
    overwrite: bool = True,
    matlab73: bool = False,
) -> None:
    """Write (height, width, bands) as ENVI, GeoTIFF, MATLAB, HDF5, netCDF, Zarr, FITS or NumPy.

    An integer `dtype` is rounded and clipped. A .mat file is v5, unless `matlab73` or the cube
    has more than 2 GB. A warning names the metadata that the format cannot hold.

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
    options: Any = {"overwrite": overwrite, "matlab73": matlab73, "notes": (notes := [])}
    with create_cube(path, data.shape, dtype, metadata, **options) as out:
        out.write(data)
    for note in notes:
        warnings.warn(note, stacklevel=2)
