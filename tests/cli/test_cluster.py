"""`restore` on two worker processes, and the resuming of a Zarr output."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import rasterio
import xarray as xr
import zarr

import jaxtoss.xarray
from jaxtoss import io, plot
from jaxtoss.cli import main
from jaxtoss.io.staging import INCOMPLETE
from jaxtoss.tiling.cluster import connect
from tests.cli import figures
from tests.tiling import cheap, noting

SHAPE, TILES, TILE = (70, 100, 5), 6, "--tile 48"
RESTORE = "restore in.hdr --mask mask.npy --bad-bands 3"
EVERYTHING = "--removed {0}-removed{1} --uncertainty {0}-bars.tif --report {0}-report"
EVERYTHING += " --repairs {0}-repairs{1}"


@pytest.fixture(scope="module")
def notes(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TILE_NOTES", str(folder := tmp_path_factory.mktemp("notes")))
        yield folder


@pytest.fixture(scope="module")
def cluster(notes):
    with connect(workers=2) as started:
        yield started


@pytest.fixture
def joined(cluster):
    return f"--scheduler {cluster.client.scheduler.address}"


def write_scene():
    cube = cheap.mixture(SHAPE)
    cube[60:, :20] = -9999
    io.write_cube("in.hdr", cube, io.Metadata(nodata=-9999, wavelengths=(1, 2, 3, 4, 5)))
    np.save("mask.npy", np.random.default_rng(1).random(SHAPE[:2]) > 0.1)


@pytest.fixture(scope="module")
def one(tmp_path_factory):
    """The folder of a run of `RESTORE` in one process and with no stop, which wrote ENVI."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("one"))
        patch.setattr(plot, "save", figures.save)
        write_scene()
        outputs = f"-o one.hdr --save-fit fit.npz {EVERYTHING.format('one', '.hdr')}"
        assert main(f"{RESTORE} {TILE} {outputs}".split()) == 0
    return folder


@pytest.fixture
def solved(run, notes, monkeypatch, render_only):
    """It writes the scene, and gives the process of each tile solved since the last call."""
    monkeypatch.setattr("jaxtoss.cli.methods.cube_method", noting.solver)
    render_only()
    write_scene()

    def since():
        (notes / "solved").touch()
        processes = (notes / "solved").read_text().split()
        (notes / "solved").unlink()
        return [int(process) for process in processes]

    since()
    return since


@pytest.fixture
def stopped(run, solved, monkeypatch):
    """Run a command whose third tile fails."""

    def command(line):
        calls, solve = iter(range(99)), noting.driver

        def failing(problem):
            if next(calls) >= 2:
                raise ValueError("enough")
            return solve(problem)

        with monkeypatch.context() as patch:
            patch.setattr(noting, "driver", failing)
            assert "enough" in run(line, status=1).err
        solved()

    return command


def assert_same(one, other):
    one, other = io.read_cube(one), io.read_cube(other)
    np.testing.assert_array_equal(one.data, other.data, strict=True)
    assert np.array_equal(one.observed, other.observed)
    assert one.metadata.wavelengths == other.metadata.wavelengths


def assert_same_run(one):
    """The run named "two", which wrote Zarr, is as that in the folder `one`."""
    for part in ("", "-removed", "-repairs"):
        assert_same(one / f"one{part}.hdr", f"two{part}.zarr")
    assert_same(one / "one-bars.tif", "two-bars.tif")
    reports = one / "one-report", Path("two-report")
    first, second = (json.loads((report / "summary.json").read_text()) for report in reports)
    energies = (np.array(summary.pop("removed_rms"), float) for summary in (first, second))
    np.testing.assert_allclose(*energies, 1e-9)
    assert {key for key in first if first[key] != second[key]} <= {"output", "seconds"}
    pictures = list(reports[0].glob("*.png"))
    assert len(pictures) == 9
    for picture in pictures:
        figures.assert_same(picture, reports[1] / picture.name)


def test_workers_give_the_result_of_one_process(run, one, solved, joined):
    line = f"{RESTORE} {TILE}"
    run(f"{line} -o two.zarr {EVERYTHING.format('two', '.zarr')} {joined}")
    processes = solved()
    assert len(processes) == TILES and os.getpid() not in processes
    held = (file.path for process in processes for file in psutil.Process(process).open_files())
    assert str(Path("in.img").absolute()) not in held
    assert_same_run(one)
    run(f"{line} -o two.nc {joined}")
    assert_same(one / "one.hdr", "two.nc")
    expected = io.read_cube(one / "one.hdr").data.transpose(2, 0, 1)
    assert np.array_equal(xr.open_zarr("two.zarr", mask_and_scale=False)["cube"], expected)
    with rasterio.open('ZARR:"two.zarr":/cube:1') as band:
        assert np.array_equal(band.read(1), expected[1])


