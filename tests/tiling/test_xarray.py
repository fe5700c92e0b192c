from contextlib import nullcontext
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from jaxtoss import io, tiling
from jaxtoss.video import auto
from jaxtoss.xarray import background, restore
from tests.tiling import cheap

CHEAP = {"tile": (48, 48), "solve": cheap.solve}
# The cheap solver always has findings; test_routes.py tests the warning.
pytestmark = pytest.mark.filterwarnings("ignore:backed off")


@pytest.fixture
def cube():
    values = np.float32(cheap.scene())
    values[:60, :70], values[80, 90, 2] = np.nan, np.nan
    coords = {"nm": ("band", [4, 5, 6, 7, 8]), "y": -np.arange(100), "crs": 7}
    coords["lat"] = (("y", "x"), np.ones((100, 130)))
    return xr.DataArray(values, coords, ("y", "x", "band"), "radiance", {"units": "W"})


@pytest.mark.parametrize(
    ("order", "chunks"),
    [
        (("band", "y", "x"), None),
        (("x", "band", "y"), None),
        (("x", "band", "y"), -1),
        (("band", "y", "x"), {"band": 1}),
        (("x", "band", "y"), {"y": (1, 92, 7), "x": 17, "band": 2}),
    ],
)
def test_any_order_and_any_chunks_give_what_a_file_does(cube, tmp_path, order, chunks):
    io.write_cube(tmp_path / "in.hdr", cube.values, io.Metadata(nodata=np.nan))
    with (
        io.open_cube(tmp_path / "in.hdr") as reader,
        io.create_cube(tmp_path / "out.npy", cube.shape, cube.dtype) as output,
    ):
        tiling.restore_tiles(tiling.Scene(reader), output, **CHEAP)
    given = cube.transpose(*order)
    result = restore(given.chunk(chunks) if chunks else given, **CHEAP)
    assert bool(result.chunks) == bool(chunks) and result.dtype == np.float32
    expected = cube.copy(data=np.load(tmp_path / "out.npy")).transpose(*order)
    xr.testing.assert_identical(result.compute(), expected)
    assert result.isnull().equals(given.isnull()) and not result.equals(given)


@pytest.mark.filterwarnings("ignore:the fit of the noise")
@pytest.mark.parametrize(("solve", "most"), [(cheap.solve, 40), (None, 64)])
def test_only_a_sample_is_read_until_a_part_is_asked_for(solve, most):
    read = []

    def block(block_id):
        read.append(block_id)
        return np.random.default_rng(block_id).random((100, 100, 3))

    chunks = ((100,) * 20, (100,) * 20, (3,))
    values = da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0)))
    result = restore(xr.DataArray(values, dims=("y", "x", "band")), tile=(200, 200), solve=solve)
    assert 0 < len(read) <= most and result.dtype == np.float64
    read.clear()
    result[:50, :50].compute()
    assert sorted(read) == [(0, 0, 0), (0, 1, 0), (1, 0, 0), (1, 1, 0)]


@pytest.mark.parametrize("tile", [(48, 48), (200, 200)])
@pytest.mark.parametrize("lazy", [False, True])
def test_fill_values_and_empty_bands_stay_out_of_the_solve(tmp_path, tile, lazy):
    values = cheap.scene()
    values[:9], values[..., 1] = -9999, -9999
    cube = xr.DataArray(values, dims=("row", "col", "b"), attrs={"_FillValue": -9999})
    cube.encoding = {"dtype": "uint8", "grid_mapping": "crs"}

    def solve(cube, mask, sigma, **more):
        assert cube[mask].min() > 0 and sigma.tolist() == [0, 2, 3, 4]
        return cheap.solve(cube, mask=mask, **more)

    with pytest.warns(match=r"bands \[1\]") if lazy and tile[0] < 100 else nullcontext():
        result = restore(cube.chunk(40) if lazy else cube, tile=tile, solve=solve, sigma=range(5))
    assert result.encoding == {"grid_mapping": "crs"} and result.dtype == np.float32
    result.to_dataset(name="cube").drop_encoding().to_zarr(tmp_path / "out.zarr", zarr_format=2)
    assert np.array_equal(xr.open_zarr(tmp_path / "out.zarr")["cube"].isnull(), values == -9999)


