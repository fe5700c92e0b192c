"""Each format's own way to label the bands."""

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS

from jaxtoss import io

PLANES = np.random.default_rng(0).random((6, 8, 9), np.float32)
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4}
P = np.arange(6)


def read_fits(folder, cards, *more):
    image = fits.PrimaryHDU(PLANES, fits.Header(SKY | {"CRPIX3": 1.0} | cards))
    fits.HDUList([image, *more]).writeto(folder / "a.fits")
    return io.read_cube(folder / "a.fits")


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"CTYPE3": "VELOCITY", "CRVAL3": 3e4, "CDELT3": 500.0}, 3e4 + 500 * P),
        ({"CRVAL3": 7.0, "CD3_3": 2.0, "CDELT3": 1.0, "CRPIX3": 3.0}, 3 + 2 * P),
        (
            {"CTYPE3": "WAVE", "CUNIT3": "micron", "CRVAL3": 2.0, "CDELT3": 0.1, "PC3_3": 2},
            2 + P / 5,
        ),
        ({"CTYPE3": "AWAV-LOG", "CRVAL3": 4e3, "CDELT3": 400.0}, 4e3 * np.exp(P / 10)),
        ({"CTYPE3": "LINEAR", "CRVAL3": 3.5, "CD3_3": 0.01, "DC-FLAG": 1}, 10 ** (3.5 + P / 100)),
    ],
)
def test_fits_axes(tmp_path, cards, expected):
    metadata = read_fits(tmp_path, cards).metadata
    np.testing.assert_allclose(metadata.wavelengths, expected)
    assert metadata.wavelength_units == cards.get("CUNIT3")


def test_a_fits_axis_that_is_linear_in_frequency(tmp_path):
    cards = {"CTYPE3": "WAVE-F2W", "CUNIT3": "um", "CRVAL3": 2.0, "CDELT3": 0.1}
    found = read_fits(tmp_path, cards).metadata.wavelengths
    world = WCS(fits.getheader(tmp_path / "a.fits"))
    np.testing.assert_allclose(found, 1e6 * world.spectral.wcs_pix2world(P, 0)[0])
    np.testing.assert_allclose(np.diff(np.reciprocal(found), 2), 0, atol=1e-12)


def test_a_tabulated_fits_axis_is_read_or_named(tmp_path):
    centres = np.geomspace(5, 25, 6)
    cards = {"CTYPE3": "WAVE-TAB", "CRVAL3": 1.0, "PS3_0": "WCS-TABLE", "PS3_1": "wavelength"}
    column = fits.Column("wavelength", "6D", dim="(1,6)", unit="um", array=centres[None, :, None])
    table = fits.BinTableHDU.from_columns([column], name="WCS-TABLE")
    metadata = read_fits(tmp_path, cards, table).metadata
    assert (metadata.wavelengths, metadata.wavelength_units) == (tuple(centres), "um")
    (tmp_path / "a.fits").unlink()
    cube = read_fits(tmp_path, cards)
    assert cube.metadata.wavelengths is None and "WAVE-TAB is not understood" in cube.notes[0]


@pytest.mark.parametrize(
    ("coordinates", "wavelengths", "names"),
    [
        ({"band": list("abcdef")}, None, tuple("abcdef")),
        ({"band": [2, 3, 4, 8, 11, 12]}, None, ("2", "3", "4", "8", "11", "12")),
        ({"band": P + 1}, None, None),
        ({"band": P + 0.5}, tuple(P + 0.5), None),
        ({"band": P, "wavenumber": ("band", 280 + P)}, tuple(280 + P), None),
    ],
)
def test_the_labels_of_xarray(tmp_path, coordinates, wavelengths, names):
    xr.DataArray(PLANES, coordinates, ("band", "y", "x"), "r").to_netcdf(tmp_path / "a.nc")
    metadata = io.read_cube(tmp_path / "a.nc").metadata
    assert (metadata.wavelengths, metadata.band_names) == (wavelengths, names)


def test_nexus_names_its_signal_and_its_axes_of_bin_edges(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        group = file.create_group("entry/data")
        group.attrs.update(NX_class="NXdata", signal="counts", axes=["energy", ".", "."])
        group["counts"], group["monitor"], group["energy"] = PLANES, PLANES, np.arange(7.0)
        group["energy"].attrs["units"] = "eV"
    cube = io.read_cube(tmp_path / "a.nxs")
    np.testing.assert_array_equal(cube.data, PLANES.transpose(1, 2, 0))
    assert cube.metadata.wavelengths == tuple(P + 0.5) and not cube.notes
    assert (cube.metadata.wavelength_units, cube.metadata.units) == ("eV", None)


def test_ome_channels_stay_in_step_when_one_has_no_name(tmp_path):
    channels = [{"Name": "a&b"}, {}, *({"Name": name} for name in "cdef")]
    channels = [c | {"EmissionWavelength": 400 + k} for k, c in enumerate(channels)]
    tifffile.imwrite(tmp_path / "a.ome.tif", PLANES, metadata={"axes": "CYX", "Channel": channels})
    metadata = io.read_cube(tmp_path / "a.ome.tif").metadata
    assert metadata.band_names == ("a&b", "", *"cdef") and metadata.wavelengths == tuple(400 + P)
