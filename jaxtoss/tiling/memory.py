"""How much memory there is, how much each method takes, and how many tiles fit at once."""

import contextlib
import ctypes
import gc
import math

from jaxtoss._host.memory import free_memory
from jaxtoss._host.threads import cores

PROCESS = 800e6
"""Python, JAX with its compiler, and the file libraries, before any data."""
# `restore` compiles nothing, so this is Python, JAX, the file libraries and their caches.
_RESTORE_PROCESS = 350e6
# The peak bytes of a tile: for each entry, each pixel and each pair of bands. They are measured
# with stripes, gaps and error bars, and hold the host's windows and outputs and a margin.
_TILE_ENTRY, _TILE_PIXEL, _BAND_PAIR = 30, 3000, 100
# The same for the fit's sample.
_SAMPLE_ENTRY, _SAMPLE_PIXEL = 150, 1000
# An entry takes this much more for each stored byte past two, or in a sample four.
_WIDER = 5

# In `background`: the thumbnails and weights of a fitted frame, and the copies of a full picture.
_FITTED_FRAME, _PICTURE_ENTRY = 0.4e6, 14

# Peak bytes for each entry of the input: XLA's own analysis, plus the host's copies and a margin.
_CUBE_BYTES = {
    "pca": 40, "mnf": 40, "paper": 90, "snn": 100, "tnn": 70, "lrtv": 100,
    "tlr-sstv": 120, "tctv": 130, "ssctv-rpca": 120,
}  # fmt: skip
_CUBE_BYTES_A_PIXEL = 1000
_VIDEO_BYTES = {
    "paper": 8, "mean": 1, "median": 1, "labgen-p": 6, "dmd": 8, "q-dmd": 14,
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


def cube_memory(method: str, shape: tuple[int, ...]) -> float:
    """The estimated peak bytes of a process in which a method other than auto solves a cube."""
    return PROCESS + shape[0] * shape[1] * (shape[2] * _CUBE_BYTES[method] + _CUBE_BYTES_A_PIXEL)


def restore_memory(
    shape: tuple[int, ...], tile: tuple[int, int], itemsize: int, frames: int = 1
) -> float:
    """The estimated peak bytes of a process that fits a cube, and restores one tile at a time."""
    from jaxtoss.hsi.auto.estimation.sample import candidates

    (_, block, count), bands = candidates(shape, frames), shape[2]
    entry = _SAMPLE_ENTRY + _WIDER * max(itemsize - 4, 0)
    fit = count * math.prod(block) * (bands * entry + _SAMPLE_PIXEL) + _BAND_PAIR * bands**2
    return _RESTORE_PROCESS + max(fit, _tile_memory((*map(min, tile, shape), bands), itemsize))


def _tile_memory(tile: tuple[int, ...], itemsize: int) -> float:
    entry = _TILE_ENTRY + _WIDER * max(itemsize - 2, 0)
    return tile[0] * tile[1] * (tile[2] * entry + _TILE_PIXEL) + _BAND_PAIR * tile[2] ** 2


def video_memory(method: str, shape: tuple[int, ...], itemsize: int) -> float:
    """The estimated peak bytes of a process that solves a clip of `shape` in one piece."""
    frame = math.prod(shape[1:])
    a_frame = frame * (itemsize + (_CUBE_BYTES | _VIDEO_BYTES)[method])
    # The paper's model solves one channel at a time.
    a_frame += 42 * shape[1] * shape[2] if method == "paper" else 0
    return PROCESS + 150 * frame + shape[0] * a_frame


def background_memory(shape: tuple[int, ...], itemsize: int, rows: int) -> float:
    """The same for `background` of one scene on disk, with `rows` rows of frames at a time."""
    from jaxtoss.video.auto import picture, sampling

    frame, fitted = math.prod(shape[1:]), min(shape[0], sampling.SAMPLE)
    sample = fitted * (frame * itemsize / sampling.side_for(shape[1:]) ** 2 + _FITTED_FRAME)
    strips = min(fitted, picture.SAMPLES) * rows * frame / shape[1] * itemsize
    return _RESTORE_PROCESS + sample + strips + (_PICTURE_ENTRY + 2 * itemsize) * frame


def tile_shape(shape: tuple[int, ...], memory: float) -> tuple[int, int]:
    """The (height, width) of the tiles in which `jaxtoss.restore` solves a cube, halo included.

    The shape alone decides, so that the values never depend on `memory`. A small cube is one tile,
    and a narrow one has long tiles.

    >>> tile_shape((200, 200, 80), 2e9), tile_shape((800, 800, 224), 1e12)
    ((200, 200), (216, 216))
    """
    from jaxtoss.hsi.auto.grid import tile_for

    return tile_for(shape)


def tiles_in_flight(tile: tuple[int, ...], memory: float, itemsize: int = 4) -> int:
    """How many tiles of (height, width, bands) a CPU solves at once: one a core, if they fit."""
    return max(1, min(cores(), int((memory - _RESTORE_PROCESS) / _tile_memory(tile, itemsize))))


def in_words(size: float) -> str:
    """A number of bytes for a message.

    >>> in_words(2.4e9), in_words(5e7)
    ('2.4 GB', '50 MB')
    """
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
