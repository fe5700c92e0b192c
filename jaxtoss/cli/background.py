"""`jaxtoss background`."""

import contextlib
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtoss import io, tiling
from jaxtoss.cli import background_report, console, destinations, methods, pictures
from jaxtoss.io.images import IMAGE_SUFFIXES, check_image_suffix
from jaxtoss.io.videos.writing import check_video_suffix
from jaxtoss.tiling.memory import video_memory
from jaxtoss.tiling.videos import by_strips, sample_positions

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


class _Found(NamedTuple):
    background: np.ndarray
    white: float
    layers: Iterator[tuple[np.ndarray, np.ndarray]]
    """Each frame's signed foreground and mask, computed when asked for."""
    facts: dict[str, Any]


def run(arguments: Namespace) -> int:
    """Extract the background of each input."""
    arguments.memory = arguments.memory or tiling.default_budget()
    places = destinations.Destinations(arguments.inputs, arguments.overwrite)
    return destinations.for_each_input(arguments, lambda path: _extract(path, arguments, places))


def _extract(path: Path, arguments: Namespace, places: destinations.Destinations) -> None:
    began = time.perf_counter()
    with console.progress(path.name, arguments.quiet) as progress, places.publishing():
        chosen = {name: getattr(arguments, name) for name in ("frames", "downscale", "variable")}
        video = io.open_video(path, **chosen)
        places.protect(video.files)
        outputs = _claim(video, arguments, places)
        _check_memory(video, arguments.method, arguments.memory)
        solver = methods.video_solver(arguments.method, dict(arguments.set))
        progress.solve(0, 1)
        find = _self_tuned if solver.name == "auto" else _with_fixed_weights
        found = find(video, solver, progress, arguments.memory)
        pictures.write_background(outputs.image, found.background, video)
        samples = _write_layers(video, found, outputs, progress)
        if found.facts.get("camera_moved"):
            video.notes.append(
                "the camera moves, so there is no single background and the result will be "
                "smeared; stabilise the clip, or choose a still part with --frames"
            )
        seconds = time.perf_counter() - began
        if outputs.report:
            facts = {"input": path, "output": outputs.image, "method": solver.name, **found.facts}
            facts |= {"shape": video.shape, "seconds": seconds, "notes": video.notes}
            background_report.write_background(
                outputs.report, samples, found.background / found.white, facts
            )
    console.warn(path, video.notes)
    if not arguments.quiet:
        count, height, width = video.shape[:3]
        used = found.facts.get("frames_fitted", count)
        frames = f"{count} frames" if used == count else f"{used} of {count} frames"
        print(f"{outputs.image}: {width}x{height} pixels, from {frames}, {seconds:.1f} s")


def _claim(
    video: io.VideoReader, arguments: Namespace, places: destinations.Destinations
) -> _Outputs:
    stem = destinations.name_of(video.path)
    image = destinations.output_for(arguments, video.path, stem + ".png", (*IMAGE_SUFFIXES, ".npy"))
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
    return _Outputs(image, foreground, masks, folder)


def _check_memory(video: io.VideoReader, method: str, memory: float) -> None:
    if method not in ("auto", *_PER_PIXEL):
        needed = video_memory(method, video.shape, video.dtype.itemsize)
        remedies = "use fewer --frames, --downscale, or --method auto, which streams"
        methods.check_fits(f"--method {method} on {len(video)} frames", needed, memory, remedies)


def _self_tuned(
    video: io.VideoReader, solver: methods.Solver, progress: console.Progress, memory: float
) -> _Found:
    fit = tiling.fit_sample(video, memory, **solver.reporting_to(progress).keywords)
    facts = methods.outcome(int(fit.status), int(fit.steps))
    facts["frames_fitted"] = len(sample_positions(video.shape, video.dtype.itemsize, memory))
    facts |= {"camera_moved": bool(fit.camera_moved), "camera_motion": float(fit.camera_motion)}
    background = np.asarray(fit.background)
    return _Found(background, video.white, tiling.follow_stream(fit, video), facts)


def _with_fixed_weights(
    video: io.VideoReader, solver: methods.Solver, progress: console.Progress, memory: float
) -> _Found:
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

    def layers() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        differences = (frame - background for frame in video)
        for layer in differences if signed is None else (unit * x for x in np.asarray(signed)):
            yield layer, np.abs(np.atleast_3d(layer)).max(axis=2) > _MASK_LEVEL * white

    return _Found(background, white, layers(), facts)


def _write_layers(
    video: io.VideoReader, found: _Found, outputs: _Outputs, progress: console.Progress
) -> list[tuple]:
    """Write the foreground and the masks in one pass; a few frames' worth for the report."""
    if not (outputs.foreground or outputs.masks or outputs.report):
        return []
    shown = sorted({len(video) * part // 6 for part in (1, 3, 5)}) if outputs.report else []
    kept = []
    with contextlib.ExitStack() as stack:
        target = outputs.foreground
        append = target and stack.enter_context(pictures.foreground_writer(target, video))
        folder = outputs.masks[0].parent if outputs.masks else None
        masks = folder and stack.enter_context(io.atomic_folder(folder))
        for position, (layer, mask) in enumerate(found.layers):
            if append:
                append(layer)
            if masks:
                io.write_image(
                    masks / outputs.masks[position].name, mask, look=io.Look(video.look.aspect)
                )
            if position in shown:
                kept.append((np.abs(layer) / found.white, mask))
            progress.frame(position + 1, len(video))
    frames = video.read(shown) / found.white if shown else []
    return [
        (video.indices[p], f, *layers) for p, f, layers in zip(shown, frames, kept, strict=True)
    ]
