"""Single images at their own depth."""

import re
import struct
import zlib
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from jaxtoss.io.calibration import Calibration, imagej_description, is_ome, ome_description
from jaxtoss.io.errors import reading
from jaxtoss.io.staging import PathLike, atomic
from jaxtoss.io.values import cast

TIFF_SUFFIXES = (".tif", ".tiff")
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".webp", ".pgm", ".ppm", *TIFF_SUFFIXES)
DEEP_SUFFIXES = (".png", ".pgm", ".ppm", *TIFF_SUFFIXES)
ORIENTATION = 274


class Look(NamedTuple):
    """How a viewer is to show the pixels."""

    aspect: Fraction = Fraction(1)
    """A pixel's width over its height."""
    profile: bytes | None = None
    """An ICC profile."""
    colours: tuple[int, int, int] = (2, 2, 2)
    """A video's primaries, transfer curve and matrix, as codes of ITU-T H.273; 2 is unstated."""


def read_image(path: PathLike) -> np.ndarray:
    """(height, width, 3) for colour or (height, width) for grey: upright, with no alpha.

    The values keep their stored type and units.
    """
    path = Path(path)
    with reading(path), path.open("rb") as file:
        start = file.read(32)
        file.seek(0)
        if start[:2] in (b"II", b"MM") and (picture := _tiff(file)) is not None:
            return picture
        if re.match(rb"P[2356]\s", start):
            return _netpbm(file.read())
        if (start[1:4] == b"PNG" and start[24:25] == b"\x10") or start[4:6] == b"jP":
            import imagecodecs

            png = start[1:4] == b"PNG"
            deep = (imagecodecs.png_decode if png else imagecodecs.jpeg2k_decode)(file.read())
            turn = Image.open(file).getexif().get(ORIENTATION, 1) if png else 1
            return upright(opaque(deep), turn)
        with Image.open(file) as image:
            return pixels(image)


def _tiff(file: Any) -> np.ndarray | None:
    """The first page, unless it needs converting to grey or RGB."""
    import tifffile

    with tifffile.TiffFile(file, name="image") as tiff:
        page = tiff.pages.first
        if page.photometric not in (1, 2) or page.bitspersample == 1:
            return None
        picture = page.asarray()
        picture = np.moveaxis(picture, 0, -1) if page.axes[0] == "S" else picture
        alpha = any(page.extrasamples)
        return upright(opaque(picture) if alpha else picture, page.tags.valueof(ORIENTATION, 1))


def _netpbm(raw: bytes) -> np.ndarray:
    """Pillow and FFmpeg would stretch the values to the whole range of their type."""
    header: Any = re.match(rb"P(\d)" + rb"(?:\s|#.*)+(\d+)" * 3 + rb"\s", raw)
    kind, width, height, white = map(int, header.groups())
    shape, body = (height, width, 3)[: 3 if kind % 3 == 0 else 2], raw[header.end() :]
    dtype = np.dtype(">u2" if white > 255 else "u1")
    values = np.frombuffer(body, dtype, np.prod(shape)) if kind > 3 else np.array(body.split(), int)
    return values.reshape(shape).astype(dtype.name)


def opaque(picture: np.ndarray) -> np.ndarray:
    """Grey or RGB, without the alpha channel that follows it."""
    picture = np.atleast_3d(picture)
    return picture[..., :3] if picture.shape[2] > 2 else picture[..., 0]


