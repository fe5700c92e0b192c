"""A background, its foreground and its masks in their files, with what the frames state."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxtoss import io
from jaxtoss.io.images import DEEP_SUFFIXES, TIFF_SUFFIXES
from jaxtoss.io.values import cast
from jaxtoss.io.videos import clocks
from jaxtoss.io.videos.masks import mask_file
from jaxtoss.io.videos.writing import EXACT_SUFFIXES, MOST_BITS, Append

# Bytes for each byte of the frames. A foreground is mostly dark, so these are generous.
_COMPRESSED = {".mkv": 0.6, ".gif": 0.4, **dict.fromkeys((".mp4", ".mov", ".avi", ".webm"), 0.05)}


def room_needed(path: Path, video: io.VideoReader, frames: int) -> int:
    """An estimate of the bytes that `frames` frames take, if the format has their channels."""
    suffix, entries = path.suffix.lower(), frames * math.prod(video.shape[1:])
    if suffix in EXACT_SUFFIXES:
        return entries * max(4, video.dtype.itemsize)
    if video.shape[3:] == (2,):
        raise ValueError(
            f"{suffix} cannot hold frames of 2 channels; use .tif or .npy, or choose one channel "
            "of a stack with --variable C=0"
        )
    return int(entries * min(2, video.dtype.itemsize) * _COMPRESSED.get(suffix, 1))


def write_background(path: Path, background: np.ndarray, video: io.VideoReader) -> None:
    """Write it in the frames' own units where the format can, and add what is lost to the notes."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        picture = background.astype(np.float32, copy=False)
    elif suffix in TIFF_SUFFIXES:
        picture = cast(background, video.dtype)
    else:
        deep = video.dtype == np.uint16 and suffix in DEEP_SUFFIXES
        picture = _for_showing(background, video, deep)
        _note_losses(
            path,
            video,
            16 if deep else 8,
            aspect=suffix in (".png", ".jpg", ".jpeg", ".bmp"),
            profile=suffix in (".png", ".jpg", ".jpeg", ".webp"),
            colours=suffix == ".png",
        )
    _note_lost_calibration(path, video)
    io.write_image(path, picture, look=video.look, calibration=video.calibration)


@contextlib.contextmanager
def foreground_writer(path: Path, video: io.VideoReader) -> Iterator[Append]:
    """Yield a function that appends a signed foreground: as it is, or its size in a video."""
    suffix, bits = path.suffix.lower(), 16
    exact = suffix in EXACT_SUFFIXES
    deep = not exact and (video.white > 255 or (video.dtype.kind == "f" and suffix == ".mkv"))
    if deep and video.dtype == np.uint16:
        bits = int(video.white).bit_length()
    if not exact:
        square = suffix in (".gif", ".webm") or (deep and suffix == ".mkv")
        held = {"aspect": not square, "colours": suffix != ".gif"}
        _note_losses(path, video, MOST_BITS[suffix] if deep else 8, profile=False, **held)
    _note_lost_calibration(path, video)
    factor = _slowdown(path, video)
    rate = video.rate / factor if video.has_rate or not exact else None
    times = video.times and [factor * time for time in video.times]
    shown = {"look": video.look, "calibration": video.calibration}
    with io.create_video(path, rate, times=times, bits=bits, **shown) as append:
        if exact:
            yield lambda layer: append(layer.astype(np.float32, copy=False))
        else:
            yield lambda x: append(_for_showing(np.minimum(np.abs(x), video.white), video, deep))


def mask_writer(path: Path, video: io.VideoReader) -> contextlib.AbstractContextManager[Append]:
    """A block that yields a function which appends a mask to one file."""
    if path.suffix.lower() == ".zarr":
        return mask_file(path, video)
    _note_lost_calibration(path, video)
    return mask_file(path, video, _slowdown(path, video))


def _slowdown(path: Path, video: io.VideoReader) -> float:
    """By how much the format needs the times stretched. What becomes of them joins the notes."""
    suffix, steps = path.suffix.lower(), np.diff(video.seconds)
    if suffix in (*EXACT_SUFFIXES, ".avi") and len(steps) and np.ptp(steps) > 0.1 * steps.mean():
        video.notes.append(f"{path.name} cannot hold the frames' uneven times; .mp4 and .mkv do")
    if suffix in EXACT_SUFFIXES:
        return 1.0
    video.note_assumed_rate()
    if (factor := clocks.slowdown(suffix, video.rate, video.times)) != 1:
        video.notes.append(clocks.slowdown_note(path.name, factor))
    return factor


def _note_lost_calibration(path: Path, video: io.VideoReader) -> None:
    if video.calibration and path.suffix.lower() not in TIFF_SUFFIXES:
        video.notes.append(
            f"{path.name} cannot hold the pixel size of {video.calibration}; .tif does"
        )


def _for_showing(image: np.ndarray, video: io.VideoReader, deep: bool) -> np.ndarray:
    image = image[..., :3] if image.ndim == 3 else image
    if deep and video.dtype == np.uint16:
        return cast(image, np.uint16)
    dtype = np.uint16 if deep else np.uint8
    return cast(image * (np.iinfo(dtype).max / video.white), dtype)


def _note_losses(
    path: Path, video: io.VideoReader, bits: int, *, aspect: bool, profile: bool, colours: bool
) -> None:
    """Name what the frames have and a format of `bits` bits, which holds the rest, has not."""
    look, whole = video.look, video.dtype in (np.uint8, np.uint16)
    if video.dtype != np.uint8 and not (whole and (bits == 16 or video.white < 2**bits)):
        video.notes.append(
            f"{path.name} holds {bits} bits, with {video.white:g} as white; .tif and .npy keep "
            f"the {video.dtype} values"
        )
    # Unstated, BT.709 and BT.601 all look like sRGB.
    unusual = look.colours[0] > 7 or look.colours[1] in (8, 16, 18)
    lost = {
        "fourth channel": video.shape[3:] == (4,),
        f"pixel aspect of {look.aspect}": look.aspect != 1 and not aspect,
        "colour profile": (look.profile and not profile) or (unusual and not colours),
    }
    video.notes += [f"{path.name} cannot hold the {name}" for name in lost if lost[name]]
