import json
import resource
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxtoss import hsi, io


def test_every_format_gives_the_same_restoration(run, noisy, truth):
    counts = np.round(noisy * 10000).astype(np.int16)
    names = [f"a{suffix}" for suffix in (".npy", ".npz", ".hdr", ".tif", ".mat", ".h5", ".nc")]
    for name in names:
        io.write_cube(name, counts, io.Metadata(wavelengths=tuple(range(400, 410))))
    run(f"restore {' '.join(names)} -o out")
    first, *others = (io.read_cube(f"out/{name}") for name in names)
    assert np.std(first.data / 10000 - truth) < 0.01
    for other in others:
        assert other.data.dtype == np.int16 and np.array_equal(other.data, first.data)
        assert other.metadata.wavelengths[3] == 403


def test_report_and_removed(run, noisy):
    Path("in.npy").rename("$x^{$.npy")
    run("restore $x^{$.npy -o out.npy --removed removed.tif --report report")
    removed = io.read_cube("removed.tif").data
    np.testing.assert_allclose(np.load("out.npy") + removed, noisy, atol=1e-6)
    summary = json.loads(Path("report/summary.json").read_text())
    assert summary["version"] == 1 and np.mean(summary["sigma"]) == pytest.approx(0.02, rel=0.15)
    assert summary["check"]["passed"] and summary["law"] == [] and not any(summary["gain"])
    table = np.genfromtxt("report/noise.csv", delimiter=",", names=True)
    np.testing.assert_allclose(
        table["removed_rms"], np.sqrt(np.mean(removed**2, (0, 1))), rtol=1e-4
    )
    spreads = [io.read_image(path).std() for path in Path("report").glob("*.png")]
    assert len(spreads) == 9 and min(spreads) > 10


def test_error_bars_regions_and_the_check_reach_the_user(run, noisy, truth, render_only):
    render_only("spectra.png", "findings.png")
    cube = noisy.astype(float)
    cube[:5] = -0.123456789
    np.save("in.npy", cube)
    said = run("restore in.npy -o out.npy --sigma 0.1 --uncertainty bars.tif --report report").err
    assert f"rows 0-4, columns 0-{cube.shape[1] - 1} are constant at -0.123457 in bands 0-9" in said
    assert "backed off towards the input, since the noise level is over twice" in said
    np.testing.assert_array_equal(np.load("out.npy")[:5], cube[:5])
    assert np.std((np.load("out.npy") - truth)[5:]) < 0.02
    bars = io.read_cube("bars.tif").data
    assert bars.dtype == np.float32 and not bars[:5].any() and bars[5:].all()
    summary = json.loads(Path("report/summary.json").read_text())
    assert summary["check"]["overstated"] == list(range(10))
    assert summary["constant_pixels"] == 5 * cube.shape[1]


def test_overrides_reach_the_solver(run, noisy, monkeypatch):
    seen = {}

    def spy(bands, dtype, *, uncertainty, **given):
        seen.update(given, bands=bands)
        raise ValueError("enough")

    monkeypatch.setattr("jaxtoss.tiling.engine.checked_job", spy)
    Path("sigma.txt").write_text("\r\n".join("0123456789"), "utf-16")
    flags = "--sigma sigma.txt --saturation -1.5e3: --impulse-density 0.25 --bad-bands 0-1,8"
    flags += " --gain 0.5 --pixel-correlation 0.5,0.1/-0.2 --set stripes=Rows --no-check"
    run(f"restore in.npy -o out.npy {flags} --set rank=2,max-steps=3", status=1)
    assert seen.pop("sigma").tolist() == [*range(10)] and seen.pop("options").max_steps == 3
    assert seen.pop("pixel_correlation") == [[0.5, 0.1], [-0.2, 0]] and seen.pop("gain") == 0.5
    assert (seen.pop("stripes"), seen.pop("check")) == ("rows", False)
    assert seen == {"saturation": (-1500, np.inf), "impulse_density": 0.25, "rank": 2, "bands": 10}


@pytest.mark.parametrize(
    ("factor", "scale", "axes"),
    [
        (1, "auto", ()),
        (500, "none", ()),
        (500, "auto", (0, 1)),
        (1, "band", (0, 1)),
        (1, "global", None),
    ],
)
def test_fixed_weights_work_in_the_unit_range(run, noisy, factor, scale, axes):
    cube = noisy * factor
    np.save("in.npy", cube)
    run(f"restore in.npy -o out.npy --method paper --set low_rank=1 --scale {scale}")
    low, span = (0, 1) if axes == () else (cube.min(axes), np.ptp(cube, axes))
    expected = hsi.solve((cube - low) / span, hsi.Weights(low_rank=1)).clean * span + low
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-5 * factor)


def test_gaps_are_filled_and_nodata_is_kept(run, refused, noisy, truth):
    gaps = np.random.default_rng(1).random(noisy.shape[:2]) < 0.1
    io.write_image("seen.png", ~gaps)
    for name, value in (("zeros", 0), ("nans", np.nan)):
        np.save(name, np.where(gaps[..., None], np.float32(value), noisy))
    assert "NaN" in refused("restore nans.npy -o a.npy --method paper")
    assert "cannot fill" in refused("restore zeros.npy -o a.npy --method tnn --missing 0")
    run("restore zeros.npy -o a.npy --method paper --missing 0")
    run("restore nans.npy -o b.npy --method paper --mask seen.png")
    run("restore nans.npy -o c.npy --method paper --nodata nan")
    filled = np.load("a.npy")
    assert np.array_equal(filled, np.load("b.npy"))
    assert np.abs(filled - truth)[gaps].mean() < 2 * np.abs(filled - truth)[~gaps].mean()
    np.testing.assert_array_equal(np.load("c.npy"), np.where(gaps[..., None], np.nan, filled))


