"""TIFF stacks, ImageJ hyperstacks and OME-TIFF, through tifffile."""

import contextlib
import functools
import logging
import math
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from io import BytesIO
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from jaxtoss.io.errors import check_shape, check_size
from jaxtoss.io.stored import RawArray, Transposed, copy
from jaxtoss.io.windows import ALL, Slices, Stored, bounded, extent, load

_LOSSLESS = (1, 5, 8, 32773, 32946, 34925, 50000)
"""None, LZW, Deflate, PackBits, Deflate again, LZMA and Zstandard."""


def is_stack(path: Path) -> bool:
    """Whether a TIFF is LSM or has several images, overviews and masks aside. None may be cut."""
    stack, notes = False, []
    with contextlib.suppress(ValueError), _listening(notes), tifffile.TiffFile(path) as file:
        full = [s for s in file.series if not s.keyframe.subfiletype & 5]
        stack = file.is_lsm or len(full) > 1 or any(s.size > s.keyframe.size for s in full)
    if cut := [note for note in notes if "page offset" in note or "corrupted" in note]:
        raise ValueError(cut[0])
    return stack


@contextlib.contextmanager
def _listening(notes: list[str]) -> Iterator[None]:
    """tifffile only logs a broken directory, and goes on with the pages before it."""

    def listen(record: logging.LogRecord) -> bool:
        if record.levelno > logging.WARNING or "invalid" in record.msg or "missing" in record.msg:
            notes.append(f"it may be damaged or truncated: {record.msg}")
        return False

    (log := logging.getLogger("tifffile")).addFilter(listen)
    try:
        yield
    finally:
        log.removeFilter(listen)


