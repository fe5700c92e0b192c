"""Where outputs go, checked before any solve, for one input or many."""

import collections
import contextlib
import os
import threading
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from jaxtoss.cli import console
from jaxtoss.io.cubes.reading import files_behind
from jaxtoss.io.staging import check_room, is_incomplete, is_store, nearest_folder, together

REPORT_BYTES = 10**6
"""The room that is kept for a report's figures."""


class Destinations:
    """Refuses an output that is an input, is claimed twice, exists, or cannot be written."""

    def __init__(self, inputs: Iterable[Path | None], overwrite: bool) -> None:
        self._overwrite = overwrite
        self._inputs: set[tuple[int, int]] = set()
        self._unopened = [path for path in inputs if path]
        self._claimed: set[str] = set()
        self._resumable: set[Path] = set()
        # Bytes by thread and disk: on a cluster, several inputs are under way on a thread each.
        self._promised: collections.Counter[tuple[int, int]] = collections.Counter()

    def protect(self, files: Iterable[Path]) -> None:
        """Count `files` as inputs, under whatever name or link they are reached."""
        self._inputs |= {_identity(file) for file in files if file.exists()}

    def claim(
        self,
        files: Iterable[Path],
        size: int = 0,
        *,
        new_folder: bool = False,
        resumable: bool = False,
    ) -> None:
        """Check files of `size` bytes in one folder, which with `new_folder` may be absent.

        The disk must have room for them beside all that is claimed and not yet published.
        With `resumable` an incomplete store may be there, which its journal must then judge.
        """
        files = list(files)
        self._resumable.update(files if resumable else ())
        existing = [file for file in files if os.path.lexists(file)]
        for file in existing:
            self._check_is_no_input(file)
        resolved = [os.path.realpath(file) for file in files]
        for file, place in zip(files, resolved, strict=True):
            if place in self._claimed:
                raise ValueError(f"{file} would be written twice in this call")
        for file in existing:
            self._check_may_go(file)
        if not (new_folder or files[0].parent.is_dir()):
            raise ValueError(f"the folder {files[0].parent} does not exist")
        folder = nearest_folder(files[0].parent)
        disk = folder.stat().st_dev
        check_room(folder, size, sum(n for (_, on), n in self._promised.items() if on == disk))
        self._promised[threading.get_ident(), disk] += size
        self._claimed.update(resolved)

    @contextlib.contextmanager
    def publishing(self) -> Iterator[None]:
        """A block whose outputs appear together at its end, checked once more, or not at all."""
        try:
            with together(self._check_may_go):
                yield
        finally:
            for key in [key for key in self._promised if key[0] == threading.get_ident()]:
                del self._promised[key]

    def _check_is_no_input(self, file: Path) -> None:
        # What the inputs depend on is looked up only once something is to be replaced.
        while self._unopened:
            self.protect(files_behind(self._unopened.pop()))
        parts = (file, *file.rglob("*")) if is_store(file) else (file,)
        if any(part.exists() and _identity(part) in self._inputs for part in parts):
            raise ValueError(f"{file} is an input or a part of one, and is never replaced")

    def _check_may_go(self, file: Path) -> None:
        self._check_is_no_input(file)
        if file.exists() and not (file.is_file() or is_store(file)):
            raise ValueError(f"{file} is a folder or a device, where a file is to be written")
        if not (self._overwrite or (file in self._resumable and is_incomplete(file))):
            raise ValueError(f"{file} exists; pass --overwrite to replace it")


def _identity(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_dev, status.st_ino


def dotted(suffix: str) -> str:
    """The suffix that a --format value stands for."""
    names = {"envi": "hdr", "geotiff": "tif", "matlab": "mat", "hdf5": "h5", "netcdf": "nc"}
    bare = suffix.lower().lstrip(".")
    return "." + names.get(bare, bare)


def name_of(path: Path) -> str:
    """An input's name without its suffix."""
    return path.resolve().name if path.is_dir() and not is_store(path) else path.stem


def output_for(arguments: Namespace, path: Path, name: str, suffixes: Iterable[str]) -> Path:
    """-o itself, or `name` inside it if it is a folder, which is then made."""
    output, several = Path(arguments.output), len(arguments.inputs) > 1
    if not is_store(output) and (output.is_dir() or arguments.output.endswith(("/", os.sep))):
        several = True
    elif several and output.suffix.lower() in set(suffixes) - {""}:
        raise ValueError(f"several inputs need a folder as -o, not the file {output}")
    if not (several or (arguments.format and not output.suffix)):
        return output
    nearest_folder(output)
    output.mkdir(parents=True, exist_ok=True)
    return output / (name_of(path) + dotted(arguments.format) if arguments.format else name)


def beside(arguments: Namespace, given: Path | None, name: str) -> Path | None:
    """A further output as given; for several inputs, `name` inside it."""
    return given / name if given and len(arguments.inputs) > 1 else given


def for_each_input(
    arguments: Namespace, work: Callable[[Path], object], each: Callable[..., Iterable[bool]] = map
) -> int:
    """Run `work` on every input, whatever becomes of the others; the exit status."""

    def fails(path: Path) -> bool:
        try:
            work(path)
        except Exception as error:
            console.fail(error, path)
            return True
        return False

    failures = sum(each(fails, arguments.inputs))
    if failures and len(arguments.inputs) > 1:
        console.say(f"{failures} of {len(arguments.inputs)} inputs failed")
    return int(failures > 0)
