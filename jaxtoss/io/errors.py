"""Failures of the format libraries, turned into one ValueError that names the file."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """A block that reads `path`. Each library has exceptions of its own for a damaged file."""
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, "no such file or folder", str(path))
    if not path.is_dir() and not path.stat().st_size:
        raise ValueError(f"{path} is empty")
    try:
        yield
    except (MemoryError, PermissionError, ImportError):
        raise
    except Exception as error:
        if type(error) is not ValueError:
            cause = error.__cause__ or error
            raise ValueError(f"{path} is damaged, truncated or not readable: {cause}") from error
        if str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path}: {error}") from None


def check_size(claimed: int, held: int, name: str = "the file") -> None:
    """Refuse a file that holds fewer bytes than its header describes."""
    if held < claimed:
        raise ValueError(
            f"the header describes {claimed} bytes, but {name} holds only {held}: "
            "it is truncated, or the header is wrong"
        )
