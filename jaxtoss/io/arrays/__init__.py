"""Files of named arrays, a module a library."""

import importlib
from contextlib import ExitStack
from pathlib import Path

from jaxtoss.io.arrays.contents import Contents, Variable, listed
from jaxtoss.io.errors import check_shape
from jaxtoss.io.formats import detect_format
from jaxtoss.io.windows import Stored

_OPENERS = {
    "npy": "numpy_files.open_npy",
    "npz": "numpy_files.open_npz",
    "matlab": "matlab.open_contents",
    "matlab73": "hdf5.open_matlab",
    "hdf5": "hdf5.open_contents",
    "netcdf3": "netcdf.open_contents",
    "zarr": "zarr_stores.open_contents",
    "fits": "fits.open_contents",
    "csv": "spreadsheets.open_contents",
    "instrument": "instruments.open_contents",
}
ARRAY_FORMATS = tuple(_OPENERS)


def open_contents(path: Path, stack: ExitStack) -> Contents:
    """All that the file holds. Its library is imported only now."""
    if (format := detect_format(path)) not in _OPENERS:
        raise ValueError("its content is not .npy, .npz, MATLAB, HDF5, netCDF, FITS or Zarr")
    module, function = _OPENERS[format].split(".")
    contents = getattr(importlib.import_module(f"{__name__}.{module}"), function)(path, stack)
    if contents.format == "netcdf" and format == "hdf5" and not contents.decodable:
        # netCDF4 brings codecs of its own.
        return importlib.import_module(f"{__name__}.netcdf").open_contents(path, stack)
    return contents


def open_array(
    path: Path, stack: ExitStack, variable: str | None = None, files: list[Path] | None = None
) -> Stored:
    """The named array of a file, or else its only one. What it is read from joins `files`."""
    contents = open_contents(path, stack)
    found = sole_variable(contents, variable)
    check_shape(found.shape)
    array = found.open()
    if files is not None:
        files += contents.files
    return array


def sole_variable(contents: Contents, name: str | None) -> Variable:
    """The variable of this name, or else the only one that can be an image."""
    found = [v for v in contents.variables if v.numeric and v.size > 1 and v.name != "footprint"]
    found = [v for v in found if not v.companion] or found
    found = [v for v in found if sum(n > 1 for n in v.shape) > 1] or found or contents.variables
    found = found if name is None else [contents.named(name)]
    if len(found) != 1 or not found[0].numeric:
        raise ValueError(f"it holds {listed(found)}; choose one with --variable")
    return found[0]
