"""`restore` on planted cubes: its results and its arguments."""

import functools

import jax
import numpy as np
import pytest
from tensorly.datasets import load_indian_pines

from jaxtoss import Options, Status, admm, restore
from jaxtoss._numerics import sweeps
from jaxtoss.hsi.auto import Noise
from tests.hsi.auto.scenes import (
    COLUMNS,
    DIM,
    NOISY,
    NORMAL,
    ROWS,
    SHAPE,
    TRUTH,
    UNIFORM,
    damaged,
    error,
    planted,
    rms,
    shot,
)


def assert_same_but_for_rounding(first, second):
    """Most entries agree to 4e-7. On another CPU, rounding may move a patch to another group."""
    apart = np.abs(np.subtract(first, second))
    assert np.median(apart) < 1e-5 and np.mean(apart > 1e-3) < 0.01 and apart.max() < 1e-2


def test_it_finds_the_noise_and_the_rank_and_beats_the_true_subspace(plain):
    np.testing.assert_allclose(plain.noise.sigma, 0.05, rtol=0.08)
    assert plain.noise.impulse_density.max() < 1e-3
    assert not plain.noise.saturates.any()
    assert plain.rank == 3
    assert plain.check.passed and not plain.constant.any() and plain.uncertainty is None
    noise = plain.noise
    switched_off = noise.gain, noise.speckle, noise.band_correlation, noise.pixel_correlation
    assert not any(
        np.any(part) for part in (*switched_off, noise.repeats, noise.stripes.shared_gain)
    )
    assert error(plain) < 0.8 * 0.05 * np.sqrt(3 / 32)


def test_the_parts_are_an_orthogonal_split_and_add_up(plain):
    np.testing.assert_allclose(plain.clean + plain.removed, NOISY, atol=1e-6)
    np.testing.assert_allclose(plain.basis.T @ plain.basis, np.diag(np.arange(12) < 3), atol=1e-5)
    np.testing.assert_allclose(plain.residual @ plain.basis, 0, atol=1e-4)


@pytest.mark.parametrize("scale", [1e4, 1e-12, np.geomspace(1, 1e3, 32)])
def test_units_change_nothing(plain, scale):
    scale = np.float32(scale)
    scaled = restore(NOISY * scale)
    assert_same_but_for_rounding(scaled.clean / scale, plain.clean)
    np.testing.assert_allclose(scaled.noise.sigma / scale, plain.noise.sigma, rtol=1e-3)


def test_in_float64_units_change_only_the_last_digits(x64):
    cube, scale = np.float64(damaged()), np.geomspace(1e-6, 1e3, 32)
    own, scaled = restore(cube), restore(cube * scale)
    np.testing.assert_allclose(scaled.clean / scale, own.clean, rtol=0, atol=1e-9)


def with_features(cube):
    cube = cube.copy()
    for row in range(2, 44):
        left = 5 * row % 44
        cube[row : row + 3, left : left + 3, 7 * row % 32] += 0.15
    return cube


SWEPT = {
    "rare features": lambda: with_features(NOISY),
    "repairs": damaged,
    "few bands": lambda: shot(DIM, 100, 2)[..., :5],
    "impulses among features": lambda: load_indian_pines()["tensor"][:48, :40, :40],
}


@pytest.mark.parametrize("kind", SWEPT)
def test_the_strips_of_a_sweep_leave_no_seams(monkeypatch, x64, kind):
    cube = np.float64(SWEPT[kind]())
    whole = restore(cube)
    monkeypatch.setitem(sweeps.sweep.__kwdefaults__, "entries", 1)
    monkeypatch.setattr(sweeps, "_ROWS_A_BORROWED", 2)
    np.testing.assert_allclose(restore(cube).clean, whole.clean, rtol=1e-9, atol=1e-9)


def test_levels_that_differ_by_band():
    sigma = np.random.default_rng(3).uniform(0.02, 0.2, 32).astype(np.float32)
    np.testing.assert_allclose(restore(TRUTH + sigma * NORMAL).noise.sigma, sigma, rtol=0.15)


