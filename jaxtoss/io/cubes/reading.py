"""Opening a cube in whatever format it has."""

import contextlib
import dataclasses
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from jaxtoss._numerics.folding import Folding
from jaxtoss.io import arrays
from jaxtoss.io.cubes import band_folders, containers, envi, gdal, rasters
from jaxtoss.io.cubes.cube import Cube, CubeReader
from jaxtoss.io.errors import check_shape, reading
from jaxtoss.io.folders import frames_folder, images_in
from jaxtoss.io.formats import data_beside, detect_format, header_of
from jaxtoss.io.images import read_image
from jaxtoss.io.series import Repeated, Stacked
from jaxtoss.io.staging import PathLike
from jaxtoss.io.stored import Transposed
from jaxtoss.io.text import read_text
from jaxtoss.io.windows import Stored, load


def open_cube(
    path: PathLike,
    *,
    variable: str | None = None,
    band_axis: int | None = None,
    shape: tuple[int, int] | None = None,
    any_shape: bool | Folding = False,
) -> CubeReader:
    """Open a cube to read windows of it; the arguments are those of `read_cube`.

    With `any_shape` a table of spectra is a cube one pixel wide, and a series one with its images
    one below the other. The reader's `folding` then says how, and may be given in place of True.
    """
    path = Path(path)
    with reading(path), ExitStack() as stack:
        reader = _open(path, stack, any_shape, variable=variable, band_axis=band_axis, shape=shape)
        check_shape(reader.shape)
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
    """Read ENVI, any raster of GDAL, MATLAB, HDF5, netCDF, FITS, Zarr, NumPy or band images.

    `.data` is (height, width, bands) in the stored type, `.metadata` a `Metadata`, and
    `.observed` the mask that the solvers take. Where the file is ambiguous, a ValueError lists
    the choices for `variable` (an array's name, a pattern, or a stack's plane), `band_axis`,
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
    """An array of any shape, as stored, from a NumPy, MATLAB, HDF5, netCDF, FITS or Zarr file."""
    path = Path(path)
    with reading(path), ExitStack() as stack:
        return load(arrays.open_array(path, stack, variable))


def files_behind(path: Path) -> list[Path]:
    """The file and all that it is read with, as far as they can be found."""
    files = [path, *(data_beside(path) if path.suffix.lower() == ".hdr" else [])]
    # A fault is reported when the file's turn comes.
    with contextlib.suppress(OSError, ValueError), reading(path), ExitStack() as stack:
        if (format := detect_format(path)) in arrays.ARRAY_FORMATS:
            contents = arrays.open_contents(path, stack)
            for variable in contents.variables if format == "hdf5" else ():
                with contextlib.suppress(ValueError):
                    variable.open()
            return files + contents.files
        if format == "folder":
            return files + images_in(frames_folder(path), [])
        files += filter(None, [header_of(path)] if format == "envi" else [])
        files += _open(path, stack, False, variable=None, band_axis=None, shape=None).files
    return files


def open_mask(path: Path, cube: CubeReader, stack: ExitStack) -> Stored:
    """A mask for `cube` as (height, width, 1 or bands), from an image, an array or a cube file.

    That of a table or a series has its shape, perhaps without the bands, or is for one image.
    """
    mask, folding = _open_mask(path, cube, stack), cube.folding
    if not folding:
        return mask
    stored = mask.array if isinstance(mask, Transposed) else mask
    others = [axis for axis in range(len(folding.shape)) if axis != folding.bands]
    if stored.shape == folding.shape:
        return Stacked(stored, folding)
    if list(stored.shape) == [folding.shape[axis] for axis in others]:
        axes = [others.index(a) if a in others else None for a in range(len(folding.shape))]
        return Stacked(Transposed(stored, axes), folding.with_bands(1))
    return (
        Repeated(mask, folding.frames) if mask.shape[0] * folding.frames == cube.shape[0] else mask
    )


def _open_mask(path: Path, cube: CubeReader, stack: ExitStack) -> Stored:
    with reading(path):
        format = detect_format(path)
        if format == "image":
            return np.atleast_3d(read_image(path))[..., :1]
        if format not in arrays.ARRAY_FORMATS:
            return stack.enter_context(open_cube(path)).array
        named = any(v.name == "mask" for v in arrays.open_contents(path, stack).variables)
        mask = arrays.open_array(path, stack, "mask" if named else None)
    if len(mask.shape) == 2:
        return Transposed(mask, (0, 1, None))
    axes = cube.stored_axes
    as_stored = axes and len(mask.shape) == 3 and sorted(axes) == [0, 1, 2]
    return Transposed(mask, axes) if as_stored and mask.shape != cube.shape else mask


def _open(path: Path, stack: ExitStack, any_shape: bool | Folding, **choice: Any) -> CubeReader:
    format = detect_format(path)
    if format in arrays.ARRAY_FORMATS:
        contents = arrays.open_contents(path, stack)
        return containers.open_contents(path, contents, stack, [], any_shape=any_shape, **choice)
    if format == "envi" and (data := _of_other_header(path)):
        path, format = data, "raster"
    if format == "envi":
        reader = envi.open_envi(path, stack)
    elif format == "folder":
        reader = band_folders.open_folder(path, stack, choice.pop("variable"))
    elif format == "image":
        reader = band_folders.open_image(path, stack)
    elif format == "geotiff":
        reader = envi.add_header(containers.open_tiff(path, stack, any_shape=any_shape, **choice))
        choice = {} if reader.extras else choice
    else:
        try:
            reader = rasters.open_raster(path, stack, choice.pop("variable"))
        except OSError as error:
            if "not recognized" not in str(error):
                raise
            raise ValueError(
                "its content is no raster that GDAL reads, nor NumPy, MATLAB, HDF5, netCDF, FITS "
                f"or Zarr, and there is no ENVI header {path.stem}.hdr beside it"
            ) from None
    if any(value is not None for value in choice.values()):
        reader.notes.append("it states its own layout: --variable, --band-axis, --shape are unused")
    return reader


def _of_other_header(path: Path) -> Path | None:
    """The data file, if the .hdr that goes with `path` is not ENVI's but one that GDAL reads."""
    header = path if path.suffix.lower() == ".hdr" else header_of(path)
    if header is None or "ENVI" in read_text(header)[:200].upper():
        return None
    return next(filter(gdal.driver_of, data_beside(header) if header == path else [path]), None)
