"""`jaxtoss background`."""

import functools
import os
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxtoss import io, tiling
from jaxtoss.cli import background_auto, background_outputs, console, destinations, methods
from jaxtoss.cli.background_auto import Found
from jaxtoss.cli.background_outputs import PICTURE_SUFFIXES
from jaxtoss.cli.background_report import Report
from jaxtoss.io.folders import natural_key
from jaxtoss.io.images import IMAGE_SUFFIXES
from jaxtoss.tiling.memory import video_memory
from jaxtoss.tiling.videos import Layer, by_strips

_PER_PIXEL = ("mean", "median")
_MASK_LEVEL = 20 / 255
"""For methods with no masks of their own: the difference that SBMnet counts as an error."""


def run(arguments: Namespace) -> int:
    """Extract the background of each input, or that of all of them as one recording."""
    arguments.memory = arguments.memory or tiling.default_budget()
    given = [*arguments.inputs, arguments.known, arguments.region, arguments.fit]
    places = destinations.Destinations(given, arguments.overwrite)
    if _is_one_recording(arguments):
        parts = arguments.inputs
        arguments.inputs = [_name_in_messages(parts)]
        return destinations.for_each_input(arguments, lambda _: _extract(parts, arguments, places))
    return destinations.for_each_input(arguments, lambda path: _extract(path, arguments, places))


def _is_one_recording(arguments: Namespace) -> bool:
    """Whether the inputs are several, and the output is one image."""
    output = Path(arguments.output)
    folder = output.is_dir() or arguments.output.endswith(("/", os.sep))
    return len(arguments.inputs) > 1 and not folder and output.suffix.lower() in PICTURE_SUFFIXES


def _name_in_messages(source: Path | list[Path]) -> Path:
    return source if isinstance(source, Path) else Path(f"{source[0]} and {len(source) - 1} more")


def _extract(
    source: Path | list[Path], arguments: Namespace, places: destinations.Destinations
) -> None:
    began, path = time.perf_counter(), _name_in_messages(source)
    with console.progress(path.name, arguments.quiet) as progress, places.publishing():
        video = _open(source, arguments)
        places.protect(video.files)
        controls = background_auto.controls(arguments, video)
        outputs = background_outputs.claim(video, arguments, places)
        _check_memory(video, arguments.method, arguments.memory)
        report = Report(video) if outputs.report else None
        # The positions of the frames whose foreground is needed.
        signed = range(len(video)) if outputs.foreground else report.shown if report else ()
        method = methods.video_method(arguments.method, dict(arguments.set))
        progress.solve(0, 1)
        if method.name == "auto":
            settings = method.reporting_to(progress).keywords | controls
            found = background_auto.fit(video, settings, arguments, signed)
        else:
            found = _with_fixed_weights(video, method, progress, arguments.memory)
        background_outputs.write_pictures(video, found, outputs, places)
        background_outputs.write_layers(video, found, outputs, report, progress)
        seconds = time.perf_counter() - began
        if report and outputs.report:
            facts = {"input": video.path, "output": outputs.image, "method": method.name}
            facts |= found.facts | ({"files": source} if isinstance(source, list) else {})
            facts |= {"shape": video.shape, "seconds": seconds, "notes": video.notes}
            report.write(outputs.report, found.background, path.absolute().name, facts)
    console.warn(path, dict.fromkeys(video.notes))
    if not arguments.quiet:
        count, height, width = video.shape[:3]
        used = found.facts.get("frames_fitted", count)
        frames = f"{count} frames" if used == count else f"{used} of {count} frames"
        origin = arguments.fit or frames
        console.tell(f"{outputs.image}: {width}x{height} pixels, from {origin}, {seconds:.1f} s")
        if outputs.objects:
            console.tell(
                f"{outputs.objects}: objects that touch are one, and may part under other numbers"
            )


def _open(source: Path | list[Path], arguments: Namespace) -> io.VideoReader:
    names = ("frames", "downscale", "variable", "rate")
    video = io.open_video(source, **{name: getattr(arguments, name) for name in names})
    if isinstance(source, list):
        # A shell puts part10 before part2.
        if source == sorted(source) != sorted(source, key=lambda p: (p.parent, natural_key(p))):
            video.notes.append(
                "the files are joined in the order given, which is not that of their numbers"
            )
    elif len(video) == 1 and len(arguments.inputs) > 1 and source.suffix.lower() in IMAGE_SUFFIXES:
        video.notes.append(
            "one photo is its own background; with one image as -o, and not a folder, the "
            "photos are taken as one clip"
        )
    if arguments.objects or arguments.rest:
        video.note_assumed_rate()
    return video


def _check_memory(video: io.VideoReader, method: str, memory: float) -> None:
    if method not in ("auto", *_PER_PIXEL):
        needed = video_memory(method, video.shape, video.dtype.itemsize)
        remedies = "use fewer --frames, --downscale, or --method auto, which streams"
        methods.check_fits(f"--method {method} on {len(video)} frames", needed, memory, remedies)


def _with_fixed_weights(
    video: io.VideoReader,
    method: methods.ChosenMethod,
    progress: console.ProgressBar,
    memory: float,
) -> Found:
    solve, signed, facts, unit = method.reporting_to(progress), None, {}, 1.0
    if method.name in _PER_PIXEL:
        background = by_strips(video, method.name, memory, solve)
    else:
        clip = video.read()
        if clip.dtype != np.uint8:
            unit = video.white
            clip = np.divide(clip, unit, dtype=np.float32)
        result = solve(clip)
        facts = methods.outcome(int(result.status), int(result.steps))
        background, signed = np.asarray(result.background) * unit, result.foreground

    def layers() -> Iterator[Layer]:
        level, differences = _MASK_LEVEL * video.white, (frame - background for frame in video)
        for layer in differences if signed is None else (unit * x for x in np.asarray(signed)):
            # NumPy is slow to reduce along a short last axis.
            channels = np.moveaxis(np.abs(np.atleast_3d(layer)) > level, 2, 0)
            yield Layer(layer, functools.reduce(np.logical_or, channels), 0)

    return Found(background, layers(), facts, {}, None)