@pytest.mark.slow
def test_references_and_a_store_that_is_written_back(run, solved, joined):
    np.save("white.npy", np.random.default_rng(1).uniform(2000, 2200, SHAPE[1:]))
    counts = xr.DataArray(cheap.mixture(SHAPE), dims=("y", "x", "band"), attrs={"sensor": "ours"})
    xr.Dataset({"counts": counts, "height": counts[..., 1]}).to_zarr("in.zarr", zarr_format=2)
    for name, line in (("a", "in.hdr --white white.npy"), ("b", "in.zarr")):
        run(f"restore {line} {TILE} -o {name}.h5")
        run(f"restore {line} {TILE} -o {name}.zarr {joined}")
        assert_same(f"{name}.h5", f"{name}.zarr")
    copy = xr.open_zarr("b.zarr")
    assert copy["counts"].attrs == counts.attrs and np.array_equal(copy["height"], counts[..., 1])


def test_a_batch_is_spread_and_one_bad_file_stops_no_other(run, solved, joined, monkeypatch):
    names = ["a.nc", "b.h5", "c.tif", "d.nc"]
    for shift, name in enumerate(names):
        io.write_cube(name, cheap.mixture((30, 30, 4)) + shift)
    Path("bad.tif").write_text("not a cube")
    run(f"restore {' '.join(names)} -o one/")
    folder, solve = Path.cwd(), noting.driver

    def in_company(problem):
        """It ends only once both workers have begun a file."""
        (folder / f"{os.getpid()}.began").touch()
        for _ in range(600):
            if len(list(folder.glob("*.began"))) == 2:
                return solve(problem)
            time.sleep(0.1)
        raise ValueError("alone")

    monkeypatch.setattr(noting, "driver", in_company)
    said = run(f"restore bad.tif {' '.join(names)} -o two/ {joined}", status=1).err
    assert "1 of 5 inputs failed" in said
    for name in names:
        assert_same(f"one/{name}", f"two/{name}")


@pytest.mark.filterwarnings("ignore:backed off", "ignore:the fit of")
@pytest.mark.slow
def test_a_lazy_array_on_the_cluster(cluster, solved):
    cube = xr.DataArray(cheap.mixture(SHAPE), dims=("y", "x", "band"))
    eager, lazy = (
        jaxtoss.xarray.restore(c, tile=(48, 48), driver=noting.driver)
        for c in (cube, cube.chunk(30))
    )
    solved()
    xr.testing.assert_identical(lazy.compute(scheduler=cluster.client), eager)
    assert len(processes := solved()) == TILES and os.getpid() not in processes


def test_a_lone_tile_on_a_worker(run, noisy, truth, joined):
    run("restore in.npy -o one.npy")
    run(f"restore in.npy -o two.zarr {joined}")
    assert np.std(np.load("one.npy") - truth) < 0.01
    np.testing.assert_array_equal(io.read_cube("two.zarr").data, np.load("one.npy"))


def test_a_local_cluster_listens_on_loopback_only(cluster):
    processes = [os.getpid(), *cluster.client.run(os.getpid).values()]
    sockets = (c for process in processes for c in psutil.Process(process).net_connections())
    assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}
    scheduler = cluster.client.cluster.scheduler
    assert not scheduler.http_application.applications
    assert not scheduler.http_application.wildcard_router.rules


def test_a_killed_worker_loses_nothing(run, one, solved, joined, notes):
    (notes / "die-at-5").touch()
    run(f"{RESTORE} {TILE} -o two.zarr {joined}")
    assert len(solved()) > TILES and not (notes / "die-at-5").exists()
    assert_same(one / "one.hdr", "two.zarr")


