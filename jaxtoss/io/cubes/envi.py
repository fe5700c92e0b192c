"""ENVI cubes: a raw binary file and the text header beside it."""

import contextlib
import gzip
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from jaxtoss.io.cubes import envi_header, rasters
from jaxtoss.io.cubes.cube import CubeReader, Metadata, completed
from jaxtoss.io.errors import check_size
from jaxtoss.io.formats import DATA_SUFFIXES, data_beside, header_of
from jaxtoss.io.stored import RawArray, Transposed, size_of, unpacked
from jaxtoss.io.text import read_text
from jaxtoss.io.windows import Stored

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
# The cube's axes in the order of the file.
_INTERLEAVES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def _data_of(header: Path, size: int) -> Path:
    found = data_beside(header)
    if len(found) != 1:
        others = (file for file in header.parent.iterdir() if file.stem == header.stem)
        found = [file for file in found or others if file.stat().st_size == size] or found
    if not found:
        raise ValueError(f"found no data file beside the header, such as {header.stem}.img")
    if len(found) > 1:
        names = ", ".join(data.name for data in found)
        raise ValueError(f"the header could describe any of {names}; give the data file instead")
    return found[0]


def open_envi(path: Path, stack: ExitStack) -> CubeReader:
    """The cube of a header, or of a data file that has one."""
    header = path if path.suffix.lower() == ".hdr" else header_of(path)
    assert header is not None
    fields, notes = envi_header.parse(read_text(header)), []
    shape = tuple(_whole(fields, name, least=1) for name in ("lines", "samples", "bands"))
    dtype, order = _stored_type(fields, notes), _order(fields, shape[2])
    offset = _whole(fields, "header offset", default=0)
    size = offset + shape[0] * shape[1] * shape[2] * dtype.itemsize
    data = _data_of(header, size) if path == header else path
    file = stack.enter_context(data.open("rb"))
    if _whole(fields, "file compression", default=0):
        file = unpacked(gzip.GzipFile(fileobj=file), stack)
    check_size(size, size_of(file), data.name)
    if size_of(file) > size:
        notes.append(f"the header describes {size} bytes, but {data.name} holds {size_of(file)}")
    raw = RawArray(file, tuple(shape[axis] for axis in order), dtype, offset)
    metadata = envi_header.to_metadata(fields, shape[2], notes)
    side, files = rasters.read_side_files(data, cube := _as_cube(raw, order))
    return CubeReader(cube, completed(metadata, side), (data, header, *files), "envi", notes)


def header_of_tiff(tiff: Path, shape: tuple[int, ...] = ()) -> Path | None:
    """The header beside a TIFF if it says so, or if it has the TIFF's `shape` and no other data."""
    with contextlib.suppress(ValueError):
        if header := header_of(tiff):
            fields = envi_header.parse(read_text(header))
            if "tiff" in fields.get("file type", "").lower() or header.stem == tiff.name:
                return header
            stated = tuple(_whole(fields, name) for name in ("lines", "samples", "bands"))
            return header if stated == shape and not data_beside(header) else None
    return None


def add_header(reader: CubeReader) -> CubeReader:
    """A TIFF with what its ENVI header says, if it has one."""
    if header := header_of_tiff(reader.files[0], reader.shape):
        fields = envi_header.parse(read_text(header))
        side = envi_header.to_metadata(fields, reader.shape[2], reader.notes)
        reader.metadata = completed(reader.metadata, side)
        reader.files, reader.write_back = (*reader.files, header), None
    return reader


def _as_cube(raw: RawArray, order: tuple[int, ...]) -> Transposed:
    return Transposed(raw, tuple(order.index(axis) for axis in range(3)))


def _whole(fields: dict[str, str], name: str, least: int = 0, default: int | None = None) -> int:
    if not fields.get(name):
        if default is None:
            raise ValueError(f"the header gives no '{name}'")
        return default
    value = envi_header.number(name, fields[name])
    if not (value.is_integer() and value >= least):
        raise ValueError(
            f"the header's '{name}' is {fields[name]}; expected {least} or more, whole"
        )
    return int(value)


def _stored_type(fields: dict[str, str], notes: list[str]) -> np.dtype:
    code, byte_order = _whole(fields, "data type"), _whole(fields, "byte order", default=0)
    if code not in _TYPES:
        kind = "complex" if code in (6, 9) else "unknown"
        raise ValueError(f"the header's 'data type' {code} is {kind}; expected one of {[*_TYPES]}")
    if byte_order > 1:
        raise ValueError(f"the header's 'byte order' is {byte_order}; expected 0 or 1")
    if code != 1 and not fields.get("byte order"):
        notes.append("the header gives no byte order; reading it as little-endian")
    return np.dtype("<>"[byte_order] + _TYPES[code])


def _order(fields: dict[str, str], bands: int) -> tuple[int, ...]:
    for name in ("major frame offsets", "minor frame offsets"):
        if re.search("[1-9]", fields.get(name, "")):
            raise ValueError(f"'{name}' are not supported; convert the file with gdal_translate")
    if "tiff" in fields.get("file type", "").lower():
        raise ValueError("the header describes a TIFF; give the TIFF file instead")
    interleave = envi_header.bare(fields.get("interleave", "bsq" if bands == 1 else "")).lower()
    if interleave not in _INTERLEAVES:
        raise ValueError(f"the header's 'interleave' is {interleave!r}; expected bsq, bil or bip")
    return _INTERLEAVES[interleave]


def output_files(path: Path) -> tuple[Path, Path]:
    """The data file and the header that writing to `path`, which may name either, makes."""
    if path.suffix.lower() == ".hdr":
        named = Path(path.stem).suffix.lower() in DATA_SUFFIXES[1:]
        return next(iter(data_beside(path)), path.with_suffix("" if named else ".img")), path
    if path.suffix.lower() not in DATA_SUFFIXES:
        return path, header_of(path) or path.with_name(path.name + ".hdr")
    return path, header_of(path) or path.with_suffix(".hdr")


@contextlib.contextmanager
def create_envi(data: Path, header: Path, cube: Stored, metadata: Metadata) -> Iterator[Transposed]:
    """A new little-endian pair, interleaved as its suffix says, or else as the cube was."""
    shape, dtype = cube.shape, cube.dtype
    choices = (data.suffix.lower()[1:], metadata.interleave, "bsq")
    interleave = next(choice for choice in choices if choice in _INTERLEAVES)
    layout = {
        "samples": shape[1],
        "lines": shape[0],
        "bands": shape[2],
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": next(code for code, name in _TYPES.items() if np.dtype(name) == dtype),
        "interleave": interleave,
        "byte order": 0,
    }
    header.write_text(envi_header.render(layout, metadata), encoding="utf-8")
    order = _INTERLEAVES[interleave]
    with data.open("wb+") as file:
        raw = RawArray(file, tuple(shape[axis] for axis in order), dtype.newbyteorder("<"))
        yield _as_cube(raw.allocate(), order)
