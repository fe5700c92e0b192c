"""A fit: what it learns, where it can be applied, and what it costs to start."""

from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import convolve1d

import jaxtoss
from jaxtoss import Status, restore
from tests.hsi.auto.scenes import (
    DIM,
    NOISY,
    NORMAL,
    TRUTH,
    error,
    planted,
    projection_error,
    rms,
    shot,
)


@pytest.fixture(scope="module")
def found():
    return jaxtoss.fit(NOISY)


def test_it_finds_the_planted_subspace_and_lowers_its_objective(found):
    assert found.status == Status.CONVERGED and found.rank == 3
    spectra = (TRUTH - TRUTH.mean(axis=(0, 1))).reshape(-1, 32)
    assert rms(spectra - spectra @ found.basis @ found.basis.T) < 0.02 * rms(spectra)
    history = found.history[: found.steps]
    assert history[-1] < history[0] + 1e-3


def test_a_cubes_own_fit_changes_nothing(found, plain):
    np.testing.assert_array_equal(restore(NOISY, fit=found).clean, plain.clean)


def test_the_fit_of_one_half_restores_the_other():
    own, borrowed = (restore(NOISY[24:], fit=jaxtoss.fit(x)) for x in (NOISY[24:], NOISY[:24]))
    assert error(borrowed, truth=TRUTH[24:]) < 1.12 * error(own, truth=TRUTH[24:])


def test_other_bands_are_refused(found):
    with pytest.raises(ValueError, match="32 bands"):
        restore(NOISY[..., :20], fit=found)


@pytest.mark.parametrize(
    "cube",
    [TRUTH + 0.2 * NORMAL, TRUTH + 0.005 * NORMAL, 1000 * NOISY],
    ids=["more", "less", "units"],
)
def test_data_that_it_does_not_suit_gets_a_warning(found, cube):
    with pytest.warns(UserWarning, match="does not suit"):
        assert not restore(cube, fit=found).check.passed


@pytest.mark.filterwarnings("error")
def test_another_draw_of_the_same_noise_gets_none(found):
    assert restore(TRUTH + 0.05 * NORMAL[::-1], fit=found).check.passed


def test_new_shapes_compile_nothing(compilations):
    for height, width, bands in [(41, 37, 29), (33, 47, 5), (48, 30, 17)]:
        restore(NOISY[:height, :width, :bands], uncertainty=True)
    assert compilations == []


def test_the_gain_has_no_step_with_the_number_of_bands():
    def gain(bands):
        truth = planted((48, 48, bands))
        noisy = truth + np.float32(0.03) * NORMAL[..., :bands]
        found = rms(restore(noisy).clean - truth)
        assert found < 0.6 * projection_error(noisy, truth), bands
        return 20 * np.log10(0.03 / found)

    for bands in (6, 12, 16, 24):
        assert gain(bands) - gain(bands - 1) < 1


def test_bands_of_two_resolutions_are_both_restored():
    def doubled(x):
        return x[::2, ::2, 16:].repeat(2, 0).repeat(2, 1)

    truth, noisy = (np.concatenate([x[..., :16], doubled(x)], axis=2) for x in (TRUTH, NOISY))
    result = restore(noisy)
    np.testing.assert_allclose(result.noise.sigma, 0.05, rtol=0.2)
    for bands in (np.s_[..., :16], np.s_[..., 16:]):
        assert error(result, bands, truth) < 0.025


def test_the_covariance_is_that_of_the_planted_noise():
    noise = convolve1d(NORMAL, [0.25, 0.5, 0.25], axis=2) * np.linspace(0.04, 0.1, 32)
    expected = np.cov(noise.reshape(-1, 32).T)
    covariance = np.asarray(jaxtoss.fit(TRUTH + noise).noise.covariance)
    assert np.linalg.norm(covariance - expected) < 0.2 * np.linalg.norm(expected)
    assert np.linalg.eigvalsh(covariance).min() > 0


def test_a_stored_fit_of_version_1_still_restores():
    stored = jaxtoss.io.read_fit(Path(__file__).with_name("fit-1.npz"))
    np.testing.assert_allclose(stored.noise.sigma, 0.05, rtol=0.1)
    assert error(restore(NOISY, fit=stored)) < 0.5 * projection_error(NOISY, TRUTH)


def test_a_correlation_that_drifts_over_the_bands_adds_no_directions():
    weight = np.linspace(0.1, 1, 32)
    noise = NORMAL + weight * (np.roll(NORMAL, 1, 2) + np.roll(NORMAL, -1, 2))
    found = jaxtoss.fit(TRUTH + 0.05 * noise / np.sqrt(1 + 2 * weight**2))
    assert found.status == Status.CONVERGED and found.rank <= 8


@pytest.mark.parametrize("sigma", [0.02, 0.3])
def test_gaussian_noise_in_half_as_many_bands_as_pixels_has_no_impulses(sigma):
    truth = planted((32, 32, 512))
    found = jaxtoss.fit(np.random.default_rng(3).normal(truth, sigma))
    assert not found.noise.impulses.any()
    assert found.noise.sigma.mean() == pytest.approx(sigma, rel=0.02)


@pytest.mark.parametrize("sigma", [0.1, 0.3])
@pytest.mark.parametrize("bands", [3, 10, 32])
def test_a_flat_field_shows_its_level_and_no_growth(bands, sigma):
    found = jaxtoss.fit(np.clip(0.4 + sigma * NORMAL[..., :bands], 0, 1))
    np.testing.assert_allclose(found.noise.sigma, sigma, rtol=0.08)
    assert found.status == Status.CONVERGED
    assert not found.noise.gain.any() and not found.noise.speckle.any()


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_a_band_with_no_data_does_not_hide_the_gain(value):
    noisy = shot(DIM, 200, 4)
    noisy[..., 3] = value
    assert np.median(jaxtoss.fit(noisy).noise.gain) == pytest.approx(1 / 200, rel=0.25)


def test_a_level_of_zero_removes_nothing():
    np.testing.assert_allclose(restore(NOISY, sigma=0).clean, NOISY, atol=1e-3)


def test_a_wild_value_under_strong_speckle_is_an_impulse():
    noisy = np.float32(DIM * np.random.default_rng(8).gamma(2, 1 / 2, DIM.shape))
    spoilt = noisy.copy()
    spoilt[20, 20, 5] = 1e6
    sound, result = restore(noisy), restore(spoilt)
    assert error(result, truth=DIM) < 1.05 * error(sound, truth=DIM)


def test_a_colour_image_with_noise_too_faint_to_see_keeps_it():
    cube = planted((48, 48, 3)) + np.float32(2e-4) * NORMAL[..., :3]
    assert rms(restore(cube).removed) < 2e-5
