"""MATLAB files up to v7, through SciPy.

SciPy moves whole variables only, so a large cube is located in its file here instead.
"""

import contextlib
import functools
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from jaxtoss.io.arrays.contents import Contents, Variable, in_memory, text
from jaxtoss.io.errors import check_size
from jaxtoss.io.stored import RawArray, Transposed, copy, scratch, size_of
from jaxtoss.io.windows import Stored, load

_READ_WHOLE = 1 << 22
# For each class of array: its NumPy type, its code, and the code of its data element.
_CLASSES = {
    "double": ("f8", 6, 9), "single": ("f4", 7, 7), "int8": ("i1", 8, 1), "uint8": ("u1", 9, 2),
    "int16": ("i2", 10, 3), "uint16": ("u2", 11, 4), "int32": ("i4", 12, 5),
    "uint32": ("u4", 13, 6), "int64": ("i8", 14, 12), "uint64": ("u8", 15, 13),
}  # fmt: skip
_MATRIX, _COMPRESSED, _COMPLEX = 14, 15, 0x800


class _Widened:
    """An array in its class's type; MATLAB stores whole numbers in the smallest that holds them."""

    def __init__(self, array: Stored, dtype: str) -> None:
        self.array, self.shape, self.dtype = array, array.shape, np.dtype(dtype)

    def __getitem__(self, window: Any) -> np.ndarray:
        return self.array[window].astype(self.dtype, copy=False)


def open_contents(path: Path, stack: ExitStack) -> Contents:
    """The variables of the file. The fields of a struct are named struct/field."""
    file = stack.enter_context(path.open("rb"))
    header = file.read(128)
    order = {b"IM": "<", b"MI": ">"}.get(header[126:])
    starts = _element_starts(file, order) if order else []

    def open_variable(index: int, name: str, size: int, kind: str) -> Stored:
        if order and kind in _CLASSES and size > _READ_WHOLE:
            array = _locate(file, starts[index], order, stack)
        else:
            array = scipy.io.loadmat(file, variable_names=[name])[name]
        if kind == "cell":
            return np.array([text(cell) for cell in load(array).flat])
        return (
            _Widened(array, _CLASSES[kind][0])
            if array.dtype.kind in "iu" and kind in _CLASSES
            else array
        )

    try:
        listing = scipy.io.whosmat(file)
    except TypeError:  # SciPy cannot list a file with objects, such as strings, but can load it.
        loaded = _load(file, simplify_cells=True)
        found = (_fields(name, value) for name, value in loaded.items() if name[:2] != "__")
        return Contents("matlab", [variable for fields in found for variable in fields])
    variables = []
    for index, (name, shape, kind) in enumerate(listing):
        if kind == "struct":
            value = _load(file, variable_names=[name], simplify_cells=True)[name]
            variables += _fields(name, value)
        elif kind in (*_CLASSES, "logical", "char", "cell"):
            opener = functools.partial(open_variable, index, name, int(np.prod(shape)), kind)
            variables.append(Variable(name, shape, kind not in ("char", "cell"), opener))
    # Objects are found by an offset in the header, which a longer cube would move.
    plain = order == "<" and not header[116:124].strip(b"\0 ")
    places = {name: start for (name, _, _), start in zip(listing, starts, strict=False)}
    rewrite = functools.partial(_rewrite, file, places) if plain else None
    return Contents("matlab", variables, rewrite=rewrite)


def _load(file: IO[bytes], **options: Any) -> dict[str, Any]:
    """Variables in their classes' types, unless that would drop an imaginary part."""
    try:
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            return scipy.io.loadmat(file, mat_dtype=True, **options)
    except np.exceptions.ComplexWarning:
        return scipy.io.loadmat(file, **options)


