"""What goes through GDAL: its formats, masks, side files, and ENVI's map fields."""

import resource
import socket
import struct

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from rasterio import Affine
from rasterio.enums import ColorInterp

from jaxtoss import io

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PLACE = {"crs": "EPSG:32633", "transform": Affine(30, 0, 5e5, 0, -30, 4e6)}
LAYOUT = (
    "ENVI\nsamples = 7\nlines = 5\nbands = 4\ndata type = 2\ninterleave = bip\nbyte order = 0\n"
)


def raster(path, cube, colours="", mask=None, driver="GTiff", **options):
    height, width, bands = cube.shape
    with rasterio.open(path, "w", driver, width, height, bands, dtype=cube.dtype, **options) as d:
        if colours:
            d.colorinterp = [ColorInterp[name] for name in colours.split()]
        d.write(cube.transpose(2, 0, 1))
        if mask is not None:
            d.write_mask(mask)
    return path


def envi(folder, cube, more):
    cube.tofile(folder / "a.img")
    (folder / "a.hdr").write_text(LAYOUT + more)
    return folder / "a.img"


def virtual(path, *sources, nodata=(None,) * 4):
    band = """<VRTRasterBand dataType="Int16" band="{}">{}<SimpleSource>
    <SourceFilename relativeToVRT="1">{}</SourceFilename></SimpleSource></VRTRasterBand>"""
    marks = ("" if value is None else f"<NoDataValue>{value}</NoDataValue>" for value in nodata)
    bands = "".join(map(band.format, range(1, 5), marks, sources))
    path.write_text(f'<VRTDataset rasterXSize="7" rasterYSize="5">{bands}</VRTDataset>')
    return path


@pytest.mark.parametrize(
    ("driver", "name"),
    [("EHdr", "a.bil"), ("HFA", "a.img"), ("ISIS3", "a.cub"), ("PDS4", "a.xml"), ("VICAR", "a.vic"),
     ("PCIDSK", "a.pix"), ("JP2OpenJPEG", "a.jp2"), ("GTiff", "a.tif")],
)  # fmt: skip
@pytest.mark.parametrize("dtype", ["i2", "u1"])
def test_a_raster_is_read_and_written_back(tmp_path, cube, driver, name, dtype):
    options = {"reversible": True, "quality": 100} if driver.startswith("JP2") else {}
    cube, source, target = cube + 1, tmp_path / name, tmp_path / f"b{name}"
    rasterio.shutil.copy(
        raster(tmp_path / "seed.tif", cube, **PLACE | {"crs": "+proj=eqc +R=3396190"}),
        source,
        driver,
        **options,
    )
    with io.open_cube(source) as c:
        assert np.array_equal(c.read(), cube) and c.metadata.transform == pytest.approx(
            PLACE["transform"][:6]
        )
        with io.create_cube(target, c.shape, dtype, c.metadata, like=c, notes=[]) as out:
            out.write(cube + 1)
    with rasterio.open(source) as old, rasterio.open(target) as new:
        assert (new.driver, new.dtypes[0]) == (driver, np.dtype(dtype))
        assert new.transform.almost_equals(old.transform)
        assert np.array_equal(new.read() - 1, old.read()) and new.crs.to_dict() == old.crs.to_dict()


@pytest.mark.parametrize(
    ("name", "options", "right"),
    [("a.tif", {"nbits": 4}, 255), ("a.cub", {"driver": "ISIS3"}, 254)],
)
def test_a_restored_value_fits_the_raster_it_goes_back_to(tmp_path, name, options, right):
    source, target = (
        raster(tmp_path / name, np.ones((5, 7, 2), "u1"), **options),
        tmp_path / f"b{name}",
    )
    with (
        io.open_cube(source) as c,
        io.create_cube(target, c.shape, c.dtype, c.metadata, like=c) as out,
    ):
        out.write(np.full(c.shape, 300))
    with rasterio.open(target) as d:
        assert (d.read(masked=True).filled(0) == right).all()


def test_a_type_that_the_driver_lacks_is_refused_first(tmp_path, cube):
    with io.open_cube(raster(tmp_path / "a.jp2", cube, driver="JP2OpenJPEG")) as c:
        writer = io.create_cube(tmp_path / "b.jp2", c.shape, "f4", like=c)
        with pytest.raises(OSError, match=r"cannot write b\.jp2"):
            writer.__enter__()


