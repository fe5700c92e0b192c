"""What `restore` reads and writes, with a solver that costs nothing."""

from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import rasterio.shutil

from jaxtoss import io
from jaxtoss.cli import methods
from jaxtoss.hsi.auto import Noise


@pytest.fixture
def solves(monkeypatch):
    """The arguments of each solve. It fills a gap with its band's mean, and changes no more."""
    seen = []

    def solve(cube, *, mask=None, **more):
        seen.append(SimpleNamespace(cube=cube, mask=mask, **more))
        clean = cube if mask is None else np.where(mask, cube, cube.mean((0, 1), where=mask))
        bands = np.ones(cube.shape[2])
        noise = Noise(bands, np.zeros((len(bands), 3)), -np.inf * bands, np.inf * bands)
        return SimpleNamespace(clean=clean, status=0, steps=1, noise=noise, rank=1)

    monkeypatch.setattr(methods, "cube_method", lambda *_: methods.ChosenMethod("auto", solve, {}))
    return seen


@pytest.fixture
def camera(run, truth):
    """A line camera's scan of `truth` in raw.hdr, and its references; the white above the dark."""
    random, (_, width, bands) = np.random.default_rng(0), truth.shape
    dark = random.integers(90, 130, (1, width, bands))
    lamp = np.linspace(1000, 3000, bands) * np.linspace(1, 0.8, width)[:, None]
    span = np.round(lamp * random.normal(1, 0.05, (width, bands)))
    io.write_cube("raw.hdr", dark + span * truth, io.Metadata(scales=(2.0,) * bands), dtype="u2")
    io.write_cube("dark.hdr", dark + np.reshape([-3, 1, 2], (3, 1, 1)), dtype="u2")
    io.write_cube("white.hdr", np.repeat(dark + span, 5, axis=0), dtype="u2")
    return SimpleNamespace(dark=dark, span=span, lamp=lamp)


def test_references_give_reflectance_from_a_solve_in_counts(run, solves, camera, truth):
    assert not run("restore raw.hdr --dark dark.hdr --white white.hdr -o out.tif").err
    data, found, _ = io.read_cube("out.tif")
    assert data.dtype == np.float32 and (found.units, found.scales) == ("reflectance", None)
    np.testing.assert_allclose(data, truth, atol=1e-3)
    # The solver saw counts, with far less than the detector's pattern of 5% in them.
    gain = solves[0].cube / (truth * camera.lamp)
    assert abs(gain.mean() - 1) < 0.02 and np.abs(np.diff(gain, axis=1)).mean() < 0.005
    run("restore raw.hdr --dark dark.hdr -o counts.npy")
    np.testing.assert_allclose(np.load("counts.npy"), camera.span * truth, atol=0.51)


def test_a_white_that_equals_the_dark_makes_a_gap(run, solves, camera, truth):
    span = camera.span.copy()
    span[5], span[7, 2], span[:, 9] = 0, -4, 0
    np.save("white.npy", camera.dark[0] + span)
    assert "bands [9]" in run("restore raw.hdr --dark dark.hdr --white white.npy -o out.h5").err
    assert np.array_equal(solves[0].mask[0], span[:, :9] > 0)
    read = io.read_cube("out.h5")
    assert read.observed[..., :9].all() and np.isnan(read.data[..., 9]).all()
    np.testing.assert_allclose(read.data[:, span > 0], truth[:, span > 0], atol=1e-3)


def test_what_is_removed_is_in_reflectance_too(run, solves, camera, truth, monkeypatch):
    solve = methods.cube_method("auto", {}).function

    def dimming(cube, **more):
        return solve(0.75 * cube, **more)

    monkeypatch.setattr(
        methods, "cube_method", lambda *_: methods.ChosenMethod("auto", dimming, {})
    )
    run("restore raw.hdr --dark dark.hdr --white white.hdr -o out.npy --removed removed.npy")
    np.testing.assert_allclose(np.load("removed.npy"), truth / 4, atol=1e-3)


def test_references_pixel_by_pixel_and_nodata(run, solves, truth):
    white = np.random.default_rng(0).uniform(900, 1100, truth.shape)
    raw = np.where(np.eye(20, 24)[..., None], 0, white * truth)
    io.write_cube("raw.tif", raw, io.Metadata(nodata=0))
    np.save("white.npy", white)
    run("restore raw.tif --white white.npy -o out.tif")
    np.testing.assert_allclose(io.read_cube("out.tif").data, raw / white, rtol=1e-5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--dark white.hdr --white dark.hdr", "swapped"),
        ("--white narrow.npy", "expected (frames, 24, 10)"),
        ("--white white.hdr --dtype uint16", "reflectance"),
        ("--dark dark.hdr --overwrite -o dark.img", "never replaced"),
        ("--sigma narrow.npy --overwrite -o narrow.npy", "never replaced"),
        ("--sigma absent.txt", "no file 'absent.txt'"),
        ("--sigma bad.txt", "line 3 is not numbers"),
    ],
)
def test_bad_further_inputs(refused, solves, camera, flags, cause):
    np.save("narrow.npy", np.ones((3, 5, 10)))
    Path("bad.txt").write_text("sigma\n1\nlots\n")
    assert cause in refused(f"restore raw.hdr -o out.tif {flags}")


