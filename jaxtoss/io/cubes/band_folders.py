"""Cubes that come as one image a band: the files of a folder, or the pages of a TIFF."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageSequence

from jaxtoss.io.cubes.cube import PER_BAND, CubeReader, Metadata, wavelengths_in_names
from jaxtoss.io.cubes.rasters import open_geotiff
from jaxtoss.io.errors import reading
from jaxtoss.io.images import TIFF_SUFFIXES, images_in, pixels, read_image
from jaxtoss.io.stored import RawArray, Transposed, scratch_file
from jaxtoss.io.values import holds
from jaxtoss.io.windows import Window, bounded, extent


class _Stacked:
    """One-band rasters as one cube, with one nodata value."""

    def __init__(self, bands: list[CubeReader], nodata: float | None) -> None:
        self.bands, self.nodata = bands, nodata
        self.shape = (*bands[0].shape[:2], len(bands))
        self.dtype = np.result_type(*(band.dtype for band in bands))

    def __getitem__(self, window: Window) -> np.ndarray:
        rows, columns, chosen = window = bounded(window, self.shape)
        block = np.empty(extent(window), self.dtype)
        for index, band in enumerate(self.bands[chosen]):
            block[..., index] = values = band.read(rows, columns)[..., 0]
            if band.metadata.nodata not in (None, self.nodata):
                block[holds(values, band.metadata.nodata), index] = self.nodata
        return block


def open_folder(folder: Path, stack: ExitStack, pattern: str | None) -> CubeReader:
    """The folder's images as bands, in natural order, named after their files."""
    notes: list[str] = []
    paths = images_in(folder, notes, pattern)
    names = tuple(path.stem for path in paths)
    found: dict[str, Any] = {"band_names": names, **wavelengths_in_names(names)}
    if not all(path.suffix.lower() in (*TIFF_SUFFIXES, ".jp2") for path in paths):
        array = _spooled(((path.name, read_image(path)) for path in paths), stack)
        return CubeReader(
            Transposed(array, (1, 2, 0)), Metadata(**found), (*paths,), "folder", notes
        )
    bands = []
    for path in paths:
        with reading(path):
            bands.append(open_geotiff(path, stack))
        _check_band(path.name, bands[-1].shape, paths[0].name, bands[0].shape)
        if not _same_place(bands[-1].metadata, bands[0].metadata):
            raise ValueError(f"{path.name} and {paths[0].name} cover different ground; {_CHOOSE}")
    metadata = _merged([band.metadata for band in bands], found)
    files = tuple(file for band in bands for file in band.files)
    return CubeReader(_Stacked(bands, metadata.nodata), metadata, files, "folder", notes)


_CHOOSE = "choose the band files with --variable 'PATTERN'"


def _same_place(one: Metadata, other: Metadata) -> bool:
    return not (one.transform and other.transform) or np.allclose(
        one.transform, other.transform, rtol=0, atol=max(map(abs, one.transform[:2])) / 2
    )


def _merged(bands: list[Metadata], found: dict[str, Any]) -> Metadata:
    fields: dict[str, Any] = {**vars(bands[0]), **dict.fromkeys(PER_BAND), **found}
    neutral = {"scales": (1.0,), "offsets": (0.0,), "good_bands": (True,), "band_tags": ({},)}
    for name in PER_BAND:
        values = [getattr(band, name) for band in bands]
        if all(values) or (any(values) and name in neutral):
            fields[name] = tuple((value or neutral[name])[0] for value in values)
    if len(set(fields["band_names"])) < len(bands):
        fields["band_names"] = found["band_names"]
    fields["nodata"] = next((band.nodata for band in bands if band.nodata is not None), None)
    return Metadata(**fields)


def _check_band(name: str, shape: tuple, first_name: str, first_shape: tuple) -> None:
    if shape[2:] not in ((), (1,)):
        raise ValueError(f"{name} has {shape[2]} bands, where one a file is expected; {_CHOOSE}")
    if shape[:2] != first_shape[:2]:
        raise ValueError(
            f"the bands differ in size: {name} is {shape[0]}×{shape[1]} and {first_name} is "
            f"{first_shape[0]}×{first_shape[1]}; {_CHOOSE}"
        )


def _spooled(images: Iterable[tuple[str, np.ndarray]], stack: ExitStack) -> RawArray:
    """Images decoded once into a temporary file of (images, height, width)."""
    file, count, first = scratch_file(stack), 0, None
    for name, image in images:
        if image.ndim == 3 and (image == image[..., :1]).all():
            image = image[..., 0]
        first = first or (name, image.shape, image.dtype)
        _check_band(name, image.shape, *first[:2])
        if image.dtype != first[2]:
            raise ValueError(f"{name} is {image.dtype} and {first[0]} is {first[2]}; {_CHOOSE}")
        file.write(image.tobytes())
        count += 1
    assert first is not None
    return RawArray(file, (count, *first[1]), first[2])


def open_pages(path: Path, stack: ExitStack) -> tuple[RawArray, bool]:
    """The pages of a TIFF as (pages, height, width), and whether it was saved as a bare array."""
    with Image.open(path) as image:
        bare = '"shape"' in str(image.getexif().get(270, ""))
        pages = ImageSequence.Iterator(image)
        return _spooled(((f"page {i}", pixels(page)) for i, page in enumerate(pages)), stack), bare
