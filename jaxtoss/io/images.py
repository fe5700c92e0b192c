"""Single images, and the images of a folder in natural order."""

import collections
import fnmatch
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageOps

from jaxtoss.io.errors import reading
from jaxtoss.io.staging import PathLike, atomic
from jaxtoss.io.values import cast

TIFF_SUFFIXES = (".tif", ".tiff")
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".webp", ".pgm", ".ppm", *TIFF_SUFFIXES)
_SAVE_OPTIONS = {".jpg": {"quality": 95}, ".jpeg": {"quality": 95}, ".webp": {"lossless": True}}


def read_image(path: PathLike) -> np.ndarray:
    """(height, width, 3) for colour or (height, width) for grey: upright, with no alpha.

    A 16-bit or floating-point grey image keeps its type.
    """
    path = Path(path)
    with reading(path), Image.open(path) as image:
        return pixels(image)


def pixels(image: Image.Image) -> np.ndarray:
    """The array of an open image, or of its current frame."""
    narrow = image.format in ("PNG", "PPM")
    if image.getexif().get(0x0112, 1) != 1:
        image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        array = np.asarray(image)
        return array.astype(np.uint16 if narrow and image.mode != "F" else array.dtype.name)
    wanted = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if "transparency" in image.info and image.mode == "P":
        image = image.convert("RGBA")
    return np.asarray(image if image.mode == wanted else image.convert(wanted))


def write_image(path: PathLike, image: ArrayLike) -> None:
    """Write (height, width[, 1 or 3]) in the format of the suffix, or as .npy unchanged.

    Values are rounded and clipped to 0..255, except that grey uint16 keeps 16 bits in PNG, PGM
    and TIFF.
    """
    path, array = Path(path), np.asarray(image)
    suffix = check_image_suffix(path)
    with atomic(path) as draft:
        if suffix == ".npy":
            with draft.open("wb") as file:
                np.save(file, array)
        else:
            deep = suffix in (".png", ".pgm", *TIFF_SUFFIXES)
            to_picture(array, deep).save(draft, **_SAVE_OPTIONS.get(suffix, {}))


def check_image_suffix(path: Path) -> str:
    """The suffix in lower case, if an image can be written under it."""
    if path.suffix.lower() not in (*IMAGE_SUFFIXES, ".npy"):
        raise ValueError(f"{path} is no image format; use {', '.join(IMAGE_SUFFIXES)} or .npy")
    return path.suffix.lower()


def to_picture(array: np.ndarray, deep: bool = False) -> Image.Image:
    """An array as an 8-bit picture, or with `deep` a 16-bit one where it is grey uint16."""
    array = array[..., 0] if array.shape[2:] == (1,) else array
    if array.ndim < 2 or array.shape[2:] not in ((), (3,)):
        raise ValueError(f"expected an image of (height, width[, 3]), got shape {array.shape}")
    if array.dtype == np.uint16 and not (deep and array.ndim == 2):
        array = array / 257
    if array.dtype == bool:
        array = array * np.uint8(255)
    return Image.fromarray(array if array.dtype == np.uint16 else cast(array, np.uint8))


def white_of(dtype: np.dtype, values: np.ndarray) -> float:
    """The value of white: the limit of uint8 or uint16, and else 1, 255 or the largest value."""
    if dtype in (np.uint8, np.uint16):
        return float(np.iinfo(dtype).max)
    # Noise carries values somewhat beyond white.
    largest = max(-float(values.min()), float(values.max()))
    return 1.0 if largest < 2 else 255.0 if largest < 300 else largest


def natural_key(path: Path) -> list:
    """A sort key that puts band_2 before band_10, and 450.25nm before 450.5nm."""
    decimals = len(re.findall(r"\d\.\d", path.stem)) == 1 and re.search(r"\d ?[nuµ]m", path.stem)
    parts = re.split(r"(\d+(?:\.\d+)?)" if decimals else r"(\d+)", path.stem.lower())
    return [float(p) if i % 2 and "." in p else int(p) if i % 2 else p for i, p in enumerate(parts)]


def images_in(folder: Path, notes: list[str], pattern: str | None = None) -> list[Path]:
    """The folder's images of its most common format, or those that match `pattern`."""
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    images = [path for path in visible if path.suffix.lower() in (*IMAGE_SUFFIXES, ".jp2")]
    images = [path for path in images if fnmatch.fnmatch(path.name, pattern or "*")]
    if not images:
        raise ValueError("the folder holds no images" + (f" named {pattern}" if pattern else ""))
    (common, count), *rest = collections.Counter(p.suffix.lower() for p in images).most_common()
    # A stray preview is left out; a true mixture of formats is one series.
    if rest and not pattern and count >= 3 * (len(images) - count):
        series = {_series(path) for path in images if path.suffix.lower() == common}
        strays = [p for p in images if p.suffix.lower() != common and _series(p) not in series]
        if strays:
            notes.append(f"leaving out {', '.join(sorted(path.name for path in strays)[:5])}")
        images = [path for path in images if path not in strays]
    return sorted(images, key=lambda path: (natural_key(path), path.name))


def _series(path: Path) -> str:
    return re.sub(r"\d+", "", path.stem)
