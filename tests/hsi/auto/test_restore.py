"""`restore` on planted cubes: its arguments, the kinds of noise, its safety and its error bars.

They are one file, since a test process compiles each shape anew.
"""

import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxtoss
from jaxtoss import Options, Status, admm, restore
from jaxtoss.hsi.auto import Noise
from tests.hsi.auto.scenes import NOISY, NORMAL, SHAPE, TRUTH, UNIFORM, error, planted, rms


def assert_same_but_for_rounding(first, second):
    """Rounding may move a patch to another group, which changes a few entries by a fifth of σ."""
    assert rms(first - second) < 5e-4 and np.quantile(np.abs(first - second), 0.999) < 5e-3
    np.testing.assert_allclose(first, second, atol=1e-2)


@pytest.fixture(scope="module")
def plain():
    return restore(NOISY)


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


def test_a_fit_can_be_held_fixed_for_a_tile(plain, compilations):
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

    compilations.clear()
    forced = restore(tile, noise=whole.noise, basis=whole.basis, band_correlation=0.0, sigma=None)
    assert not compilations, "new values do not recompile"
    assert error(forced, truth=truth) == error(result, truth=truth)
    for factor in (6, 5):  # The first makes the scene faint, which needs another stage.
        compilations.clear()
        law = whole.noise.replace(sigma=factor * np.asarray(whole.noise.sigma))
        forced = restore(tile, noise=law, basis=whole.basis)
    assert not compilations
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


def test_under_vmap_a_sparse_sample_is_completed_and_a_full_cube_is_solved_as_alone(plain):
    masks = np.stack([UNIFORM < 2, UNIFORM < 0.15])
    cubes = np.where(masks, np.stack([NOISY, TRUTH]), np.float32(-9999))
    batch = jax.vmap(lambda cube, mask: restore(cube, mask=mask))(cubes, masks)
    assert_same_but_for_rounding(batch.clean[0], plain.clean)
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


# Real sensors

DIM = (TRUTH * np.linspace(0.05, 1.3, 48)[:, None, None]).astype(np.float32)


def shot(truth, photons, read_noise=0.0):
    counts = np.random.default_rng(8).poisson(photons * truth) + read_noise * NORMAL
    return np.float32(counts / photons)


def projection_error(noisy, truth, rank=4):
    """That of the scene's own subspace, which no spectral method beats on white noise."""
    basis = np.linalg.svd(truth.reshape(-1, truth.shape[2]), full_matrices=False)[2][:rank]
    return rms(noisy @ basis.T @ basis - truth)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (4000, 1000)])
def test_the_gain_and_the_read_noise_are_found(unit, offset):
    noisy, truth = (np.float32(offset + unit * x) for x in (shot(DIM, 200, 4), DIM))
    result = restore(noisy)
    variance = np.asarray(result.noise.variance(truth)) / unit**2
    assert rms(np.log(variance / (DIM / 200 + 0.02**2))) < 0.15
    assert np.median(result.noise.gain) == pytest.approx(unit / 200, rel=0.25)
    assert offset or np.median(result.noise.read_noise) == pytest.approx(0.02, rel=0.25)
    assert error(result, truth=truth) < 0.8 * projection_error(noisy - offset, truth - offset)
    assert result.check.passed


def test_speckle_is_found():
    noisy = np.float32(DIM * np.random.default_rng(8).gamma(25, 1 / 25, SHAPE))
    result = restore(noisy)
    assert np.median(result.noise.speckle) == pytest.approx(0.2, rel=0.12)
    assert error(result, truth=DIM) < 0.7 * projection_error(noisy, DIM) and result.check.passed


@pytest.mark.parametrize("mean", [0.2, 1.0, 5.0])
@pytest.mark.parametrize("scene", [DIM, TRUTH + 1], ids=["dark to bright", "even"])
def test_counts_keep_their_total_and_their_sign(scene, mean):
    rate = scene * mean / scene.mean()
    counts = np.float32(np.random.default_rng(9).poisson(rate))
    result = restore(counts)
    assert result.clean.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert result.clean.min() >= 0 and not result.noise.saturates.any()
    assert error(result, truth=rate) < 0.6 * projection_error(counts, rate) and result.check.passed


@pytest.mark.parametrize("kernel", [[1, 2, 1], [1, 1], [1, 1, 1]])
def test_noise_shared_by_bands(kernel):
    kernel = np.array(kernel) / np.linalg.norm(kernel)
    noisy = TRUTH + 0.05 * ndimage.convolve1d(NORMAL, kernel, axis=2, mode="wrap")
    result = restore(noisy)
    expected = np.pad(np.correlate(kernel, kernel, "full")[len(kernel) :], (0, 9 - len(kernel)))
    np.testing.assert_allclose(result.noise.band_correlation, expected, atol=0.06)
    assert result.rank <= 5 and error(result) < 0.8 * projection_error(noisy, TRUTH)


@pytest.mark.parametrize("axes", [(0,), (1,), (0, 1)])
def test_noise_shared_by_pixels(axes):
    noise = NORMAL
    for axis in axes:
        noise = (noise + np.roll(noise, 1, axis)) / np.float32(2**0.5)
    result = restore(TRUTH + 0.05 * noise)
    expected = [[0.5 * (axis in axes), 0, 0, 0] for axis in (0, 1)]
    np.testing.assert_allclose(result.noise.pixel_correlation, expected, atol=0.05)
    assert result.rank <= 5 and error(result) < 0.9 * projection_error(TRUTH + 0.05 * noise, TRUTH)