def _rewrite(file: IO[bytes], starts: dict[str, int], draft: Path, arrays: dict[str, Any]) -> None:
    """Copy each element byte for byte, but for those that hold one of `arrays`."""
    places, source = [0, *starts.values(), size_of(file)], RawArray(file, (size_of(file),), "u1")
    with draft.open("wb+") as out:
        for name, start, end in zip(("", *starts), places, places[1:], strict=False):
            if name in arrays:
                copy(Transposed(arrays[name]), _append(out, name, arrays[name]))
            elif fields := [path for path in arrays if path.startswith(f"{name}/")]:
                value, saved = _load(file, variable_names=[name])[name], BytesIO()
                for path in fields:
                    field = functools.reduce(_step, path.split("/")[1:], value)
                    field[...] = load(arrays[path]).reshape(field.shape)
                scipy.io.savemat(saved, {name: value}, long_field_names=True)
                out.write(saved.getbuffer()[128:])
            else:
                for at in range(start, end, _READ_WHOLE):
                    out.write(source[slice(at, min(at + _READ_WHOLE, end)),].data)
            out.seek(0, 2)


def _step(node: np.ndarray, key: str) -> np.ndarray:
    """A field of a struct, or an item of a cell or struct array, as `_fields` names it."""
    node = node.reshape(-1)[int(key) - 1 :][:1] if key.isdecimal() else node[key]
    while node.dtype == object and node.size == 1:
        node = node.item()
    return node


def _fields(name: str, value: Any) -> list[Variable]:
    if isinstance(value, dict):
        return [found for key in value for found in _fields(f"{name}/{key}", value[key])]
    if isinstance(value, list):
        return [found for i, item in enumerate(value) for found in _fields(f"{name}/{i + 1}", item)]
    return [in_memory(name, value)]


def _element_starts(file: IO[bytes], order: str) -> list[int]:
    starts, position = [], 128
    while position + 8 <= size_of(file):
        starts.append(position)
        file.seek(position)
        position += 8 + struct.unpack(order + "II", file.read(8))[1]
        check_size(position, size_of(file))
    return starts


def _locate(file: IO[bytes], start: int, order: str, stack: ExitStack) -> Stored:
    """The numeric array whose element begins at `start`."""
    file.seek(start)
    kind, length = struct.unpack(order + "II", file.read(8))
    if kind == _COMPRESSED:
        file = _inflated(file, length, stack)
        file.seek(8)
    flags, dimensions, _ = (_small_element(file, order) for _ in range(3))
    if struct.unpack(order + "II", flags)[0] & _COMPLEX:
        raise ValueError("expected real numbers, got complex ones")
    code = struct.unpack(order + "II", file.read(8))[0]
    stored = next(name for name, _, element in _CLASSES.values() if element == code)
    shape = tuple(np.frombuffer(dimensions, order + "i4").tolist())
    raw = RawArray(file, shape[::-1], order + stored, file.tell())
    check_size(raw.end, size_of(file))
    return Transposed(raw)


def _small_element(file: IO[bytes], order: str) -> bytes:
    tag = file.read(8)
    kind, length = struct.unpack(order + "II", tag)
    return tag[4:] if kind >> 16 else file.read(length + -length % 8)[:length]


def _inflated(file: IO[bytes], length: int, stack: ExitStack) -> IO[bytes]:
    inflater, plain = zlib.decompressobj(), scratch((0,), "u1", stack).file
    for done in range(0, length, 1 << 16):
        plain.write(inflater.decompress(file.read(min(1 << 16, length - done))))
    plain.flush()
    return plain


def _append(file: IO[bytes], name: str, like: Stored) -> RawArray:
    """A new element at the end of the file, for an array whose axes it stores reversed."""

    def element(kind: int, content: bytes) -> bytes:
        return struct.pack("II", kind, len(content)) + content + bytes(-len(content) % 8)

    _, class_code, data_code = next(c for c in _CLASSES.values() if np.dtype(c[0]) == like.dtype)
    size = int(np.prod(like.shape)) * like.dtype.itemsize
    head = element(6, struct.pack("II", class_code, 0)) + element(5, np.int32(like.shape).tobytes())  # pyright: ignore[reportArgumentType]
    head += element(1, name.encode()) + struct.pack("II", data_code, size)
    file.write(struct.pack("II", _MATRIX, len(head) + size + -size % 8) + head)
    raw = RawArray(file, like.shape[::-1], like.dtype, file.tell())
    file.truncate(raw.end + -size % 8)
    return raw


@contextlib.contextmanager
def create(path: Path, name: str, cube: Stored, values: dict[str, Any]) -> Iterator[Transposed]:
    """A new v5 file of `values` and an array like `cube`."""
    with path.open("wb+") as file:
        scipy.io.savemat(file, values)
        yield Transposed(_append(file, name, cube))
