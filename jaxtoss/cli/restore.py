"""`jaxtoss restore`."""

import contextlib
import dataclasses
import functools
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtoss import io, tiling
from jaxtoss.cli import (
    components,
    console,
    destinations,
    findings,
    laboratory,
    methods,
    report,
    restore_files,
    restore_workers,
)
from jaxtoss.cli.overrides import for_bands, read_overrides
from jaxtoss.hsi.auto.grid import tile_for
from jaxtoss.io.cubes.reading import files_behind
from jaxtoss.io.stored import scratch
from jaxtoss.io.values import cast, fits
from jaxtoss.tiling.components import Components
from jaxtoss.tiling.engine import Engine
from jaxtoss.tiling.memory import cube_memory, in_words, restore_memory
from jaxtoss.tiling.solvers import TileSolver, solver_of
from jaxtoss.tiling.sources import UNROUNDED

if TYPE_CHECKING:
    from jaxtoss.tiling.cluster import Cluster

# With fewer spectra, a band's noise level is known to no better than a fifth.
_FEWEST = 12


def run(arguments: Namespace) -> int:
    """Restore each input."""
    overrides, settings = read_overrides(arguments)
    if arguments.fit:
        io.read_fit(arguments.fit)  # A bad file is one error, and not one for each input.
    arguments.memory = arguments.memory or tiling.default_budget() // (arguments.workers or 1)
    inputs = [*arguments.inputs, *restore_files.flag_inputs(arguments)]
    places = destinations.Destinations(inputs, arguments.overwrite)
    with restore_workers.cluster_of(arguments) as cluster:
        return destinations.for_each_input(
            arguments,
            lambda path: _restore(path, arguments, places, overrides, settings, cluster),
            cluster.each if cluster else map,
        )


def _restore(
    path: Path,
    arguments: Namespace,
    places: destinations.Destinations,
    overrides: dict[str, Any],
    settings: dict[str, str],
    cluster: "Cluster | None",
) -> None:
    began, (path, arguments) = time.perf_counter(), laboratory.capture(path, arguments)
    with contextlib.ExitStack() as last, places.publishing(), contextlib.ExitStack() as stack:
        reader = restore_files.open_input(path, arguments, stack)
        named = map(files_behind, restore_files.flag_inputs(arguments))
        places.protect([*reader.files, *(file for files in named for file in files)])
        outputs, notes = restore_files.claim(path, reader, arguments, places), reader.notes
        scene = restore_files.open_scene(reader, arguments, stack)
        tile = _tile(scene, arguments, notes)
        method = _method(scene, arguments, overrides, settings)
        notes += _remarks(scene, method, arguments.scale, outputs.dtype)
        progress = stack.enter_context(console.progress(path.name, arguments.quiet))
        solver = _tile_solver(method, scene, arguments, progress)
        console.warn(path, notes)
        told = len(notes)
        run, journal = restore_workers.plan(scene, reader, tile, solver, outputs, arguments, last)
        run.moments = isinstance(solver, Engine) and bool(outputs.components or outputs.report)
        if cluster:
            workers = cluster.reading(restore_workers.opener(path, reader, arguments))
        else:
            workers = run.devices(arguments.memory - report.MEMORY * bool(outputs.report))
        with contextlib.ExitStack() as writers:
            sinks = restore_files.create(outputs, reader, scene, arguments, writers)
            if outputs.report and isinstance(solver, Engine):
                sinks.setdefault("repairs", None)
            if outputs.components:
                waiting = scratch(reader.shape, np.float32, stack, outputs.components.parent)
                sinks[UNROUNDED] = components.Unrounded(waiting)
            watched = report.watch(sinks, scene) if outputs.report else None
            summary = run.restore(sinks, workers, progress.sample, progress.tile, journal)
        if outputs.components:
            found = Components.of(summary)
            components.write_images(outputs.components, found, sinks[UNROUNDED], reader, arguments)
        if outputs.fit:
            assert summary.fit is not None
            io.write_fit(outputs.fit, summary.fit, scene.metadata.wavelengths)
        notes += findings.companions(scene, summary) + run.solver.warnings()
        notes += findings.warnings(summary, scene, outputs.dtype)
        facts = {"input": path, "output": outputs.cube, "method": method.name, "settings": settings}
        facts |= methods.outcome(summary.status, summary.steps)
        facts |= {"shape": reader.shape, "frames": scene.frames}
        facts |= {"seconds": time.perf_counter() - began, "notes": notes}
        if outputs.report and watched:
            report.write_restoration(outputs.report, watched, summary, facts)
    console.warn(path, notes[told:])
    if not arguments.quiet:
        console.tell(_in_one_line(facts, summary, run.resumed))


def _method(
    scene: tiling.Scene, arguments: Namespace, overrides: dict[str, Any], settings: dict[str, str]
) -> methods.ChosenMethod:
    """The method with all that the flags tell it about this scene."""
    method, bands = methods.cube_method(arguments.method, settings), scene.reader.shape[2]
    method.keywords.update(for_bands(overrides, bands))
    if arguments.fit:
        wavelengths = scene.metadata.wavelengths
        method.keywords["fit"] = io.read_fit(arguments.fit, bands=bands, wavelengths=wavelengths)
    return method


