"""The files in released/ were written by version 0.1.0, from the values below."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import rasterio

from jaxtoss import io

FOLDER = Path(__file__).with_name("released")
COMMON = io.Metadata(
    wavelengths=(400.5, 500, 600.25, 700),
    wavelength_units="nm",
    fwhm=(5, 5.5, 6, 6.5),
    band_names=("blue", "grün", "red edge", "µ"),
    good_bands=(True, True, False, True),
    units="counts",
)
OWN = {
    "upright": {
        "nodata": 0,
        "scales": (0.5, 0.25, 0.5, 1),
        "offsets": (1, 1, 1, 1),
        "transform": (30, 0, 366015, 0, -30, 5807085),
    },
    "turned": {
        "reflectance_scale": 1e4,
        "transform": (24, 18, 366015, 18, -24, 5807085),
        "control_points": ((0, 0, 1, 2, 3),),
        "rpcs": {"LINE_OFF": "1"},
        "band_tags": ({"a": "b"}, {}, {}, {}),
    },
}


@pytest.mark.parametrize("name", sorted(path.name for path in FOLDER.iterdir()))
def test_a_released_file_opens_whole(name):
    values = np.arange(24, dtype=np.uint16).reshape(2, 3, 4) * 1000
    values[0, 0, 1] = 65535  # netCDF's default fill value, but here a measurement.
    data, found, notes = cube = io.read_cube(FOLDER / name)
    assert data.dtype == np.uint16 and np.array_equal(data, values) and not notes
    assert cube.observed[0, 0, 1] and found.tags["sensor"] == "demo"
    assert rasterio.CRS.from_wkt(found.crs).to_epsg() == 32633
    rest = dataclasses.replace(found, crs=None, tags={}, variable=None, interleave=None)
    assert rest == dataclasses.replace(COMMON, **OWN[name.partition(".")[0]])