class Stack:
    """A series of a TIFF as one array, with a letter for each axis: T, Z, C, Y, X, S and so on.

    `choice`, such as "series=1,Z=4", names the series and the planes that `view` keeps.
    """

    def __init__(self, path: Path, stack: ExitStack, choice: str | None, notes: list[str]) -> None:
        self.choice, self.number = _parsed(choice), 0
        with _listening(notes):
            self.file = stack.enter_context(tifffile.TiffFile(path))
            self.series = self._series(notes)
            self.pages: list[Any] = [page for series in self.series for page in series]
        first, several = self.series[0], len(self.series) > 1
        self.shape, self.dtype = (len(self.series),) * several + first.shape, np.dtype(first.dtype)
        check_shape(self.shape)
        letters, self.page = "I" * several + first.axes, first.keyframe
        self.axes = [a + str(i) * (letters.count(a) > 1) for i, a in enumerate(letters)]
        if any(page is None for page in self.pages):
            raise ValueError("some of its planes are missing; is a file of the series absent?")
        others = {Path(p.parent.filehandle.path) for p in self.pages if p.parent is not self.file}
        self.files = (path, *sorted(others))
        self._raw = None
        if not several and first.dataoffset and self.pages[0].parent is self.file:
            file, stored = stack.enter_context(path.open("rb")), self.file.byteorder
            self._raw = RawArray(
                file, self.shape, self.dtype.newbyteorder(stored), first.dataoffset
            )
            check_size(self._raw.end, path.stat().st_size)
        last = self.pages[-1]
        check_size(last.dataoffsets[-1] + last.databytecounts[-1], last.parent.filehandle.size)

    def _series(self, notes: list[str]) -> list[Any]:
        found = [s for s in self.file.series if not s.keyframe.subfiletype & 5] or self.file.series
        if "SERIES" in self.choice or len(found) == 1:
            self.number = _index("series", self.choice.pop("SERIES", 0), len(found))
            return [found[self.number]]
        largest = max(found, key=lambda series: series.size)
        rest = [s for s in found if 8 * s.keyframe.size > largest.keyframe.size]
        alike = len({(s.shape, s.dtype) for s in rest}) == 1
        if len(rest) > 1 and not (alike and (len(largest) == 1 or largest.kind == "shaped")):
            shapes = ", ".join(f"{i} {series.shape}" for i, series in enumerate(found[:8]))
            raise ValueError(f"it holds the series {shapes}; choose one with --variable series=0")
        notes += ["leaving out its thumbnails"] * (len(rest) < len(found))
        return rest

    def __getitem__(self, window: Slices) -> np.ndarray:
        if self._raw:
            return self._raw[window]
        window = bounded(window, self.shape)
        block, lead = np.empty(extent(window), self.dtype), len(self._grid)
        for index, number in np.ndenumerate(self._numbers[window[:lead]]):
            with warnings.catch_warnings(action="ignore"):  # It reopens a series' other files.
                block[index] = _part_of(self.pages[number], self.shape[lead:], window[lead:])
        return block

    @property
    def chunks(self) -> tuple[int, ...]:
        """One strip or tile of a page."""
        if self._raw:
            return (1,) * len(self.shape)
        _, height, width, samples = _segment(self.page)
        return tuple({"Y": height, "X": width, "S": samples}.get(axis, 1) for axis in self.axes)

    @functools.cached_property
    def _numbers(self) -> np.ndarray:
        return np.arange(len(self.pages)).reshape(self._grid)

    @property
    def _grid(self) -> tuple[int, ...]:
        """The leading axes, along which the pages follow each other."""
        leads = (self.shape[:count] for count in range(len(self.shape)))
        return next(lead for lead in leads if math.prod(lead) == len(self.pages))

    def kept(self) -> dict[str, int]:
        """The length of each axis that is left after the choice of planes."""
        if unknown := set(self.choice) - set(self.axes):
            raise ValueError(f"it has no axis {unknown.pop()}; its axes are {', '.join(self.axes)}")
        lengths = zip(self.axes, self.shape, strict=True)
        return {a: n for a, n in lengths if a in "YX" or (n > 1 and a not in self.choice)}

    def view(self, array: Stored) -> Stored:
        """The chosen planes of this array, or of another of its shape."""
        at = {self.axes.index(a): i for a, i in self.choice.items() if a in self.axes}
        at = {axis: _index(self.axes[axis], i, self.shape[axis]) for axis, i in at.items()}
        return Transposed(array, [self.axes.index(axis) for axis in self.kept()], at)

    def channels(self, along: list[str]) -> dict[str, Any]:
        """The names and wavelengths that OME or ImageJ gives to the planes `along` an axis."""
        if self.file.is_ome and along == ["C"]:
            images = ElementTree.fromstring(self.file.ome_metadata or "").findall("{*}Image")
            channels = images[self.number].findall(".//{*}Channel")
            found: dict[str, Any] = {"band_names": [c.get("Name", "") for c in channels]}
            units = {channel.get("EmissionWavelengthUnit", "nm") for channel in channels}
            if all(centres := [c.get("EmissionWavelength") for c in channels]) and len(units) == 1:
                found |= {"wavelength": centres, "wavelength_units": units.pop()}
            return {key: v for key, v in found.items() if any(v)}
        ranges: Any = self.file.is_lsm and (self.file.lsm_metadata or {}).get("ChannelWavelength")
        if along == ["C"] and np.ndim(ranges) == 2 and np.all(ranges):
            low, high = 1e9 * np.transpose(ranges)
            return {"wavelength": (low + high) / 2, "fwhm": high - low, "wavelength_units": "nm"}
        labels = (self.file.imagej_metadata or {}).get("Labels")
        return {"band_names": labels} if labels else {}

    def which(self, axis: str) -> ValueError:
        """The error that asks for a plane along `axis`."""
        lengths = ", ".join(f"{name} {length}" for name, length in self.kept().items())
        return ValueError(
            f"its axes are {lengths} (T is time, Z depth and C channel); say which plane or "
            f"channel to use, as in --variable {axis}=0"
        )

    @property
    def rewritable(self) -> bool:
        """Whether it lies in one file, and its compression loses nothing."""
        return len(self.files) == 1 and self.page.compression in _LOSSLESS

    def rewrite(self, draft: Path, values: Stored) -> None:
        """Copy the file with other values. No tag changes, but for where compressed data lies."""
        shutil.copyfile(self.files[0], draft)
        with draft.open("rb+") as file:
            if self._raw and not self.series[0].is_pyramidal:
                copy(values, RawArray(file, self.shape, self._raw.dtype, self._raw.offset))
                return
            with tifffile.TiffFile(file, name=draft.name) as tiff:
                for number, index in enumerate(np.ndindex(self._grid)):
                    plane = load(values, tuple(slice(i, i + 1) for i in index))
                    levels = (level[number] for level in self.series[0].levels[1:])
                    for page in (self.pages[number], *levels):
                        _replace(tiff, page, plane.reshape(self.page.shape))


