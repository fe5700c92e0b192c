"""FITS files, through astropy."""

import contextlib
import functools
import gzip
import json
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from jaxtoss.io.arrays import fits_axes
from jaxtoss.io.arrays.contents import STATISTICS, Contents, Variable
from jaxtoss.io.errors import TRUNCATED, check_shape
from jaxtoss.io.stored import RawArray, Transposed, scratch
from jaxtoss.io.windows import Stored, load

_NAMES = {"BUNIT": "units", "BSCALE": "scale_factor", "BZERO": "add_offset", "BLANK": "nodata"}
_STRUCTURE = re.compile(r"$|SIMPLE|XTENSION|EXTEND|BITPIX|NAXIS|[PG]COUNT|CHECKSUM|DATASUM")
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_open: Any = fits.open


def open_contents(path: Path, stack: ExitStack) -> Contents:
    """The images of the file, by the names or numbers of their extensions."""
    plain = _without_gzip(path, stack)
    with warnings.catch_warnings(record=True, action="always") as said:
        whole = functools.partial(_open, plain, memmap=False, lazy_load_hdus=False)
        raw = stack.enter_context(whole(do_not_scale_image_data=True))
        scaled = stack.enter_context(whole())
        for hdu in (*raw, *scaled):
            _mend(hdu.header)
    if any("truncated" in str(warning.message) for warning in said or ()):
        raise ValueError(TRUNCATED)
    names, variables, file = [hdu.name for hdu in raw], {}, stack.enter_context(plain.open("rb"))
    for index, hdu in enumerate(raw):
        if hdu.is_image and hdu.shape:
            name = hdu.name if hdu.name and names.count(hdu.name) == 1 else str(index)
            variables[index] = _variable(name, hdu, scaled[index], scaled, file)
    indices = {variable.name: index for index, variable in variables.items()}
    rewrite = functools.partial(_rewrite, plain, indices)
    groups = {"": _cards(raw[0].header)}
    return Contents("fits", list(variables.values()), groups, rewrite, retypes=True)


def _without_gzip(path: Path, stack: ExitStack) -> Path:
    """The file, or a temporary one: astropy would unpack it from its start for each row."""
    with path.open("rb") as file:
        if file.read(2) != b"\x1f\x8b":
            return path
    plain = Path(stack.enter_context(tempfile.TemporaryDirectory()), "plain.fits")
    with gzip.open(path) as source, plain.open("wb") as target:
        shutil.copyfileobj(source, target)
    return plain


def _mend(header: Any) -> None:
    """Make the value of a card that does not parse a string."""
    for card in header.cards:
        try:
            card.value  # noqa: B018
        except fits.VerifyError:
            card.verify("silentfix+ignore")


def _cards(header: Any) -> dict[str, Any]:
    names = (key for key in header if not _STRUCTURE.match(key) and key not in _NAMES)
    return {key: str(header[key]) for key in names}


def _variable(name: str, raw: Any, scaled: Any, hdus: Any, file: IO[bytes]) -> Variable:
    header, rank = raw.header, len(raw.shape)
    check_shape(raw.shape)
    own = _cards(header) | {new: header[key] for key, new in _NAMES.items() if key in header}
    # FITS stores unsigned integers, and signed bytes, by an offset of half their range.
    shift = -128 if header["BITPIX"] == 8 else 2 ** (header["BITPIX"] - 1)
    shifted = (header.get("BSCALE", 1), header.get("BZERO")) == (1, shift)
    if shifted:
        own |= {"nodata": own["nodata"] + shift} if "nodata" in own else {}
        own = {key: own[key] for key in own if key not in ("scale_factor", "add_offset")}
        scaled._blank = None  # Or astropy turns the values into floats, to hold NaN.
    if header["BITPIX"] < 0:
        own["nodata"] = np.nan
    spectral, notes = fits_axes.spectral_axis(header, rank), []
    try:
        own |= fits_axes.centres(header, spectral, hdus) if spectral <= rank else {}
    except ValueError as error:
        notes.append(str(error))
    dimensions = tuple("band" if n == spectral else f"axis{n}" for n in range(rank, 0, -1))

    def opened() -> Stored:
        if isinstance(raw, fits.CompImageHDU):
            return _Section(scaled if shifted else raw)
        # astropy's sections would read a window row by row.
        stored = RawArray(file, raw.shape, _TYPES[header["BITPIX"]], raw.fileinfo()["datLoc"])
        return _Shifted(stored) if shifted else stored

    return Variable(name, raw.shape, True, opened, dimensions, own, notes=notes)


