"""The bytes that windows and copies read and write, in every format."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits

from jaxtoss import io
from jaxtoss.io import stored

pytestmark = pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="Linux counts the bytes")

PLANES = np.random.default_rng(0).integers(0, 2**15, (6, 256, 512), np.uint16)
CUBE, SIDE = PLANES.transpose(1, 2, 0), 64


def moved(kind):
    counts = Path("/proc/self/io").read_text().splitlines()
    return int(dict(line.split(": ") for line in counts)[kind])


def in_hdf5(chunks):
    def write(path):
        with h5py.File(path, "w") as file:
            cube = file.create_dataset("r", data=PLANES, chunks=chunks, compression="gzip")
            cube.attrs["dimensions"] = "band y x"

    return write


def in_zarr(chunks):
    names = ("band", "y", "x")
    return lambda path: zarr.create_array(path, data=PLANES, chunks=chunks, dimension_names=names)


def in_tiff(**options):
    return lambda path: tifffile.imwrite(path, PLANES, photometric="minisblack", **options)


def in_gzip(path):
    with gzip.open(path, "wb", 1) as file:
        fits.writeto(file, PLANES)


SUFFIXES = (".hdr", ".bil", ".bip", ".tif", ".h5", ".nc", ".zarr", ".fits", ".mat", ".npy", ".npz")
WRITERS = {f"new{suffix}": lambda path: io.write_cube(path, CUBE) for suffix in SUFFIXES} | {
    "bands.h5": in_hdf5((1, 256, 512)),
    "spectra.h5": in_hdf5((6, 128, 128)),
    "bands.zarr": in_zarr((1, 256, 512)),
    "spectra.zarr": in_zarr((6, 128, 128)),
    "tiles.tif": in_tiff(tile=(64, 64), compression="zlib", metadata={"axes": "CYX"}),
    "pages.tif": in_tiff(rowsperstrip=256, compression="zlib", metadata={"axes": "CYX"}),
    "packed.fits.gz": in_gzip,
}


@pytest.mark.parametrize("name", WRITERS)
def test_all_windows_cost_a_few_times_the_file(tmp_path, name):
    """Its rows are eight windows long, and a short row is read whole."""
    WRITERS[name](path := tmp_path / name)
    io.read_cube(path)  # Imports read too.
    before = moved("rchar")
    with io.open_cube(path) as cube:
        for top, left in np.ndindex(4, 8):
            window = np.s_[SIDE * top : SIDE * (top + 1), SIDE * left : SIDE * (left + 1)]
            np.testing.assert_array_equal(cube.read(*window), CUBE[window])
    assert moved("rchar") - before < 14 * CUBE.nbytes


def test_one_window_of_a_tiled_stack_reads_only_its_tiles(tmp_path):
    WRITERS["tiles.tif"](tmp_path / "a.tif")
    with io.open_cube(tmp_path / "a.tif") as cube:
        cube.read(slice(1), slice(1))
        before, window = moved("rchar"), np.s_[70:100, 120:140]
        np.testing.assert_array_equal(cube.read(*window), CUBE[window])
        assert moved("rchar") - before < CUBE.nbytes / 8


@pytest.mark.parametrize("name", ["spectra.h5", "spectra.zarr", "bands.h5", "bands.zarr"])
def test_a_copy_packs_each_chunk_once(tmp_path, monkeypatch, name):
    monkeypatch.setattr(stored, "_COPIED", 1 << 17)  # One band, as in a large scene.
    WRITERS[name](path := tmp_path / name)
    with io.open_cube(path) as cube:
        target = path.with_stem("copy")
        with io.create_cube(target, cube.shape, cube.dtype, cube.metadata, like=cube) as copy:
            copy.write(CUBE + 1)
            before = moved("wchar")
    assert moved("wchar") - before < 2.5 * CUBE.nbytes  # The old file, and then the new values.
    np.testing.assert_array_equal(io.read_cube(target).data, CUBE + 1)