@pytest.mark.slow
def test_a_killed_run_resumes(run, refused, one, solved, joined, notes):
    line = f"{RESTORE} -o two.zarr {EVERYTHING.format('two', '.zarr')}"
    (notes / "die-at-5").touch()
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-m", noting.__name__, *f"{line} {TILE} --memory 1M".split()]
    assert (
        subprocess.run(command, env=environment, capture_output=True).returncode == -signal.SIGKILL
    )
    assert (
        len(solved()) == 5 and json.loads(Path("two.zarr", INCOMPLETE).read_text())["version"] == 1
    )
    assert "incomplete" in refused("restore two.zarr -o again.npy")
    for path in ("two.zarr", "two.zarr/cube"):
        with pytest.raises((ValueError, FileNotFoundError)):
            zarr.open(path, mode="r")
    Path("two.zarr/removed/0.0.1").unlink()
    Path("two.zarr/cube/0.0.2").write_bytes(b"")
    written = Path("two.zarr/cube/0.0.0").stat().st_mtime_ns
    assert "6 tiles, 2 of them from an earlier run" in run(f"{line} {joined}").out
    assert len(solved()) == TILES - 2
    assert Path("two.zarr/cube/0.0.0").stat().st_mtime_ns == written
    assert_same_run(one)
    assert not [*Path().glob(".*"), *Path().rglob(INCOMPLETE)]


def test_no_run_resumes_another(run, refused, one, solved, stopped):
    line = f"{RESTORE} -o out.zarr {TILE}"
    stopped(line)
    shutil.copy(one / "fit.npz", "fit.npz")
    for flags in ("--fit fit.npz", "--no-repair"):
        assert (
            "differs in" in (said := refused(f"{line} {flags}"))
            and flags.split()[0].replace("no-", "") in said
        )
    for flags in ("--sigma 2", "--tile 64", "--dtype float32", "--removed r.tif", "--missing 5"):
        assert f"differs in {flags.split()[0]};" in refused(f"{line} {flags}")
    np.save("mask.npy", np.load("mask.npy"))
    assert "differs in the files that flags name;" in refused(line)
    cube = io.read_cube("in.hdr")
    io.write_cube("in.hdr", cube.data[::-1], cube.metadata)
    stopped(f"{line} --overwrite")
    io.write_cube("in.hdr", cube)
    assert "differs in the input;" in refused(line)
    Path("out.zarr", INCOMPLETE).write_text('{"version": 2}')
    assert "the version of its record" in refused(line)
    run(f"{line} --overwrite")
    assert solved() == [os.getpid()] * TILES
    assert_same(one / "one.hdr", "out.zarr")


def test_a_resumed_run_may_add_a_report_but_not_change_its_fit(run, refused, one, solved, stopped):
    shutil.copy(one / "fit.npz", "fit.npz")
    line = f"{RESTORE} {TILE} -o two.zarr --fit fit.npz"
    stopped(line)
    io.write_fit("fit.npz", io.read_fit("fit.npz"))
    assert "differs in the files that flags name;" in refused(line)
    stopped(f"{line} --overwrite")
    assert "from an earlier run" in run(f"{line} --report report --repairs two.npy").out
    assert_same(one / "one.hdr", "two.zarr")
    assert np.array_equal(np.load("two.npy"), io.read_cube(one / "one-repairs.hdr").data)


def test_an_older_store_stays_whole_until_the_new_one_is(run, refused, solved, stopped):
    io.write_cube("out.zarr", old := np.ones((4, 5, 6)))
    line = f"restore in.hdr -o out.zarr {TILE}"
    stopped(f"{line} --overwrite")
    assert np.array_equal(io.read_cube("out.zarr").data, old) and "exists" in refused(line)
    assert "from an earlier run" in run(f"{line} --overwrite").out and len(solved()) < TILES
    assert sorted(os.listdir()) == ["in.hdr", "in.img", "mask.npy", "out.zarr"]
    assert io.read_cube("out.zarr").data.shape == SHAPE


@pytest.mark.slow
def test_workers_are_started_and_stopped(run, solved):
    before = set(psutil.Process().children())
    run("restore in.hdr -o two.tif --workers 1")
    assert len(processes := set(solved())) == 1 and not psutil.pid_exists(*processes)
    assert len(set(psutil.Process().children()) - before) <= 1, "multiprocessing keeps a tracker"


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ("--workers 0", 2, "a whole number from 1"),
        ("--scheduler head", 2, "such as tcp://head:8786"),
        ("--workers 2 --scheduler 127.0.0.1:1", 2, "not allowed with"),
        ("--workers 2", 1, 'pip install "dask[distributed]"'),
    ],
)
def test_bad_clusters(refused, noisy, monkeypatch, flags, status, cause):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert cause in refused(f"restore in.npy -o out.zarr {flags}", status)
