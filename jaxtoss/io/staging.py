"""The one way in which outputs appear: written in a hidden folder, then renamed into place."""

import contextlib
import contextvars
import errno
import os
import platform
import shutil
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]

ZARR_ROOTS = ("zarr.json", ".zgroup", ".zarray")
"""One of these files lies at the top of a Zarr store."""
INCOMPLETE = "jaxtoss-incomplete.json"
"""The file that marks a Zarr output which is still being written, and may be resumed."""

_unfinished: set[Path] = set()
_publishing = threading.RLock()
_ENTRIES_A_WRITE = 8
"""A folder is searched for orphans so seldom that each output pays for about this many entries."""
_large_folders: dict[Path, tuple[int, list[str]]] = {}
"""For each, the outputs that remain until it is searched again, and the drafts that it held."""
_MOST_FOLDERS = 64


class _Drafts(contextlib.ExitStack):
    """Drafts that wait to be renamed. Leaving the block removes their hidden folders."""

    def __init__(self, guard: Callable[[Path], object] = lambda target: None) -> None:
        super().__init__()
        self.guard = guard
        self.drafts: dict[Path, Path] = {}
        self.outdated: list[Path] = []
        self.must_be_new: list[Path] = []

    def publish(self) -> None:
        for draft in self.drafts.values():
            inside = (os.path.join(top, name) for top, _, names in os.walk(draft) for name in names)
            for file in inside if draft.is_dir() else [draft]:
                with open(file, "rb+") as opened:
                    os.fsync(opened.fileno())
        with _publishing:
            for target in filter(os.path.lexists, (*self.drafts, *self.outdated)):
                self.guard(target)
                if target in self.must_be_new:
                    raise FileExistsError(errno.EEXIST, "already exists", str(target))
            for target in self.outdated:
                target.unlink(missing_ok=True)
            for target, draft in self.drafts.items():
                target.parent.mkdir(parents=True, exist_ok=True)
                if draft.is_dir() and is_store(target):
                    target.replace(draft.with_name(draft.name + ".old"))
                draft.replace(target)


_batch: contextvars.ContextVar[_Drafts | None] = contextvars.ContextVar("batch", default=None)


@contextlib.contextmanager
def together(guard: Callable[[Path], object]) -> Iterator[None]:
    """Hold back all outputs until the block succeeds, and `guard` passes each that is replaced."""
    with _Drafts(guard) as batch:
        batch.callback(_batch.reset, _batch.set(batch))
        yield
        batch.publish()


@contextlib.contextmanager
def atomic(
    path: PathLike, *, overwrite: bool = True, side_files: Iterable[Path] = ()
) -> Iterator[Path]:
    """Yield a temporary path of the same name, which becomes `path` if the block succeeds.

    Files written beside the temporary one, such as a header, move with it, after it.
    `side_files` describe the file that is replaced, and go with it.

    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with atomic(f"{folder}/a.txt") as draft:
    ...         _ = draft.write_text("whole")
    ...     os.listdir(folder)
    ['a.txt']
    """
    path = Path(path)
    with _staged(path.parent, path.name) as (batch, stage):
        yield stage / path.name
        drafts = sorted(stage.iterdir(), key=lambda draft: draft.name != path.name)
        targets = [path.with_name(draft.name) for draft in drafts]
        batch.drafts |= zip(targets, drafts, strict=True)
        # A kill between the renames must not leave an old header describing new data.
        batch.outdated += [*targets[1:], *side_files]
        batch.must_be_new += [] if overwrite else [*targets, *batch.outdated]


@contextlib.contextmanager
def atomic_folder(
    path: PathLike, *, overwrite: bool = True, side_files: Iterable[Path] = ()
) -> Iterator[Path]:
    """Yield an empty folder whose files move into `path` if the block succeeds.

    Files of other names that `path` already holds stay, unless they are among `side_files`.
    """
    path = Path(path).absolute()
    with _staged(nearest_folder(path), path.name) as (batch, stage):
        (folder := stage / "files").mkdir()
        yield folder
        shared = path.is_dir() or any(path in target.parents for target in batch.drafts)
        names = sorted(os.listdir(folder))
        batch.drafts |= {path / name: folder / name for name in names} if shared else {path: folder}
        batch.outdated += side_files
        batch.must_be_new += [] if overwrite else [*(path / n for n in names), *batch.outdated]


