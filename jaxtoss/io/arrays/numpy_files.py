""".npy and .npz files. Pickled objects are never loaded."""

import contextlib
import functools
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxtoss.io.arrays.variables import Contents, Variable
from jaxtoss.io.cubes import attributes
from jaxtoss.io.cubes.cube import Metadata
from jaxtoss.io.errors import check_size
from jaxtoss.io.stored import RawArray, Transposed, size_of, unpacked
from jaxtoss.io.windows import Stored

_READ_WHOLE = 16 << 20
_PICKLED = "it holds pickled Python objects, which are never loaded; save a numeric array"


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    first_version = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(file)


def _stored(file: IO[bytes]) -> Stored:
    shape, fortran, dtype = _header(file)
    if dtype.hasobject:
        raise ValueError(_PICKLED)
    raw = RawArray(file, shape[::-1] if fortran else shape, dtype, file.tell())
    check_size(raw.end, size_of(file))
    return Transposed(raw) if fortran else raw


def open_npy(path: Path, stack: ExitStack) -> Contents:
    """The one array of a .npy file."""
    array = _stored(stack.enter_context(path.open("rb")))
    if array.dtype.kind not in "biuf":
        raise ValueError(f"expected real numbers, got {array.dtype}")
    return Contents("npy", [Variable("cube", array.shape, True, lambda: array)])


def open_npz(path: Path, stack: ExitStack) -> Contents:
    """The arrays of a .npz file. A large one is unpacked to a temporary file when opened."""
    archive = stack.enter_context(zipfile.ZipFile(path))

    def open_member(member: zipfile.ZipInfo) -> Stored:
        with archive.open(member) as stream:
            if member.file_size > _READ_WHOLE:
                return _stored(unpacked(stream, stack))
            return npy.read_array(stream, allow_pickle=False)

    variables, pickled = [], False
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as stream:
                shape, _, dtype = _header(stream)
                pickled |= dtype.hasobject
                if not dtype.hasobject:
                    check_size(RawArray(stream, shape, dtype, stream.tell()).end, member.file_size)
            opener = functools.partial(open_member, member)
            variables.append(Variable(member.filename[:-4], shape, dtype.kind in "biuf", opener))
    if pickled and not any(variable.numeric for variable in variables):
        raise ValueError(_PICKLED)
    return Contents("npz", variables)


def write_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Begin a .npy file. The header's length does not depend on that of the first axis."""
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(file, header)


@contextlib.contextmanager
def create_npy(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> Iterator[RawArray]:
    """A new .npy file."""
    with path.open("wb+") as file:
        write_header(file, shape, dtype)
        yield RawArray(file, shape, dtype, file.tell()).allocate()


@contextlib.contextmanager
def create_npz(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, metadata: Metadata
) -> Iterator[RawArray]:
    """A new .npz file of the cube, first, and its metadata."""
    loose = path.with_name(path.name + ".npy")
    with create_npy(loose, shape, dtype) as array:
        yield array
    with zipfile.ZipFile(path, "w") as archive:
        archive.write(loose, f"{attributes.cube_name(metadata)}.npy")
        for name, value in attributes.from_metadata(metadata).items():
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, np.asarray(value), allow_pickle=False)
    loose.unlink()
