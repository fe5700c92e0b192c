"""How much memory there is, how much each method takes, and the tiles that follow from both."""

import contextlib
import ctypes
import gc
import math
import os
from pathlib import Path

from jaxtoss._host.memory import free_memory

PROCESS = 800e6
"""Python, JAX with its compiler, and the file libraries, before any data."""
# What compiling `restore` leaves in the heap is still there when its first solve peaks.
_COMPILER_LEFTOVERS = 300e6
SIDES = (224, 176, 128)
"""Of tiles. They are few, so that most cubes find theirs compiled. A smaller tile spends more on
its halo, and has fewer pixels to measure its subspace on."""
SMALLEST_TILE = SIDES[-1]
NARROWEST_SQUARE = 64
"""In pixels. A narrower cube has too few patches to fill a square tile's batches."""
# With more bands than this, the largest tile would take over a gigabyte.
_MANY_BANDS = 160
_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")

# Peak bytes for each entry of the input: XLA's own analysis, plus the host's copies and a margin.
_CUBE_BYTES = {
    "pca": 40, "mnf": 40, "auto": 110, "paper": 90, "snn": 100, "tnn": 70, "lrtv": 100,
    "tlr-sstv": 120, "tctv": 130, "ssctv-rpca": 120,
}  # fmt: skip
_CUBE_BYTES_A_PIXEL = 1000
_VIDEO_BYTES = {
    "auto": 0, "paper": 8, "mean": 1, "median": 1, "labgen-p": 6, "dmd": 8, "q-dmd": 14,
    "etrpca": 55, "p-trpca": 55,
}  # fmt: skip


def default_budget() -> int:
    """Six tenths of the memory that is free, in bytes, within a container's or a job's limit."""
    return int(0.6 * free_memory())


def release() -> None:
    """Hand freed memory back to the system; glibc would keep what a solve has used."""
    gc.collect(1)  # What a solve leaves behind is young, and a full pass can take a second.
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def make_room_for_programs() -> None:
    """Have JAX forget its programs if they have taken most of the process's memory mappings.

    Those of one shape of cube take a few thousand, and XLA aborts when there are none left.
    """
    with contextlib.suppress(OSError, ValueError):
        if _MAPPINGS.read_bytes().count(b"\n") > 0.7 * int(_MOST_MAPPINGS.read_text()):
            import jax

            jax.clear_caches()
            gc.collect()


def cube_memory(method: str, shape: tuple[int, ...]) -> float:
    """The estimated peak bytes of a process that solves a cube of `shape` in one piece."""
    fixed = PROCESS + _COMPILER_LEFTOVERS * (method == "auto")
    return fixed + shape[0] * shape[1] * (shape[2] * _CUBE_BYTES[method] + _CUBE_BYTES_A_PIXEL)


def video_memory(method: str, shape: tuple[int, ...], itemsize: int) -> float:
    """The estimated peak bytes of a process that solves a clip of `shape` in one piece."""
    frame = math.prod(shape[1:])
    a_frame = frame * (itemsize + (_CUBE_BYTES | _VIDEO_BYTES)[method])
    # The paper's model solves one channel at a time, and auto keeps a thumbnail of each frame.
    a_frame += {"paper": 42 * shape[1] * shape[2], "auto": 0.5e6}.get(method, 0)
    return PROCESS + 150 * frame + shape[0] * a_frame


def tile_side(bands: int, memory: float) -> int:
    """The side of the square tiles for so many bands, in `memory` bytes; one of `SIDES`."""
    sides = SIDES[1:] if bands > _MANY_BANDS else SIDES
    fitting = (side for side in sides if cube_memory("auto", (side, side, bands)) <= memory)
    return next(fitting, SMALLEST_TILE)


def tile_shape(shape: tuple[int, ...], memory: float) -> tuple[int, int]:
    """The (height, width) of the tiles that restore a cube in `memory` bytes, halo included.

    They have at most 224 × 224 pixels however much memory there is, and however little there is
    they may have 128 × 128. A smaller cube is one tile, and a narrow one has long tiles.

    >>> tile_shape((200, 200, 80), 2e9), tile_shape((5000, 600, 80), 2e9)
    ((200, 200), (224, 224))
    """
    side = tile_side(shape[2], memory)
    narrow = min(shape[:2])
    longest = side if narrow >= NARROWEST_SQUARE else side**2 // narrow
    return min(shape[0], longest), min(shape[1], longest)


def tiles_in_flight(tile: tuple[int, ...], memory: float) -> int:
    """How many tiles of (height, width, bands) a CPU solves at once: one a core, if they fit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    fixed = cube_memory("auto", (0, 0, 0))
    return max(1, min(cores or 1, int((memory - fixed) / (cube_memory("auto", tile) - fixed))))


def in_words(size: float) -> str:
    """A number of bytes for a message.

    >>> in_words(2.4e9), in_words(5e7)
    ('2.4 GB', '50 MB')
    """
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