def upright(picture: np.ndarray, orientation: int) -> np.ndarray:
    """A picture turned and mirrored as its EXIF or TIFF orientation says."""
    picture = picture.swapaxes(0, 1) if 4 < orientation < 9 else picture
    down, across = (-1 if orientation in turned else 1 for turned in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return picture[::down, ::across]


def pixels(image: Image.Image) -> np.ndarray:
    """The array of an open image, or of its current frame."""
    image.load()  # This turns a TIFF upright, and drops its orientation.
    turn = image.getexif().get(ORIENTATION, 1)
    wanted = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if "transparency" in image.info and image.mode == "P":
        image = image.convert("RGBA")
    plain = image.mode.startswith(("I", "F")) or image.mode == wanted
    return upright(np.asarray(image if plain else image.convert(wanted)), turn)


def look_of(path: Path) -> Look:
    """The pixel aspect and the colour profile of an image file."""
    try:
        with Image.open(path) as image:
            info, grey_or_rgb = image.info, image.mode not in ("CMYK", "LAB")
            turned = image.format != "PNG" and image.getexif().get(ORIENTATION, 1) > 4
    except (OSError, SyntaxError):  # Such as a TIFF of a type that Pillow lacks.
        return Look()
    densities = (info.get(name) for name in ("aspect", "jfif_density", "dpi", "resolution"))
    stated = next((d for d in densities if d and all(float(n) > 0 for n in d)), (1, 1))
    across, down = stated[::-1] if turned else stated
    aspect = Fraction(float(down) / float(across)).limit_denominator(200)
    return Look(aspect, info.get("icc_profile") if grey_or_rgb else None)


def write_image(
    path: PathLike,
    image: ArrayLike,
    *,
    look: Look | None = None,
    calibration: Calibration | None = None,
) -> None:
    """Write (height, width[, 1 or 3]) in the format of the suffix, or as .npy unchanged.

    Values are rounded and clipped to 0..255, except that uint16 keeps 16 bits in PNG, PGM, PPM and
    TIFF. With the `look` of a `VideoReader` the image is shown as its frames are, and a TIFF keeps
    any type and number of channels. A TIFF also keeps the reader's `calibration`.
    """
    path, array = Path(path), np.asarray(image)
    suffix = check_image_suffix(path)
    if suffix != ".npy" and not (look and suffix in TIFF_SUFFIXES):
        array = to_picture(array, suffix in DEEP_SUFFIXES)
    aspect, profile, _ = look = look or Look()
    with atomic(path) as draft, draft.open("wb") as file:
        if suffix == ".npy":
            np.save(file, array)
        elif suffix in TIFF_SUFFIXES:
            import tifffile

            options = tiff_options(array, look, calibration)
            if is_ome(path):
                options |= {"description": ome_description(1, array, calibration), "metadata": None}
            elif calibration:
                options |= {"description": imagej_description(1, calibration), "metadata": None}
            tifffile.imwrite(file, array, ome=False, **options)
        elif suffix == ".png":
            file.write(_png(array, look))
        elif suffix in (".pgm", ".ppm"):
            sizes = (array.ndim + 3, array.shape[1], array.shape[0], np.iinfo(array.dtype).max)
            file.write(b"P%d\n%d %d\n%d\n" % sizes + array.astype(f">u{array.itemsize}").tobytes())
        else:
            dpi: Any = {"dpi": (aspect.denominator, aspect.numerator)} if aspect != 1 else {}
            Image.fromarray(array).save(file, quality=95, lossless=True, icc_profile=profile, **dpi)


def tiff_options(
    picture: np.ndarray, look: Look, calibration: Calibration | None = None
) -> dict[str, Any]:
    """The arguments with which tifffile writes (height, width[, channels])."""
    width, height = calibration[:2] if calibration else (0, 0)
    return {
        "photometric": "rgb" if picture.shape[2:] == (3,) else "minisblack",
        "planarconfig": "contig" if picture.shape[2:] > (1,) else None,
        "resolution": (1 / width, 1 / height) if width else look.aspect.as_integer_ratio()[::-1],
        "resolutionunit": "none",
        "iccprofile": look.profile,
    }


def _png(picture: np.ndarray, look: Look) -> bytes:
    """Pillow has no 16-bit colour, and imagecodecs writes no further chunks."""
    import imagecodecs

    plain, header = bytes(imagecodecs.png_encode(np.ascontiguousarray(picture))), 33
    return plain[:header] + _look_chunks(look) + plain[header:]


def mask_png(mask: np.ndarray, look: Look) -> bytes:
    """A boolean mask as a PNG of 0 and 255. Its rows go unfiltered, which saves nearly all work."""
    height, width = mask.shape
    rows = np.zeros((height, 1 + width), np.uint8)
    np.multiply(mask, np.uint8(255), out=rows[:, 1:])
    header = _chunk(b"IHDR" + struct.pack(">IIB4x", width, height, 8))
    data = _chunk(b"IDAT" + deflated(rows))
    return b"\x89PNG\r\n\x1a\n" + header + _look_chunks(look) + data + _chunk(b"IEND")


def deflated(values: np.ndarray) -> bytes:
    """In zlib's format. On long runs zlib-ng is ten times as fast as zlib."""
    import imagecodecs

    encode = imagecodecs.zlibng_encode if imagecodecs.ZLIBNG.available else imagecodecs.zlib_encode
    return bytes(encode(values.tobytes(), level=2))


def _look_chunks(look: Look) -> bytes:
    aspect, profile, colours = look
    chunks = [
        aspect != 1 and b"pHYs" + struct.pack(">IIB", aspect.denominator, aspect.numerator, 0),
        profile and b"iCCP" + b"profile\0\0" + zlib.compress(profile),
        2 not in colours[:2] and b"cICP" + bytes((*colours[:2], 0, 1)),
    ]
    return b"".join(_chunk(chunk) for chunk in chunks if chunk)


def _chunk(named: bytes) -> bytes:
    return struct.pack(f">I{len(named)}sI", len(named) - 4, named, zlib.crc32(named))


def check_image_suffix(path: Path) -> str:
    """The suffix in lower case, if an image can be written under it."""
    if path.suffix.lower() not in (*IMAGE_SUFFIXES, ".npy"):
        raise ValueError(f"{path} is no image format; use {', '.join(IMAGE_SUFFIXES)} or .npy")
    return path.suffix.lower()


def to_picture(array: np.ndarray, deep: bool = False) -> np.ndarray:
    """Grey or RGB of 8 bits, or with `deep` of 16 if it is uint16."""
    array = array[..., 0] if array.shape[2:] == (1,) else array
    if array.ndim < 2 or array.shape[2:] not in ((), (3,)):
        raise ValueError(f"expected an image of (height, width[, 3]), got shape {array.shape}")
    if array.dtype == np.uint16:
        return array if deep else cast(array / 257, np.uint8)
    return cast(array * np.uint8(255) if array.dtype == bool else array, np.uint8)


def white_of(dtype: np.dtype, values: np.ndarray) -> float:
    """The value of white: the limit of uint8 or uint16, and else 1, 255 or the largest value."""
    if dtype in (np.uint8, np.uint16):
        return float(np.iinfo(dtype).max)
    # Noise carries values somewhat beyond white.
    largest = max(-float(values.min()), float(values.max()))
    return 1.0 if largest < 2 else 255.0 if largest < 300 else largest
