"""How much memory there is, how much each method takes, and the tiles that follow from both."""

import contextlib
import ctypes
import gc
import math
import os

from jaxtoss._host.memory import free_memory
from jaxtoss.tiling.grid import OVERLAP, tile_count

PROCESS = 800e6
"""Python, JAX with its compiler, and the file libraries, before any data."""
# What compiling `restore` leaves in the heap is still there when its first solve peaks.
_COMPILER_LEFTOVERS = 300e6
SMALLEST_TILE = 128
_NARROWEST_TILE = 72

# Peak bytes for each entry of the input: XLA's own analysis, plus the host's copies and a margin.
_CUBE_BYTES = {
    "pca": 40, "mnf": 40, "auto": 120, "paper": 90, "snn": 100, "tnn": 70, "lrtv": 100,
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
    """Hand freed memory back to the system; glibc would keep what the compiler has used."""
    gc.collect(1)  # What a tile leaves behind is young, and a full pass can take a second.
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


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


def tile_shape(shape: tuple[int, ...], memory: float) -> tuple[int, int]:
    """The (height, width) of the tiles that restore a cube in `memory` bytes with the least work.

    It is the cube's own if that fits. However small `memory` is, tiles may have 128 × 128 pixels.

    >>> tile_shape((200, 200, 80), 2e9)
    (200, 200)
    """
    height, width, bands = shape
    if cube_memory("auto", shape) <= memory:
        return height, width
    # A row of tiles leaves its lower edge behind for the next.
    empty, single = (cube_memory("auto", (count, 1, bands)) for count in (0, 1))
    room = memory - empty - 4 * OVERLAP * width * bands
    pixels = max(room / (single - empty), SMALLEST_TILE**2)
    fitting = [
        (h, w)
        for h in _sides(height, SMALLEST_TILE)
        for w in _sides(width, _NARROWEST_TILE)
        if h * w <= pixels
    ]

    def work(tile: tuple[int, int]) -> int:
        return math.prod(tile) * tile_count(height, tile[0]) * tile_count(width, tile[1])

    # Stripes mostly run down the columns, and are measured best on long ones.
    least = min(map(work, fitting))
    return max(fitting, key=lambda tile: (work(tile) <= 1.08 * least, tile[0], -work(tile)))


def tiles_in_flight(tile: tuple[int, ...], memory: float) -> int:
    """How many tiles of (height, width, bands) a CPU solves at once: one a core, if they fit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    fixed = cube_memory("auto", (0, 0, 0))
    return max(1, min(cores or 1, int((memory - fixed) / (cube_memory("auto", tile) - fixed))))


def _sides(length: int, least: int) -> set[int]:
    """For each number of tiles along an axis, the shortest that cover it."""
    counts = range(1, length // (least - OVERLAP) + 2)
    even = (math.ceil((length - OVERLAP) / count) + OVERLAP for count in counts)
    return {min(length, max(side, least)) for side in even}


def in_words(size: float) -> str:
    """A number of bytes for a message.

    >>> in_words(2.4e9), in_words(5e7)
    ('2.4 GB', '50 MB')
    """
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
