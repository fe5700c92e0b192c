import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
from PIL import Image
from scipy.ndimage import gaussian_filter

from jaxtoss import io
from jaxtoss.io.arrays import matlab, numpy_files

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
REAL_FILES = {
    "corn-kernel-hyperspectral.raw": (31, 43, 580),
    "VIS_leaves_FD1_FN0_original.hdr": (256, 512, 16),
    "ang20160910t185702_2rdn_img": (25, 30, 425),
    "ang20170323t202244_rdn_7000-7010.hdr": (10, 10, 425),
    "ip_bigendian_bip.hdr": (40, 48, 200),
    "enmap_potsdam_tile_128_96.tif": (32, 32, 224),
    "ex.h5": (30, 30, 426),
    "pavia.mat": (100, 100, 102),
    "jasperRidge2_R198.mat": (100, 100, 198),
    "moffett.mat": (50, 50, 184),
    "landsat5": (310, 287, 7),
    "ip_png16": (40, 48, 31),
}


@pytest.mark.parametrize(("name", "shape"), REAL_FILES.items())
def test_real_files(data, name, shape):
    assert io.read_cube(data / "files" / name).data.shape == shape


@pytest.mark.parametrize(
    ("name", "suffix"),
    [("ang20160910t185702_2rdn_img", ".img"), ("enmap_potsdam_tile_128_96.tif", ".tif")],
)
def test_gdal_sees_a_real_file_and_its_copy_alike(data, tmp_path, name, suffix):
    def seen(path):
        with rasterio.open(path) as d:
            bands = [d.tags(band) for band in d.indexes]
            names = d.descriptions
            return (
                d.crs,
                d.transform,
                d.nodata,
                d.scales,
                d.dtypes,
                names,
                bands,
                d.read().tobytes(),
            )

    io.write_cube(tmp_path / f"a{suffix}", io.read_cube(data / "files" / name))
    assert seen(tmp_path / f"a{suffix}") == seen(data / "files" / name)


def test_neon_metadata(data):
    found = io.read_cube(data / "files/ex.h5").metadata
    assert (found.nodata, found.reflectance_scale, found.scales) == (-9999, 10000, None)
    assert rasterio.CRS.from_wkt(found.crs).to_epsg() == 32611
    assert found.transform == (1, 0, 257000, 0, -1, 4112000)


def test_several_cubes_are_listed(tmp_path, cube):
    np.savez(tmp_path / "a.npz", noisy=cube, clean=cube + 1, labels=cube[..., 0])
    with pytest.raises(ValueError, match=r"noisy \(5×7×4\), clean \(5×7×4\).*--variable"):
        io.read_cube(tmp_path / "a.npz")
    with pytest.raises(ValueError, match=r"no variable is named 'x'.*noisy"):
        io.read_cube(tmp_path / "a.npz", variable="x")
    assert np.array_equal(io.read_cube(tmp_path / "a.npz", variable="clean").data, cube + 1)


@pytest.mark.parametrize("transposed", [False, True])
def test_bands_by_pixels_fold_by_column(tmp_path, cube, transposed):
    matrix = cube.reshape(35, 4, order="F")
    matrix = matrix if transposed else matrix.T
    scipy.io.savemat(tmp_path / "a.mat", {"Y": matrix, "nRow": 5, "nCol": 7, "nBand": 9})
    scipy.io.savemat(tmp_path / "b.mat", {"Y": matrix})
    with io.open_cube(tmp_path / "a.mat") as reader:
        assert np.array_equal(reader.read(slice(1, 3), slice(2, 7)), cube[1:3, 2:])
    with pytest.raises(ValueError, match="--shape"):
        io.read_cube(tmp_path / "b.mat")
    assert np.array_equal(io.read_cube(tmp_path / "b.mat", shape=(5, 7)).data, cube)


def test_a_cube_in_a_struct(tmp_path, cube):
    scipy.io.savemat(tmp_path / "a.mat", {"scene": {"data": cube, "wavelength": [4.0, 5, 6, 7]}})
    read = io.read_cube(tmp_path / "a.mat")
    assert np.array_equal(read.data, cube) and read.metadata.wavelengths == (4, 5, 6, 7)


@pytest.mark.parametrize("compressed", [False, True])
def test_large_variables_are_read_in_place(tmp_path, cube, monkeypatch, compressed):
    monkeypatch.setattr(matlab, "_READ_WHOLE", 50)
    monkeypatch.setattr(numpy_files, "_READ_WHOLE", 50)
    for name in ("Y", "a_long_name"):
        scipy.io.savemat(tmp_path / "a.mat", {"n": 1, name: cube}, do_compression=compressed)
        (np.savez_compressed if compressed else np.savez)(
            tmp_path / "a.npz", np.asfortranarray(cube)
        )
        for path in (tmp_path / "a.mat", tmp_path / "a.npz"):
            with io.open_cube(path) as reader:
                assert np.array_equal(reader.read(slice(2, 4), slice(1, 3)), cube[2:4, 1:3])


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_dimensions_and_packing(tmp_path, cube, format):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=format) as file:
        axes = {"time": [0], "wl": [4, 5, 6, 7], "lon": 10.5 + np.arange(7), "lat": -np.arange(5)}
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        file["wl"].units = "nm"
        variable = file.createVariable("rho", "i2", tuple(axes), fill_value=-1)
        variable[0] = cube.T
        variable.scale_factor = 0.5
    data, found, _ = io.read_cube(tmp_path / "a.nc")
    assert np.array_equal(data, cube)
    assert (found.wavelengths, found.wavelength_units) == ((4, 5, 6, 7), "nm")
    assert (found.nodata, found.scales[0], found.transform) == (-1, 0.5, (1, 0, 10, 0, -1, 0.5))


