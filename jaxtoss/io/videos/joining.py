"""Any file as a source of frames, and several files as one recording."""

import bisect
import dataclasses
import itertools
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from jaxtoss.io import images
from jaxtoss.io.calibration import photo_timing
from jaxtoss.io.errors import reading
from jaxtoss.io.folders import STILL_SUFFIXES, frames_folder, images_in
from jaxtoss.io.staging import is_store
from jaxtoss.io.videos import sources
from jaxtoss.io.videos.sources import DEFAULT_RATE, VideoContents

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc", ".fits")
_NO_FRAMES = slice(sys.maxsize, None)


def of_path(path: Path, variable: str | None, frames: slice, notes: list[str]) -> VideoContents:
    """A file or a folder of images. Only the chosen `frames` are sure to be checked for damage.

    For a folder, `variable` is a pattern of names or a stack's planes.
    """
    suffix = path.suffix.lower()
    if suffix in ARRAY_SUFFIXES or is_store(path):
        return sources.of_array_file(path, variable)
    if path.is_dir():
        choice, pattern = (variable, None) if "=" in (variable or "") else (None, variable)
        return of_paths(images_in(frames_folder(path), notes, pattern), choice, frames, notes)
    if suffix in images.TIFF_SUFFIXES:
        return sources.of_tiff(path, variable, notes)
    if suffix in (".gif", *images.IMAGE_SUFFIXES):
        return sources.of_animation(path, notes)
    from jaxtoss.io.videos.streams import of_stream

    return of_stream(path, variable, frames, notes)


def of_paths(
    paths: list[Path], variable: str | None, frames: slice, notes: list[str]
) -> VideoContents:
    """The frames of one file after another, numbered and timed straight through."""
    if min(frames.start or 0, frames.stop or 0) < 0:
        frames = slice(*frames.indices(of_paths(paths, variable, _NO_FRAMES, []).count))
    chosen, parts, starts = range(sys.maxsize)[frames], [], [0]
    companions: set[Path] = set()  # An OME series may span several files.
    for path in paths:
        if starts[-1] < max(chosen.stop, 1) and path.absolute() not in companions:
            ahead = chosen[bisect.bisect_left(chosen, starts[-1]) :]
            stop = None if frames.stop is None else max(chosen.stop - starts[-1], 1)
            part = _part(path, variable, slice(ahead.start - starts[-1], stop, chosen.step), notes)
            parts.append(part)
            starts.append(starts[-1] + part.count)
            companions.update(file.absolute() for file in part.files[1:])

    def read(wanted: Sequence[int]) -> Iterator[np.ndarray]:
        for number, group in itertools.groupby(wanted, lambda n: bisect.bisect(starts, n) - 1):
            with reading(parts[number].files[0]):
                yield from parts[number].frames([n - starts[number] for n in group])

    first = next((part for part in parts if not part.damaged), parts[0])
    if len({part.calibration for part in parts if not part.damaged}) > 1:
        notes.append("its files state different pixel sizes; that of the first is used")
    _check_alike(parts)
    rate, times = _clock(parts, notes)
    source = dataclasses.replace(
        first,
        frames=read,
        count=starts[-1],
        choice=frames,
        files=tuple(dict.fromkeys([*paths, *companions.difference(map(Path.absolute, paths))])),
        rate=rate,
        times=times,
        look=first.look or images.look_of(first.files[0]),
        damaged={start + n for start, p in zip(starts, parts, strict=False) for n in p.damaged},
        names=[name for p in parts for name in p.names or [p.files[0].name] * p.count],
    )
    if all(path.suffix.lower() in (".jpg", ".jpeg") for path in paths):
        return source.timed(photo_timing(paths[: len(parts)]))
    return source


def _check_alike(parts: list[VideoContents]) -> None:
    """Refuse videos of several sizes now, and not hours later when the pass reaches them."""
    stated = [part for part in parts if part.size]
    if other := next((part for part in stated if part.size != stated[0].size), None):
        sizes = (f"{p.files[0].name} has {p.size} pixels" for p in (other, stated[0]))
        raise ValueError("the frames differ in size: {}, and {}".format(*sizes))


def _part(path: Path, variable: str | None, frames: slice, notes: list[str]) -> VideoContents:
    """One file. An image that cannot be read is one damaged frame."""
    suffix, said = path.suffix.lower(), []
    if suffix not in STILL_SUFFIXES:
        with reading(path):
            part = of_path(path, variable, frames, said)
        notes += [f"{path.name}: {note}" for note in said]
        return part
    try:
        with reading(path):
            if suffix in images.TIFF_SUFFIXES:
                return sources.of_tiff(path, variable, notes)
            if not frames.start:
                with Image.open(path) as image:  # The quickest pass that finds damage.
                    image.draft("L", (1, 1))
                    image.verify() if image.format == "PNG" else image.load()
    except ValueError as error:
        cause = str(error).removeprefix(str(path))
        if "--variable" in cause or "axis" in cause:  # A wrong choice of planes is no damage.
            raise
        return dataclasses.replace(sources.of_image(path), damaged={0})
    return sources.of_image(path)


def _clock(parts: list[VideoContents], notes: list[str]) -> tuple[float | None, np.ndarray | None]:
    """The rate and the times, if each part starts one step after the last frame before it."""
    rates = [part.rate for part in parts if part.rate]
    usual = rates[0] if rates else None
    if usual and (silent := [p for p in parts if not (p.rate or p.damaged)]):
        notes.append(f"{silent[0].files[0].name} states no frame rate, so {usual:g} is assumed")
    if len(set(rates)) < 2 and all(part.times is None for part in parts):
        return usual, None
    steps = []
    for part in parts:
        own = np.zeros(0) if part.times is None else np.diff(part.times)
        step = np.median(own) if len(own) else 1 / (part.rate or usual or DEFAULT_RATE)
        steps += [own, np.full(part.count - len(own), step)]
    ends = np.cumsum(np.concatenate(steps))
    return usual if len(set(rates)) == 1 else len(ends) / ends[-1], np.append(0, ends[:-1])
