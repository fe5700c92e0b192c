"""Which format a file has, and which files go with it."""

import re
import zipfile
from pathlib import Path

from jaxtoss.io.staging import ZARR_ROOTS, is_store

DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi")
"""Those of an ENVI data file."""
_OTHER_DATA_SUFFIXES = (".cube", ".hyspex", ".rfl", ".rad", ".ref", ".float", ".flt", ".gz")
INSTRUMENTS = {
    ".wdf": "renishaw", ".dm3": "digitalmicrograph", ".dm4": "digitalmicrograph", ".bcf": "bruker",
    ".emi": "tia", ".ser": "tia", ".rpl": "ripple", ".sur": "digitalsurf", ".wip": "witec",
}  # fmt: skip
"""RosettaSciIO's reader for each suffix."""
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\3\4": "npz",
    b"MATLAB": "matlab",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"SIMPLE  =": "fits",
    **dict.fromkeys((b"CDF\1", b"CDF\2", b"CDF\5"), "netcdf3"),
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "geotiff"),
    **dict.fromkeys((b"\0\0\0\x0cjP", b"EHFA_HEADER_TAG"), "raster"),
    **dict.fromkeys((b"\x89PNG", b"\xff\xd8\xff"), "image"),
}
_BY_SUFFIX = {
    ".mat": "matlab",
    **dict.fromkeys((".h5", ".hdf5", ".he5"), "hdf5"),
    **dict.fromkeys((".bmp", ".pgm", ".ppm", ".webp"), "image"),
}


def detect_format(path: Path) -> str | None:
    """The format of a file or folder, by its content where that tells; None leaves it to GDAL."""
    suffix = path.suffix.lower()
    if path.is_dir():
        return "zarr" if is_store(path) else "raster" if (path / "hdr.adf").exists() else "folder"
    with path.open("rb") as file:
        start = file.read(128)
    signed = next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), None)
    # Raw values may begin like any signature, though hardly like a long one.
    if suffix == ".hdr" or (suffix in DATA_SUFFIXES and signed != "raster" and header_of(path)):
        return "envi"
    if signed == "matlab" and start[124:] in (b"\0\2IM", b"\2\0MI"):
        return "matlab73"
    if path.name.lower().endswith((".fits.gz", ".fit.gz", ".fts.gz")):
        return "fits"
    if signed == "npz" and zipfile.is_zipfile(path) and zarr_root(path) is not None:
        return "zarr"
    # GDAL reads a raster from three columns: x, y and a value.
    if suffix in (".csv", ".tsv") and len(re.split(rb"[,;\t]", start.partition(b"\n")[0])) > 3:
        return "csv"
    if suffix in INSTRUMENTS and not signed:
        return "instrument"
    return signed or _BY_SUFFIX.get(suffix) or ("envi" if header_of(path) else None)


def zarr_root(archive: Path) -> str | None:
    """The folder inside a zip file at which a Zarr store begins, if it holds one."""
    with zipfile.ZipFile(archive) as file:
        parts = [name.rpartition("/") for name in file.namelist()]
    return min((folder for folder, _, name in parts if name in ZARR_ROOTS), key=len, default=None)


def header_of(data: Path) -> Path | None:
    """The .hdr file beside a data file, if there is one."""
    return next(iter(siblings(data, data.name, ".hdr") + siblings(data, data.stem, ".hdr")), None)


def data_beside(header: Path) -> list[Path]:
    """The raw files that a .hdr file may describe."""
    found = siblings(header, header.stem, *DATA_SUFFIXES, *_OTHER_DATA_SUFFIXES)
    return [data for data in found if header_of(data) == header]


def siblings(path: Path, stem: str, *suffixes: str) -> list[Path]:
    """The files beside `path` that are named `stem` plus a suffix in any letter case."""
    files = path.parent.iterdir() if path.parent.is_dir() else ()
    named = (
        f for f in files if f.name.startswith(stem) and f.name[len(stem) :].lower() in suffixes
    )
    return sorted(filter(Path.is_file, named))
