"""Why some reading is still ours. When one of these passes, its library can take the job over."""

import numpy as np
import pytest
import rasterio
from PIL import Image

pytestmark = pytest.mark.xfail(reason="the library is wrong here", raises=(AssertionError, OSError))
HEADER = "ENVI\nsamples = 2\nlines = 1\nbands = 1\ndata type = 1\ninterleave = bsq\n"


@pytest.mark.parametrize(
    ("numbers", "encoding"),
    [
        ("501, 301, 500000.5, 4000000, 10, 10, 33, North, WGS-84", "utf-16"),
        ("501, 301, 500000,5, 4000000, 10, 10, 33, North, WGS-84", "ascii"),
        ("501, 301, 500000.5, 4000000, 10, 10, 33, North, WGS-84, rotation=30", "ascii"),
    ],
    ids=["utf-16", "decimal commas", "turned tie point"],
)
def test_gdal_reads_an_envi_header(tmp_path, numbers, encoding):
    (tmp_path / "a.img").write_bytes(bytes(2))
    (tmp_path / "a.hdr").write_text(f"{HEADER}map info = {{UTM, {numbers}}}\n", encoding)
    with rasterio.open(tmp_path / "a.img") as d:
        assert d.xy(300, 500, offset="ul") == pytest.approx((500000.5, 4e6), abs=0.01)


@pytest.mark.parametrize(
    ("code", "transform"), [(3857, (8, 6, 5e5, 6, -8, 4e6)), (2229, (3, 0, 6.5e6, 0, -3, 1.8e6))]
)
def test_gdal_reads_back_the_envi_header_it_writes(tmp_path, code, transform):
    place = {"crs": rasterio.CRS.from_epsg(code), "transform": rasterio.Affine(*transform)}
    rasterio.open(tmp_path / "a.img", "w", "ENVI", 2, 1, 1, dtype="uint8", **place).close()
    with rasterio.open(tmp_path / "a.img") as d:
        assert d.transform.almost_equals(place["transform"])
        assert d.crs.linear_units_factor[1] == place["crs"].linear_units_factor[1]


def test_pillow_keeps_the_units_of_a_twelve_bit_pgm(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 1 1 4095\n\3\xe8")
    with Image.open(tmp_path / "a.pgm") as image:
        assert np.asarray(image).item() == 1000