class _Shifted:
    """Integers of the other signedness: adding half of their range flips their first bit."""

    def __init__(self, array: RawArray) -> None:
        self.array, self.shape, size = array, array.shape, array.dtype.itemsize
        self.dtype = np.dtype(f"{'i' if size == 1 else 'u'}{size}")

    def __getitem__(self, window: Any) -> np.ndarray:
        bits = load(self.array, window).view(f"u{self.dtype.itemsize}")
        return (bits ^ bits.dtype.type(1 << (8 * bits.itemsize - 1))).view(self.dtype)


class _Section:
    """A compressed image. astropy states a section's type without regard to its scaling."""

    def __init__(self, image: Any) -> None:
        self.section, self.shape = image.section, tuple(image.shape)
        self.dtype = self.section[(slice(0, 1),) * len(self.shape)].dtype
        self.chunks = tuple(map(int, image.tile_shape))

    def __getitem__(self, window: Any) -> np.ndarray:
        return self.section[window]


def _mapped(values: RawArray) -> np.ndarray:
    values.file.flush()
    return np.memmap(values.file, values.dtype, "r+", shape=values.shape)


def _state(header: Any, dtype: np.dtype, values: dict[str, Any]) -> None:
    """Put the units, nodata, scale and offset of `values` in a new image's header."""
    with contextlib.suppress(KeyError, ValueError):  # A card holds ASCII only.
        header["BUNIT"] = values["units"].replace("µ", "u")
    header.remove("BLANK", ignore_missing=True)
    if dtype.kind != "f" and float(values.get("nodata", np.nan)).is_integer():
        header["BLANK"] = int(values["nodata"]) - int(header.get("BZERO", 0))
    if "BZERO" not in header:  # Or it is taken, to shift unsigned values.
        gains = values.get("data_gain_values", 1 / values.get("reflectance_scale_factor", 1))
        for key, each, usual in (
            ("BSCALE", gains, 1),
            ("BZERO", values.get("data_offset_values", 0), 0),
        ):
            if len(distinct := np.unique(each)) == 1 and distinct[0] != usual:
                header[key] = float(distinct[0])


def _rewrite(
    path: Path, indices: dict[str, int], draft: Path, arrays: dict[str, Any], stated: dict[str, Any]
) -> None:
    with (
        warnings.catch_warnings(action="ignore"),
        _open(path, do_not_scale_image_data=True) as hdus,
    ):
        for hdu in hdus:
            _mend(hdu.header)
        cards = {key for hdu in hdus for key in hdu.header}
        summed = "CHECKSUM" in cards or ("DATASUM" in cards and "datasum")
        for name, values in arrays.items():
            old: Any = hdus[indices[name]]
            lossless = {"compression_type": "GZIP_2", "quantize_level": 0}
            packing = lossless if isinstance(old, fits.CompImageHDU) else {}
            header = old.header.copy()
            for key in ("BSCALE", "BZERO", "DATASUM", *filter(STATISTICS.match, list(header))):
                header.remove(key, ignore_missing=True)
            new = hdus[indices[name]] = type(old)(_mapped(values), header, **packing)
            new.header.update({"EXTEND": True} if "EXTEND" in old.header else {})
            _state(new.header, values.dtype, stated)
        hdus.writeto(draft, output_verify="ignore", checksum=summed)


@contextlib.contextmanager
def create(
    path: Path, name: str, cube: Stored, values: dict[str, Any], dimensions: tuple[str, ...] = ()
) -> Iterator[Any]:
    """A new file with the cube as (band, y, x), and each list of its bands as an extension.

    An array with other `dimensions` keeps their order.
    """
    with ExitStack() as stack:
        shape = cube.shape if dimensions else (cube.shape[2], *cube.shape[:2])
        stored = scratch(shape, cube.dtype, stack, path.parent)
        yield stored if dimensions else Transposed(stored, (1, 2, 0))
        main: Any = fits.PrimaryHDU(_mapped(stored))
        if dimensions:
            main.header[f"CTYPE{len(shape) - dimensions.index('band')}"] = "BAND"
        else:
            tags = json.loads(values.get("jaxtoss_extra", "{}")).get("tags", {})
            main.header.update(fits_axes.sky_cards(tags))
        lists = [
            fits.ImageHDU(values[k], name=k) for k in ("wavelength", "fwhm", "bbl") if k in values
        ]
        _state(main.header, cube.dtype, values)
        if lists and "wavelength_units" in values:
            _state(lists[0].header, np.dtype(float), {"units": values["wavelength_units"]})
        fits.HDUList([main, *lists]).writeto(path)
