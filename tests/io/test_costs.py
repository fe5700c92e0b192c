"""The bytes that windows and copies read and write, in every format."""

import gzip
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import tifffile
import xarray as xr
import zarr
from astropy.io import fits

from jaxtoss import io
from jaxtoss.io import stored

pytestmark = pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="Linux counts the bytes")

PLANES = np.random.default_rng(0).integers(0, 2**15, (6, 256, 512), np.uint16)
CUBE = PLANES.transpose(1, 2, 0)
WINDOWS = [np.s_[64 * i : 64 * (i + 1), 64 * j : 64 * (j + 1)] for i, j in np.ndindex(4, 8)]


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


def in_geotiff(**options):
    def write(path):
        place = {"transform": rasterio.Affine.scale(2), "compress": "deflate"} | options
        with rasterio.open(path, "w", "GTiff", 512, 256, 6, dtype="uint16", **place) as file:
            file.write(PLANES)

    return write


def in_netcdf(path):
    packing = {"r": {"zlib": True, "chunksizes": (1, 256, 512)}}
    xr.Dataset({"r": (("band", "y", "x"), PLANES)}).to_netcdf(path, encoding=packing)


def in_zip(path):
    in_zarr((1, 256, 512))(store := path.with_suffix(".zarr"))
    shutil.make_archive(path.with_suffix(""), "zip", store)


def in_folder(path):
    path.mkdir()
    for band, plane in enumerate(PLANES):
        io.write_image(path / f"{band}.png", plane)


SUFFIXES = (".hdr", ".bil", ".bip", ".tif", ".h5", ".nc", ".zarr", ".fits", ".mat", ".npy", ".npz")
WRITERS = {f"new{suffix}": lambda path: io.write_cube(path, CUBE) for suffix in SUFFIXES} | {
    "bands.h5": in_hdf5((1, 256, 512)),
    "spectra.h5": in_hdf5((6, 128, 128)),
    "bands.zarr": in_zarr((1, 256, 512)),
    "spectra.zarr": in_zarr((6, 128, 128)),
    "tiles.tif": in_tiff(tile=(64, 64), compression="zlib", metadata={"axes": "CYX"}),
    "pages.tif": in_tiff(rowsperstrip=256, compression="zlib", metadata={"axes": "CYX"}),
    "packed.fits.gz": in_gzip,
    "rice.fits": lambda path: fits.CompImageHDU(PLANES, tile_shape=(1, 256, 512)).writeto(path),
    "strips.tif": in_geotiff(),
    "planes.tif": in_geotiff(interleave="band", blockysize=256),
    "bands.nc": in_netcdf,
    "bands.zip": in_zip,
    "packed.npz": lambda path: np.savez_compressed(path, cube=CUBE),
    "packed.mat": lambda path: scipy.io.savemat(path, {"cube": CUBE}, do_compression=True),
    "pictures": in_folder,
}


@pytest.mark.parametrize("name", WRITERS)
def test_all_windows_cost_a_few_times_the_file(tmp_path, name):
    """Its rows are eight windows long, and a short row is read whole."""
    WRITERS[name](path := tmp_path / name)
    io.read_cube(path)  # Imports read too.
    before = moved("rchar")
    with io.open_cube(path) as cube:
        for window in WINDOWS:
            np.testing.assert_array_equal(cube.read(*window), CUBE[window])
    assert moved("rchar") - before < 14 * CUBE.nbytes


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_new_file_is_written_a_few_times(tmp_path, suffix):
    before = moved("wchar")
    with io.create_cube(tmp_path / f"a{suffix}", CUBE.shape, CUBE.dtype) as cube:
        for window in WINDOWS:
            cube.write(CUBE[window], *window)
    assert moved("wchar") - before < 10 * CUBE.nbytes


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
