"""What `restore` must leave alone, and its check of itself."""

import jax
import numpy as np
import pytest
from scipy import ndimage

from jaxtoss import Options, restore
from tests.hsi.auto.scenes import (
    COLUMNS,
    DIM,
    NOISY,
    NORMAL,
    ROWS,
    SHAPE,
    TRUTH,
    UNIFORM,
    error,
    planted,
    projection_error,
    rms,
)


@pytest.mark.parametrize("value", [1e6, -1e20])
@pytest.mark.parametrize("where", [np.s_[20, 20], np.s_[20, 20, 5], np.s_[4:40:5, 7]])
def test_extreme_values_spoil_nothing_else(plain, value, where):
    cube, others = NOISY.copy(), np.ones(SHAPE, bool)
    cube[where], others[where] = value, False
    result = restore(cube)
    assert error(result, others) < 1.05 * error(plain)
    np.testing.assert_allclose(result.noise.sigma, plain.noise.sigma, rtol=0.03)


REGIONS = {
    "a slanted margin": (abs(COLUMNS - 24 - 0.3 * (ROWS - 24)) > 18, np.s_[:]),
    "a margin of one pixel": (COLUMNS == 47, np.s_[:]),
    "a disc in some bands": (np.hypot(ROWS - 20, COLUMNS - 30) < 7.5, np.s_[20:]),
    "a bar of two rows": ((ROWS == 20) | (ROWS == 21), np.s_[20:]),
}


@pytest.mark.parametrize("value", [1.5, 0.0, 0.4, -9999.0, 1e30])
@pytest.mark.parametrize("name", REGIONS)
def test_constant_regions_keep_their_values(plain, name, value):
    region = np.zeros(SHAPE, bool)
    region[*np.nonzero(REGIONS[name][0]), REGIONS[name][1]] = True
    result = restore(np.where(region, np.float32(value), NOISY))
    if name == "a bar of two rows" and value < 1:
        assert error(result) < 1.15 * error(plain), "below saturation these are dead lines"
        return
    np.testing.assert_array_equal(result.constant, region)
    np.testing.assert_array_equal(result.clean[region], np.float32(value))
    assert error(result, ~region) < 1.15 * error(plain, ~region)


def busy_scene(seed, bands):
    """Small objects, a constant region and wild entries; the truth, the input and the wild ones."""
    rng = np.random.default_rng(seed)
    truth = planted((48, 48, bands), seed) * rng.choice([0.1, 1]) + 0.2
    materials = rng.uniform(0, 1, (4, bands))
    for row, column in rng.integers(45, size=(rng.choice([3, 60]), 2)):
        height, width = rng.integers(1, 4, 2)
        truth[row : row + height, column : column + width] = materials[rng.integers(4)]
    noisy = rng.normal(truth, rng.choice([0.002, 0.02, 0.1]))
    top, left = rng.integers(40, size=2)
    truth[top : top + 8, left:] = noisy[top : top + 8, left:] = rng.choice([0, 0.5, 2, -9999])
    wild = rng.random(truth.shape) < 3e-4
    unit = 10 ** rng.uniform(-3, 3)
    return unit * truth, np.float32(unit * np.where(wild, 1e6, noisy)), wild


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("bands", [3, 32])
def test_no_harm_outside_the_wild_entries(seed, bands):
    truth, noisy, wild = busy_scene(seed, bands)
    result = restore(noisy)
    assert error(result, ~wild, truth) < 1.01 * rms((noisy - truth)[~wild])
    sigma = rms((noisy - truth)[~wild & ~np.asarray(result.constant)])
    assert np.abs(result.clean - truth)[~wild].max() < 12 * sigma, "no object is erased"


def test_faint_noise_goes_outside_the_scene_and_its_grain_stays():
    rng, spectrum = np.random.default_rng(0), np.linspace(0.5, 1, 6, dtype=np.float32)
    grain = 0.003 * rng.standard_normal((48, 48, 1), np.float32)
    truth = (TRUTH[..., :1] + grain) * spectrum
    noisy = truth + 0.002 * rng.standard_normal(truth.shape, np.float32)
    result, along = restore(noisy), spectrum / np.linalg.norm(spectrum)
    assert np.median(result.noise.trust) < 0.3
    assert rms(result.clean - truth) < 0.75 * rms(noisy - truth)
    assert rms((result.clean - truth) @ along) < 1.05 * rms((noisy - truth) @ along)


def test_saturated_clouds_in_a_colour_image_are_no_impulses():
    clouds = ndimage.gaussian_filter(NORMAL[..., :1], (1, 1, 0)) > 0.3
    truth = np.where(clouds, 1, planted((48, 48, 3)))
    noisy = np.where(clouds, 1, truth + np.float32(0.01) * NORMAL[..., :3]).astype(np.float32)
    result = restore(noisy)
    assert not result.noise.impulses.any() and np.abs(result.clean - truth).max() < 0.06
    assert error(result, truth=truth) < rms(noisy - truth)


@pytest.mark.parametrize("share", [0.01, 0.03])
def test_empty_and_sparse_bands_among_counts_change_nothing(share):
    counts = np.float32(np.random.default_rng(9).poisson(5 * DIM))
    counts[..., :2], counts[..., 2] = 0, UNIFORM[..., 0] < share
    result = restore(counts)
    assert error(result, np.s_[..., 3:], 5 * DIM) < 0.6 * projection_error(
        counts[..., 3:], 5 * DIM[..., 3:]
    )
    assert result.check.passed and not result.clean[..., :2].any()
    assert result.clean[..., 2].sum() == pytest.approx(counts[..., 2].sum(), rel=0.01)


def test_the_check_gives_back_what_a_bad_prior_takes():
    def flatten(images, sigma, guide, index):
        return 0.01 * images

    def solve(residual_shift):
        keep = lambda residual, density: 0 * residual + residual_shift  # noqa: E731
        return restore(noisy, prior=flatten, residual_prior=keep, options=Options(1), **less)

    less = {"stripes": False, "repeats": False, "regions": False}  # To trace.
    noisy = planted((24, 24, 4)) + np.float32(0.05) * NORMAL[:24, :24, :4]
    results = jax.tree.map(lambda *parts: np.stack(parts), solve(0), solve(2))
    assert results.check.passed.tolist() == [False, False]
    assert results.check.structure[0].mean() > 0.5 and not results.check.shifted[0].any()
    assert results.check.shifted[1].any()
    # The prior alone would leave the scene's whole contrast, 0.14; the input is 0.05 off.
    assert rms(results.clean[0] - planted((24, 24, 4))) < 0.06
    # A prior may close over a swept value, though the cube itself is NumPy's.
    swept = jax.eval_shape(jax.vmap(solve), np.float32([0, 2]))
    assert swept.clean.shape == results.clean.shape
