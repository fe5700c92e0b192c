"""`jaxtoss split`."""

import contextlib
import dataclasses
import math
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtoss import io, tiling
from jaxtoss.cli import console, destinations, methods
from jaxtoss.cli.flags.common import layout_of
from jaxtoss.io.arrays import ARRAY_FORMATS, open_array
from jaxtoss.io.cubes import writing as cube_writing
from jaxtoss.io.cubes.gdal import driver_of
from jaxtoss.io.errors import reading
from jaxtoss.io.formats import detect_format
from jaxtoss.io.windows import load
from jaxtoss.tiling.memory import PROCESS

_BYTES_AN_ENTRY = 32


class _Input(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    files: tuple[Path, ...]
    metadata: io.Metadata | None = None
    """A cube's; None for any other array."""


def run(arguments: Namespace) -> int:
    """Write the parts of the input, their basis and a figure."""
    places = destinations.Destinations(
        [arguments.input, Path(arguments.subspace)], arguments.overwrite
    )
    with contextlib.ExitStack() as stack:
        source = _open(arguments, stack)
        names = _claim(source, arguments, places)
        x = source.read()
    kept = source.metadata.excluded(x) if source.metadata else np.zeros((), bool)
    values = np.where(kept, 0, x).astype(np.float32)
    if not np.isfinite(values).all():
        raise ValueError(f"{arguments.input} has NaN or infinite entries; restore it first")
    from jaxtoss import plot, toss

    basis = _basis(values, arguments)
    parts = [np.asarray(part) for part in toss.split(values, basis, arguments.axis)]
    small = (toss.coefficients(values, basis, arguments.axis), toss.orthonormalize(basis))
    notes: list[str] = []
    sides = [
        f for name in names[:2] for f in cube_writing.output_files(arguments.output / name)[1:]
    ]
    with places.publishing(), io.atomic_folder(arguments.output, side_files=sides) as draft:
        for name, part in zip(names, parts, strict=False):
            part = np.where(kept, x if name == names[0] else 0, part)
            if source.metadata:
                plain = dataclasses.replace(source.metadata, nodata=None, offsets=None)
                metadata = source.metadata if name == names[0] else plain
                with io.create_cube(draft / name, x.shape, "f4", metadata, notes=notes) as out:
                    out.write(part)
            else:
                np.save(draft / name, part.astype(np.float32))
        for name, array in zip(names[2:], small, strict=False):
            np.save(draft / name, np.asarray(array))
        plot.save(plot.split(values, *parts, title=arguments.input.name), draft / names[-1])
    if arguments.format != "npy":  # Bare arrays are what the default is for.
        console.warn(arguments.input, notes)
    if not arguments.quiet:
        inside, outside = (np.square(part, dtype=np.float64).sum() for part in parts)
        share = inside / (inside + outside) if inside else 0
        console.tell(
            f"{arguments.output}: the dominant part of {x.shape} holds {share:.2%} of the energy"
        )
    return 0


def _open(arguments: Namespace, stack: contextlib.ExitStack) -> _Input:
    """The input as a bare array of any order, a cube, or else a video."""
    path, name = arguments.input, arguments.variable
    with reading(path):
        format = detect_format(path)
    unknown = format is None and driver_of(path) in (None, "GIF", "BIGGIF")
    as_video = arguments.frames or arguments.downscale != 1 or unknown
    as_cube = arguments.band_axis is not None or arguments.shape
    if format == "npy" and not (as_video or as_cube):
        return _bare(path, name, stack)
    if not as_video:
        try:
            cube = io.open_cube(path, **layout_of(arguments))
        except ValueError as error:
            cause = str(error).removeprefix(str(path))
            if format in ARRAY_FORMATS and not as_cube and "ambiguous" not in cause:
                return _bare(path, name, stack)
            if format != "folder" or "one a file" not in cause:
                raise
        else:
            stack.enter_context(cube)
            console.warn(path, cube.notes)
            return _Input(cube.shape, cube.read, cube.files, cube.metadata)
    video = io.open_video(
        path, frames=arguments.frames, downscale=arguments.downscale, variable=name
    )
    console.warn(path, video.notes)
    return _Input(video.shape, video.read, video.files)


def _bare(path: Path, name: str | None, stack: contextlib.ExitStack) -> _Input:
    with reading(path):
        array = open_array(path, stack, name)
    return _Input(
        array.shape, lambda: load(array), (path,), io.Metadata() if len(array.shape) == 3 else None
    )


def _claim(source: _Input, arguments: Namespace, places: destinations.Destinations) -> list[str]:
    """The checked names of the two parts, the coefficients, the basis and the figure."""
    suffix, entries = destinations.dotted(arguments.format), math.prod(source.shape)
    if suffix != ".npy" and not source.metadata:
        raise ValueError(f"only a cube can be written as {suffix}; this has shape {source.shape}")
    names = [f"dominant{suffix}", f"residual{suffix}", "coefficients.npy", "basis.npy", "split.png"]
    paths = [arguments.output / name for name in names]
    places.protect(source.files)
    for path in paths[:2]:
        places.claim(cube_writing.output_files(path), 4 * entries, new_folder=True)
    places.claim(paths[2:], destinations.REPORT_BYTES, new_folder=True)
    memory = arguments.memory or tiling.default_budget()
    remedies = "for a video use fewer --frames or --downscale"
    methods.check_fits("the split", PROCESS + _BYTES_AN_ENTRY * entries, memory, remedies)
    return names


def _basis(x: np.ndarray, arguments: Namespace) -> Any:
    from jaxtoss import toss
    from jaxtoss._numerics.arrays import check_axis

    kind, rank = arguments.subspace, arguments.rank
    length = x.shape[check_axis(arguments.axis, x.ndim)]
    if kind in ("principal", "centered", "centred"):
        return toss.principal_subspace(x, rank or 1, arguments.axis, center=kind != "principal")
    if kind != "uniform" and not Path(kind).exists():
        raise ValueError(f"--subspace is principal, centered, uniform or a file, got {kind!r}")
    given = toss.uniform_subspace(length) if kind == "uniform" else io.read_array(kind)
    basis = toss.check_basis(given.T if given.shape == (1, length) else given, length)
    if rank not in (None, basis.shape[1]):
        raise ValueError(f"--rank is {rank}, but the subspace {kind} has rank {basis.shape[1]}")
    return basis
