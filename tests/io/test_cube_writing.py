import dataclasses
import tempfile

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
import spectral
from hypothesis import given
from hypothesis import strategies as st

from jaxtoss import io
from jaxtoss.io.values import cast, holds

SUFFIXES = [".hdr", ".bil", ".bip", ".tif", ".mat", ".73.mat", ".h5", ".nc", ".npz"]
UTM = rasterio.CRS.from_epsg(32633)
FULL = io.Metadata(
    wavelengths=(400.5, 500.0, 600.25, 700.0),
    wavelength_units="Nanometers",
    fwhm=(5.0, 5.5, 6.0, 6.5),
    band_names=("blue", "grün", "red edge", "µ"),
    good_bands=(True, True, False, True),
    nodata=-9999.0,
    scales=(0.0001,) * 4,
    offsets=(0.5,) * 4,
    units="reflectance",
    crs=UTM.to_wkt(),
    transform=(30.0, 0.0, 366015.0, 0.0, -30.0, 5807085.0),
    tags={"start_time": "2022-07-24T10:45:26"},
)
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_values_and_metadata_survive(tmp_path, cube, suffix):
    path = tmp_path / f"a{suffix}"
    io.write_cube(path, cube, FULL, matlab73="73" in suffix)
    read = io.read_cube(path)
    assert read.data.dtype == cube.dtype and np.array_equal(read.data, cube) and not read.notes
    assert rasterio.CRS.from_wkt(read.metadata.crs) == UTM
    assert FULL.tags.items() <= read.metadata.tags.items()
    own = {"crs": FULL.crs, "tags": FULL.tags, "variable": None, "interleave": None}
    assert dataclasses.replace(read.metadata, **own) == FULL


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".npy"])
@given(
    shape=st.tuples(*[st.integers(1, 5)] * 3),
    dtype=st.sampled_from(["u1", "i1", "i2", ">u2", "i4", "u4", "i8", "f2", "f4", ">f8"]),
)
def test_any_shape_and_type_is_written_and_read_in_windows(suffix, shape, dtype):
    data = np.arange(np.prod(shape)).reshape(shape).astype(dtype)
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/a{suffix}"
        with io.create_cube(path, shape, dtype, matlab73="73" in suffix) as output:
            for rows in (slice(0, 1), slice(1, None))[: shape[0]]:
                for columns in (slice(0, 1), slice(1, None))[: shape[1]]:
                    output.write(data[rows, columns], rows, columns)
        with io.open_cube(path) as reader:
            assert np.array_equal(reader.read(), data)
            assert np.array_equal(reader.read(slice(-2, None), slice(-1, None)), data[-2:, -1:])


@pytest.mark.parametrize("name", ["a.img", "a.tif", "a.nc"])
def test_gdal_sees_the_metadata(tmp_path, cube, name):
    io.write_cube(tmp_path / name, cube, FULL)
    with rasterio.open(tmp_path / name) as dataset:
        assert np.array_equal(dataset.read().transpose(1, 2, 0), cube)
        assert (dataset.crs, dataset.transform[:6]) == (UTM, FULL.transform)
        assert (dataset.nodata, dataset.scales, dataset.offsets) == (
            -9999,
            FULL.scales,
            FULL.offsets,
        )
        if name != "a.nc":
            assert float(dataset.tags(3)["wavelength"]) == 600.25
            assert dataset.descriptions[1].startswith("grün")


def test_gdal_shows_an_unplaced_netcdf_upright(tmp_path, cube):
    io.write_cube(tmp_path / "a.nc", cube)
    with rasterio.open(tmp_path / "a.nc") as dataset:
        assert np.array_equal(dataset.read(1), cube[..., 0])
    assert io.read_cube(tmp_path / "a.nc").metadata.transform is None


def test_other_readers_agree(tmp_path, cube):
    for name in ("a.hdr", "a.mat", "a.nc", "a.npz"):
        io.write_cube(tmp_path / name, cube, FULL)
    image = spectral.open_image(str(tmp_path / "a.hdr"))
    assert np.array_equal(image.open_memmap(), cube)
    assert (image.bands.centers, image.metadata["bbl"]) == ([*FULL.wavelengths], [1, 1, 0, 1])
    assert np.array_equal(scipy.io.loadmat(tmp_path / "a.mat")["cube"], cube)
    assert np.array_equal(np.load(tmp_path / "a.npz")["cube"], cube)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert file["cube"].dimensions == ("band", "y", "x")
        assert np.allclose(file["cube"][1], cube[..., 1] * 0.0001 + 0.5)


@pytest.mark.parametrize("suffix", [".hdr", ".tif", ".nc", ".mat"])
def test_a_turned_grid_and_control_points_survive(tmp_path, cube, suffix):
    turned = (24.0, 18.0, 366015.0, 18.0, -24.0, 5807085.0)
    io.write_cube(tmp_path / f"a{suffix}", cube, io.Metadata(crs=FULL.crs, transform=turned))
    assert io.read_cube(tmp_path / f"a{suffix}").metadata.transform == pytest.approx(turned)
    points = ((0, 0, 13.0, 52.0, 0), (0, 7, 13.1, 52.0, 0), (5, 0, 13.0, 51.9, 0))
    io.write_cube(tmp_path / f"b{suffix}", cube, io.Metadata(control_points=points))
    assert io.read_cube(tmp_path / f"b{suffix}").metadata.control_points == points


def test_an_hdf5_output_keeps_the_rest_of_its_input(tmp_path, cube):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["site/radiance"], file["site/log"] = cube.transpose(2, 0, 1), "cloudy"
    with io.open_cube(tmp_path / "in.h5", band_axis=0) as source:
        with io.create_cube(
            tmp_path / "out.h5", cube.shape, "i2", source.metadata, like=source
        ) as out:
            out.write(cube + 1)
        assert np.array_equal(source.read(), cube)
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["site/log"][()] == b"cloudy"
        assert np.array_equal(file["site/radiance"], cube.transpose(2, 0, 1) + 1)


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_integers_are_rounded_and_clipped(dtype):
    low, middle, high = cast(np.float32([-1e30, 2.6, 1e30]), dtype).tolist()
    assert (low, middle) == (np.iinfo(dtype).min, 3)
    assert 0 <= np.iinfo(dtype).max - high <= (2048 if dtype[1] == "8" else 0)


def test_a_valid_value_never_becomes_nodata():
    assert cast(np.float32([254.9, 300]), "u1", avoid=255).tolist() == [254, 254]
    assert cast(np.float32([-0.2, 0.2]), "i2", avoid=0).tolist() == [-1, 1]
    assert cast(np.float32([0]), "f4", avoid=0)[0] >= np.finfo("f4").tiny


def test_nodata_printed_too_short_still_matches():
    assert holds(np.float32([np.finfo("f4").min, -1]), -3.40282e38).tolist() == [True, False]


def test_mismatched_metadata_is_refused(tmp_path, cube):
    with pytest.raises(ValueError, match="4 wavelengths for 2 bands"):
        io.write_cube(tmp_path / "a.tif", cube[..., :2], FULL)
    assert not any(tmp_path.iterdir())


def test_a_new_cube_that_is_named_ome_says_what_it_is(tmp_path, cube):
    with pytest.warns(UserWarning, match="is a GeoTIFF"):
        io.write_cube(tmp_path / "a.ome.tif", cube)
