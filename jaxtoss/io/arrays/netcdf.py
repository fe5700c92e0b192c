"""The netCDF files that h5py cannot read, and new ones, through netCDF4."""

import contextlib
import errno
import functools
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import scipy.io

from jaxtoss.io.arrays import hdf5
from jaxtoss.io.arrays.contents import STATISTICS, Contents, Variable
from jaxtoss.io.errors import TRUNCATED, check_size
from jaxtoss.io.stored import copy
from jaxtoss.io.windows import Stored


def open_contents(path: Path, stack: ExitStack) -> Contents:
    """The variables of the file, with their values as stored."""
    file: Any = stack.enter_context(netCDF4.Dataset(path.absolute()))
    file.set_auto_maskandscale(False)
    if file.data_model.startswith("NETCDF3"):
        _check_length(path, file)
    found, groups = Contents("netcdf", [], {}, functools.partial(_rewrite, path)), [file]
    for group in groups:
        groups += group.groups.values()
        found.groups[group.path.strip("/")] = dict(vars(group))
        for v in group.variables.values():
            name, numeric = f"{group.path}/{v.name}".strip("/"), np.dtype(v.dtype).kind in "iuf"
            opener = (lambda v=v: v) if numeric else (lambda v=v: np.array(v[...], str))
            found.variables.append(
                Variable(name, v.shape, numeric, opener, v.dimensions, dict(vars(v)))
            )
    return found


def _check_length(path: Path, file: Any) -> None:
    """netCDF4 reads what a classic file lacks as zeros. SciPy notices, in the formats it knows."""
    held = sum(v.size * v.dtype.itemsize for v in file.variables.values())
    check_size(held, path.stat().st_size)
    if file.data_model != "NETCDF3_64BIT_DATA":
        try:
            scipy.io.netcdf_file(path, mmap=True).close()
        except ValueError:
            raise ValueError(TRUNCATED) from None


def _rewrite(path: Path, draft: Path, arrays: dict[str, Stored]) -> None:
    shutil.copyfile(path, draft)
    with _writing(draft, "r+") as file:
        file.set_auto_maskandscale(False)
        for name, values in arrays.items():
            for key in filter(STATISTICS.match, file[name].ncattrs()):
                file[name].delncattr(key)
            copy(values, file[name])


@contextlib.contextmanager
def _writing(path: Path, mode: Any) -> Iterator[Any]:
    try:
        with netCDF4.Dataset(path, mode) as file:
            yield file
    except RuntimeError as error:
        raise OSError(errno.EIO, f"{path.name}: {error}; is the disk full?") from None


@contextlib.contextmanager
def create(path: Path, layout: Contents) -> Iterator[Any]:
    """A new netCDF-4 file of these variables. Yields the last, the cube, to be written."""
    with _writing(path, "w") as file:
        file.setncatts(layout.attributes)
        for variable in layout.variables:
            for dimension, size in zip(variable.dimensions, variable.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            values, own = variable.open(), dict(variable.attributes)
            dtype = values.dtype if variable.numeric else str
            fill = own.pop("_FillValue", False if variable.numeric else None)
            stored = file.createVariable(variable.name, dtype, variable.dimensions, fill_value=fill)
            if variable is not layout.variables[-1]:
                stored[...] = values
            stored.setncatts(own)
    # Only through h5py can a full disk be survived.
    with hdf5.editing(path) as file:
        yield file[layout.variables[-1].name]