def test_a_limit_that_cannot_hold_is_a_warning(run, noisy):
    assert "more than --memory allows" in run("restore in.npy -o a.npy --memory 100M").err
    assert not run("restore in.npy -o b.npy --memory 600M").err


def test_a_baseline_by_name(run, noisy):
    from jaxtoss.baselines import CUBE_METHODS

    run("restore in.npy -o out.npy --method snn")
    np.testing.assert_allclose(
        np.load("out.npy"), CUBE_METHODS["snn"].solve(noisy).clean, atol=1e-5
    )


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ("--method magic", 2, "invalid choice: 'magic'"),
        ("--memory lots", 2, "such as 2G"),
        ("--method paper --set low_rank=-1", 1, "low_rank must be finite and not negative"),
        ("--method paper --set lowrank=1", 1, "no setting 'lowrank'; it has dominant_tv"),
        ("--method paper --set sparse=much", 1, "sparse must be a number"),
        ("--method paper --sigma 1", 1, "--method auto only"),
        ("--method tctv --memory 10M", 1, "needs about"),
        ("--method pca --uncertainty u.npy", 1, "--uncertainty applies to --method auto only"),
        ("--method pca --no-repair", 1, "--no-repair applies to --method auto only"),
        ("--method pca --repairs r.npy", 1, "--repairs applies to --method auto only"),
        ("--method pca --save-fit f.npz", 1, "--save-fit applies to --method auto only"),
        ("--fit a.npz --save-fit b.npz", 2, "not allowed with"),
        ("--fit absent.npz", 1, "no such file"),
        ("--fit in.npy", 1, "no saved fit"),
        ("--save-fit in.npy --overwrite", 1, "never replaced"),
        ("--band-correlation high", 1, "numbers such as"),
        ("--sigma 1,2", 1, "2 values for 10 bands"),
        ("--rank 11", 1, "rank"),
        ("--bad-bands 10", 1, "0 to 9"),
        ("--bad-bands 0-9", 1, "no valid data"),
        ("--nodata -9999 --dtype uint8", 1, "cannot hold the nodata value"),
        ("--mask absent.png", 1, "no such file"),
        ("--removed out.npy", 1, "written twice"),
        ("--report in.npy", 1, "is a file"),
        ("-o out.xyz", 1, "unknown output format"),
        ("-o absent/out.npy", 1, "does not exist"),
    ],
)
def test_bad_arguments(refused, noisy, flags, status, cause):
    assert cause in refused(f"restore in.npy -o out.npy {flags}", status)


@pytest.mark.parametrize("shape", [(), (5,), (5, 6), (2, 3, 4, 5), (0, 3, 4)])
def test_wrong_shapes(refused, shape):
    np.save("a.npy", np.ones(shape))
    assert f"got shape {shape}" in refused("restore a.npy -o out.npy")


def test_no_input_is_ever_replaced(run, refused, noisy):
    io.write_cube("a.img", noisy)
    Path("link.npy").hardlink_to("in.npy")
    for line in ("in.npy -o link.npy", "a.img -o a.dat", "a.hdr -o a.img", "a.hdr -o ."):
        assert "never replaced" in refused(f"restore {line} --overwrite")
    assert "--overwrite" in refused("restore in.npy -o a.hdr")
    run("restore in.npy -o a.hdr --overwrite --method paper")
    assert not np.array_equal(io.read_cube("a.hdr").data, noisy)


def test_one_bad_file_does_not_stop_the_rest(run, noisy):
    Path("bad.tif").write_text("not a cube")
    message = run("restore bad.tif in.npy -o out --format envi --method paper", status=1).err
    assert "bad.tif" in message and "1 of 2 inputs failed" in message
    assert sorted(path.name for path in Path("out").iterdir()) == ["in.hdr", "in.img"]


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".h5", ".hdr", ".mat"])
def test_no_room_is_found_out_before_the_solve(run, noisy, suffix, monkeypatch):
    monkeypatch.setattr("jaxtoss.cli.methods.cube_method", None)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        message = run(f"restore in.npy -o out{suffix}", status=1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot write" in message and [path.name for path in Path().iterdir()] == ["in.npy"]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    level=st.sampled_from([0, 1, -7, 1e-20, 1e20]),
    spread=st.sampled_from([0, 1]),
    nodata=st.sampled_from([0, 1]),
    dtype=st.sampled_from(["u1", "i2", "f4", "f8"]),
)
def test_degenerate_cubes_give_a_finite_result_or_a_clear_error(
    run, refused, level, spread, nodata, dtype
):
    shape = (1, 3, 1)
    cube = level * (1 + spread * np.random.default_rng(0).random(shape))
    io.write_cube(
        "a.tif", np.full(shape, 9) if nodata else cube, io.Metadata(nodata=9), dtype=dtype
    )
    if (io.read_cube("a.tif").data == 9).all():
        assert "no valid data" in refused("restore a.tif -o out.npy --overwrite")
    else:
        run("restore a.tif -o out.npy --overwrite")
        assert np.load("out.npy").shape == shape and np.isfinite(np.load("out.npy")).all()
