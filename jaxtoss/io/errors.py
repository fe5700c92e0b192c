"""Failures of the format libraries, turned into one ValueError that names the file."""

import contextlib
import errno
import math
from collections.abc import Iterator
from pathlib import Path

LONGEST_SIDE = 10**6
MOST_ENTRIES = 2 * 10**11
TRUNCATED = "the file ends before its data does: it is truncated"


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


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a size that no instrument gives. A few bytes of header can declare any."""
    if math.prod(shape) > MOST_ENTRIES or (len(shape) > 2 and max(shape) > LONGEST_SIDE):
        raise ValueError(
            f"its shape {shape} is past the limit of {LONGEST_SIDE:,} along an axis and "
            f"{MOST_ENTRIES:,} entries in all"
        )