def test_repeated_pixels_count_once():
    rows, columns = np.arange(48) // 2, np.arange(48) * 3 // 4
    noisy, truth = (x[rows][:, columns] for x in (NOISY, TRUTH))
    result = restore(noisy)
    np.testing.assert_allclose(result.noise.repeats, [0.5, 0.25])
    np.testing.assert_array_equal(result.clean[::2], result.clean[1::2])
    assert result.rank <= 5 and error(result, truth=truth) < 0.9 * projection_error(noisy, truth)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("fault", ["gains", "dust", "shared offsets", "partial"])
def test_detectors_along_either_axis(fault, axis):
    rng = np.random.default_rng(10)
    sound = TRUTH + np.float32(0.01) * NORMAL
    noisy = sound.copy()
    lines = np.moveaxis(noisy, axis, 0)
    if fault == "gains":
        lines *= rng.normal(1, 0.05, (48, 32))
    elif fault == "dust":
        lines[:, 3::8] *= rng.uniform(0.8, 0.95, (6, 1))
    elif fault == "shared offsets":
        lines[:, 3::8] += rng.uniform(-0.1, 0.1, (6, 1))
    else:
        for column, band, top in rng.integers((48, 32, 24), size=(80, 3)):
            lines[top : top + 20, column, band] += rng.choice([-1, 1]) * rng.uniform(0.03, 0.2)
    result = restore(noisy)
    assert error(result) < 0.8 * projection_error(noisy, TRUTH) and result.check.passed
    found = result.noise.stripes
    if fault == "gains":
        assert found.gain[axis].mean() == pytest.approx(0.05, rel=0.35)
        assert found.offset[1 - axis].max() < 0.002
    elif fault == "dust":
        size = found.shared_gain + found.offset.mean(axis=1) / TRUTH.mean()
        assert size[axis] > 0.01 and size[1 - axis] < 0.002
    elif fault == "partial":
        assert found.partial.mean() == pytest.approx((noisy != sound).mean(), rel=0.35)


@pytest.mark.parametrize("width", [2, 3, 5])
def test_cosmic_rays(plain, width):
    rng = np.random.default_rng(11)
    noisy = NOISY.copy()
    for row, column, band in rng.integers((48, 48, 32 - width), size=(40, 3)):
        noisy[row, column, band : band + width] += rng.uniform(1, 3)
    assert error(restore(noisy)) < 1.15 * error(plain)


# Doing no harm


@pytest.mark.parametrize("value", [1e6, -1e20])
@pytest.mark.parametrize("where", [np.s_[20, 20], np.s_[20, 20, 5], np.s_[4:40:5, 7]])
def test_extreme_values_spoil_nothing_else(plain, value, where):
    cube, others = NOISY.copy(), np.ones(SHAPE, bool)
    cube[where], others[where] = value, False
    result = restore(cube)
    assert error(result, others) < 1.05 * error(plain)
    np.testing.assert_allclose(result.noise.sigma, plain.noise.sigma, rtol=0.03)


ROWS, COLUMNS = np.mgrid[:48, :48]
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
        return restore(noisy, prior=flatten, residual_prior=keep, options=Options(1))

    noisy = planted((24, 24, 4)) + np.float32(0.05) * NORMAL[:24, :24, :4]
    results = jax.jit(jax.vmap(solve))(np.float32([0, 2]))
    assert results.check.passed.tolist() == [False, False]
    assert results.check.structure[0].mean() > 0.5 and not results.check.shifted[0].any()
    assert results.check.shifted[1].any()
    # The prior alone would leave the scene's whole contrast, 0.14; the input is 0.05 off.
    assert rms(results.clean[0] - planted((24, 24, 4))) < 0.06


# Error bars


@pytest.mark.parametrize("kind", ["white", "shot", "gaps"])
def test_error_bars_hold_the_truth(kind):
    noisy = shot(DIM, 100, 2) if kind == "shot" else DIM + np.float32(0.05) * NORMAL
    where = np.ones(SHAPE, bool)
    if kind == "gaps":
        where = UNIFORM < 0.2
        where[10:16, 10:16] = True
        noisy = np.where(where, np.nan, noisy)
    result = restore(1000 * noisy, uncertainty=True)
    errors, bars = (
        np.abs(result.clean / 1000 - DIM)[where],
        np.asarray(result.uncertainty)[where] / 1000,
    )
    assert 0.8 < np.mean(errors < 1.645 * bars) < 0.97
    order = np.argsort(bars)
    assert errors[order[-len(order) // 5 :]].mean() > 1.4 * errors[order[: len(order) // 5]].mean()
    np.testing.assert_allclose(result.clean, restore(1000 * noisy).clean, atol=2)


# Real data


def test_a_band_that_bit_errors_would_invert_is_left_alone_and_named(data):
    from tensorly.datasets import load_indian_pines

    cube = np.float32(load_indian_pines()["tensor"])[:100, :80, :80]
    result = restore(cube)
    np.testing.assert_array_equal(result.clean[..., 0], cube[..., 0])
    assert result.check.describe() == [
        "the result was rougher than the input, or unlike it, in band 0"
    ]


def test_real_photons(data):
    from experiments import restore_quality as quality

    assert quality.photon_gain(data / "photons/eds.npz")[0] > 11.26  # The best tuned peer


def test_urban_against_the_peers(data):
    from experiments import restore_quality as quality

    cube = quality.load_cube(data, "urban")
    assert quality.score(quality.paper_case(4))(cube) > 28.38 + 0.4
    assert quality.score(quality.gaussian(0.1))(cube) > 35.57  # NGMeet
    assert quality.score(quality.striped)(cube) > quality.score(quality.bandwise)(cube) - 1
    assert jaxtoss.metrics.mpsnr(cube, quality.restored(cube)) > 45
    assert quality.line_kept(cube) > 80
