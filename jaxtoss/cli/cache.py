"""JAX's cache of compiled programs on disk: its folder, and the removal of broken entries."""

import contextlib
import functools
import glob
import importlib.util
import os
import re
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxtoss.cli import console

# JAX warns in these words of any trouble with the cache, be it an entry, a lock or a full disk.
_TROUBLE = r"Error (\w+) persistent compilation cache entry for '(.+?)': (\w+)"
# With these, XLA refuses an entry that did unpack.
_REFUSALS = ("JaxRuntimeError", "XlaRuntimeError")
# JAX packs with Zstandard where Python has it, and else with zlib.
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"


def turn_on() -> None:
    """Give JAX a folder, unless the user has. Call before JAX is imported."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    with contextlib.suppress(OSError, RuntimeError):
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxtoss")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    limited = os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE", "-1") not in ("-1", "0")
    if limited and not importlib.util.find_spec("filelock"):
        console.say(
            "warning: the compilation cache is off, since JAX_COMPILATION_CACHE_MAX_SIZE needs "
            "a package; pip install filelock"
        )


def heal() -> None:
    """From now on, remove the entries that this process cannot read back, so that JAX stores them.

    JAX writes an entry in place, where a kill or a full disk cuts it short, and never replaces it.
    """
    show = warnings.showwarning
    if isinstance(show, functools.partial) and show.func is _on_warning:
        show = show.args[0]  # A worker gets here once for each scene.
    warnings.showwarning = functools.partial(_on_warning, show, time.time())
    warnings.filterwarnings("always", _TROUBLE)


def _on_warning(
    show: Callable[..., None], began: float, message: Warning | str, *where: Any, **more: Any
) -> None:
    match = re.match(_TROUBLE, str(message))
    if not match or os.environ.get("JAXTOSS_DEBUG"):
        show(message, *where, **more)
    if not match or match[1] != "reading":
        return
    # The warning names the program, which has an entry for each shape that it was compiled for.
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR", os.devnull))
    for entry in folder.glob(f"{glob.escape(match[2])}-*-cache"):
        with contextlib.suppress(OSError):
            refused = match[3] in _REFUSALS and entry.stat().st_mtime < began
            if refused or not _unpacks(entry.read_bytes()):
                entry.unlink()


def _unpacks(packed: bytes) -> bool:
    try:
        if packed.startswith(_ZSTANDARD_MAGIC):
            from imagecodecs import zstd_decode

            return bool(zstd_decode(packed))
        return bool(zlib.decompress(packed))
    except (zlib.error, RuntimeError):
        return False