def test_wavelengths_decide_the_band_axis_or_it_is_asked_for(tmp_path, cube):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["cube"], file["meta/Wavelength"] = cube.transpose(2, 0, 1), np.arange(4)
    assert np.array_equal(io.read_cube(tmp_path / "a.h5").data, cube)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["cube"], file["wavelength"] = np.ones((4, 7, 4)), np.arange(4)
    with pytest.raises(ValueError, match="--band-axis 1 for 7 bands"):
        io.read_cube(tmp_path / "b.h5")


def test_bands_first_is_noticed_but_stripes_are_not_mistaken_for_it(tmp_path):
    random = np.random.default_rng(0)
    scene = gaussian_filter(random.normal(size=(40, 50, 2)), (1, 1, 0)) @ random.random((2, 30))
    scene += 0.02 * random.normal(size=scene.shape)
    np.save(tmp_path / "first.npy", scene.transpose(2, 0, 1))
    np.save(tmp_path / "striped.npy", scene + 5 * random.normal(size=(50, 30)))
    with pytest.raises(ValueError, match="spectra along axis 0"):
        io.read_cube(tmp_path / "first.npy")
    assert np.array_equal(io.read_cube(tmp_path / "first.npy", band_axis=0).data, scene)
    assert io.read_cube(tmp_path / "striped.npy").data.shape == scene.shape


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_band_folders(tmp_path, cube, suffix):
    deep = cube.astype(np.uint16) * 400
    for band, number in enumerate((1, 2, 10, 11)):
        Image.fromarray(deep[..., band]).save(tmp_path / f"b{number}{suffix}")
    Image.new("RGB", (3, 3)).save(tmp_path / "preview.bmp")
    (tmp_path / f"._b1{suffix}").write_text("a resource fork")
    read = io.read_cube(tmp_path)
    assert np.array_equal(read.data, deep) and read.notes == ("leaving out preview.bmp",)
    Image.fromarray(deep[1:, :, 0]).save(tmp_path / f"pan{suffix}")
    with pytest.raises(ValueError, match=f"pan{suffix} is 4×7"):
        io.read_cube(tmp_path)
    assert io.read_cube(tmp_path, variable="b*").metadata.band_names == ("b1", "b2", "b10", "b11")


def test_tiff_pages_are_bands(tmp_path, cube):
    first, *rest = (Image.fromarray(band) for band in cube.transpose(2, 0, 1).astype("f4"))
    first.save(tmp_path / "a.tif", save_all=True, append_images=rest)
    assert np.array_equal(io.read_cube(tmp_path / "a.tif").data, cube)


def test_geotiff_band_tags_and_mask(tmp_path, cube):
    seen = cube[..., 0] > 20
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 7, 5, 4, dtype="int16") as dataset:
        dataset.write(cube.transpose(2, 0, 1))
        dataset.write_mask(seen)
        dataset.update_tags(**{f"Band_{n}": f"{n}00.5 Nanometers" for n in range(1, 5)})
        dataset.update_tags(2, gain_note="high", STATISTICS_MEAN="3")
    io.write_cube(tmp_path / "b.tif", io.read_cube(tmp_path / "a.tif"))
    read = io.read_cube(tmp_path / "b.tif")
    assert read.metadata.wavelengths == (100.5, 200.5, 300.5, 400.5)
    assert read.metadata.band_tags[1] == {"gain_note": "high"}
    assert np.array_equal(read.observed[..., 3], seen)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5", ".nc", ".tif", ".img"])
@pytest.mark.parametrize("share", [0, 0.002, 0.6])
def test_truncated_files_are_refused_on_opening(tmp_path, suffix, share):
    path = tmp_path / f"a{suffix}"
    io.write_cube(path, np.ones((30, 30, 8)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=rf"a\{suffix}.*(truncated|empty|EOF)"):
        io.open_cube(path)


class _Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_no_pickle_is_loaded(tmp_path, cube):
    trap = np.array([_Trap(tmp_path / "sprung")], object)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", cube=cube, wavelength=trap)
    with pytest.raises(ValueError, match="pickled"):
        io.read_cube(tmp_path / "a.npy")
    assert np.array_equal(io.read_cube(tmp_path / "a.npz").data, cube)
    assert not (tmp_path / "sprung").exists()
