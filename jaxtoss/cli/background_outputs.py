"""The files of `jaxtoss background`: claimed before the solve, and written in one pass."""

import contextlib
import csv
import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxtoss import io
from jaxtoss.cli import background_report, console, destinations, pictures
from jaxtoss.cli.background_auto import Found
from jaxtoss.io.images import IMAGE_SUFFIXES, check_image_suffix
from jaxtoss.io.staging import is_store
from jaxtoss.io.videos.masks import MASK_SUFFIXES, mask_folder
from jaxtoss.io.videos.writing import check_video_suffix

if TYPE_CHECKING:
    from jaxtoss.video.objects import Detection

PICTURE_SUFFIXES = (*IMAGE_SUFFIXES, ".npy")
_MASK_BYTES = 4096
"""A mask compresses to little, but takes at least one block of the disk."""
_TABLE_BYTES = 500
"""For the objects of a frame."""
_FIT_BYTES, _FIT_BYTES_AN_ENTRY = 20 * 10**6, 25


class BackgroundOutputs(NamedTuple):
    """Where each output of one recording goes, if it is wanted."""

    image: Path
    foreground: Path | None
    masks: Path | None
    mask_names: list[str]
    """Those of the PNGs, if `masks` is a folder."""
    objects: Path | None
    report: Path | None
    panorama: Path | None
    fit: Path | None

    @property
    def has_layers(self) -> bool:
        """Whether any needs a pass over all the frames."""
        return bool(self.foreground or self.masks or self.objects or self.report)


def claim(
    video: io.VideoReader, arguments: Namespace, places: destinations.Destinations
) -> BackgroundOutputs:
    """Check that each output can be written."""
    stem, several = destinations.name_of(video.path), len(arguments.inputs) > 1

    def further(given: Path | None, suffix: str) -> Path | None:
        return destinations.beside(arguments, given, stem + suffix)

    def reserve(files: list[Path], size: int) -> None:
        if several:
            files[0].parent.mkdir(parents=True, exist_ok=True)
        places.claim(files, size)

    image = destinations.output_for(arguments, video.path, stem + ".png", PICTURE_SUFFIXES)
    check_image_suffix(image)
    places.claim([image], pictures.room_needed(image, video, 1))
    if foreground := further(arguments.foreground, ".mp4"):
        check_video_suffix(foreground)
        reserve([foreground], pictures.room_needed(foreground, video, len(video)))
    names, suffix = [], _mask_suffix(arguments)
    if (masks := further(arguments.masks, suffix)) and suffix:
        each = math.prod(video.shape[1:3]) if suffix == ".npy" else _MASK_BYTES
        reserve([masks], each * len(video))
    elif masks:
        names = _mask_names(video)
        places.claim([masks / name for name in names], _MASK_BYTES * len(video), new_folder=True)
    if objects := further(arguments.objects, ".csv"):
        if objects.suffix.lower() not in (".csv", ".txt", ""):
            raise ValueError(f"--objects writes a .csv file, not {objects.suffix}")
        reserve([objects], _TABLE_BYTES * len(video))
    if report := further(arguments.report, ""):
        files = [report / name for name in background_report.BACKGROUND_FILES]
        places.claim(files, 3 * destinations.REPORT_BYTES, new_folder=True)
    if panorama := further(arguments.panorama, ".png"):
        check_image_suffix(panorama)
        reserve([panorama, _coverage_of(panorama)], pictures.room_needed(panorama, video, 4))
    if fit := further(arguments.save_fit, ".npz"):
        reserve([fit], _FIT_BYTES + _FIT_BYTES_AN_ENTRY * math.prod(video.shape[1:]))
    return BackgroundOutputs(image, foreground, masks, names, objects, report, panorama, fit)


def _mask_suffix(arguments: Namespace) -> str:
    """The format of the one file of a recording's masks, or "" for a folder of PNGs."""
    given, several = arguments.masks, len(arguments.inputs) > 1
    folder = not given or (given.is_dir() and not is_store(given))
    suffix = "" if folder else given.suffix.lower()
    if suffix not in (*MASK_SUFFIXES, ".gif", ".webm"):
        suffix = ""
    if several and suffix:
        raise ValueError(
            f"with a folder as -o, --masks is a folder too; --mask-format {suffix[1:]} gives one "
            "file for each input"
        )
    if arguments.mask_format:
        if not (given and several):
            raise ValueError("--mask-format goes with --masks, several inputs and a folder as -o")
        suffix = destinations.dotted(arguments.mask_format).replace(".png", "")
    if suffix and suffix not in MASK_SUFFIXES:
        raise ValueError(f"masks go to a folder or to {', '.join(MASK_SUFFIXES)}, not to {suffix}")
    return suffix


