"""A file written back in its own format differs in the cube's values alone."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from astropy.io import fits

from jaxtoss import io

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def doubled(source, cube, dtype=None, **choice):
    """A copy of `source`, which must read as `cube`, with twice its values, written in windows."""
    target = source.with_name(f"new_{source.name}")
    with io.open_cube(source, **choice) as c:
        assert np.array_equal(c.read(), cube)
        with io.create_cube(target, c.shape, dtype or c.dtype, c.metadata, like=c) as out:
            for window in (
                (slice(0, 2),),
                (slice(2, None), slice(0, 3)),
                (slice(2, None), slice(3, None)),
            ):
                out.write(2 * c.read(*window), *window)
    return target


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_with_a_time_axis(tmp_path, cube, format):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=format) as file:
        for name, size in {"time": None, "band": 4, "y": 5, "x": 7}.items():
            file.createDimension(name, size)
        file.createVariable("cloud", "i2", ("y", "x"))[:] = 3
        file.createVariable("r", "i2", tuple(file.dimensions), zlib=True)[0] = cube.transpose(
            2, 0, 1
        )
    with netCDF4.Dataset(doubled(tmp_path / "a.nc", cube)) as file:
        assert np.array_equal(file["r"][0], 2 * cube.transpose(2, 0, 1))
        assert file.data_model == format and (file["cloud"][:] == 3).all()


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(
    ("dtype", "new"), [("f4", None), ("u2", None), ("u2", "f4"), ("scaled", None)]
)
def test_fits(tmp_path, cube, kind, dtype, new):
    stored = cube.transpose(2, 0, 1).astype("i2" if dtype == "scaled" else dtype)
    lossless = (
        {"compression_type": "GZIP_1", "quantize_level": 0} if kind is fits.CompImageHDU else {}
    )
    main = kind(stored, name="DATA", **lossless)
    main.header.update(
        CTYPE3="AWAV", CUNIT3="Angstrom", CRVAL3=7300, CRPIX3=2, CD3_3=1.25, CD1_1=1, CD2_2=1
    )
    main.header.update({"BSCALE": 0.5, "BZERO": 10.0, "BLANK": -1} if dtype == "scaled" else {})
    hdus = fits.HDUList([fits.PrimaryHDU(), main, fits.ImageHDU(stored + 1, name="STAT")])
    hdus.writeto(tmp_path / "a.fits", checksum=True)
    found = io.read_cube(tmp_path / "a.fits").metadata
    assert found.wavelengths == pytest.approx((7298.75, 7300, 7301.25, 7302.5))
    assert (found.scales, found.offsets) == (
        ((0.5,) * 4, (10,) * 4) if dtype == "scaled" else (None, None)
    )
    with fits.open(doubled(tmp_path / "a.fits", cube, new), checksum=True) as file:
        assert np.array_equal(file["DATA"].data, stored + 10 if dtype == "scaled" else 2 * stored)
        assert (
            np.array_equal(file["STAT"].data, stored + 1) and file["DATA"].header["CRVAL3"] == 7300
        )


def test_a_fits_copy_takes_the_new_scale_and_offset(tmp_path, cube):
    image = fits.PrimaryHDU(cube.transpose(2, 0, 1))
    image.header.update(BSCALE=0.5, BZERO=10, OBJECT="M1")
    image.writeto(tmp_path / "a.fits")
    with io.open_cube(tmp_path / "a.fits") as c:
        plain = io.Metadata(scales=c.metadata.scales)
        with io.create_cube(tmp_path / "b.fits", c.shape, "f4", plain, like=c) as out:
            out.write(cube)
    data, header = fits.getdata(tmp_path / "b.fits", header=True)
    assert np.array_equal(data, cube.transpose(2, 0, 1) / 2) and header["OBJECT"] == "M1"


def test_a_bare_tiff_under_a_relative_name(tmp_path, cube, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", cube := np.dstack([cube, cube]))
    assert np.array_equal(tifffile.imread(doubled(Path("a.tif"), cube)), 2 * cube)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:700])
    with pytest.raises(ValueError, match="truncated"):
        io.read_cube("a.tif")


@pytest.mark.parametrize("dtype", [None, "f4"])
def test_hyperspy(tmp_path, cube, dtype):
    with h5py.File(tmp_path / "a.hspy", "w") as file:
        file.attrs["file_format"] = "HyperSpy"
        signal = file.create_group("Experiments/map")
        signal.create_dataset("data", data=cube, compression="gzip")
        for n, size in enumerate(cube.shape):
            axis = {"navigate": n < 2, "offset": 700.0, "scale": 8.0, "size": size, "units": "eV"}
            signal.create_group(f"axis-{n}").attrs.update(axis)
    assert io.read_cube(tmp_path / "a.hspy").metadata.wavelengths == (700, 708, 716, 724)
    with h5py.File(doubled(tmp_path / "a.hspy", cube, dtype)) as file:
        data = file["Experiments/map/data"]
        assert np.array_equal(data, 2 * cube) and (data.dtype, data.compression) == (
            dtype or "i2",
            "gzip",
        )
        assert file["Experiments/map/axis-2"].attrs["units"] == "eV"


@pytest.mark.parametrize(
    "options",
    [{"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True, "byteorder": ">"},
     {"ome": True, "compression": "lzw", "predictor": True},
     {"ome": True, "compression": "zlib", "tile": (16, 16)}],
)  # fmt: skip
def test_a_plane_of_a_hyperstack(tmp_path, cube, options):
    stack = np.stack([cube * 0, cube, cube + 2]).transpose(0, 3, 1, 2).astype("u2")
    described = {"axes": "ZCYX", "Channel": {"EmissionWavelength": [500, 510, 520, 530]}}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", stack, metadata=described, **options)
    with pytest.raises(ValueError, match=r"Z 3, C 4.*--variable Z=0"):
        io.read_cube(path)
    assert "imagej" in options or io.read_cube(path, variable="Z=1").metadata.wavelengths[1] == 510
    stack[1] *= 2
    with (
        tifffile.TiffFile(path) as old,
        tifffile.TiffFile(doubled(path, cube, variable="Z=1")) as new,
    ):
        assert np.array_equal(new.asarray(), stack)
        assert new.pages[0].description == old.pages[0].description
        assert new.pages[0].compression == old.pages[0].compression


def test_the_pyramid_of_an_ome_tiff_follows(tmp_path, cube):
    planes, options = cube[:4, :6].transpose(2, 0, 1), {"photometric": "minisblack"}
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(planes, subifds=1, metadata={"axes": "CYX"}, **options)
        file.write(planes[:, ::2, ::2], subfiletype=1, **options)
    copy = doubled(tmp_path / "a.ome.tif", cube[:4, :6])
    assert np.array_equal(tifffile.imread(copy, level=1), 2 * planes[:, ::2, ::2])


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_and_a_bare_array(tmp_path, cube, version):
    planes = cube[:4, :6].transpose(2, 0, 1)[None, :, None]
    pyramid = {
        "axes": [{"name": name} for name in "tczyx"],
        "datasets": [{"path": "0"}, {"path": "1"}],
    }
    root = zarr.create_group(
        tmp_path / "a.zarr", zarr_format=version, attributes={"multiscales": [pyramid]}
    )
    root["0"], root["1"] = planes, planes[..., ::2, ::2]
    new = zarr.open(doubled(tmp_path / "a.zarr", cube[:4, :6]))
    assert np.array_equal(new["0"], 2 * planes) and np.array_equal(
        new["1"], 2 * planes[..., ::2, ::2]
    )
    assert new.attrs["multiscales"] == [pyramid]
    zarr.save_array(tmp_path / "b.zarr", cube, zarr_format=version)
    for _ in range(2):  # The second replaces the first.
        assert np.array_equal(zarr.open(doubled(tmp_path / "b.zarr", cube)), 2 * cube)


def test_matlab_and_npz(tmp_path, cube):
    matrix = cube.reshape(35, 4, order="F").T
    scipy.io.savemat(tmp_path / "a.mat", {"nRow": 5, "Y": matrix, "nCol": 7}, do_compression=True)
    new = scipy.io.loadmat(doubled(tmp_path / "a.mat", cube))
    assert np.array_equal(new["Y"], 2 * matrix) and (new["nRow"], new["nCol"]) == (5, 7)
    scipy.io.savemat(tmp_path / "b.mat", {"scene": {"site": "farm", "raw": {"data": cube}}, "n": 3})
    new = scipy.io.loadmat(doubled(tmp_path / "b.mat", cube), simplify_cells=True)
    assert np.array_equal(new["scene"]["raw"]["data"], 2 * cube)
    assert (new["scene"]["site"], new["n"]) == ("farm", 3)
    np.savez_compressed(tmp_path / "a.npz", labels=cube[..., 0], data=cube)
    new = np.load(doubled(tmp_path / "a.npz", cube))
    assert np.array_equal(new["data"], 2 * cube) and np.array_equal(new["labels"], cube[..., 0])


def test_what_a_conversion_leaves_out_is_named(tmp_path, cube):
    np.savez(tmp_path / "a.npz", labels=cube[..., 0], data=cube)
    with (
        io.open_cube(tmp_path / "a.npz") as c,
        pytest.warns(UserWarning, match="leaves out labels"),
        io.create_cube(tmp_path / "a.tif", c.shape, c.dtype, like=c) as out,
    ):
        out.write(cube)
