"""`restore` on planted cubes. Nearly all share one shape, and so one compilation."""

import functools

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import jaxtoss
from jaxtoss import Status, admm, restore

SHAPE = 48, 48, 32


def planted(shape=SHAPE):
    """Four materials in patches, so rank three about the mean."""
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(*shape[:2], 4)), (3, 3, 0))
    shares = np.exp(30 * fields)
    phase = np.linspace(0, 1, shape[2]) * np.array([[2], [5], [8], [11]])
    spectra = 0.45 + 0.3 * np.sin(phase + np.arange(4)[:, None])
    return (shares / shares.sum(axis=2, keepdims=True) @ spectra).astype(np.float32)


TRUTH = planted()
NORMAL = np.random.default_rng(1).standard_normal(SHAPE, np.float32)
UNIFORM = np.random.default_rng(2).random(SHAPE, np.float32)
NOISY = TRUTH + np.float32(0.05) * NORMAL


def error(result, where=...):
    assert result.status == Status.CONVERGED
    return np.sqrt(np.mean((np.asarray(result.clean) - TRUTH)[where] ** 2))


@pytest.fixture(scope="module")
def plain():
    return restore(NOISY)


def test_it_finds_the_noise_and_the_rank_and_beats_the_true_subspace(plain):
    np.testing.assert_allclose(plain.noise.sigma, 0.05, rtol=0.08)
    assert plain.noise.impulse_density.max() < 1e-3
    assert not plain.noise.saturates.any()
    assert plain.rank == 3
    assert error(plain) < 0.8 * 0.05 * np.sqrt(3 / 32)


def test_the_parts_are_an_orthogonal_split_and_add_up(plain):
    np.testing.assert_allclose(plain.clean + plain.removed, NOISY, atol=1e-6)
    np.testing.assert_allclose(plain.basis.T @ plain.basis, np.diag(np.arange(12) < 3), atol=1e-5)
    np.testing.assert_allclose(plain.residual @ plain.basis, 0, atol=1e-4)


@pytest.mark.parametrize("scale", [1e4, 1e-12, np.geomspace(1, 1e3, 32)])
def test_units_change_nothing(plain, scale):
    scale = np.float32(scale)
    scaled = restore(NOISY * scale)
    np.testing.assert_allclose(scaled.clean / scale, plain.clean, atol=2e-3)
    np.testing.assert_allclose(scaled.noise.sigma / scale, plain.noise.sigma, rtol=1e-3)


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


def test_one_wild_value_spoils_nothing(plain):
    cube = NOISY.copy()
    cube[5, 7, 9] = 1e4
    assert error(restore(cube)) < 1.1 * error(plain)


@pytest.mark.parametrize("axis", [0, 1])
def test_stripes_and_dead_lines(plain, axis):
    rng = np.random.default_rng(4)
    cube = NOISY.copy()
    lines = np.moveaxis(cube, axis, 0)
    for band in range(0, 32, 3):
        lines[:, rng.permutation(48)[:9], band] += rng.uniform(-0.25, 0.25, 9)
    lines[:, 10:12, ::5] = 0
    assert error(restore(cube)) < 1.12 * error(plain)


def test_slanted_stripes_shared_by_bands(plain):
    i, j = np.mgrid[:48, :48]
    pattern = np.random.default_rng(5).normal(size=200)[i - j // 2 + 24]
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
def test_a_rare_feature_keeps_its_depth(feature):
    cube = TRUTH + np.float32(0.01) * NORMAL
    cube[feature] -= 0.15
    assert (TRUTH - restore(cube).clean)[feature].mean() > 0.9 * 0.15


@pytest.mark.parametrize("value", [0.0, 3.5, np.nan])
def test_constant_and_empty_cubes(value):
    result = restore(np.full(SHAPE, value, np.float32))
    assert result.status == Status.CONVERGED
    np.testing.assert_array_equal(result.clean, np.nan_to_num(value))


def test_a_fit_can_be_held_fixed_for_a_tile(plain):
    result = restore(NOISY[:32, :40], noise=plain.noise, basis=plain.basis)
    assert jax.tree.all(jax.tree.map(np.array_equal, result.noise, plain.noise))
    np.testing.assert_allclose(result.basis, plain.basis, atol=1e-5)
    tile_error = np.sqrt(np.mean((result.clean - TRUTH[:32, :40]) ** 2))
    assert tile_error < 1.08 * error(plain, np.s_[:32, :40])


def test_overrides_and_priors_of_ones_own_in_chunks_and_float64(x64):
    result = restore(
        NOISY[:8, :9, :4].astype(np.float64),
        sigma=0.07,
        impulse_density=0.02,
        saturation=(None, 2),
        rank=4,
        prior=lambda images, sigma, guide, index: 0 * images,
        residual_prior=lambda residual, density: 0 * residual,
        driver=admm.run_in_chunks,
    )
    assert result.clean.dtype == np.float64
    assert result.rank == 4
    np.testing.assert_allclose(result.noise.sigma, 0.07)
    np.testing.assert_allclose(result.noise.impulse_density, 0.02)
    np.testing.assert_array_equal([result.noise.low, result.noise.high], [[-np.inf] * 4, [2] * 4])
    assert np.isfinite(result.clean).all()


def test_under_vmap_a_sparse_sample_is_completed_and_a_full_cube_is_solved_as_alone(plain):
    masks = np.stack([UNIFORM < 2, UNIFORM < 0.15])
    cubes = np.where(masks, np.stack([NOISY, TRUTH]), np.float32(-9999))
    batch = jax.vmap(lambda cube, mask: restore(cube, mask=mask))(cubes, masks)
    np.testing.assert_allclose(batch.clean[0], plain.clean, atol=2e-3)
    assert error(jax.tree.map(lambda x: x[1], batch)) < 0.01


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
        ({"mask": np.ones(3, bool)}, "mask"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        restore(NOISY, **arguments)


def test_new_values_do_not_recompile():
    problem = functools.partial(restore, NOISY, driver=lambda p: jax.tree.flatten(p))
    (first, tree), (second, same) = problem(sigma=0.1), problem(sigma=np.arange(32))
    assert tree == same
    assert [np.shape(x) for x in first] == [np.shape(x) for x in second]


def test_urban_against_the_peers(data):
    from experiments import restore_quality as quality

    cube = quality.load_cube(data, "urban")
    assert quality.score(quality.paper_case(4))(cube) > 28.38 + 0.4
    assert quality.score(quality.gaussian(0.1))(cube) > 35.57  # NGMeet
    assert quality.score(quality.striped)(cube) > quality.score(quality.bandwise)(cube) - 1
    assert jaxtoss.metrics.mpsnr(cube, quality.restored(cube)) > 45
    assert quality.line_kept(cube) > 80
