""".npy and .npz files. Pickled objects are never loaded."""

import contextlib
import functools
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from jaxtoss.io.arrays.contents import Contents, Variable
from jaxtoss.io.errors import check_size
from jaxtoss.io.stored import RawArray, Transposed, scratch, size_of, unpacked
from jaxtoss.io.windows import Stored, load, strips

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
    return Contents("npz", variables, rewrite=functools.partial(_write_npz, archive))


def _write_npz(source: zipfile.ZipFile | None, path: Path, arrays: dict[str, Any]) -> None:
    """The members of `source` in their order, with `arrays` replacing or following them."""
    members = {m.filename: m.compress_type for m in (source.infolist() if source else ())}
    with zipfile.ZipFile(path, "w") as archive:
        for name in members | {f"{name}.npy": 0 for name in arrays}:
            archive.compression = members.get(name, zipfile.ZIP_STORED)
            with archive.open(name, "w", force_zip64=True) as member:
                if (array := arrays.get(name.removesuffix(".npy"))) is None:
                    shutil.copyfileobj(source.open(name), member)  # pyright: ignore[reportOptionalMemberAccess]
                    continue
                write_header(member, array.shape, array.dtype)
                for window in strips(array.shape) if array.shape else [()]:
                    member.write(load(array, window).tobytes())


def write_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Begin a .npy file. The header's length does not depend on that of the first axis."""
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(file, header)


@contextlib.contextmanager
def create_npy(path: Path, name: str, cube: Stored, values: dict[str, Any]) -> Iterator[RawArray]:
    """A new .npy file, which holds neither a name nor other values."""
    with path.open("wb+") as file:
        write_header(file, cube.shape, cube.dtype)
        yield RawArray(file, cube.shape, cube.dtype, file.tell()).allocate()


@contextlib.contextmanager
def create_npz(path: Path, name: str, cube: Stored, values: dict[str, Any]) -> Iterator[RawArray]:
    """A new .npz file of an array like `cube`, first, and `values`."""
    with ExitStack() as stack:
        yield (array := scratch(cube.shape, cube.dtype, stack, path.parent))
        _write_npz(None, path, {name: array} | {k: np.asarray(v) for k, v in values.items()})
