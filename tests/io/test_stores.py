"""What a store or a file holds beside its cube, and what becomes of that in a copy."""

import os
import shutil
import struct

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from astropy.io import fits

from jaxtoss import io
from tests.io.test_write_back import doubled

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

PLANES = np.random.default_rng(0).poisson(0.8, (6, 8, 10)).astype(np.uint16)
CUBE = PLANES.transpose(1, 2, 0)
LABELLED = xr.DataArray(np.float32(PLANES), dims=("band", "y", "x"), name="r")


def ome_zarr(path, version=2):
    pyramid = {"axes": list("cyx"), "datasets": [{"path": "0"}, {"path": "1"}]}
    channels = {"channels": [{"label": name} for name in "abcdef"]}
    stated = {"multiscales": [pyramid], "omero": channels}
    root = zarr.create_group(path, zarr_format=version, attributes=stated)
    named = {"_ARRAY_DIMENSIONS": list("cyx")} if version == 2 else {}
    root.create_array("0", data=PLANES, fill_value=0, attributes=named)
    root.create_array("1", data=PLANES[:, ::2, ::2].copy())
    cells = root.create_group(
        "labels/cells", attributes={"multiscales": [pyramid], "image-label": {}}
    )
    cells.create_array("0", data=np.ones((1, 8, 10), np.uint32))
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_an_ome_image_has_no_nodata_and_stays_ome_in_another_type(tmp_path, version):
    cube = io.read_cube(source := ome_zarr(tmp_path / "a.zarr", version))
    assert cube.observed.all() and cube.metadata.band_names == tuple("abcdef")
    doubled(source, CUBE, np.float32)
    copy = zarr.open(tmp_path / "new_a.zarr", mode="r")
    assert dict(copy.attrs) == dict(zarr.open(source, mode="r").attrs)
    assert copy["0"].dtype == copy["1"].dtype == np.float32 and copy["labels/cells/0"][:].all()
    np.testing.assert_array_equal(copy["1"][:], 2 * PLANES[:, ::2, ::2])


@pytest.mark.parametrize(
    "multiscales", [{"tile_matrix_set": "WebMercatorQuad"}, [{"datasets": [{"path": "0"}]}]]
)
def test_a_pyramid_of_groups_follows_its_largest_level(tmp_path, multiscales):
    full = LABELLED.assign_attrs(actual_range=[0, 4]).to_dataset()
    tree = xr.DataTree.from_dict({"0": full.coarsen(x=2, y=2).mean(), "1": full})
    tree.attrs["multiscales"] = multiscales
    tree.to_zarr(tmp_path / "a.zarr")
    doubled(tmp_path / "a.zarr", CUBE)
    copy = xr.open_datatree(tmp_path / "new_a.zarr", engine="zarr")
    np.testing.assert_array_equal(copy["0"]["r"], 2 * PLANES[:, ::2, ::2])
    assert "actual_range" not in copy["1"]["r"].attrs
    assert "goes with another" in io.read_cube(tmp_path / "a.zarr", variable="0/r").notes[0]


def test_a_linked_array_is_copied(tmp_path):
    LABELLED.to_dataset().assign(latitude=LABELLED[0] + 52).to_zarr(tmp_path / "a.zarr")
    os.symlink(shutil.move(tmp_path / "a.zarr/latitude", tmp_path), tmp_path / "a.zarr/latitude")
    doubled(tmp_path / "a.zarr", CUBE)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "new_a.zarr").latitude, PLANES[0] + 52)


@pytest.mark.parametrize("inside", [".", "a.zarr"])
def test_a_zipped_store(tmp_path, inside):
    ome_zarr(tmp_path / "a.zarr")
    root = tmp_path / "a.zarr" if inside == "." else tmp_path
    archive = shutil.make_archive(tmp_path / "b.zarr", "zip", root, inside)
    np.testing.assert_array_equal(io.read_cube(archive).data, CUBE)


@pytest.mark.parametrize("dtype", [None, np.float32])
def test_hyperspy_with_blosc_and_a_variance(tmp_path, dtype):
    hdf5plugin.register("blosc")  # netCDF4 brings one too, with which h5py can only read.
    with h5py.File(tmp_path / "a.hspy", "w") as file:
        file.attrs["file_format"] = "HyperSpy"
        for name in ("map", "map/metadata/Signal/Noise_properties/_sig_variance"):
            group = file.create_group(f"Experiments/{name}")
            group.create_dataset("data", data=CUBE, **hdf5plugin.Blosc())
            for n, units in enumerate(("nm", "nm", "eV")):
                group.create_group(f"axis-{n}").attrs.update(units=units, navigate=n < 2, scale=2)
    doubled(tmp_path / "a.hspy", CUBE, dtype)
    with io.open_cube(tmp_path / "a.hspy") as cube:
        assert cube.metadata.units is None
        np.testing.assert_allclose(cube.errors.array[()] ** 2, CUBE, 1e-6)


def test_an_unknown_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("r", CUBE.shape, "u2", compression=32999, allow_unknown_filter=True)
    with pytest.raises(ValueError, match="filter 32999"):
        io.read_cube(tmp_path / "a.h5")


def test_a_fits_copy_has_true_sums_and_survives_a_card_that_does_not_parse(tmp_path):
    image = fits.PrimaryHDU(np.float32(PLANES), fits.Header({"DATAMAX": 4.0, "AIRMASS": 1.5}))
    image.add_datasum()
    image.writeto(path := tmp_path / "a.fits")
    card = image.header.cards["AIRMASS"].image.encode()
    path.write_bytes(path.read_bytes().replace(card, card.replace(b"1.5", b"nan")))
    doubled(path, CUBE)
    with fits.open(tmp_path / "new_a.fits") as copy:
        assert copy[0].verify_datasum() == 1 and "DATAMAX" not in copy[0].header


def test_an_lsm_copy_is_lsm(tmp_path):
    block = struct.pack("<Ii5i", 0x0400494C, 512, 10, 8, 1, 6, 1).ljust(512, b"\0")
    options = {"planarconfig": "separate", "metadata": None}
    with tifffile.TiffWriter(tmp_path / "a.lsm") as file:
        file.write(
            PLANES, photometric="minisblack", extratags=[(34412, "B", 512, block, True)], **options
        )
        file.write(np.uint8(PLANES[:3, :4, :4]), photometric="rgb", subfiletype=1, **options)
    doubled(tmp_path / "a.lsm", CUBE)
    with tifffile.TiffFile(tmp_path / "new_a.lsm") as copy:
        assert copy.lsm_metadata["DimensionChannels"] == 6


@pytest.mark.parametrize("holder", ["a.nxs", "frames.h5"])
def test_a_nexus_signal_that_is_a_link(tmp_path, holder):
    with h5py.File(tmp_path / holder, "w") as file:
        file["detector/frames"], file["mono/e"] = PLANES, np.arange(6) + 0.5
    with h5py.File(tmp_path / "a.nxs", "a") as file:
        data = file.create_group("entry/data")
        data.attrs.update(NX_class="NXdata", signal="counts", axes=["energy", ".", "."])
        for name, target in (("counts", "/detector/frames"), ("energy", "/mono/e")):
            own = holder == "a.nxs"
            data[name] = h5py.SoftLink(target) if own else h5py.ExternalLink(holder, target)
    assert io.read_cube(tmp_path / "a.nxs").metadata.wavelengths[1] == 1.5
    doubled(tmp_path / "a.nxs", CUBE)
    np.testing.assert_array_equal(io.read_cube(tmp_path / "a.nxs").data, CUBE)