def _tile_solver(
    method: methods.ChosenMethod,
    scene: tiling.Scene,
    arguments: Namespace,
    progress: console.ProgressBar,
) -> TileSolver:
    solve, survey = functools.partial(method.function, **method.keywords), scene.survey
    if method.name != "auto":
        solve = method.reporting_to(progress)
        solve = _in_unit_range(solve, scene, arguments.scale, method.takes("mask"))
    return solver_of(solve, survey.fitted, survey.has_gaps, bool(arguments.uncertainty))


def _tile(scene: tiling.Scene, arguments: Namespace, notes: list[str]) -> tuple[int, int] | None:
    shape, method, memory = scene.reader.shape, arguments.method, arguments.memory
    if method != "auto":
        if arguments.tile:
            raise ValueError("--tile applies to --method auto only")
        remedy = "use --method auto, which works in tiles"
        methods.check_fits(f"--method {method}", cube_memory(method, shape), memory, remedy)
        return None
    tile = arguments.tile or tile_for(shape, scene.frames)
    needed = restore_memory(shape, tile, scene.entry_bytes, scene.frames)
    if (needed := needed + report.MEMORY * bool(arguments.report)) > memory:
        notes.append(
            f"the fit and tiles of {tile} need about {in_words(needed)}, more than --memory allows"
        )
    return tile


def _remarks(
    scene: tiling.Scene, method: methods.ChosenMethod, scale: str, dtype: np.dtype
) -> list[str]:
    """What the user should know about the data and this method; gaps that it cannot take raise."""
    survey, metadata, notes = scene.survey, scene.metadata, []
    if not survey.counts.any() and (named := findings.companion_names(scene)):
        raise ValueError(
            f"{' and '.join(named.values())} leave no valid entry; --no-errors ignores that"
        )
    survey.check()
    if dtype != scene.reader.dtype and not fits(metadata.nodata or 0, dtype):
        raise ValueError(f"--dtype {dtype} cannot hold the nodata value {metadata.nodata:g}")
    if survey.not_finite and method.name != "auto":
        raise ValueError(
            f"it has {survey.not_finite} NaN or infinite entries outside the mask; declare them "
            "with --missing nan, --nodata nan or --mask, or use --method auto"
        )
    if not method.takes("mask") and survey.has_gaps:
        if survey.to_fill:
            raise ValueError(f"--method {method.name} cannot fill in gaps; use auto or paper")
        notes.append(f"--method {method.name} takes no mask, so it sees band means at nodata")
    fills = method.keywords.get("repair", True)
    if survey.not_finite and not fills and dtype.kind != "f":
        raise ValueError(
            f"--no-repair keeps its NaN or infinite entries, which {dtype} cannot hold"
        )
    if survey.not_finite and fills:
        notes.append(
            f"filled in {survey.not_finite} NaN or infinite entries; --nodata nan keeps NaN"
        )
    for value, count in survey.fill_like.items():
        share = count / survey.counts.sum()
        if share > (0.001 if value else 0.4):
            notes.append(
                f"{share:.1%} of the entries are exactly {value:g}; if that marks gaps, "
                f"--missing {value:g} fills them in and --nodata {value:g} leaves them out"
            )
    if method.name == "auto" and survey.coverage.sum() < _FEWEST:
        notes.append("so few spectra keep much of their noise; restore them in one table with more")
    if method.name == "auto" and scale in ("band", "global"):
        notes.append("--scale has no effect on --method auto, which works in any units")
    limits = np.array([survey.low.min(), survey.high.max()])
    if dtype.kind != "f" and (np.abs(cast(limits, dtype) - limits) > 1).any():
        notes.append(f"values from {limits[0]:g} to {limits[1]:g} are clipped to fit {dtype}")
    return notes


def _in_unit_range(
    solve: Callable[..., Any], scene: tiling.Scene, how: str, takes_mask: bool
) -> Callable[..., Any]:
    """A method with fixed weights, working in [0, 1] and answering in the cube's units."""
    survey, floats = scene.survey, scene.reader.dtype.kind == "f" or bool(scene.references)
    scaling = methods.scaling(how, survey.low[survey.fitted], survey.high[survey.fitted], floats)

    def scaled(cube: np.ndarray, mask: np.ndarray | None) -> Any:
        cube = (cube - scaling[0]) / scaling[1] if scaling else cube
        if mask is not None and not takes_mask:
            cube = np.where(mask, cube, cube.mean(axis=(0, 1), where=mask))
        result = solve(cube, mask=mask) if takes_mask else solve(cube)
        if not scaling:
            return result
        return dataclasses.replace(result, clean=np.asarray(result.clean) * scaling[1] + scaling[0])

    return scaled


def _in_one_line(facts: dict[str, Any], summary: tiling.Summary, resumed: int) -> str:
    height, width, bands = facts["shape"]
    series = f"{facts['frames']} images of " * (facts["frames"] > 1)
    parts = [f"{series}{height // facts['frames']}x{width} pixels, {bands} bands"]
    if summary.noise is not None:
        sigma, density = np.asarray(summary.noise.sigma), summary.impulse_density
        parts += [f"rank {summary.rank}", f"median noise {np.median(sigma):.3g}"]
        parts += [f"{density.mean():.1%} impulses", *findings.law_in_words(summary.noise)]
    else:
        parts += [f"{facts['steps']} steps ({facts['status']})"]
    parts += [f"{summary.tiles} tiles"] * (summary.tiles > 1)
    parts += [f"{resumed} of them from an earlier run"] * bool(resumed)
    parts += [findings.repairs_in_words(summary.repairs)] if summary.repairs else []
    return f"{facts['output']}: {', '.join(parts)}, {facts['seconds']:.1f} s"
