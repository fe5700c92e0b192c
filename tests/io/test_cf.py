"""netCDF, HDF5 and Zarr, and the products that come in them."""

import h5py
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray

from jaxtoss import io

UTM_33 = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 15.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_easting": 5e5,
    "false_northing": 0.0,
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
}


def netcdf(path, values, format="NETCDF4", fill=None, **attributes):
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, size in zip(("y", "x", "band"), values.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("r", values.dtype, ("y", "x", "band"), fill_value=fill)
        variable[:] = values
        variable.setncatts(attributes)
    return path


def rewritten(source, target, change):
    with (
        io.open_cube(source) as c,
        io.create_cube(target, c.shape, c.dtype, c.metadata, like=c) as out,
    ):
        out.write(change(c.read()))
    return target


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(
    ("dtype", "fill", "attributes", "odd"),
    [
        ("i2", -28672, {"valid_range": np.int16([-100, 16000])}, 32767),
        ("f4", None, {"valid_min": np.float32(0)}, -999.5),
        ("i2", None, {"valid_max": np.int16(200)}, 201),
        ("i2", -9999, {"missing_value": np.int16(-8888)}, -8888),
        ("i2", None, {"missing_value": np.int16([-1, -2])}, -2),
        ("f4", None, {}, netCDF4.default_fillvals["f4"]),
        ("i2", None, {}, netCDF4.default_fillvals["i2"]),
        ("i2", -1, {"_Unsigned": "true"}, -1),
        ("i2", -1, {"_Unsigned": "true", "valid_range": np.int16([0, -6])}, -3),
    ],
)
def test_missing_values_are_those_of_netcdf4(tmp_path, cube, format, dtype, fill, attributes, odd):
    values = cube.astype(dtype)
    values[0, 0], values[1, 1] = odd, -25536 if "_Unsigned" in attributes else 7
    path = netcdf(tmp_path / "a.nc", values, format, fill, **attributes)
    io.write_cube(tmp_path / "b.tif", read := io.read_cube(path))
    with netCDF4.Dataset(path) as file, rasterio.open(tmp_path / "b.tif") as converted:
        right = file["r"][:]
        assert right.mask.sum() == 4 and np.array_equal(~read.observed, right.mask)
        assert np.array_equal(read.data[read.observed], right.compressed())
        assert np.array_equal(converted.read_masks().transpose(1, 2, 0) == 0, right.mask)
    with netCDF4.Dataset(rewritten(path, tmp_path / "c.nc", lambda x: x)) as file:
        file.set_auto_maskandscale(False)
        assert np.array_equal(file["r"][:], values)


def test_a_restored_value_stays_valid(tmp_path, cube):
    rules = {"valid_range": np.int16([0, 139]), "missing_value": np.int16([-5, 500])}
    path = netcdf(tmp_path / "a.nc", cube, **rules)
    with netCDF4.Dataset(rewritten(path, tmp_path / "b.nc", lambda x: 2 * x - 20)) as file:
        assert np.array_equal(file["r"][:].filled(-1), np.clip(2 * cube - 20, 0, 139))


def test_an_ignore_value_beside_the_fill_value(tmp_path, cube):
    path = netcdf(tmp_path / "a.nc", cube, fill=3, data_ignore_value=5)
    assert np.array_equal(io.read_cube(path).observed, ~np.isin(cube, (3, 5)))


def test_the_side_file_of_a_netcdf_file(tmp_path, cube):
    (tmp_path / "a.nc.aux.xml").write_text("<PAMDataset><SRS>EPSG:32633</SRS></PAMDataset>")
    copy = rewritten(netcdf(tmp_path / "a.nc", cube), tmp_path / "b.nc", lambda x: x)
    found = io.read_cube(copy).metadata
    assert rasterio.CRS.from_wkt(found.crs).to_epsg() == 32633


def test_rules_in_another_type_than_the_values(tmp_path, cube):
    path = netcdf(tmp_path / "a.nc", cube, scale_factor=0.01, valid_range=[0.0, 1.0])
    assert np.array_equal(io.read_cube(path).observed, cube <= 100)
    path = netcdf(
        tmp_path / "b.nc", np.where(cube, cube, -999.9).astype("f4"), missing_value=-999.9
    )
    assert np.array_equal(io.read_cube(path).observed, cube > 0)


@pytest.mark.parametrize(("units", "metres"), [("m", 1), ("km", 1000)])
@pytest.mark.parametrize("name", ["a.nc", "2.zarr", "3.zarr"])
def test_a_grid_mapping_by_its_parameters(tmp_path, cube, units, metres, name):
    x, y = (500015 + 30 * np.arange(7)) / metres, (3999985 - 30 * np.arange(5)) / metres
    values = np.where(cube, cube, np.nan)
    file = xarray.Dataset(
        {"r": (("y", "x", "band"), values, {"grid_mapping": "tm: x y"}), "tm": ((), 0, UTM_33)},
        {"x": ("x", x, {"units": units}), "y": ("y", y, {"units": units})},
    )
    file.r.encoding = {"_FillValue": -9999.0}
    path = tmp_path / name
    file.to_netcdf(path) if name == "a.nc" else file.to_zarr(
        path, zarr_format=int(name[0]), consolidated=False
    )
    read = io.read_cube(path)
    assert np.array_equal(read.observed, cube > 0) and not read.notes
    assert read.metadata.transform == pytest.approx((30, 0, 5e5, 0, -30, 4e6))
    to_utm = pyproj.Transformer.from_crs(read.metadata.crs, "EPSG:32633")
    assert to_utm.transform(6e5, 4e6) == pytest.approx((6e5, 4e6), abs=1e-3)


def test_the_output_follows_cf(tmp_path, cube):
    crs = rasterio.CRS.from_epsg(32633).to_wkt()
    io.write_cube(
        tmp_path / "a.nc", cube, io.Metadata(crs=crs, transform=(30, 0, 5e5, 0, -30, 4e6))
    )
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert UTM_33.items() <= vars(file[file["cube"].grid_mapping]).items()
        assert (file["x"].units, file["y"][0]) == ("metre", 3999985)


@pytest.mark.parametrize("format", ["NC", "NC4"])
def test_one_variable_a_band(tmp_path, format):
    cube = np.arange(5 * 7 * 11, dtype=np.uint16).reshape(5, 7, 11) % 251
    place = io.Metadata(
        crs=rasterio.CRS.from_epsg(32633).to_wkt(), transform=(30, 0, 5e5, 0, -30, 4e6)
    )
    io.write_cube(tmp_path / "a.tif", cube, place, dtype="u1")
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.nc", "netCDF", format=format)
    read = io.read_cube(tmp_path / "a.nc")
    assert np.array_equal(read.data, cube) and read.metadata.transform == place.transform
    assert np.array_equal(
        io.read_cube(tmp_path / "a.nc", variable="Band3,Band1?").data, cube[..., [2, 9, 10]]
    )
    with rasterio.open(
        f"netcdf:{rewritten(tmp_path / 'a.nc', tmp_path / 'b.nc', lambda x: x + 1)}:Band10"
    ) as d:
        assert np.array_equal(d.read(1), cube[..., 9] + 1)


def test_a_codec_that_only_netcdf4_has(tmp_path, cube):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        if not file.has_zstd_filter():
            pytest.skip("this netCDF4 has no Zstandard")
        for name, size in zip(("y", "x", "band"), cube.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("l2/r", "i2", ("y", "x", "band"), compression="zstd")[:] = cube
    copy = rewritten(tmp_path / "a.nc", tmp_path / "b.nc", lambda x: x + 1)
    assert np.array_equal(io.read_cube(copy).data, cube + 1)


def test_a_truncated_classic_file_is_refused(tmp_path, cube):
    path = netcdf(tmp_path / "a.nc", cube, "NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match=r"a\.nc.*truncated"):
        io.open_cube(path)


def test_each_cube_takes_the_attributes_of_its_own_groups(tmp_path, cube):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["SWIR/cube"], file["VNIR/cube"] = cube[..., :2], cube
        file["SWIR"].attrs.update(wavelength=[1600, 2100], scale_factor=0.01, nodata=9, units="W")
        file["VNIR"].attrs.update(wavelength=[450, 550, 650, 750], nodata=0)
        file.attrs["nodata"] = 5
    found = io.read_cube(tmp_path / "a.h5", variable="VNIR/cube").metadata
    assert (found.wavelengths[0], found.scales, found.nodata, found.units) == (450, None, 0, None)
    both = io.read_cube(tmp_path / "a.h5")
    assert both.metadata.scales == (1, 1, 1, 1, 0.01, 0.01)
    assert np.array_equal(both.observed, np.dstack([cube != 0, cube[..., :2] != 9]))


def test_virtual_data_sets(tmp_path, cube):
    layout = h5py.VirtualLayout((6, 7, 4), "i2")
    for name, rows in (("top.h5", slice(0, 2)), ("rest.h5", slice(2, 5))):
        with h5py.File(tmp_path / name, "w") as file:
            file["d"] = cube[rows]
        layout[rows] = h5py.VirtualSource(name, "d", cube[rows].shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("cube", layout, fillvalue=-7)
    read = io.read_cube(tmp_path / "a.h5")
    assert np.array_equal(read.data[:5], cube) and read.observed.sum() == cube.size
    rewritten(tmp_path / "a.h5", tmp_path / "b.h5", lambda x: np.where(x < 0, x, x + 1))
    assert np.array_equal(io.read_cube(tmp_path / "a.h5").data, read.data)
    (tmp_path / "rest.h5").unlink()
    assert np.array_equal(io.read_cube(tmp_path / "b.h5").data[:5], cube + 1)
    with pytest.raises(ValueError, match=r"local file rest\.h5"):
        io.read_cube(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("grid", "code", "transform"),
    [
        (
            "(500000.0,4000000.0)\nLowerRightMtrs=(500210.0,3999850.0)\nProjection=HE5_GCTP_UTM\nZoneCode=-11",
            32711,
            (30, 0, 5e5, 0, -30, 4e6),
        ),
        (
            "(-10030000.0,50000000.0)\nLowerRightMtrs=(-7000000.0,47030000.0)\nProjection=HE5_GCTP_GEO",
            4326,
            (0.5, 0, -10.5, 0, -0.5, 50),
        ),
    ],
)
def test_hdf_eos_grids(tmp_path, cube, grid, code, transform):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["HDFEOS/GRIDS/HYP/Data Fields/radiance"] = cube.transpose(2, 0, 1)
        other = 'GridName="PAN"\nXDim=70\nYDim=50\n'
        own = f'GridName="HYP"\nXDim=7\nYDim=5\nUpperLeftPointMtrs={grid}\n'
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(other + own + other)
    data, found, _ = io.read_cube(tmp_path / "a.h5")
    assert np.array_equal(data, cube) and found.transform == transform
    assert rasterio.CRS.from_wkt(found.crs).to_epsg() == code


def test_prisma_is_one_cube_and_goes_back_into_two(tmp_path, cube):
    fields, stored = "HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields", cube.astype("u2").transpose(0, 2, 1)
    with h5py.File(tmp_path / "a.he5", "w") as file:
        file[f"{fields}/VNIR_Cube"], file[f"{fields}/SWIR_Cube"] = stored, stored[:, :3] + 1000
        file[f"{fields}/VNIR_PIXEL_L2_ERR_MATRIX"] = np.ones(stored.shape, "u1")
        file.attrs.update(List_Cw_Vnir=[0, 900, 700, 500], List_Cw_Swir=[2400, 1600, 1000])
        file.attrs.update(L2ScaleVnirMin=0, L2ScaleVnirMax=1, L2ScaleSwirMin=0, L2ScaleSwirMax=2)
        file.attrs.update(Product_ULcorner_easting=500015, Product_ULcorner_northing=3999985)
        file.attrs.update(Product_LRcorner_easting=500195, Product_LRcorner_northing=3999865)
        file.attrs["Epsg_Code"] = 32632
    data, found, notes = io.read_cube(tmp_path / "a.he5")
    assert np.array_equal(data, np.dstack([cube[..., ::-1], cube[..., 2::-1] + 1000])) and not notes
    assert found.wavelengths == (500, 700, 900, 0, 1000, 1600, 2400) and not found.good_bands[3]
    assert (found.transform, found.scales[-1]) == ((30, 0, 5e5, 0, -30, 4e6), 2 / 65535)
    with h5py.File(rewritten(tmp_path / "a.he5", tmp_path / "b.he5", lambda x: 2 * x)) as file:
        assert np.array_equal(file[f"{fields}/VNIR_Cube"], 2 * stored)
        assert np.array_equal(file[f"{fields}/SWIR_Cube"], 2 * stored[:, :3] + 2000)
        assert np.all(file[f"{fields}/VNIR_PIXEL_L2_ERR_MATRIX"])


@pytest.mark.parametrize("shape", [(2 * 10**9, 2 * 10**9, 2), (10**5, 10**5, 100), (2, 10**7, 2)])
def test_sizes_past_the_limit_are_refused(tmp_path, shape):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("cube", shape, "u1", chunks=(2, 2, 2))
    for opener in (io.open_cube, io.open_video):
        with pytest.raises(ValueError, match="past the limit"):
            opener(tmp_path / "a.h5")
