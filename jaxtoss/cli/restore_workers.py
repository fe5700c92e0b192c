"""What `jaxtoss restore` needs to share its work: with a cluster, or with a later run of itself."""

import contextlib
import functools
import hashlib
import os
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxtoss import __version__, io, tiling
from jaxtoss.cli import cache, console, restore_files
from jaxtoss.cli.restore_files import FILE_FLAGS
from jaxtoss.io.cubes.reading import files_behind
from jaxtoss.io.cubes.writing import storable
from jaxtoss.tiling.cubes import Run
from jaxtoss.tiling.engine import Engine
from jaxtoss.tiling.references import Reflectance
from jaxtoss.tiling.solvers import TileSolver
from jaxtoss.tiling.sources import CUBE, FURTHER, TYPES, UNROUNDED

if TYPE_CHECKING:
    from jaxtoss.tiling.cluster import Cluster
    from jaxtoss.tiling.journal import TileJournal

# Any other flag may change the values, and so keeps a run from resuming another.
_NO_EFFECT_ON_VALUES = (
    "command", "inputs", "output", "format", "report", "mat73", "overwrite", "quiet", "memory",
    "tile", "workers", "scheduler", "owns_process", "save_fit", "repairs",
)  # fmt: skip


@contextlib.contextmanager
def cluster_of(arguments: Namespace) -> Iterator["Cluster | None"]:
    """The `Cluster` that --workers or --scheduler asks for, or None."""
    if not arguments.workers and arguments.scheduler is None:
        yield None
        return
    from jaxtoss.tiling.cluster import connect

    if arguments.owns_process and not os.environ.get("JAXTOSS_DEBUG"):
        os.environ.setdefault("PYTHONWARNINGS", "ignore")  # For the processes that it starts.
    with connect(arguments.scheduler, arguments.workers) as cluster:
        if not (cluster.threads or arguments.quiet):
            console.say(f"waiting for workers to join {arguments.scheduler}")
        yield cluster


def opener(path: Path, reader: io.CubeReader, arguments: Namespace) -> functools.partial:
    """How a worker, whose working folder is another, opens the same scene."""
    files = {name: file.absolute() for name in FILE_FLAGS if (file := getattr(arguments, name))}
    flags = Namespace(**vars(arguments) | files | {"inputs": ()})
    if flags.panel and os.path.isfile(flags.panel):
        flags.panel = os.path.abspath(flags.panel)
    return functools.partial(_open, path.absolute(), flags, _stamp(reader.files))


def _open(path: Path, flags: Namespace, stamp: str, stack: contextlib.ExitStack) -> tiling.Scene:
    cache.heal()  # It is the worker that reads the cache, and every job begins here.
    if not path.exists():
        raise ValueError("a worker does not find it; all must see the files under the same paths")
    reader = restore_files.open_input(path, flags, stack)
    if _stamp(reader.files) != stamp:
        raise ValueError("a worker sees another file under this path, or it has been changed")
    return restore_files.open_scene(reader, flags, stack)


def plan(
    scene: tiling.Scene,
    reader: io.CubeReader,
    tile: tuple[int, int] | None,
    solver: TileSolver,
    outputs: restore_files.RestoreOutputs,
    arguments: Namespace,
    stack: contextlib.ExitStack,
) -> tuple[Run, "TileJournal | None"]:
    """The run, and for a Zarr output its journal, whose `stack` must outlast the publishing."""
    if not outputs.resumable:
        return Run(scene, tile, solver), None
    from jaxtoss.tiling.journal import earlier_tile, journal_of

    identity = _identity(reader, scene, arguments)
    run = Run(scene, arguments.tile or earlier_tile(outputs.cube, identity) or tile, solver)
    # With references it holds counts, which become a reflectance as they are delivered.
    converted = scene.references and outputs.dtype.kind == "f"
    dtype = Reflectance.dtype if converted else storable(outputs.dtype, "zarr")
    # It always keeps the repairs, since the run that resumes may add --report or --repairs.
    further = [*outputs.further, *["repairs"] * isinstance(solver, Engine)]
    further += [UNROUNDED] * bool(outputs.components)
    types = {CUBE: dtype} | {name: TYPES[name] for name in further}
    kept = journal_of(outputs.cube, identity, run.tiles, reader.shape, types, arguments.overwrite)
    return run, stack.enter_context(kept)


def _identity(reader: io.CubeReader, scene: tiling.Scene, arguments: Namespace) -> dict[str, str]:
    """All that the restored values depend on but the tile, under the names that a user knows."""
    flags = {n: v for n, v in vars(arguments).items() if n not in _NO_EFFECT_ON_VALUES}
    flags |= {
        name: bool(flags[name]) or None
        for name in flags.keys() & {*FURTHER, *FILE_FLAGS, "components"}
    }
    survey = scene.survey
    ranges = _digest(b"".join(part.tobytes() for part in (survey.counts, survey.low, survey.high)))
    further = (files_behind(file) for file in restore_files.flag_inputs(arguments))
    return {
        "the version of jaxtoss": __version__,
        "the input": f"{reader.files[0].resolve()} {_stamp(reader.files)} {ranges}",
        "the files that flags name": " ".join(map(_stamp, further)),
        **{f"--{n.replace('_', '-')}": str(v) for n, v in flags.items() if v is not None},
    }


def _stamp(files: Iterable[Path]) -> str:
    """It changes if one of the files does."""
    found = ((file.name, file.stat()) for file in files if file.is_file())
    return _digest(ascii(sorted((name, s.st_size, s.st_mtime_ns) for name, s in found)).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