@pytest.mark.parametrize(
    "text", ["sigma\n" + "0.5\n" * 10, "band,sigma,rms\n0,,\n" + "1,0.5,9\n" * 9]
)
def test_a_sigma_file_may_have_titles(run, noisy, text):
    Path("noise.csv").write_text(text)
    run("restore in.npy -o out.npy --sigma noise.csv --bad-bands 0 --save-fit fit.npz")
    assert io.read_fit("fit.npz").noise.sigma[1:].tolist() == [0.5] * 9


def test_no_file_behind_an_input_is_replaced(run, refused, solves, noisy):
    io.write_cube("raw.h5", noisy)
    layout = h5py.VirtualLayout(noisy.shape, "f4")
    layout[:] = h5py.VirtualSource("raw.h5", "cube", noisy.shape)
    with h5py.File("view.h5", "w") as file:
        file.create_virtual_dataset("cube", layout)
    io.write_cube("raw.tif", noisy)
    io.write_cube("raw.zarr", noisy)
    rasterio.shutil.copy("raw.tif", "view.vrt", "VRT")
    for line in (
        "view.h5 -o raw.h5",
        "view.vrt -o raw.tif",
        "in.npy --mask view.vrt -o raw.tif",
        "raw.zarr -o raw.zarr",
    ):
        assert "never replaced" in refused(f"restore {line} --overwrite")
    Path("in.npy").rename("raw.npy")
    before = Path("raw.tif").read_bytes()
    run("restore raw.npy view.vrt -o . --format tif --overwrite", status=1)
    assert Path("raw.tif").read_bytes() == before


@pytest.mark.parametrize("nodata", [-1e34, -9999.9, -3.40282e38])
@pytest.mark.parametrize(
    ("name", "dtype"), [("b.hdr", "float64"), ("b.tif", "float64"), ("b.nc", "float32")]
)
def test_nodata_stays_nodata_in_another_type(run, solves, noisy, nodata, name, dtype):
    noisy[0] = nodata
    io.write_cube("a.hdr", noisy, io.Metadata(nodata=nodata))
    run(f"restore a.hdr -o {name} --dtype {dtype}")
    with rasterio.open(name.replace("hdr", "img")) as d:
        assert (d.read_masks() == 0).sum() == noisy[0].size


def test_a_loss_is_a_warning_of_the_command(run, solves, noisy):
    io.write_cube("a.tif", noisy, io.Metadata(wavelengths=tuple(range(10))))
    assert "b.npy cannot hold the wavelengths" in run("restore a.tif -o b.npy").err


def test_every_real_cube_goes_through_and_back(run, solves, data):
    videos = (".mp4", ".avi", ".gif", ".hdr")
    for path in (path for path in (data / "files").iterdir() if path.suffix not in videos):
        said = run(f"restore {path} -o out/")
        before, after = io.read_cube(path), io.read_cube(said.out.partition(": ")[0])
        assert not list(Path("out").glob("*.aux.xml"))
        assert "cannot hold" not in said.err and np.array_equal(before.observed, after.observed)
        np.testing.assert_allclose(after.data[after.observed], before.data[before.observed], 1e-6)
        assert (after.metadata.wavelengths, after.metadata.transform) == (
            before.metadata.wavelengths,
            before.metadata.transform,
        )


def put(name, values, **fields):
    wavelengths = fields.pop("wavelengths", tuple(range(400, 400 + values.shape[2])))
    tags = {key.replace("_", " "): str(value) for key, value in fields.items()}
    io.write_cube(name, values, io.Metadata(wavelengths, interleave="bil", tags=tags), dtype="u2")


def test_a_capture_folder_with_other_exposures_and_a_panel(run, solves, truth):
    (folder := Path("scan/capture")).mkdir(parents=True)
    panel, frames = np.linspace(0.5, 0.95, 10), np.ones((4, 24, 10))
    put(folder / "scan.hdr", 300 + 20000 * truth, tint=20)
    put(folder / "DARKREF_scan.hdr", 300 * frames, tint=20)
    put(folder / "WHITEREF_scan.hdr", 200 + 5000 * panel * frames, tint=5)
    put(folder / "WHITEDARKREF_scan.hdr", 200 * frames, tint=5)
    Path("panel.csv").write_text("nm;%\n400;50,0\n409;95,0\n")
    assert "exposure is 4 times" in run("restore scan -o out.npy --panel panel.csv").err
    np.testing.assert_allclose(np.load("out.npy"), truth, atol=3e-4)


@pytest.mark.parametrize(
    ("scan", "white", "ratio"),
    [("20 ms", "10", 2), ("20 msec", "0.01 s", 2), ("300 us", "0,3 ms", 1)],
)
def test_exposures_in_other_units(run, solves, truth, scan, white, ratio):
    put("scan.hdr", 10000 * ratio * truth, exposure=scan)
    put("white.hdr", np.full((3, 24, 10), 10000), exposure=white)
    said = run("restore scan.hdr --white white.hdr -o out.npy").err
    assert ("exposure" in said) == (ratio != 1)
    np.testing.assert_allclose(np.load("out.npy"), truth, atol=1e-4)


def test_a_cropped_scan_meets_its_own_part_of_the_white(run, solves, truth):
    white = np.random.default_rng(0).integers(9000, 11000, (1, 24, 10)).repeat(3, axis=0)
    put("white.hdr", white)
    crop = (white[:1] * truth)[:, 5:15, 2:8]
    put("scan.hdr", crop, x_start=6, wavelengths=tuple(range(402, 408)))
    run("restore scan.hdr --white white.hdr --panel 50% -o out.npy")
    np.testing.assert_allclose(np.load("out.npy"), truth[:, 5:15, 2:8] / 2, atol=1e-4)
