"""Only a flagged repair moves an entry by more than six noise levels."""

import numpy as np
import pytest

from jaxtoss import restore
from jaxtoss.hsi.auto import Repair
from tests.hsi.auto.scenes import (
    COLUMNS,
    DEAD,
    GAP,
    HIT,
    NOISY,
    ROWS,
    STRIPE,
    TRUTH,
    UNIFORM,
    damaged,
    planted,
    rms,
)


def test_each_repair_is_flagged_by_its_kind():
    result = restore(damaged())
    repairs, expected = np.asarray(result.repairs), np.zeros(NOISY.shape, np.uint8)
    for kind, where in [
        (Repair.STRIPE, STRIPE),
        (Repair.IMPULSE, HIT),
        (Repair.DEAD_LINE, DEAD),
        (Repair.GAP, GAP),
    ]:
        expected[where] = kind
    for kind in Repair:
        assert np.mean(repairs[expected == kind] == kind) > 0.97, kind
    assert rms(result.clean - TRUTH) < 0.015


def test_the_sparse_part_is_the_planted_stripes_and_impulses_in_the_inputs_units():
    sparse, added = np.asarray(restore(1000 * damaged()).sparse) / 1000, damaged() - NOISY
    for where in (STRIPE, HIT):
        assert np.nanmedian(sparse[where] / added[where]) == pytest.approx(1, abs=0.05)


def test_without_repairs_only_noise_goes():
    cube = damaged()
    result = restore(cube, repair=False)
    assert not np.any(result.repairs)
    np.testing.assert_array_equal(np.isnan(result.clean), GAP)
    assert np.nanmax(abs(np.asarray(result.clean) - cube)) < 6 * 0.055
    assert rms((result.clean - TRUTH)[(cube == NOISY)]) < 0.015


def test_plain_noise_needs_no_repair(plain):
    assert not np.any(plain.repairs)


@pytest.mark.parametrize("seed", range(8))
def test_no_entry_moves_far_without_a_flag(seed):
    rng = np.random.default_rng(seed)
    shape = *rng.integers(30, 60, 2), rng.choice([3, 9, 20, 45])
    sigma, unit = 10 ** rng.uniform(-2.5, -1), 10 ** rng.uniform(-3, 4)
    cube = planted(shape, seed) + sigma * rng.normal(size=shape)
    for _ in range(rng.integers(1, 30)):
        corner, size = rng.integers(0, shape), rng.choice([1, 1, 2, 4, 60], 3)
        box = tuple(slice(start, start + n) for start, n in zip(corner, size, strict=True))
        cube[box] += sigma * rng.choice([-1, 1]) * 10 ** rng.uniform(0.5, 2.3)
    cube = np.float32(unit * cube)
    result = restore(cube)
    level = np.sqrt(np.maximum(*(result.noise.variance(x) for x in (cube, result.clean))))
    moved = abs(np.asarray(result.removed)) / level
    assert moved[np.asarray(result.repairs) == 0].max() < 6.05


@pytest.mark.parametrize("strength", [10, 60])
@pytest.mark.parametrize(
    "place",
    [
        np.exp(-((ROWS - 20) ** 2 + (COLUMNS - 31) ** 2) / 0.845),
        (COLUMNS == 17) & (abs(ROWS - 25) < 12),
        (ROWS == 17) & (abs(COLUMNS - 25) < 12),
        ROWS == COLUMNS + 3,
    ],
    ids=["point", "road down", "road across", "diagonal"],
)
def test_small_things_of_the_scene_are_kept(plain, place, strength):
    line = np.exp(-0.5 * ((np.arange(32) - 14) / 1.3) ** 2)
    thing = np.float32(0.05 * strength * place[..., None] * line)
    result = restore(NOISY + thing)
    assert np.sum((result.clean - plain.clean) * thing) > 0.8 * np.sum(thing**2)
    assert not np.any(result.repairs)


@pytest.mark.parametrize("fault", ["rays", "runs"])
def test_a_road_is_kept_in_a_cube_whose_sensor_has_defects(fault):
    rng, cube = np.random.default_rng(11), NOISY.copy()
    for row, column, band in rng.integers((24, 48, 29), size=(60, 3)):
        where = np.s_[2 * row, column, band : band + 3], np.s_[row : row + 20, column, band]
        cube[where[fault == "runs"]] += rng.uniform(0.5, 1.5)
    line = np.exp(-0.5 * ((np.arange(32) - 14) / 1.3) ** 2)
    road = np.float32(1.5 * ((COLUMNS == 17) & (abs(ROWS - 25) < 12))[..., None] * line)
    plain, result = restore(cube), restore(cube + road)
    assert rms(plain.clean - TRUTH) < 0.015
    assert np.sum((result.clean - plain.clean) * road) > 0.9 * np.sum(road**2)


@pytest.mark.parametrize("density", [0.01, 0.2])
def test_salt_alone_goes_however_dense(density):
    result = restore(np.where(density > UNIFORM, 1, np.minimum(NOISY, 1)))
    assert rms(result.clean - TRUTH) < 0.02


def test_rows_of_crops_at_an_angle_are_no_stripes():
    rows = np.random.default_rng(5).normal(size=200)[ROWS - COLUMNS // 2 + 24]
    crops = np.float32(0.1 * rows[..., None] * np.linspace(0.3, 1, 32))
    result = restore(NOISY + crops)
    assert not np.any(result.repairs) and rms(result.clean - TRUTH - crops) < 0.02
