"""Which arrays of a file are its cube's errors and flags, and what they hold."""

import h5py
import numpy as np
import pytest
from astropy.io import fits

from jaxtoss import io

PLANES = np.random.default_rng(0).random((6, 8, 9), np.float32)
SIGMA = 1 + np.arange(PLANES.size, dtype=np.float32).reshape(PLANES.shape) % 7


def opened(path, *images, primary=None, **choice):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary or {})), *images]).writeto(path)
    return io.open_cube(path, **choice)


def image(values, name, **cards):
    return fits.ImageHDU(values, fits.Header(cards), name)


@pytest.mark.parametrize(
    ("name", "power", "cards"),
    [
        ("ERR", 1, {}),
        ("STAT", 2, {}),
        ("IVAR", -2, {}),
        ("SIGMA", 1, {}),
        ("ERROR", 2, {"HDUCLAS3": "MSE"}),
        ("UNCERT", 2, {"UTYPE": "VarianceUncertainty"}),
        ("UNCERT", -2, {"UTYPE": "InverseVariance"}),
    ],
)
def test_each_kind_of_error_is_a_standard_deviation(tmp_path, name, power, cards):
    images = image(PLANES, "SCI"), image(SIGMA**power, name, **cards), image(PLANES, "VAR_POISSON")
    with opened(tmp_path / "a.fits", *images) as cube:
        assert cube.errors.name == name and cube.flagged is None
        np.testing.assert_allclose(cube.errors.array[()], SIGMA.transpose(1, 2, 0), 1e-6)


def test_each_chip_gets_its_own_errors_and_flags(tmp_path):
    flags = np.arange(PLANES.size, dtype=np.uint32).reshape(PLANES.shape) % 4
    chips = [
        image(values, name, EXTVER=n)
        for n in (1, 2)
        for name, values in (("SCI", PLANES), ("ERR", n * SIGMA), ("DQ", flags))
    ]
    with opened(tmp_path / "a.fits", *chips, primary={"TELESCOP": "JWST"}, variable="4") as cube:
        np.testing.assert_array_equal(cube.errors.array[()], 2 * SIGMA.transpose(1, 2, 0))
        np.testing.assert_array_equal(cube.flagged.array[()], flags.transpose(1, 2, 0) % 2)


def test_errors_that_may_be_another_cubes_are_not_taken(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in ("radiance", "reflectance", "error", "reflectance_uncertainty"):
            file[name] = PLANES
    for name, errors in (("radiance", None), ("reflectance", "reflectance_uncertainty")):
        with io.open_cube(tmp_path / "a.h5", variable=name, band_axis=0) as cube:
            assert (cube.errors and cube.errors.name) == errors
