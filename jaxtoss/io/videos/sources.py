"""The frames of a TIFF stack, an animation, an image or an array file."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from PIL import Image, ImageSequence

from jaxtoss.io import calibration, images
from jaxtoss.io.arrays import open_array, open_contents, sole_variable
from jaxtoss.io.arrays.contents import text
from jaxtoss.io.calibration import Calibration, Timing
from jaxtoss.io.errors import check_shape
from jaxtoss.io.stored import Transposed
from jaxtoss.io.windows import Stored, load

DEFAULT_RATE = 25.0


@dataclasses.dataclass
class VideoContents:
    """What one look through a video shows. Damaged frames keep their numbers."""

    frames: Callable[[Sequence[int]], Iterator[np.ndarray]]
    """Yields the frames of these rising numbers."""
    count: int
    files: tuple[Path, ...]
    rate: float | None = None
    times: np.ndarray | None = None
    """Each frame's seconds from the first, if the file states more than a rate."""
    look: images.Look | None = None
    """None leaves it to the first file, as an image."""
    damaged: set[int] = dataclasses.field(default_factory=set)
    names: Sequence[str] | None = None
    white: float | None = None
    calibration: Calibration | None = None
    choice: slice | None = None
    """The chosen frames, counted from the start, if `count` leaves out files beyond them."""
    size: str | None = None
    """Such as "640x480", if it is known without reading a frame."""
    is_video: bool = False
    """Whether a player would show it at some rate, even if it states none."""
    rate_note: str | None = None
    """Why the stated `rate` may not be the camera's."""

    def timed(self, timing: Timing) -> "VideoContents":
        """With the rate and the times that are stated."""
        rate = timing.interval and 1 / timing.interval
        return dataclasses.replace(self, rate=rate, times=timing.times)


def stop_of(frames: slice) -> int | None:
    """The number of frames that settles which ones `frames` chooses, if any does."""
    return frames.stop if (frames.start or 0) >= 0 and (frames.stop or 0) >= 0 else None


def of_image(path: Path) -> VideoContents:
    """One frame."""
    return VideoContents(lambda wanted: (images.read_image(path) for _ in wanted), 1, (path,))


def of_tiff(path: Path, choice: str | None, notes: list[str]) -> VideoContents:
    """A stack's frames along time, or else along its one other axis, with up to four channels."""
    from jaxtoss.io.arrays.tiff import Stack

    with ExitStack() as stack:
        tiff = Stack(path, stack, choice, notes)
        lengths = tiff.kept()
        along = sorted((axis for axis in lengths if axis not in "YXS"), key=lambda a: a != "T")
        turn, alpha = tiff.page.tags.valueof(images.ORIENTATION, 1), any(tiff.page.extrasamples)
        timing = calibration.tiff_timing(tiff.file, tiff.number, lengths.get("T", 0))
        pixel = calibration.tiff_calibration(tiff.file, tiff.number)
    if pixel and turn > 4:
        pixel = Calibration(pixel.height, pixel.width, pixel.unit)
    if not along and not choice:
        return dataclasses.replace(of_image(path), calibration=pixel).timed(timing)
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
        return Transposed(tiff.view(Stack(path, stack, choice, [])), order)

    def shown(frame: np.ndarray) -> np.ndarray:
        return images.upright(images.opaque(frame) if alpha else frame, turn)

    source = dataclasses.replace(of_array(opened, tiff.files, shown), calibration=pixel)
    # The planes of one moment are not an interval apart.
    return source if "T" in tiff.choice else source.timed(timing)


def of_array(
    opened: Callable[[ExitStack], Stored], files: tuple[Path, ...], shown: Callable = np.asarray
) -> VideoContents:
    """The frames along the first axis of an array, which is opened anew for each pass."""

    def frames(wanted: Sequence[int]) -> Iterator[np.ndarray]:
        with ExitStack() as stack:
            array = opened(stack)
            for index in wanted:
                values = shown(load(array, (slice(index, index + 1),))[0])
                yield values * np.uint8(255) if values.dtype == bool else values

    with ExitStack() as stack:
        check_shape(shape := opened(stack).shape)
    if len(shape) not in (3, 4) or 0 in shape or shape[3:] > (4,):
        raise ValueError(f"expected (frames, height, width[, up to 4 channels]), got shape {shape}")
    return VideoContents(frames, shape[0], files)


def of_array_file(path: Path, variable: str | None) -> VideoContents:
    """The frames in a file of named arrays, with the times and pixel size of its coordinates."""
    files = [path]
    source = of_array(lambda stack: open_array(path, stack, variable, files), ())
    with ExitStack() as stack:
        contents = open_contents(path, stack)
        frames, axes = sole_variable(contents, variable), [(np.zeros(0), "")] * 3
        for axis, name in enumerate(frames.dimensions[:3]):
            if (found := contents.find(name, size=frames.shape[axis])) and found.numeric:
                values = found.read().ravel() * np.ravel(found.attributes.get("scale_factor", 1))
                axes[axis] = values.astype(float), text(found.attributes.get("units", ""))
    (times, unit), down, across = axes
    pixel = calibration.grid_calibration(*across, *down)
    source = dataclasses.replace(source, files=tuple(files), calibration=pixel)
    return source.timed(calibration.timing(times=times * calibration.seconds_in(unit)))


def of_animation(path: Path, notes: list[str]) -> VideoContents:
    """The frames of a GIF, or of another image, each with its own duration."""

    def frames(wanted: Sequence[int]) -> Iterator[np.ndarray]:
        with Image.open(path) as image:
            for index in wanted:
                image.seek(index)
                yield images.pixels(image)

    durations = []
    with Image.open(path) as image:
        if not getattr(image, "is_animated", False) or image.format == "MPO":
            return of_image(path)
        try:
            for page in ImageSequence.Iterator(image):
                page.load()
                durations.append(page.info.get("duration"))
        except (OSError, IndexError, SyntaxError):
            notes.append(f"it is truncated or damaged after {len(durations)} frames")
    source = VideoContents(frames, len(durations), (path,), is_video=True)
    if not any(durations):
        return source
    starts = np.cumsum([0, *(duration or 1000 / DEFAULT_RATE for duration in durations)])
    return dataclasses.replace(
        source, rate=1000 * len(durations) / starts[-1], times=starts[:-1] / 1000
    )