@pytest.mark.parametrize(("sigma", "density"), [(0.1, 0.1), (0.3, 0.0), (0.3, 0.1)])
def test_clipping_and_impulses_are_found_and_leave_no_bias(sigma, density):
    hit = np.where(density > UNIFORM, density / 2 > UNIFORM, TRUTH)
    result = restore(np.clip(hit + sigma * NORMAL, 0, 1).astype(np.float32))
    assert result.noise.sigma.mean() == pytest.approx(sigma, rel=0.06)
    assert result.noise.impulse_density.mean() == pytest.approx(density, abs=0.035)
    assert np.median(result.noise.low) == 0
    assert np.median(result.noise.high) == 1
    assert np.polyfit(TRUTH.ravel(), np.ravel(result.clean), 1)[0] == pytest.approx(1, abs=0.06)


def test_impulses_in_a_few_bands_are_reported_there(plain):
    hit = (UNIFORM < 0.2) & (np.arange(32) % 8 == 0)
    result = restore(np.where(hit, 20 * UNIFORM - 1.5, NOISY))
    np.testing.assert_allclose(result.noise.impulse_density, hit.mean(axis=(0, 1)), atol=0.03)
    assert error(result) < 1.15 * error(plain)
    assert (np.abs(result.sparse[hit]) > 0.1).mean() > 0.8


@pytest.mark.parametrize("axis", [0, 1])
def test_stripes_and_dead_lines(plain, axis):
    rng = np.random.default_rng(4)
    cube = NOISY.copy()
    lines = np.moveaxis(cube, axis, 0)
    for band in range(0, 32, 3):
        lines[:, rng.permutation(48)[:9], band] += rng.uniform(-0.25, 0.25, 9)
    lines[:, 10:12, ::5] = 0
    assert error(restore(cube)) < 1.12 * error(plain)


