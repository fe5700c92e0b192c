"""FITS files, through astropy."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from jaxtoss.io.arrays.contents import Contents, Variable
from jaxtoss.io.errors import check_shape
from jaxtoss.io.stored import RawArray, View, scratch
from jaxtoss.io.windows import Stored

_SPECTRAL = re.compile(r"A?WAV|FREQ|ENER|V(ELO|RAD|OPT)|FELO|ZOPT|LAMBDA", re.IGNORECASE)
_NAMES = {"BUNIT": "units", "BSCALE": "scale_factor", "BZERO": "add_offset", "BLANK": "nodata"}
_STRUCTURE = re.compile(r"$|SIMPLE|XTENSION|EXTEND|BITPIX|NAXIS|[PG]COUNT|CHECKSUM|DATASUM")
_open: Any = fits.open


def open_contents(path: Path, stack: ExitStack) -> Contents:
    """The images of the file, by the names or numbers of their extensions."""
    with warnings.catch_warnings(record=True, action="always") as said:
        whole = functools.partial(_open, path, memmap=False, lazy_load_hdus=False)
        raw = stack.enter_context(whole(do_not_scale_image_data=True))
        scaled = stack.enter_context(whole())
    if any("truncated" in str(warning.message) for warning in said or ()):
        raise ValueError("the file ends before its data does: it is truncated")
    names, variables = [hdu.name for hdu in raw], {}
    for index, hdu in enumerate(raw):
        if hdu.is_image and hdu.shape:
            name = hdu.name if hdu.name and names.count(hdu.name) == 1 else str(index)
            variables[index] = _variable(name, hdu, scaled[index])
    indices = {variable.name: index for index, variable in variables.items()}
    rewrite = functools.partial(_rewrite, path, indices)
    return Contents("fits", list(variables.values()), {"": _cards(raw[0].header)}, rewrite)


def _cards(header: Any) -> dict[str, Any]:
    names = (key for key in header if not _STRUCTURE.match(key) and key not in _NAMES)
    return {key: str(header[key]) for key in names}


def _variable(name: str, raw: Any, scaled: Any) -> Variable:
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
    kinds = {n: str(header.get(f"CTYPE{n}", "")) for n in range(1, rank + 1)}
    long = (n for n in kinds if n > 2 and header[f"NAXIS{n}"] > 1)
    spectral = next((n for n in kinds if _SPECTRAL.match(kinds[n])), next(long, 3))
    if rank > 2 and f"CRVAL{spectral}" in header:
        own |= _spectrum(header, spectral)
    dimensions = tuple("band" if n == spectral else f"axis{n}" for n in reversed(kinds))
    section = (scaled if shifted else raw).section
    return Variable(name, raw.shape, True, lambda: _Section(section), dimensions, own)


class _Section:
    """astropy states a section's type without regard to its scaling."""

    def __init__(self, section: Any) -> None:
        self.section, self.shape = section, tuple(section.shape)
        self.dtype = section[(slice(0, 1),) * len(self.shape)].dtype

    def __getitem__(self, window: Any) -> np.ndarray:
        return self.section[window]


def _spectrum(header: Any, axis: int) -> dict[str, Any]:
    from astropy.wcs import WCS

    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError, MemoryError):
        world: Any = WCS(header, preserve_units=True).sub([axis])
        centres = world.wcs_pix2world(np.arange(header[f"NAXIS{axis}"]), 0)[0]
        return {"wavelength": centres, "wavelength_units": header.get(f"CUNIT{axis}", "")}
    return {}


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
        summed = any("CHECKSUM" in hdu.header for hdu in hdus)
        for name, values in arrays.items():
            old: Any = hdus[indices[name]]
            lossless = {"compression_type": "GZIP_2", "quantize_level": 0}
            packing = lossless if isinstance(old, fits.CompImageHDU) else {}
            header = old.header.copy()
            for key in ("BSCALE", "BZERO"):
                header.remove(key, ignore_missing=True)
            new = hdus[indices[name]] = type(old)(_mapped(values), header, **packing)
            new.header.update({"EXTEND": True} if "EXTEND" in old.header else {})
            _state(new.header, values.dtype, stated)
        hdus.writeto(draft, output_verify="ignore", checksum=summed)


@contextlib.contextmanager
def create(path: Path, name: str, cube: Stored, values: dict[str, Any]) -> Iterator[View]:
    """A new file with the cube as (band, y, x), and each list of its bands as an extension."""
    with ExitStack() as stack:
        stored = scratch((cube.shape[2], *cube.shape[:2]), cube.dtype, stack, path.parent)
        yield View(stored, (1, 2, 0))
        main: Any = fits.PrimaryHDU(_mapped(stored))
        lists = [
            fits.ImageHDU(values[k], name=k) for k in ("wavelength", "fwhm", "bbl") if k in values
        ]
        _state(main.header, cube.dtype, values)
        if lists and "wavelength_units" in values:
            _state(lists[0].header, np.dtype(float), {"units": values["wavelength_units"]})
        fits.HDUList([main, *lists]).writeto(path)
