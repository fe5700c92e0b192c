"""The frames of a folder of images, a TIFF stack, an animation or an array file."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from PIL import Image, ImageSequence

from jaxtoss.io import images
from jaxtoss.io.arrays import open_array
from jaxtoss.io.errors import check_shape, reading
from jaxtoss.io.stored import View
from jaxtoss.io.windows import Stored, load

DEFAULT_RATE = 25.0
Frame = Callable[[], np.ndarray]
"""A frame that is converted only if it is wanted, and before the next is asked for."""


@dataclasses.dataclass
class Source:
    """What one look through a video shows. Damaged frames keep their numbers."""

    frames: Callable[[], Iterator[Frame | None]]
    count: int
    files: tuple[Path, ...]
    rate: float = DEFAULT_RATE
    times: Sequence[float] | None = None
    look: images.Look = images.Look()  # noqa: RUF009
    damaged: set[int] = dataclasses.field(default_factory=set)
    names: Sequence[str] | None = None
    white: float | None = None


def of_folder(
    folder: Path, variable: str | None, notes: list[str], given: Sequence[Path] = ()
) -> Source:
    """The frames of its images, or those `given`. `variable` is a pattern or a stack's planes."""
    choice, pattern = (variable, None) if "=" in (variable or "") else (None, variable)
    # Background data sets keep their frames in input/, beside the truth.
    folder = folder / "input" if (folder / "input").is_dir() else folder
    parts, names, files = [], [], {}
    for path in given or images.images_in(folder, notes, pattern):
        if path.absolute() not in files:  # An OME series may span several files.
            parts.append(part := _part(path, choice, notes))
            files |= {file.absolute(): file for file in part.files}
            names += [path.name] * part.count
    starts = itertools.accumulate((part.count for part in parts), initial=0)
    return Source(
        lambda: itertools.chain.from_iterable(part.frames() for part in parts),
        len(names),
        tuple(files.values()),
        parts[0].rate,
        look=images.look_of(next((p for p in parts if not p.damaged), parts[0]).files[0]),
        damaged={start for start, part in zip(starts, parts, strict=False) if part.damaged},
        names=names,
    )


def _part(path: Path, choice: str | None, notes: list[str]) -> Source:
    try:
        with reading(path):
            if path.suffix.lower() in images.TIFF_SUFFIXES:
                return of_tiff(path, choice, notes)
            with Image.open(path) as image:  # The quickest pass that finds damage.
                image.draft("L", (1, 1))
                image.verify() if image.format == "PNG" else image.load()
    except ValueError as error:
        if "--variable" in str(error) or "axis" in str(error):
            raise
        return Source(lambda: iter([None]), 1, (path,), damaged={0})
    return _single(path)


def _single(path: Path) -> Source:
    return Source(lambda: iter([functools.partial(images.read_image, path)]), 1, (path,))


def of_tiff(path: Path, choice: str | None, notes: list[str]) -> Source:
    """A stack's frames along time, or else along its one other axis, with up to four channels."""
    from jaxtoss.io.arrays.tiff import Stack

    with ExitStack() as stack:
        tiff = Stack(path, stack, choice, notes)
        lengths, described = tiff.kept(), tiff.file.imagej_metadata or {}
        turn, alpha = tiff.page.tags.valueof(images.ORIENTATION, 1), any(tiff.page.extrasamples)
    along = sorted((axis for axis in lengths if axis not in "YXS"), key=lambda a: a != "T")
    if not along and not choice:
        return _single(path)
    colour = "S" if "S" in lengths else "C" if along[1:] and "C" in along else ""
    along = [axis for axis in along if axis != colour]
    if len(along) != 1 or lengths.get(colour, 0) > 4:
        raise tiff.which(along[1] if along[1:] else colour or "T")
    if along == ["Z"] and colour == "C":
        notes.append(f"taking its {lengths['Z']} planes as frames of {lengths['C']} channels")
    if along == ["C"]:
        notes.append(f"taking its {lengths['C']} channels as frames, since it has no time axis")
    order = tuple(list(lengths).index(axis) for axis in (*along, "Y", "X", *colour))

    def opened(stack: ExitStack) -> Stored:
        return View(tiff.view(Stack(path, stack, choice, [])), order)

    def shown(frame: np.ndarray) -> np.ndarray:
        return images.upright(images.opaque(frame) if alpha else frame, turn)

    rate = 1 / described["finterval"] if described.get("finterval") else described.get("fps")
    return dataclasses.replace(of_array(opened, tiff.files, shown), rate=rate or DEFAULT_RATE)


def of_array(
    opened: Callable[[ExitStack], Stored], files: tuple[Path, ...], shown: Callable = np.asarray
) -> Source:
    """The frames along the first axis of an array, which is opened anew for each pass."""

    def frame(array: Stored, index: int) -> np.ndarray:
        values = shown(load(array, (slice(index, index + 1),))[0])
        return values * np.uint8(255) if values.dtype == bool else values

    def frames() -> Iterator[Frame]:
        with ExitStack() as stack:
            array = opened(stack)
            yield from (functools.partial(frame, array, index) for index in range(shape[0]))

    with ExitStack() as stack:
        check_shape(shape := opened(stack).shape)
    if len(shape) not in (3, 4) or 0 in shape or shape[3:] > (4,):
        raise ValueError(f"expected (frames, height, width[, up to 4 channels]), got shape {shape}")
    return Source(frames, shape[0], files)


def of_array_file(path: Path, variable: str | None) -> Source:
    """The frames in a file of named arrays."""
    files = [path]
    source = of_array(lambda stack: open_array(path, stack, variable, files), ())
    return dataclasses.replace(source, files=tuple(files))


def of_animation(path: Path, notes: list[str]) -> Source:
    """The frames of a GIF, or of another image, each with its own duration."""

    def frames() -> Iterator[Frame]:
        with Image.open(path) as image:
            pages = ImageSequence.Iterator(image)
            yield from (functools.partial(images.pixels, page) for page in pages)

    starts = [0.0]
    with Image.open(path) as image:
        if not getattr(image, "is_animated", False) or image.format == "MPO":
            return _single(path)
        try:
            for page in ImageSequence.Iterator(image):
                page.load()
                starts.append(starts[-1] + (page.info.get("duration") or 1000 / DEFAULT_RATE))
        except (OSError, IndexError, SyntaxError):
            notes.append(f"it is truncated or damaged after {len(starts) - 1} frames")
    count, times = len(starts) - 1, [start / 1000 for start in starts]
    return Source(frames, count, (path,), 1000 * count / (starts[-1] or 1), times)
