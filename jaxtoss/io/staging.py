"""Outputs that appear whole or not at all: written in a hidden folder, then renamed into place."""

import contextlib
import errno
import glob
import os
import platform
import shutil
import tempfile
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]

_unfinished: set[Path] = set()
_publishing = threading.RLock()


@contextlib.contextmanager
def atomic(path: PathLike, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path of the same name, which becomes `path` if the block succeeds.

    Files written beside the temporary one, such as a header, move with it, after it.

    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with atomic(f"{folder}/a.txt") as draft:
    ...         _ = draft.write_text("whole")
    ...     os.listdir(folder)
    ['a.txt']
    """
    path = Path(path)
    with _stage(path.parent, path.name) as stage:
        yield stage / path.name
        drafts = sorted(stage.iterdir(), key=lambda draft: draft.name != path.name)
        _flush(drafts)
        with _publishing:
            _refuse_existing(drafts, path.parent, overwrite)
            # A kill between the renames must not leave an old header describing new data.
            for companion in drafts[1:]:
                (path.parent / companion.name).unlink(missing_ok=True)
            for draft in drafts:
                draft.replace(path.parent / draft.name)


@contextlib.contextmanager
def atomic_folder(path: PathLike, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield an empty folder whose files move into `path` if the block succeeds.

    Files of other names that `path` already holds stay.
    """
    path = Path(path).absolute()
    with _stage(nearest_folder(path), path.name) as stage:
        folder = stage / "files"
        folder.mkdir()
        yield folder
        drafts = sorted(folder.iterdir())
        _flush(drafts)
        with _publishing:
            if path.is_dir():
                _refuse_existing(drafts, path, overwrite)
                for draft in drafts:
                    draft.replace(path / draft.name)
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
                folder.replace(path)


def nearest_folder(path: Path) -> Path:
    """`path`, or the closest of its parents that exists."""
    found = next(place for place in (path, *path.absolute().parents) if place.exists())
    if not found.is_dir():
        raise ValueError(f"{found} is a file, where a folder is needed")
    return found


def check_room(folder: Path, size: int) -> None:
    """Raise an OSError unless a file of `size` bytes can be written in `folder`.

    GDAL and HDF5 report a full disk late, noisily or never, so it is found out beforehand.
    """
    free = shutil.disk_usage(folder).free
    try:
        if size > free:
            raise OSError(errno.ENOSPC, f"only {free:,} bytes are free")
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.truncate(size)
    except OSError as error:
        wanted = f"{size:,} bytes " if size else ""
        raise OSError(error.errno, f"cannot write {wanted}in {folder}: {error.strerror}") from None


def abandon_all() -> None:
    """Remove every unfinished output and block all others, for a process that is about to exit."""
    _publishing.acquire()
    for stage in _unfinished:
        # Renamed first, so that a thread that is still writing can add no file.
        with contextlib.suppress(OSError):
            shutil.rmtree(stage.replace(stage.with_suffix(".abandoned")), ignore_errors=True)


@contextlib.contextmanager
def _stage(folder: Path, name: str) -> Iterator[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(errno.ENOENT, "no such folder", str(folder))
    prefix = f".{name[:40]}.{zlib.crc32(platform.node().encode()):08x}-"
    _remove_orphans(folder, prefix)
    with _publishing:
        stage = Path(tempfile.mkdtemp(".partial", f"{prefix}{os.getpid()}-", folder))
        _unfinished.add(stage)
    try:
        yield stage
    finally:
        with _publishing:
            shutil.rmtree(stage, ignore_errors=True)
            _unfinished.discard(stage)


def _remove_orphans(folder: Path, prefix: str) -> None:
    """Clear what a killed process on this host left of the same output."""
    for stage in folder.glob(f"{glob.escape(prefix)}*.partial"):
        import psutil

        owner = stage.name.removeprefix(prefix).partition("-")[0]
        if owner.isdecimal() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(stage, ignore_errors=True)


def _flush(drafts: list[Path]) -> None:
    for draft in filter(Path.is_file, drafts):
        with draft.open("rb+") as file:
            os.fsync(file.fileno())


def _refuse_existing(drafts: list[Path], folder: Path, overwrite: bool) -> None:
    for target in (folder / draft.name for draft in drafts):
        if target.exists() and not overwrite:
            raise FileExistsError(errno.EEXIST, "already exists", str(target))