def test_slanted_stripes_shared_by_bands():
    pattern = np.random.default_rng(5).normal(size=200)[ROWS - COLUMNS // 2 + 24]
    cube = NOISY.copy()
    cube[..., 20:24] += 0.15 * pattern[..., None]
    assert error(restore(cube), np.s_[..., 20:24]) < 0.15 / 3


def test_missing_entries_pixels_and_bands_are_filled(plain):
    missing = UNIFORM < 0.3
    missing[20:23, 20:23] = missing[..., 7] = True
    result = restore(np.where(missing, np.nan, NOISY))
    assert error(result) < 1.6 * error(plain)
    assert not result.removed[missing].any()
    np.testing.assert_allclose(np.delete(result.noise.sigma, 7), 0.05, rtol=0.15)


@pytest.mark.parametrize("first", [0, 1])
def test_a_large_image_that_lacks_every_other_row(first):
    truth = planted((200, 180, 8))
    noisy = np.random.default_rng(14).normal(truth, 0.05)
    noisy[first::2] = np.nan
    assert error(restore(noisy), truth=truth) < 0.025


def test_a_real_scene_is_completed_from_two_fifths_of_its_entries(data):
    from experiments.restore_quality import load_cube

    truth, rng = load_cube(data, "jasper")[:, :80], np.random.default_rng(0)
    result = restore(np.where(rng.random(truth.shape) < 0.4, rng.normal(truth, 0.01), np.nan))
    assert error(result, truth=truth) < 0.01 and result.check.passed


def test_a_clean_cube_and_a_constant_band_come_back():
    cube = TRUTH.copy()
    cube[..., 3] = 7
    np.testing.assert_allclose(restore(cube).clean, cube, atol=1e-3)


@pytest.mark.parametrize("sigma", [None, 0.01])
def test_signal_beyond_the_widest_subspace_survives(sigma):
    rng = np.random.default_rng(6)
    truth = (rng.normal(size=(48, 48, 14)) @ rng.normal(size=(14, 32))).astype(np.float32)
    result = restore(truth + np.float32(0.01) * NORMAL, sigma=sigma)
    assert result.rank == 14
    assert np.std(result.clean - truth) < 0.008


@pytest.mark.parametrize("feature", [np.s_[9:12, 9:12, 15], np.s_[30, 30, 10:20]])
@pytest.mark.parametrize("depth", [0.15, 0.8], ids=["shallow", "below zero"])
def test_a_rare_feature_keeps_its_depth(feature, depth):
    cube = TRUTH + np.float32(0.01) * NORMAL
    cube[feature] -= depth
    assert (TRUTH - restore(cube).clean)[feature].mean() > 0.9 * depth


@pytest.mark.parametrize("value", [0.0, 3.5, np.nan])
def test_constant_and_empty_cubes(value):
    result = restore(np.full(SHAPE, value, np.float32))
    assert result.status == Status.CONVERGED
    np.testing.assert_array_equal(result.clean, np.nan_to_num(value))


def test_a_fit_can_be_held_fixed_for_a_tile(plain):
    result = restore(NOISY[:32, :40], noise=plain.noise, basis=plain.basis)
    assert error(result, truth=TRUTH[:32, :40]) < 1.08 * error(plain, np.s_[:32, :40])

    whole = restore(shot(DIM, 100, 2))
    tile, truth = shot(DIM, 100, 2)[:32, :40], DIM[:32, :40]
    result = restore(tile, noise=whole.noise, basis=whole.basis)
    for name in ("sigma", "impulses", "low", "high", "gain", "read_noise", "band_correlation"):
        np.testing.assert_array_equal(getattr(result.noise, name), getattr(whole.noise, name))
    np.testing.assert_allclose(result.basis, whole.basis, atol=1e-5)
    assert error(result, truth=truth) < 1.2 * error(whole, np.s_[:32, :40], DIM)
    assert result.check.passed

    law = whole.noise.replace(sigma=5 * np.asarray(whole.noise.sigma))
    forced = restore(tile, noise=law, basis=whole.basis)
    assert forced.check.overstated.all() and "over twice" in forced.check.describe()[-1]
    assert error(forced, truth=truth) < rms(tile - truth)


def test_materials_get_subspaces_of_their_own():
    """Four scenes of rank three cost little more side by side than apart, though U has rank 15."""
    rng = np.random.default_rng(12)
    shares = planted((48, 48, 4)) - 0.45
    scenes = [
        0.5 + shares[..., :3] @ rng.normal(0, 0.4, (3, 32)) + rng.normal(0, 0.2, 32)
        for _ in range(4)
    ]
    quarter = (ROWS // 24 * 2 + COLUMNS // 24)[..., None]
    truth = np.float32(np.choose(quarter, scenes))
    apart = np.choose(quarter, [restore(np.float32(x + 0.02 * NORMAL)).clean for x in scenes])
    joined = restore(truth + np.float32(0.02) * NORMAL)
    assert joined.rank > 12
    one_subspace = 0.02 * np.sqrt(15 / 32)
    assert error(joined, truth=truth) < min(1.5 * rms(apart - truth), 0.6 * one_subspace)


@pytest.mark.parametrize("fault", ["none", "gains", "dust", "margin", "repeats"])
def test_padding_changes_next_to_nothing(fault):
    rng, truth = np.random.default_rng(13), TRUTH[:32, :40]
    cube = truth + np.float32(0.02) * NORMAL[:32, :40]
    if fault == "gains":
        cube *= rng.normal(1, 0.05, (40, 32))
    elif fault == "dust":
        cube[:, 3::8] *= rng.uniform(0.8, 0.95, (5, 1))
    elif fault == "margin":
        cube[-1] = 7
    elif fault == "repeats":
        cube, truth = cube[np.arange(32) // 2], truth[np.arange(32) // 2]
    own = restore(cube)
    padded = restore(np.pad(cube, [(0, 16), (0, 8), (0, 0)], constant_values=np.nan))
    np.testing.assert_array_equal(padded.constant[:32, :40], own.constant)
    np.testing.assert_allclose(padded.noise.repeats, own.noise.repeats)
    np.testing.assert_allclose(padded.noise.sigma, own.noise.sigma, rtol=0.05)
    found = (result.noise.stripes.gain[0].mean() for result in (padded, own))
    np.testing.assert_allclose(*found, rtol=0.2, atol=1e-3)
    scene = ~np.asarray(own.constant)
    assert rms((padded.clean[:32, :40] - truth)[scene]) < 1.1 * error(own, scene, truth)


def test_overrides_and_priors_of_ones_own_in_chunks_and_float64(x64):
    result = restore(
        NOISY[:8, :9, :4].astype(np.float64),
        sigma=0.07,
        impulse_density=0.02,
        saturation=(None, 2),
        rank=4,
        gain=0.001,
        speckle=0,
        band_correlation=0.3,
        pixel_correlation=[[0.2], [0.1]],
        stripes=False,
        repeats=False,
        regions=False,
        check=False,
        prior=lambda images, sigma, guide, index: 0 * images,
        residual_prior=lambda residual, density: 0 * residual,
        driver=admm.run_in_chunks,
    )
    assert result.clean.dtype == np.float64
    assert result.rank == 4
    np.testing.assert_allclose(result.noise.sigma, 0.07)
    np.testing.assert_allclose(result.noise.impulse_density, 0.02)
    np.testing.assert_array_equal([result.noise.low, result.noise.high], [[-np.inf] * 4, [2] * 4])
    np.testing.assert_allclose(result.noise.gain, 0.001, rtol=1e-6)
    assert result.noise.band_correlation_length == pytest.approx(1.6)
    np.testing.assert_allclose(result.noise.pixel_correlation_length, [1.4, 1.2])
    assert np.isfinite(result.clean).all() and result.check is None


def test_under_vmap_each_cube_is_solved_as_numpy_solves_it():
    doubled = np.arange(48) // 2
    cubes = np.stack([damaged(), np.where(UNIFORM < 0.15, TRUTH, np.nan), NOISY[doubled]])
    filled, masks = np.nan_to_num(cubes, nan=-9999), np.isfinite(cubes)
    solve = functools.partial(restore, stripes="columns")  # Rows take the same lines.
    batch = jax.device_get(jax.vmap(lambda cube, mask: solve(cube, mask=mask))(filled, masks))
    repaired, sparse, repeated = (jax.tree.map(lambda x, k=k: x[k], batch) for k in range(3))
    assert error(sparse) < 0.01
    # NumPy trims the copies off and JAX pads, so their patches fall into other groups.
    alone, truth = solve(cubes[2]), TRUTH[doubled]
    np.testing.assert_array_equal(repeated.noise.repeats, [0.5, 0])
    assert error(repeated, truth=truth) == pytest.approx(error(alone, truth=truth), rel=0.05)
    alone = solve(cubes[0])
    assert_same_but_for_rounding(repaired.clean, alone.clean)
    assert np.mean(repaired.repairs != alone.repairs) < 1e-3


@pytest.mark.parametrize("shape", [(31, 27, 1), (5, 5, 90)])
def test_one_band_and_more_bands_than_pixels(shape):
    truth = planted(shape)
    noisy = truth + np.random.default_rng(7).normal(0, 0.05, shape)
    result = restore(noisy)
    assert result.status == Status.CONVERGED
    assert np.abs(result.clean - truth).mean() < 0.7 * np.abs(noisy - truth).mean()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": -1}, "sigma must lie"),
        ({"sigma": np.nan}, "sigma must lie"),
        ({"sigma": [1, 2]}, "one a band"),
        ({"impulse_density": 1}, "impulse_density must lie"),
        ({"saturation": (1, 0)}, "low < high"),
        ({"saturation": 1}, r"\(low, high\)"),
        ({"rank": 33}, "from 1 to 32"),
        ({"rank": 2.5}, "whole number"),
        ({"rank": 2, "basis": np.ones(32)}, "not both"),
        ({"basis": np.ones((5, 2))}, "expected a basis"),
        ({"basis": np.ones((32, 2))}, "dependent"),
        ({"noise": 0.1}, "noise must be"),
        ({"prior": "tv"}, "must be a function"),
        ({"prior": lambda images, *_: images[0]}, "must return the shape"),
        ({"gain": -1}, "gain must lie"),
        ({"band_correlation": [0.5, 2]}, r"band_correlation must lie in \[-1, 1\]"),
        ({"pixel_correlation": np.zeros((3, 2))}, "at most the shape"),
        ({"stripes": "diagonal"}, "stripes must be"),
        ({"uncertainty": "yes"}, "True or False"),
        ({"mask": np.ones(3, bool)}, "mask"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        restore(NOISY, **arguments)


def test_options_that_it_has_no_use_for_are_named():
    with pytest.warns(UserWarning, match="ignores penalty and growth"):
        restore(NOISY, options=Options(penalty=2.0, growth=1.1))


def test_a_noise_with_only_the_first_four_fields_has_no_other_part():
    noise = Noise(np.full(3, 0.5), np.zeros((3, 3)), np.zeros(3), np.ones(3))
    np.testing.assert_array_equal(noise.variance(np.array([0.0, 1, 100])), 0.25)
    assert (noise.band_correlation_length, *noise.pixel_correlation_length) == (1, 1, 1)
