"""Labelled spectra of any shape, and what other libraries make of the results."""

import netCDF4
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr

import jaxtoss
from jaxtoss.xarray import restore
from tests.hsi.auto.scenes import NOISY

SMALL = NOISY[:20, :24, :10]
SERIES = xr.DataArray(np.stack([SMALL, SMALL / 2]), {"time": [1, 2]}, ("time", "y", "x", "band"))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "given",
    [
        SERIES.transpose("x", "band", "time", "y"),
        SERIES[:1].expand_dims("level"),
        SERIES[0, 0].rename(band="wavelength"),
    ],
    ids=["series", "single", "line"],
)
def test_any_dimensions_give_pythons_values(given, lazy):
    variance = 1 + given["x"] % 3
    result = restore(given.chunk(x=7) if lazy else given, variance=variance)
    assert bool(result.chunks) == lazy and result.dims == given.dims
    ordered = given.transpose(
        ..., *filter(given.dims.__contains__, ("y", "x", "band", "wavelength"))
    )
    weights = variance.broadcast_like(ordered).transpose(*ordered.dims).values
    expected = jaxtoss.restore(ordered.values, band_axis=-1, variance=weights).clean
    np.testing.assert_allclose(result.transpose(*ordered.dims), expected, atol=1e-6)


def test_a_dataset_of_bands():
    bands = {f"B{k}": (("y", "x"), SMALL[..., k], {"units": k}) for k in range(10)}
    given = xr.Dataset(bands | {"SCL": (("y", "x"), np.eye(20, 24, dtype="u1")), "crs": 7})
    result, expected = restore(given), jaxtoss.restore(SMALL).clean
    for k in range(10):
        np.testing.assert_array_equal(result[f"B{k}"], expected[..., k])
        assert result[f"B{k}"].attrs == {"units": k}
    xr.testing.assert_identical(result[["SCL", "crs"]], given[["SCL", "crs"]])


@pytest.mark.parametrize("decoded", [False, True])
def test_gaps_and_values_survive_netcdf(tmp_path, decoded):
    packed = np.int16(np.round(5000 * SMALL))
    packed[0, 0], packed[1, 1, 1] = -9999, 20000
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in zip(("y", "x", "band"), packed.shape, strict=True):
            file.createDimension(name, size)
        cube = file.createVariable("r", "i2", ("y", "x", "band"), fill_value=-9999)
        cube[:] = packed
        cube.setncatts(
            {"scale_factor": 2e-4, "add_offset": -5.0, "valid_range": np.int16([0, 1e4])}
        )
    restore(xr.load_dataarray(tmp_path / "a.nc", mask_and_scale=decoded)).to_netcdf(
        tmp_path / "b.nc"
    )
    with netCDF4.Dataset(tmp_path / "b.nc") as file:
        found = file["r"][:]
    np.testing.assert_array_equal(found.mask, (packed < 0) | (packed > 1e4))
    assert 0.01 < np.std(found - (SMALL - 5)) < 0.06 and abs(np.mean(found - (SMALL - 5))) < 0.01


@pytest.mark.parametrize("masked", [False, True])
def test_nodata_and_the_map_survive_a_geotiff(tmp_path, masked):
    counts = np.uint16(5000 * SMALL + 100).transpose(2, 0, 1)
    counts[:, :3] = 0
    place = {
        "crs": "EPSG:32633",
        "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6),
        "nodata": 0,
    }
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 24, 20, 10, dtype="uint16", **place
    ) as file:
        file.write(counts)
    with rioxarray.open_rasterio(tmp_path / "a.tif", masked=masked) as cube:
        restore(cube).rio.to_raster(tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert (file.crs, file.transform) == (place["crs"], place["transform"])
        np.testing.assert_array_equal(file.read_masks() == 0, counts == 0)
        assert 50 < np.std(file.read(masked=True) - counts) < 300
