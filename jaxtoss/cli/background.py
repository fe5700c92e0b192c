"""`jaxtoss background`."""

import contextlib
import os
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxtoss import io, tiling
from jaxtoss.cli import background_auto, background_report, console, destinations, methods, pictures
from jaxtoss.cli.background_auto import Found
from jaxtoss.io.images import IMAGE_SUFFIXES, check_image_suffix
from jaxtoss.io.videos.writing import check_video_suffix
from jaxtoss.tiling.memory import video_memory
from jaxtoss.tiling.videos import Layer, by_strips

_PICTURES = (*IMAGE_SUFFIXES, ".npy")
_PER_PIXEL = ("mean", "median")
_MASK_LEVEL = 20 / 255
"""For methods with no masks of their own: the difference that SBMnet counts as an error."""
_MASK_BYTES = 4096
"""A mask compresses to little, but takes at least one block of the disk."""


class _Outputs(NamedTuple):
    image: Path
    foreground: Path | None
    masks: list[Path]
    report: Path | None
    panorama: Path | None

    @property
    def has_layers(self) -> bool:
        return bool(self.foreground or self.masks or self.report)


def run(arguments: Namespace) -> int:
    """Extract the background of each input, or that of several photos."""
    arguments.memory = arguments.memory or tiling.default_budget()
    given = [*arguments.inputs, arguments.known, arguments.region]
    places = destinations.Destinations(given, arguments.overwrite)
    if _is_burst(arguments):
        photos = arguments.inputs
        arguments.inputs = [photos[0].parent]
        return destinations.for_each_input(arguments, lambda _: _extract(photos, arguments, places))
    return destinations.for_each_input(arguments, lambda path: _extract(path, arguments, places))


def _is_burst(arguments: Namespace) -> bool:
    """Whether the inputs are several images, and the output is one."""
    output = Path(arguments.output)
    folder = output.is_dir() or arguments.output.endswith(("/", os.sep))
    images = all(path.suffix.lower() in IMAGE_SUFFIXES for path in arguments.inputs)
    return (
        len(arguments.inputs) > 1 and images and not folder and output.suffix.lower() in _PICTURES
    )


def _extract(
    source: Path | list[Path], arguments: Namespace, places: destinations.Destinations
) -> None:
    began, path = time.perf_counter(), source if isinstance(source, Path) else source[0].parent
    with console.progress(path.name, arguments.quiet) as progress, places.publishing():
        chosen = {name: getattr(arguments, name) for name in ("frames", "downscale", "variable")}
        video = io.open_video(source, **chosen)
        places.protect(video.files)
        controls = background_auto.controls(arguments, video)
        outputs = _claim(video, arguments, places)
        _check_memory(video, arguments.method, arguments.memory)
        if len(video) == 1 and len(arguments.inputs) > 1 and path.suffix.lower() in IMAGE_SUFFIXES:
            video.notes.append(
                "one photo is its own background; with one image as -o, and not a folder, the "
                "photos are taken as one clip"
            )
        solver = methods.video_solver(arguments.method, dict(arguments.set))
        progress.solve(0, 1)
        if solver.name == "auto":
            settings = solver.reporting_to(progress).keywords | controls
            found = background_auto.fit(video, settings, arguments, outputs.has_layers)
        else:
            found = _with_fixed_weights(video, solver, progress, arguments.memory)
        _write_pictures(video, found, outputs, places)
        samples = _write_layers(video, found, outputs, progress)
        seconds = time.perf_counter() - began
        if outputs.report:
            facts = {"input": path, "output": outputs.image, "method": solver.name, **found.facts}
            facts |= {"shape": video.shape, "seconds": seconds, "notes": video.notes}
            background_report.write_background(
                outputs.report, samples, found.background / video.white, facts
            )
    console.warn(path, dict.fromkeys(video.notes))
    if not arguments.quiet:
        count, height, width = video.shape[:3]
        used = found.facts.get("frames_fitted", count)
        frames = f"{count} frames" if used == count else f"{used} of {count} frames"
        print(f"{outputs.image}: {width}x{height} pixels, from {frames}, {seconds:.1f} s")


