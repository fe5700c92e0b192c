"""Cubes that come in parts: one image a band, or the cubes of two spectrometers."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from jaxtoss.io.cubes import georeference
from jaxtoss.io.cubes.cube import PER_BAND, CubeReader, Metadata, wavelengths_in_names
from jaxtoss.io.cubes.rasters import open_raster
from jaxtoss.io.errors import reading
from jaxtoss.io.folders import images_in
from jaxtoss.io.formats import siblings
from jaxtoss.io.images import TIFF_SUFFIXES, read_image
from jaxtoss.io.stored import Joined, Marked, Transposed, copy, free_value, scratch
from jaxtoss.io.values import holds
from jaxtoss.io.windows import Slices, Stored

_CHOOSE = "choose the bands with --variable 'PATTERN'"
_NEUTRAL = {"scales": 1.0, "offsets": 0.0, "good_bands": True, "band_tags": {}, "band_names": ""}


def open_image(path: Path, stack: ExitStack) -> CubeReader:
    """A picture's channels as bands: through GDAL if it has alpha or side files, else upright."""
    with ExitStack() as own:
        if path.suffix.lower() in (".png", ".jpg", ".jpeg", ".bmp"):
            reader = open_raster(path, own)
            described = len(reader.files) > 1 or siblings(path, path.stem, ".wld")
            hides = reader.metadata.footprint is not None and not reader.metadata.footprint.all()
            if (described or hides) and "palette" not in (reader.metadata.colours or ()):
                stack.push(own.pop_all())
                return reader
    return CubeReader(np.atleast_3d(read_image(path)), Metadata(), (path,), "image")


def open_folder(folder: Path, stack: ExitStack, pattern: str | None) -> CubeReader:
    """The folder's images as bands, in natural order, named after their files."""
    from jaxtoss.io.arrays.tiff import is_stack

    notes: list[str] = []
    paths, bands = images_in(folder, notes, pattern), []
    for path in paths:
        with reading(path):
            direct = path.suffix.lower() in (*TIFF_SUFFIXES, ".jp2")
            if path.suffix.lower() in TIFF_SUFFIXES and is_stack(path):
                raise ValueError(f"it has several pages, where one a file is expected; {_CHOOSE}")
            band = open_raster(path, stack) if direct else open_image(path, stack)
        if band.shape[2] > 1 or not direct:
            band = _decoded_once(path, band, stack)
        if not direct and band.dtype != (first := bands[0] if bands else band).dtype:
            raise ValueError(
                f"{path.name} is {band.dtype} and {paths[0].name} is {first.dtype}; {_CHOOSE}"
            )
        bands.append(band)
    names = tuple(path.stem for path in paths)
    join, metadata = joined(bands, [path.name for path in paths])
    if len(set(metadata.band_names or ()) - {""}) < len(bands):
        metadata = dataclasses.replace(metadata, band_names=names)
    if not metadata.wavelengths:
        metadata = dataclasses.replace(metadata, **wavelengths_in_names(names))
    files = tuple(file for band in bands for file in band.files)
    return CubeReader(join([band.array for band in bands]), metadata, files, "folder", notes)


def _decoded_once(path: Path, band: CubeReader, stack: ExitStack) -> CubeReader:
    """The one band of a grey image, or of a colour image that shows grey, in a temporary file."""
    shown = [name != "alpha" for name in band.metadata.colours or "_" * band.shape[2]]
    values = band.read()[..., shown]
    if (values != values[..., :1]).any():
        count = values.shape[2]
        raise ValueError(f"{path.name} has {count} bands, where one a file is expected; {_CHOOSE}")
    stored = copy(values[..., 0], scratch(values.shape[:2], values.dtype, stack))
    lists = {name: (v := getattr(band.metadata, name)) and v[:1] for name in PER_BAND}
    metadata = dataclasses.replace(band.metadata, **lists)
    return dataclasses.replace(band, array=Transposed(stored, (0, 1, None)), metadata=metadata)


def joined(
    parts: Sequence[CubeReader], names: Sequence[str]
) -> tuple[Callable[[list[Stored]], Stored], Metadata]:
    """What makes one cube of arrays like the parts', and its metadata."""
    first, each = parts[0], [part.metadata for part in parts]
    for name, part, own in zip(names, parts, each, strict=True):
        if part.shape[:2] != first.shape[:2]:
            raise ValueError(
                f"the bands differ in size: {name} is {part.shape[0]}×{part.shape[1]} and "
                f"{names[0]} is {first.shape[0]}×{first.shape[1]}; {_CHOOSE}"
            )
        if not _same_place(own, each[0]):
            raise ValueError(f"{name} and {names[0]} cover different ground; {_CHOOSE}")
    fields: dict[str, Any] = {**vars(each[0]), **dict.fromkeys(PER_BAND)}
    if len({own.reflectance_scale for own in each}) > 1:
        each = [
            dataclasses.replace(m, scales=m.gains(p.shape[2]))
            for m, p in zip(each, parts, strict=True)
        ]
        fields["reflectance_scale"] = None
    for name in set(PER_BAND) - {"colours"}:
        lists = [getattr(own, name) for own in each]
        if all(lists) or (any(lists) and name in _NEUTRAL):
            filled = (
                v or (_NEUTRAL[name],) * p.shape[2] for v, p in zip(lists, parts, strict=True)
            )
            fields[name] = sum(filled, ())
    fields["units"] = each[0].units if len({own.units for own in each}) == 1 else None
    alike = (np.array_equal(own.footprint, each[0].footprint) for own in each)  # pyright: ignore[reportArgumentType]
    if all(alike) and len({str(own.nodata) for own in each}) == 1:
        return Joined, Metadata(**fields)
    whole = Joined([part.array for part in parts])

    def hidden(block: np.ndarray, window: Slices) -> np.ndarray:
        return np.dstack([
            holds(values.astype(part.dtype), own.nodata)
            | (False if own.footprint is None else ~own.footprint[*window[:2], None])
            for values, part, own in zip(whole.split(block), parts, each, strict=True)
        ])  # fmt: skip

    nodata = free_value(whole, hidden, (own.nodata for own in each))
    metadata = Metadata(**fields | {"nodata": nodata, "footprint": None})
    return (lambda arrays: Marked(Joined(arrays), hidden, nodata)), metadata


def _same_place(one: Metadata, other: Metadata) -> bool:
    if not (one.transform and other.transform):
        return True
    near = max(map(abs, one.transform[:2])) / 2
    same_grid = np.allclose(one.transform, other.transform, rtol=0, atol=near)
    return same_grid and georeference.same_crs(one.crs or other.crs, other.crs or one.crs)