def test_the_real_solver_is_the_default():
    y, x, band = np.mgrid[:20, :24, :10]
    truth = np.float32(0.3 + 0.2 * (x > 9) * np.cos(band / 3) + 0.01 * y)
    noisy = np.float32(np.random.default_rng(0).normal(truth, 0.02))
    result = restore(xr.DataArray(noisy, dims=("y", "x", "wavelength")))
    assert np.std(result.values - truth) < 0.01


@pytest.mark.parametrize(
    ("dims", "coords", "options"),
    [
        (("a", "Wavelength", "c"), {}, {}),
        (("a", "b", "c"), {"wl": ("b", range(3))}, {}),
        (("lat", "energy", "lon"), {}, {}),
        (("band", "b", "channel"), {}, {"band_dim": "b"}),
    ],
)
def test_the_bands_are_found(dims, coords, options):
    def solve(cube, mask):
        assert cube.shape == (7, 9, 3)
        return cheap.solve(cube)

    cube = xr.DataArray(np.ones((7, 3, 9)), coords, dims)
    assert restore(cube, solve=solve, **options).dims == dims


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda c: xr.DataArray(c.values), {}, "cannot tell .* pass band_dim="),
        (lambda c: c.rename(x="wavelength"), {}, r"\['wavelength', 'band'\]"),
        (lambda c: c, {"band_dim": "z"}, "none of the dimensions"),
        (lambda c: c, {"mask": 1}, "mark gaps with NaN"),
        (lambda c: c[..., 0], {}, "one of bands"),
        (lambda c: c.to_dataset(), {}, "choose one of its variables"),
        (lambda c: c * 1j, {}, "real numbers"),
        (lambda c: c * np.nan, {}, "no valid data"),
        (lambda c: c.chunk(50) * np.nan, {}, "no valid data"),
    ],
)
def test_bad_cubes(cube, change, options, cause):
    with pytest.raises(ValueError, match=cause):
        restore(change(cube), **CHEAP, **options)


@pytest.mark.parametrize("dims", [("rgb", "y", "x", "taken"), ("x", "frame", "y")])
def test_a_background_is_like_one_frame(monkeypatch, dims):
    def mean(frames, memory, masks, align):
        clip = np.stack([*frames])
        assert np.isfinite(clip).all() and clip.shape[:3] == (5, 6, 7) and not align
        return SimpleNamespace(background=clip.mean(axis=0))

    monkeypatch.setattr("jaxtoss.xarray.fit_sample", mean)
    monkeypatch.setattr("jaxtoss.io.labelled._ENTRIES_AT_ONCE", 90)
    sizes = {"rgb": 3, "y": 6, "x": 7, "taken": 5, "frame": 5}
    time = "taken" if "taken" in dims else "frame"
    coords = {time: np.arange(5).astype("M8[s]"), "x": np.arange(7) / 2}
    values = np.random.default_rng(0).random([sizes[name] for name in dims])
    clip = xr.DataArray(values, coords, dims, "street", {"camera": 3})
    clip[{"x": 0, "y": 1}] = clip[{"x": 2, "y": 2, time: 0}] = np.nan
    expected = clip.fillna(clip.median(time)).mean(time, keep_attrs=True)
    result = background(clip.chunk(2), align=False)
    xr.testing.assert_allclose(result, expected)
    assert (result.name, result.attrs, result.dims) == ("street", clip.attrs, expected.dims)
    with pytest.raises(ValueError, match="pass time_dim="):
        background(xr.DataArray(values))


def test_the_real_background():
    video = np.full((24, 48, 64, 3), 100, np.uint8)
    for t in range(24):
        video[t, 8:16, 2 * t : 2 * t + 8] = 250
    clip = xr.DataArray(video, dims=("time", "y", "x", "rgb")).transpose("rgb", ...)
    result = background(clip.chunk(time=5), masks=True)
    np.testing.assert_array_equal(result.transpose(..., "rgb"), auto.background(video).background)
    assert result.dims == ("rgb", "y", "x") and np.abs(result - 100).max() < 1