def _claim(
    video: io.VideoReader, arguments: Namespace, places: destinations.Destinations
) -> _Outputs:
    stem = destinations.name_of(video.path)
    image = destinations.output_for(arguments, video.path, stem + ".png", _PICTURES)
    check_image_suffix(image)
    places.claim([image], pictures.room_needed(image, video, 1))
    foreground = destinations.beside(arguments, arguments.foreground, stem + ".mp4")
    if foreground:
        check_video_suffix(foreground)
        if len(arguments.inputs) > 1:
            foreground.parent.mkdir(parents=True, exist_ok=True)
        places.claim([foreground], pictures.room_needed(foreground, video, len(video)))
    masks = []
    if folder := destinations.beside(arguments, arguments.masks, stem):
        names = [Path(name).stem for name in video.names or ()]
        if len(set(names)) < len(video):
            names = [f"{index:06d}" for index in video.indices]
        masks = [folder / f"{name}.png" for name in names]
        places.claim(masks, _MASK_BYTES * len(masks), new_folder=True)
    if folder := destinations.beside(arguments, arguments.report, stem):
        files = [folder / name for name in background_report.BACKGROUND_FILES]
        places.claim(files, destinations.REPORT_BYTES, new_folder=True)
    if panorama := destinations.beside(arguments, arguments.panorama, stem + ".png"):
        check_image_suffix(panorama)
        if len(arguments.inputs) > 1:
            panorama.parent.mkdir(parents=True, exist_ok=True)
        places.claim([panorama, _coverage_of(panorama)], pictures.room_needed(panorama, video, 4))
    return _Outputs(image, foreground, masks, folder, panorama)


def _coverage_of(panorama: Path) -> Path:
    return panorama.with_name(f"{panorama.stem}-coverage.png")


def _check_memory(video: io.VideoReader, method: str, memory: float) -> None:
    if method not in ("auto", *_PER_PIXEL):
        needed = video_memory(method, video.shape, video.dtype.itemsize)
        remedies = "use fewer --frames, --downscale, or --method auto, which streams"
        methods.check_fits(f"--method {method} on {len(video)} frames", needed, memory, remedies)


def _with_fixed_weights(
    video: io.VideoReader, solver: methods.Solver, progress: console.Progress, memory: float
) -> Found:
    solve, signed, facts, unit = solver.reporting_to(progress), None, {}, 1.0
    if solver.name in _PER_PIXEL:
        background = by_strips(video, solver.name, memory, solve)
    else:
        clip = video.read()
        if clip.dtype != np.uint8:
            unit = video.white
            clip = np.divide(clip, unit, dtype=np.float32)
        result = solve(clip)
        facts = methods.outcome(int(result.status), int(result.steps))
        background, signed = np.asarray(result.background) * unit, result.foreground
    white = video.white

    def layers() -> Iterator[Layer]:
        differences = (frame - background for frame in video)
        for layer in differences if signed is None else (unit * x for x in np.asarray(signed)):
            yield Layer(layer, np.abs(np.atleast_3d(layer)).max(axis=2) > _MASK_LEVEL * white, 0)

    return Found(background, layers(), facts, {}, None)


def _write_pictures(
    video: io.VideoReader, found: Found, outputs: _Outputs, places: destinations.Destinations
) -> None:
    pictures.write_background(outputs.image, found.background, video)
    for number, background in found.other_scenes.items():
        path = outputs.image.with_stem(f"{outputs.image.stem}-scene{number}")
        places.claim([path], pictures.room_needed(path, video, 1))
        pictures.write_background(path, background, video)
    if outputs.panorama:
        image, coverage, _ = map(np.asarray, found.panorama)
        pictures.write_background(outputs.panorama, image, video)
        shares = np.ceil(255 * coverage / coverage.max()).astype(np.uint8)
        io.write_image(_coverage_of(outputs.panorama), shares)


def _write_layers(
    video: io.VideoReader, found: Found, outputs: _Outputs, progress: console.Progress
) -> list[tuple]:
    """Write the foreground and the masks in one pass; a few frames' worth for the report."""
    if not outputs.has_layers:
        return []
    shown = sorted({len(video) * part // 6 for part in (1, 3, 5)}) if outputs.report else []
    kept = []
    with contextlib.ExitStack() as stack:
        target = outputs.foreground
        append = target and stack.enter_context(pictures.foreground_writer(target, video))
        folder = outputs.masks[0].parent if outputs.masks else None
        masks = folder and stack.enter_context(io.atomic_folder(folder))
        for position, (layer, mask, _) in enumerate(found.layers):
            if append:
                append(layer)
            if masks:
                io.write_image(
                    masks / outputs.masks[position].name, mask, look=io.Look(video.look.aspect)
                )
            if position in shown:
                kept.append((np.abs(layer) / video.white, mask))
            progress.frame(position + 1, len(video))
    frames = video.read(shown) / video.white if shown else []
    return [
        (video.indices[p], f, *layers) for p, f, layers in zip(shown, frames, kept, strict=True)
    ]
