"""Masks as a folder of PNGs or as one lossless file, with 255 on the foreground."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxtoss.io.arrays.contents import Contents, Variable
from jaxtoss.io.images import TIFF_SUFFIXES, Look, mask_png
from jaxtoss.io.staging import atomic, atomic_folder
from jaxtoss.io.videos import writing
from jaxtoss.io.videos.reading import VideoReader
from jaxtoss.io.videos.writing import Append

MASK_SUFFIXES = (*writing.LOSSLESS_CODECS, *writing.EXACT_SUFFIXES, ".zarr")
_CHUNK_BYTES = 1 << 23


@contextlib.contextmanager
def mask_folder(folder: Path, names: Sequence[str], video: VideoReader) -> Iterator[Append]:
    """Yield a function that writes the next boolean mask as a PNG of the next name."""
    remaining, look = iter(names), Look(video.look.aspect)

    def append(mask: np.ndarray) -> None:
        (draft / next(remaining)).write_bytes(mask_png(mask, look))

    with atomic_folder(folder) as draft:
        yield append


@contextlib.contextmanager
def mask_file(path: Path, video: VideoReader, slowdown: float = 1) -> Iterator[Append]:
    """Yield a function that appends a boolean mask. A video's times are stretched by `slowdown`."""
    suffix, look = path.suffix.lower(), Look(video.look.aspect)
    with atomic(path) as draft:
        if suffix == ".zarr":
            writer = _store(draft, video)
        elif suffix == ".npy":
            writer = writing.array(draft)
        elif suffix in TIFF_SUFFIXES:
            rate = video.rate if video.has_rate else None
            size = math.prod(video.shape[:3])
            writer = writing.stack(draft, look, video.calibration, rate, mask_bytes=size)
        else:
            times = video.times and [slowdown * time for time in video.times]
            writer = writing.encoder(draft, video.rate / slowdown, times, look, exact_grey=True)
        with writer as store:
            yield lambda mask: store(mask * np.uint8(255))


@contextlib.contextmanager
def _store(path: Path, video: VideoReader) -> Iterator[Append]:
    """The array `masks` of (time, y, x), with the coordinates that the video states."""
    from jaxtoss.io.arrays import zarr_stores

    count, height, width = shape = video.shape[:3]
    block = np.empty((min(count, max(1, _CHUNK_BYTES // (height * width))), height, width), "u1")
    axes = [("frame", "time", np.array(video.indices), {})]
    if video.has_rate:
        axes.append(("time", "time", video.seconds, {"units": "s"}))
    if pixel := video.calibration:
        sides = zip("yx", shape[1:], video.stored_shape, (pixel.height, pixel.width), strict=False)
        for name, length, stored, step in sides:
            # From the centre of the file's first pixel, as in the table of objects.
            centres = step * (np.arange(length) + 0.5 - 0.5 * length / stored)
            axes.append((name, name, centres, {"units": pixel.unit}))
    variables = [Variable(name, v.shape, True, v.view, (axis,), own) for name, axis, v, own in axes]
    own = {"coordinates": "frame"}
    variables.append(Variable("masks", shape, True, block.view, ("time", "y", "x"), own))
    done = 0

    def store(mask: np.ndarray) -> None:
        nonlocal done
        block[place := done % len(block)] = mask
        done += 1
        if place + 1 == len(block) or done == count:
            masks[done - place - 1 : done] = block[: place + 1]

    layout = Contents("zarr", variables, {"": {"version": 1}})
    with zarr_stores.create(path, layout, block.shape) as masks:
        yield store