def test_a_geotiff_is_written_back_with_all_else(tmp_path):
    cube = np.random.default_rng(0).integers(0, 999, (40, 48, 3), np.uint16)
    packing = {"compress": "lzw", "predictor": 2, "tiled": True, "blockxsize": 16, "blockysize": 16}
    with rasterio.open(raster(tmp_path / "a.tif", cube, **PLACE, **packing), "r+") as d:
        d.update_tags(ns="FLIGHT", line="7")
        d.update_tags(1, STATISTICS_MEAN="3", gain="high")
        d.scales, d.descriptions = (0.5, 1, 2), ("a", "b", "c")
        d.build_overviews([2])
    with (
        io.open_cube(tmp_path / "a.tif") as c,
        io.create_cube(tmp_path / "b.tif", c.shape, c.dtype, c.metadata, like=c) as out,
    ):
        out.write(np.full(cube.shape, 5))
    with rasterio.open(tmp_path / "a.tif") as old, rasterio.open(tmp_path / "b.tif") as new:
        assert (new.profile, new.tags(ns="FLIGHT"), new.tags(1)) == (
            old.profile,
            {"line": "7"},
            {"gain": "high"},
        )
        assert (new.scales, new.descriptions, len(new.files)) == (old.scales, old.descriptions, 1)
        assert new.overviews(1) == [2] and (new.read(1, out_shape=(20, 24)) == 5).all()


def test_each_band_of_a_vrt_has_its_own_nodata(tmp_path, cube):
    raster(tmp_path / "a.tif", cube)
    virtual(tmp_path / "inner.vrt", "a.tif")
    with io.open_cube(virtual(tmp_path / "a.vrt", "a.tif", "inner.vrt", nodata=(0, 4))) as reader:
        assert {file.name for file in reader.files} == {"a.vrt", "inner.vrt", "a.tif"}
    observed = io.read_cube(tmp_path / "a.vrt").observed
    assert np.array_equal(observed, cube[..., :1] != [0, 4])