def _mask_names(video: io.VideoReader) -> list[str]:
    """After each frame's own file, or else its number."""
    stems = [Path(name).stem for name in video.names or ()]
    if len(set(stems)) < len(video):
        stems = [f"{index:06d}" for index in video.indices]
    return [f"{stem}.png" for stem in stems]


def _coverage_of(panorama: Path) -> Path:
    return panorama.with_name(f"{panorama.stem}-coverage.png")


def write_pictures(
    video: io.VideoReader,
    found: Found,
    outputs: BackgroundOutputs,
    places: destinations.Destinations,
) -> None:
    """Write what the fit alone gives."""
    pictures.write_background(outputs.image, found.background, video)
    for number, background in found.other_scenes.items():
        path = outputs.image.with_stem(f"{outputs.image.stem}-scene{number}")
        places.claim([path], pictures.room_needed(path, video, 1))
        pictures.write_background(path, background, video)
    if outputs.panorama:
        assert found.panorama is not None
        image, coverage, _ = map(np.asarray, found.panorama)
        pictures.write_background(outputs.panorama, image, video)
        shares = np.ceil(255 * coverage / coverage.max()).astype(np.uint8)
        io.write_image(_coverage_of(outputs.panorama), shares)
    if outputs.fit:
        assert found.save is not None
        found.save(outputs.fit)


def write_layers(
    video: io.VideoReader,
    found: Found,
    outputs: BackgroundOutputs,
    report: background_report.Report | None,
    progress: console.ProgressBar,
) -> None:
    """Take each frame's layer to the foreground, the masks, the table and the report."""
    if not outputs.has_layers:
        return
    with contextlib.ExitStack() as stack:
        foregrounds = masks = table = tracker = None
        if outputs.foreground:
            foregrounds = stack.enter_context(pictures.foreground_writer(outputs.foreground, video))
        if outputs.masks and outputs.mask_names:
            masks = stack.enter_context(mask_folder(outputs.masks, outputs.mask_names, video))
        elif outputs.masks:
            masks = stack.enter_context(pictures.mask_writer(outputs.masks, video))
        if outputs.objects:
            table = stack.enter_context(_object_table(outputs.objects, video))
        if table or report:
            from jaxtoss.video.objects import Tracker

            tracker = Tracker(shape=video.stored_shape)
            if found.facts.get("camera_moved"):
                video.notes.append(
                    "positions are in each frame's own pixels, so the paths include the camera's "
                    "motion"
                )
        objects, last_scene = [], None
        for position, (foreground, mask, scene) in enumerate(found.layers):
            if foregrounds:
                assert foreground is not None
                foregrounds(foreground)
            if masks:
                masks(mask)
            if tracker:
                if scene >= 0 and scene != last_scene:
                    tracker.cut()
                    last_scene = scene
                objects = tracker.update(mask, video.indices[position], video.seconds[position])
            if table:
                table(objects)
            if report:
                report.add(position, foreground, mask, objects)
            progress.frame(position + 1, len(video))


@contextlib.contextmanager
def _object_table(
    path: Path, video: io.VideoReader
) -> Iterator[Callable[[list["Detection"]], None]]:
    """Yield a function that appends rows. A stated pixel size adds columns in its unit."""
    from jaxtoss.video.objects import Detection

    titles, sizes = list(Detection._fields), ()
    if pixel := video.calibration:
        unit = "".join(filter(str.isalnum, pixel.unit.replace("µ", "u").replace("μ", "u")))
        titles += [f"x_{unit}", f"y_{unit}", f"area_{unit}2"]
        width = pixel.width * video.shape[2] / video.stored_shape[1]
        height = pixel.height * video.shape[1] / video.stored_shape[0]
        sizes = width, height, width * height

    def append(objects: list[Detection]) -> None:
        for frame, time, number, x, y, area, *box in objects:
            real = (f"{n * size:.7g}" for n, size in zip((x, y, area), sizes, strict=False))
            rounded = (f"{round(n, 2):.12g}" for n in (x, y, area))
            table.writerow([frame, f"{round(time, 9):.12g}", number, *rounded, *box, *real])

    with io.atomic(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        (table := csv.writer(file)).writerow(titles)
        yield append
