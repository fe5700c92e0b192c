import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import jaxtoss
from jaxtoss import io
from jaxtoss.hsi.auto.job import Job
from tests.tiling import cheap

METADATA = io.Metadata(wavelengths=tuple(range(400, 520, 10)))


@pytest.fixture
def counts(run):
    """Also saved as in.hdr."""
    io.write_cube("in.hdr", cube := cheap.mixture((48, 60, 12)), METADATA)
    return cube


def test_the_command_gives_the_values_of_python_whatever_its_memory(run):
    np.save("in.npy", cube := cheap.mixture((2100, 8, 12)))
    expected = jaxtoss.restore(cube)
    for memory in ("1M", "8G"):
        line = f"restore in.npy -o {memory}.npy --dtype float32 --memory {memory} --band-axis 2"
        assert f"rank {expected.rank}," in (said := run(line).out) and "2 tiles" in said
        np.testing.assert_array_equal(np.load(f"{memory}.npy"), expected.clean)


def test_a_saved_fit_serves_many_inputs(run, refused, counts):
    io.write_cube("lower.tif", counts[24:])
    run("restore in.hdr lower.tif -o own/ --save-fit fits --dtype float32")
    assert {path.name for path in Path("fits").iterdir()} == {"in.npz", "lower.npz"}
    assert (
        "suit" not in run("restore in.hdr lower.tif -o held/ --fit fits/in.npz --dtype float32").err
    )
    assert np.array_equal(io.read_cube("own/in.hdr").data, io.read_cube("held/in.hdr").data)
    expected = jaxtoss.restore(counts[24:], fit=jaxtoss.fit(counts)).clean
    assert np.array_equal(io.read_cube("held/lower.tif").data, expected)
    assert "exists" in refused("restore in.hdr -o out.npy --save-fit fits/in.npz")
    assert "never replaced" in refused(
        "restore in.hdr -o fits/in.npz --fit fits/in.npz --overwrite"
    )


def test_a_fit_of_other_data(run, refused, counts):
    run("restore in.hdr -o first.hdr --save-fit fit.npz")
    np.save("fewer.npy", counts[..., :9])
    np.save("dim.npy", counts / 10)
    io.write_cube("shifted.hdr", counts, io.Metadata(wavelengths=tuple(range(405, 525, 10))))
    line = "-o out.npy --fit fit.npz"
    assert "of 12 bands, and the cube has 9" in refused(f"restore fewer.npy {line}")
    assert "other wavelengths" in refused(f"restore shifted.hdr {line}")
    assert "its own noise law" in refused(f"restore in.hdr {line} --sigma 3")
    assert "does not suit" in run(f"restore dim.npy {line}").err


def test_a_fit_that_did_not_settle_is_a_warning(run, counts, monkeypatch):
    fit = Job.fit
    monkeypatch.setattr(Job, "fit", lambda *a: dataclasses.replace(fit(*a), status=np.int32(1)))
    assert "did not settle" in run("restore in.hdr -o out.hdr").err


def test_repairs_are_written_and_counted(run, counts, render_only):
    render_only()
    counts[:4], counts[10, 10:13] = -9, 0
    io.write_cube("in.hdr", counts, dataclasses.replace(METADATA, nodata=-9, scales=(2.0,) * 12))
    line = "restore in.hdr --missing 0 --bad-bands 11"
    said = run(f"{line} -o out.hdr --repairs repairs.tif --report report").out
    kinds, metadata, _ = io.read_cube("repairs.tif")
    assert kinds.dtype == np.uint8 and metadata.nodata is metadata.scales is None
    assert not kinds[:4].any() and not kinds[..., 11].any() and (kinds[10, 10:13, :11] == 1).all()
    assert (kinds == 2)[..., :11][counts[..., :11] == 5000].mean() > 0.9
    found = json.loads(Path("report/summary.json").read_text())["repairs"]
    assert [*found.values()] == np.bincount(kinds.ravel(), minlength=5)[1:].tolist()
    assert f"gap filled 33, impulse {found['impulse']:,}" in said
    assert Path("report/repairs.png").exists()

    assert "no repairs" in run(f"{line} -o raw.hdr --no-repair --repairs none.npy").out
    raw = io.read_cube("raw.hdr").data
    assert not np.load("none.npy").any() and (raw[counts == 5000] > 4500).all()
    assert np.array_equal(raw[counts <= 0], counts[counts <= 0]) and (raw != counts).mean() > 0.5


def test_nan_stays_without_repairs(run, refused, noisy):
    noisy[3, 4, 5] = np.nan
    np.save("in.npy", noisy)
    assert "int16 cannot hold" in refused("restore in.npy -o out.npy --no-repair --dtype int16")
    assert "filled" not in run("restore in.npy -o out.npy --no-repair").err
    assert np.array_equal(np.isnan(np.load("out.npy")), np.isnan(noisy))


def test_pavia_settles_and_is_what_python_gives(run, data):
    said = run(f"restore {data / 'files/pavia.mat'} -o out.npy --dtype float32")
    cube = io.read_cube(data / "files/pavia.mat").data
    assert "did not settle" not in said.err
    np.testing.assert_array_equal(np.load("out.npy"), jaxtoss.restore(cube).clean)
    assert 0 < np.std(np.load("out.npy") - cube) < 0.2 * np.std(cube)