def _segment(page: Any) -> tuple[int, int, int, int]:
    """The (depth, height, width, samples) of a page's strips or tiles."""
    *_, width, samples = page.shaped
    if page.is_tiled:
        return page.tiledepth, page.tilelength, page.tilewidth, samples
    return 1, page.rowsperstrip, width, samples


def _part_of(page: Any, shape: tuple[int, ...], window: Slices) -> np.ndarray:
    """A window of a page of this `shape`, from only the strips or tiles that it touches."""
    key, file = page.keyframe, page.parent.filehandle
    if file.closed or len(page.dataoffsets) == 1 or key.imagedepth > 1 or shape != key.shape:
        return page.asarray().reshape(shape)[window]
    planes, _, height, _, samples = key.shaped
    (_, down, across, _), (rows, columns) = _segment(key), (window[key.axes.index(a)] for a in "YX")
    numbers = np.arange(len(page.dataoffsets)).reshape(planes, -(-height // down), -1)
    top, left = rows.start // down, columns.start // across
    numbers = numbers[:, top : -(-rows.stop // down), left : -(-columns.stop // across)]
    area = np.zeros(
        (planes, numbers.shape[1] * down, numbers.shape[2] * across, samples), key.dtype
    )
    for (plane, i, j), number in np.ndenumerate(numbers):
        file.seek(page.dataoffsets[number])
        packed = file.read(page.databytecounts[number]) or None
        if (values := key.decode(packed, int(number), jpegtables=page.jpegtables)[0]) is not None:
            area[plane, i * down :, j * across :][: values.shape[1], : values.shape[2]] = values[0]
    area = area[:, rows.start - top * down :, columns.start - left * across :]
    area = area[:, : rows.stop - rows.start, : columns.stop - columns.start]
    kept = tuple(part if axis == "S" else ALL for axis, part in zip(key.axes, window, strict=True))
    return (area[..., 0] if planes > 1 else area[0] if samples > 1 else area[0, ..., 0])[kept]


def _replace(tiff: Any, old: Any, plane: np.ndarray) -> None:
    """Encode a plane as the old page was, at the size of its level of the pyramid."""
    tiff.filehandle.seek(old.offset)
    page, buffer = tifffile.TiffPage(tiff, index=0), BytesIO()
    plane = plane[np.ix_(*(np.arange(m) * n // m for m, n in zip(page.shape, plane.shape)))]  # noqa: B905
    names = ("compression", "predictor", "photometric", "planarconfig", "rowsperstrip", "tile")
    options = {name: getattr(page, name) for name in (*names, "bitspersample", "extrasamples")}
    tifffile.imwrite(buffer, plane, byteorder=tiff.byteorder, **options)
    buffer.seek(0)
    new, file, offsets = tifffile.TiffFile(buffer).pages.first, tiff.filehandle, []
    places = (page.dataoffsets, page.databytecounts, new.dataoffsets, new.databytecounts)
    for offset, room, start, size in zip(*places, strict=True):
        offsets.append(file.seek(offset) if size <= room else file.seek(0, 2))
        file.write(buffer.getbuffer()[start : start + size])
    kind, wide = "Tile" if page.is_tiled else "Strip", "Q" if tiff.is_bigtiff else "I"
    page.tags[f"{kind}Offsets"].overwrite(offsets, dtype=wide)
    page.tags[f"{kind}ByteCounts"].overwrite(new.databytecounts, dtype=wide)


def _parsed(choice: str | None) -> dict[str, int]:
    parts = [re.fullmatch(r" *(\w+) *= *(\d+) *", part) for part in (choice or "").split(",")]
    if choice and not all(parts):
        raise ValueError(f"for a TIFF stack --variable is such as Z=0,C=1, got {choice!r}")
    return {part[1].upper(): int(part[2]) for part in parts if part}


def _index(axis: str, index: int, length: int) -> int:
    if index >= length:
        raise ValueError(f"{axis}={index} does not exist; it runs from 0 to {length - 1}")
    return index