def is_store(path: Path) -> bool:
    """Whether `path` is a Zarr store: a folder that is read and replaced as one file."""
    return any((path / name).is_file() for name in (*ZARR_ROOTS, INCOMPLETE))


def is_incomplete(path: Path) -> bool:
    """Whether `path` is a Zarr output that its run has not finished."""
    return (path / INCOMPLETE).is_file()


def nearest_folder(path: Path) -> Path:
    """`path`, or the closest of its parents that exists."""
    found = next(place for place in (path, *path.absolute().parents) if place.exists())
    if not found.is_dir():
        raise ValueError(f"{found} is a file, where a folder is needed")
    return found


def check_room(folder: Path, size: int, promised: int = 0) -> None:
    """Raise an OSError unless `folder` takes a file of `size` bytes, and `promised` bytes more."""
    free = shutil.disk_usage(folder).free
    try:
        if size + promised > free:
            raise OSError(errno.ENOSPC, f"only {free:,} bytes are free")
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.truncate(size)
    except OSError as error:
        wanted = f"{size + promised:,} bytes " if size else ""
        raise OSError(error.errno, f"cannot write {wanted}in {folder}: {error.strerror}") from None


def abandon_all() -> None:
    """Remove every unfinished output and block all others, for a process that is about to exit."""
    _publishing.acquire()
    for stage in _unfinished:
        # Renamed first, so that a thread that is still writing can add no file.
        with contextlib.suppress(OSError):
            shutil.rmtree(stage.replace(stage.with_suffix(".abandoned")), ignore_errors=True)


@contextlib.contextmanager
def _staged(folder: Path, name: str) -> Iterator[tuple[_Drafts, Path]]:
    """A hidden folder, in the batch of `together` unless it is a part of another draft."""
    if not folder.is_dir():
        raise FileNotFoundError(errno.ENOENT, "no such folder", str(folder))
    folder, shared = folder.absolute(), _batch.get()
    if not _unfinished.isdisjoint((folder, *folder.parents)):
        shared = None
    prefix = f".{name[:40]}.{zlib.crc32(platform.node().encode()):08x}-"
    _remove_orphans(folder, prefix)
    with _Drafts() as own:
        with _publishing:
            stage = Path(tempfile.mkdtemp(".partial", f"{prefix}{os.getpid()}-", folder))
            _unfinished.add(stage)
        (shared or own).callback(_remove, stage)
        yield shared or own, stage
        own.publish()


def _remove(stage: Path) -> None:
    with _publishing:
        shutil.rmtree(stage, ignore_errors=True)
        _unfinished.discard(stage)


def _remove_orphans(folder: Path, prefix: str) -> None:
    """Clear what a killed process on this host left of the same output."""
    for name in _drafts_in(folder):
        owner = name.removeprefix(prefix).partition("-")[0]
        if name.startswith(prefix) and owner.isdecimal():
            import psutil

            if not psutil.pid_exists(int(owner)):
                shutil.rmtree(folder / name, ignore_errors=True)


def _drafts_in(folder: Path) -> list[str]:
    """The hidden folders of unfinished outputs. Of a large folder, those seen a while ago."""
    with _publishing:
        remaining, drafts = _large_folders.pop(folder, (0, []))
        if not remaining:
            names = []
            with contextlib.suppress(OSError):
                names = os.listdir(folder)
            remaining = 1 + len(names) // _ENTRIES_A_WRITE
            drafts = [name for name in names if name.endswith(".partial")]
        if remaining > 1:
            _large_folders[folder] = remaining - 1, drafts
        if len(_large_folders) > _MOST_FOLDERS:
            del _large_folders[next(iter(_large_folders))]
        return drafts
