import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxtoss.tiling.memory import (
    SMALLEST_TILE,
    cube_memory,
    default_budget,
    make_room_for_programs,
    tile_shape,
    video_memory,
)
from jaxtoss.tiling.videos import sample_positions


@given(
    st.tuples(st.integers(1, 9000), st.integers(1, 9000), st.integers(1, 450)), st.floats(0, 9e9)
)
def test_tiles_fit_the_budget_or_are_the_smallest(shape, memory):
    height, width = tile_shape(shape, memory)
    assert height <= shape[0] and width <= shape[1]
    assert (
        cube_memory("auto", (height, width, shape[2])) <= memory
        or height * width <= SMALLEST_TILE**2
    )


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


def test_tiles_have_few_shapes_however_much_memory_there_is():
    sizes = [(500, 2000), (801, 777), (224, 90_000)]
    assert {tile_shape((*size, 80), memory) for size in sizes for memory in (4e9, 1e12)} == {
        (224, 224)
    }
    assert tile_shape((150, 97, 80), 4e9) == (150, 97)
    assert tile_shape((9000, 10, 80), 4e9) == (5017, 10), "as many pixels as a square one"


@pytest.mark.parametrize(("mappings", "forgotten"), [(60, False), (80, True)])
def test_programs_are_forgotten_before_mappings_run_out(tmp_path, monkeypatch, mappings, forgotten):
    calls = []
    for name, text in (("_MAPPINGS", "region\n" * mappings), ("_MOST_MAPPINGS", "100\n")):
        (tmp_path / name).write_text(text)
        monkeypatch.setattr(f"jaxtoss.tiling.memory.{name}", tmp_path / name)
    monkeypatch.setattr("jax.clear_caches", lambda: calls.append(1))
    make_room_for_programs()
    assert bool(calls) == forgotten


def test_a_long_video_is_sampled_from_end_to_end():
    positions = sample_positions((9000, 720, 1280, 3), 1, 1.6e9)
    assert (positions[0], positions[-1]) == (0, 8999) and np.ptp(np.diff(positions)) <= 1
    assert video_memory("auto", (len(positions), 720, 1280, 3), 1) <= 1.6e9
    with pytest.raises(ValueError, match=r"needs about [\d.]+ GB.*--downscale"):
        sample_positions((9000, 2160, 3840, 3), 1, 1e9)