@pytest.mark.parametrize("source", ["/vsicurl/{}", "{}", "inner.vrt", "service.xml", "absent.tif"])
def test_a_vrt_reads_local_files_only(tmp_path, source, monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        virtual(tmp_path / "inner.vrt", url)
        (tmp_path / "service.xml").write_text(
            f"<GDAL_WMTS><GetCapabilitiesUrl>{url}</GetCapabilitiesUrl></GDAL_WMTS>"
        )
        with pytest.raises(ValueError, match=r"local files only|no raster"):
            io.read_cube(virtual(tmp_path / "a.vrt", source.format(url)))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize("nodata", [(0, 255), (None, 0), (None, None)])
def test_each_file_of_a_folder_has_its_own_nodata_and_mask(tmp_path, nodata):
    values, right = np.arange(256, dtype=np.uint8).reshape(16, 16, 1), []
    for band, mask in enumerate((None, None if any(nodata) else values[..., 0] > 9)):
        with rasterio.open(
            raster(tmp_path / f"{band}.tif", values, mask=mask, nodata=nodata[band])
        ) as d:
            right.append(d.read_masks(1) > 0)
    read = io.read_cube(tmp_path)
    assert (
        np.array_equal(read.observed, np.dstack(right))
        and (read.data == values)[read.observed].all()
    )


def test_deep_band_images_keep_their_units(tmp_path):
    for band in range(2):
        raster(tmp_path / f"{band}.png", np.full((4, 5, 3), 1000 + band, np.uint16), driver="PNG")
    assert io.read_cube(tmp_path).data[0, 0].tolist() == [1000, 1001]


@pytest.mark.parametrize("name", ["b.tif", "b.img", "b.nc", "b.h5"])
@pytest.mark.filterwarnings("ignore:b.img cannot hold the colour roles")
def test_alpha_hides_pixels_and_colour_roles_are_kept(tmp_path, cube, name):
    roles, opaque = "red green blue undefined alpha", cube[..., 0] > 20
    raster(tmp_path / "a.tif", np.dstack([cube, 255 * opaque]).astype("u2"), roles)
    io.write_cube(tmp_path / name, io.read_cube(tmp_path / "a.tif"))
    read = io.read_cube(tmp_path / name)
    assert np.array_equal(read.observed, opaque[..., None] & [True, True, True, True, False])
    assert read.metadata.colours == tuple(roles.split())
    if name != "b.h5":
        with rasterio.open(tmp_path / name) as d:
            assert [colour.name for colour in d.colorinterp[:4]] == roles.split()[:4]
            assert np.array_equal(d.read_masks(1) > 0, opaque)
            assert name == "b.img" or d.colorinterp[4].name == "alpha"


def test_a_fourth_band_is_alpha_only_if_it_looks_so(tmp_path, cube):
    read = io.read_cube(raster(tmp_path / "a.tif", bands := cube.astype("u1")))
    assert read.observed.all() and "alpha" in read.notes[0]
    bands[..., 3] = 255 * (cube[..., 0] > 20)
    assert np.array_equal(
        io.read_cube(raster(tmp_path / "b.tif", bands)).observed[..., 0], bands[..., 3] > 0
    )


def test_side_files_are_read(tmp_path, cube):
    band = '<PAMRasterBand band="{}"><NoDataValue>3</NoDataValue><Scale>0.5</Scale></PAMRasterBand>'
    (tmp_path / "a.img.aux.xml").write_text(
        f"<PAMDataset>{''.join(map(band.format, '1234'))}</PAMDataset>"
    )
    found = io.read_cube(envi(tmp_path, cube, "wavelength = {1, 2, 3, 4}")).metadata
    assert (found.nodata, found.scales, found.wavelengths) == (3, (0.5,) * 4, (1, 2, 3, 4))
    assert io.read_cube(raster(tmp_path / "a.tif", cube)).metadata.wavelengths is None
    (tmp_path / "b.hdr").write_text(LAYOUT + "file type = TIFF\nbbl = {1, 0, 1, 1}")
    assert io.read_cube(raster(tmp_path / "b.tif", cube)).metadata.good_bands == (1, 0, 1, 1)


def test_the_side_files_of_a_replaced_file_go_with_it(tmp_path, cube):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        raster(
            tmp_path / "a.tif", cube, mask=cube[..., 0] > 9, profile="BASELINE", tfw=True, **PLACE
        )
    assert len(list(tmp_path.iterdir())) == 4
    (tmp_path / "a.RPB").touch()
    io.write_cube(tmp_path / "a.tif", cube)
    assert [file.name for file in tmp_path.iterdir()] == ["a.tif"]


@pytest.mark.parametrize("name", ["a.img", "a.nc", "a.tif"])
def test_control_points_and_rpcs_reach_gdal(tmp_path, cube, name):
    points = tuple((r, c, 5e5 + 10 * c, 4e6 - 10 * r, 3.0) for r in (0, 2, 4) for c in (0, 2, 5))
    rpcs = {
        f"{a}_{b}": "2" for a in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT") for b in ("OFF", "SCALE")
    }
    rpcs |= {f"{a}_{b}_COEFF": " ".join("1" * 20) for a in ("LINE", "SAMP") for b in ("NUM", "DEN")}
    metadata = io.Metadata(
        crs=rasterio.CRS.from_epsg(32633).to_wkt(), control_points=points, rpcs=rpcs
    )
    io.write_cube(tmp_path / name, cube, metadata)
    with rasterio.open(tmp_path / name) as d:
        assert [(p.row, p.col, p.x, p.y, p.z) for p in d.gcps[0]] == list(points)
        assert d.gcps[1].to_epsg() == 32633 and d.rpcs.line_off == 2
    assert io.read_cube(tmp_path / name).metadata.control_points == points


@pytest.mark.parametrize(
    ("code", "turn", "sizes"),
    [(3857, 30, (10, -10)), (6933, 0, (10, 10)), (2229, 0, (3, -3)), (32633, 180, (5, -5))],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_an_envi_header_holds_what_gdal_would_misplace(tmp_path, cube, code, turn, sizes):
    transform = Affine.translation(5e5, 4e6) * Affine.rotation(turn) * Affine.scale(*sizes)
    crs = rasterio.CRS.from_epsg(code)
    io.write_cube(tmp_path / "a.img", cube, io.Metadata(crs=crs.to_wkt(), transform=transform[:6]))
    with rasterio.open(tmp_path / "a.img") as d:
        assert d.transform.almost_equals(transform) and d.crs.to_dict() == crs.to_dict()


def test_a_shear_is_never_misstated_in_an_envi_header(tmp_path, cube):
    with pytest.warns(UserWarning, match="map position"):
        io.write_cube(tmp_path / "a.img", cube, io.Metadata(transform=(10, 3, 5e5, 0, -10, 4e6)))
    assert "map info" not in (tmp_path / "a.hdr").read_text()
    assert io.read_cube(tmp_path / "a.img").metadata.transform == (10, 3, 5e5, 0, -10, 4e6)


def test_a_turned_grid_lies_on_its_tie_point(tmp_path, cube):
    info = "map info = {UTM, 501, 301, 500000, 4000000, 10, 10, 33, North, WGS-84, rotation=30}"
    io.write_cube(tmp_path / "b.img", read := io.read_cube(envi(tmp_path, cube, info)))
    with rasterio.open(tmp_path / "b.img") as d:
        for transform in (Affine(*read.metadata.transform), d.transform):
            assert transform * (500, 300) == pytest.approx((5e5, 4e6), abs=1e-6)


def test_decimal_commas(tmp_path, cube):
    fields = "map info = {UTM, 1, 1, 500000,5, 4000000,5, 2,5, 2,5, 11, North, WGS-84}\n"
    fields += "wavelength = {400,5, 500, 600,25, 700}\nfwhm = {1,2,3,4}\ndata ignore value = -9,5"
    _, found, notes = io.read_cube(envi(tmp_path, cube, fields))
    assert (
        found.transform == (2.5, 0, 500000.5, 0, -2.5, 4000000.5) and "decimal commas" in notes[0]
    )
    assert (found.wavelengths[2], found.fwhm, found.nodata) == (600.25, (1, 2, 3, 4), -9.5)


def test_decimal_commas_between_semicolons(tmp_path, cube):
    info = "map info = {UTM; 1; 1; 500000,5; 4000000; 2,5; 2,5; 11; North; WGS-84}"
    found = io.read_cube(envi(tmp_path, cube, info)).metadata
    assert found.transform == (2.5, 0, 500000.5, 0, -2.5, 4000000)


def test_long_text_stays_in_its_field(tmp_path, cube):
    history = "step, " * 3000 + "data ignore value = 7"
    io.write_cube(tmp_path / "a.img", cube, io.Metadata(tags={"history": history}))
    with rasterio.open(tmp_path / "a.img") as d:
        assert d.nodata is None
    assert (
        io.read_cube(tmp_path / "a.img").metadata.tags["history"][1:-1].split() == history.split()
    )


@pytest.mark.parametrize("dtype", ["i1", "i2", "u4", "f8"])
@pytest.mark.parametrize("described", [None, {}])
def test_pages_of_any_type(tmp_path, cube, dtype, described):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page in (values := (cube - 9).astype(dtype)).transpose(2, 0, 1):
            file.write(page, metadata=described)
    read = io.read_cube(tmp_path / "a.tif")
    assert read.data.dtype == dtype and np.array_equal(read.data, values)


def test_a_double_in_a_struct_stays_double(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(code, shape, name, rest):
        head = element(6, struct.pack("<II", code, 0)) + element(5, np.int32(shape).tobytes())
        return element(14, head + element(1, name) + rest)

    # MATLAB stores the whole numbers of a double array as bytes.
    field = struct.pack("<HHi", 5, 4, 8) + element(1, b"cube\0\0\0\0")
    field += matrix(6, (4, 5, 3), b"", element(2, bytes(range(60))))
    (tmp_path / "a.mat").write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\0\1IM" + matrix(2, (1, 1), b"s", field)
    )
    data = io.read_cube(tmp_path / "a.mat").data
    assert data.dtype == np.float64 and data[3, 4, 2] == 59


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".h5", ".img", ".mat", ".npz", ".fits"])
def test_a_disk_that_fills_while_writing_raises_and_leaves_nothing(tmp_path, suffix):
    data = np.random.default_rng(0).random((60, 60, 8), np.float32)
    metadata, path = io.Metadata(footprint=data[..., 0] > 0.5), tmp_path / f"a{suffix}"
    with io.create_cube(path, data.shape, data.dtype, metadata, notes=[]) as out:
        out.write(data)
    size, usual = path.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    (folder := tmp_path / "full").mkdir()
    for short in (100, 700, 50_000):
        try:
            with (
                pytest.raises(OSError),
                io.create_cube(folder / path.name, data.shape, data.dtype, metadata) as out,
            ):
                resource.setrlimit(resource.RLIMIT_FSIZE, (size - short, usual[1]))
                out.write(data)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        assert not any(folder.iterdir())
