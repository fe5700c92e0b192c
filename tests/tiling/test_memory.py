import tracemalloc
from pathlib import Path

import pytest

from jaxtoss import io, restore, tiling
from jaxtoss.hsi.auto.grid import tile_for
from jaxtoss.tiling.cubes import Run
from jaxtoss.tiling.devices import Devices
from jaxtoss.tiling.memory import (
    background_memory,
    default_budget,
    restore_memory,
    tile_shape,
    tiles_in_flight,
)
from jaxtoss.tiling.solvers import solver_of
from jaxtoss.tiling.videos import rows_at_once
from tests.tiling import cheap


@pytest.mark.parametrize("shape", [(150, 150, 30), (5000, 1, 40), (10, 10, 400)])
def test_the_estimate_bounds_what_a_run_allocates(shape):
    cube = cheap.mixture(shape)
    scene = tiling.Scene(io.CubeReader(cube, io.Metadata(), (Path(__file__),), "npy"))
    run = Run(scene, tile_for(shape), solver_of(restore, scene.survey.fitted, False, True))

    class Sink:
        dtype = cube.dtype

        def write(self, *block_and_place):
            pass

    tracemalloc.start()
    try:
        run.restore({"cube": Sink(), "uncertainty": Sink()}, Devices(), max, max)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    estimate = restore_memory(shape, run.tile, 2) - restore_memory((1, 1, 1), (1, 1), 2)
    assert estimate / 3 < peak < estimate


@pytest.mark.parametrize(
    ("member", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": 900, "job/memory.current": 400, "job/step/memory.max": "max"},
        ),
        ("0::/elsewhere", {"memory.high": 500}),
        ("4:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": 500}),
        ("0::/", {"memory.max": 600, "memory.current": 550, "memory.stat": "inactive_file 450"}),
    ],
)
def test_the_budget_follows_the_control_groups(tmp_path, monkeypatch, member, files):
    for name, text in (files | {"member": member}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr("jaxtoss._host.memory._GROUPS", tmp_path)
    monkeypatch.setattr("jaxtoss._host.memory._MEMBERSHIP", tmp_path / "member")
    assert default_budget() == 300


def test_memory_sets_the_tiles_in_flight_and_not_their_shape(monkeypatch):
    monkeypatch.setattr("jaxtoss.tiling.memory.cores", lambda: 4)
    tile = tile_for(shape := (800, 800, 224))
    assert tile_shape(shape, 1) == tile_shape(shape, 1e12) == tile
    counts = [tiles_in_flight((*tile, 224), memory, 2) for memory in (1, 1e9, 1.3e9, 1e12)]
    assert counts == [1, 1, 2, 4]


def test_large_frames_are_read_in_strips_that_fit_or_are_refused():
    rows = rows_at_once(shape := (9000, 2160, 3840, 3), 1, 1.6e9)
    assert background_memory(shape, 1, rows) <= 1.6e9 < background_memory(shape, 1, rows + 1)
    with pytest.raises(ValueError, match=r"need about [\d.]+ GB.*--downscale"):
        rows_at_once((9000, 8000, 12000, 3), 1, 1e9)
