"""The pieces of `restore`, each against an independent computation."""

import jax
import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.stats import norm, poisson

from jaxtoss.hsi.auto import Noise, PatchPrior, keep_rare
from jaxtoss.hsi.auto.estimation import growth, spectrum
from jaxtoss.hsi.auto.law import correlation, likelihood
from jaxtoss.hsi.auto.law.noise import Growth


def test_the_score_is_the_derivative_of_the_log_likelihood():
    sigma, (early, late, anywhere) = 0.3, (0.08, 0.03, 0.01)
    values = np.array([[0.0], [0.05], [0.5], [0.97], [1.0]], np.float32)

    def blurred(x):
        ends = np.where(values == 0, norm.cdf(0, x, sigma), norm.sf(1, x, sigma))
        return np.where(values % 1 == 0, ends, norm.pdf(values, x, sigma))

    def log_likelihood(x):
        impulses = early * (blurred(0) + blurred(1)) / 2
        impulses += np.where(values % 1 == 0, late / 2, anywhere)
        return np.log((1 - early - late - anywhere) * blurred(x) + impulses)

    noise = Noise(*map(np.float32, ([sigma], [[early, late, anywhere]], [0], [1])))
    law, seen = likelihood.Law.of(noise), np.ones((5, 1, 1), np.float32)
    entries = likelihood.weigh(values[:, None], seen, 0.2 * seen, sigma * seen, law)
    below, at, above = (log_likelihood(0.2 + h).ravel() for h in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(np.log(entries.total).ravel(), at, atol=1e-4)
    score = (entries.inlier * entries.score).ravel()
    np.testing.assert_allclose(score, sigma * (above - below) / 2e-3, atol=1e-4)


def test_the_deviance_is_near_poissons_where_the_variance_is_the_mean():
    means = np.float32([5, 20, 100])[None, None]
    counts = np.round(means + np.float32([0.5, 1, 2, 3])[:, None, None] * means**0.5)
    one = np.ones(3, np.float32)
    law = likelihood.Law(
        one, 0 * one, (0 * one, one, 0 * one), (0 * one,) * 3, -one, one, True, False
    )
    found = (counts - means) ** 2 / law.tail_growth(means, counts - means)
    expected = 2 * (poisson.logpmf(counts, counts) - poisson.logpmf(counts, means))
    np.testing.assert_allclose(found, expected, rtol=0.05)


def test_the_band_filters_are_inverses_and_give_the_correlation():
    mix, unmix, covariance = correlation.Mixing.of(np.float32([0.5, 0.1]), 30)
    np.testing.assert_allclose(mix @ unmix, np.eye(30), atol=1e-5)
    expected = np.zeros(30)
    expected[13:18] = 0.1, 0.5, 1, 0.5, 0.1
    np.testing.assert_allclose((mix.T @ covariance @ mix)[15], expected, atol=2e-3)


def test_the_pixel_filter_gives_each_axis_its_own_correlation():
    white = np.random.default_rng(0).standard_normal((60, 50, 20), np.float32)
    x = correlation.across_pixels(white, np.float32([[0.4], [-0.2]]), 0.5)
    found = np.mean(x[1:] * x[:-1]), np.mean(x[:, 1:] * x[:, :-1])
    np.testing.assert_allclose(found, [0.4, -0.2], atol=0.03)


def test_the_growth_is_the_non_negative_least_squares_fit():
    signal = np.linspace(0, 2, 400, dtype=np.float32)[:, None]
    squares = np.maximum(signal - 0.3, 0) + 0.4 * signal**2
    powers, ones = signal ** np.arange(3), np.ones_like(signal)[None]
    t = growth.powers(signal[None], np.zeros(1, np.float32), np.ones(1, np.float32))
    k, grows = growth.fit_shares(t, squares[None], ones, ones, np.ones((1, 3), bool), np.float32(3))
    expected = powers @ nnls(powers, squares[:, 0])[0]
    np.testing.assert_allclose(powers @ k[0], expected / expected.mean(), atol=0.01)
    assert grows


def test_moving_the_dark_level_keeps_the_variance():
    shares = np.float32([[0.5, 0.5, 0], [0.05, 0.9, 0], [0.3, 0.3, 0.3], [1, 0, 0]])
    before = Growth(np.full(4, 2.0), np.full(4, 5.0), shares)
    after = growth.from_zero(before)
    signal = np.linspace(2, 9, 8)[:, None]
    np.testing.assert_allclose(after(signal), before(signal), rtol=1e-5)
    np.testing.assert_allclose(after.dark, [0, 2 - 3 * 0.05 / 0.9, 0.5, 0], atol=1e-5)


def test_weak_eigenvalues_are_exact_beside_very_strong_ones():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    cube = (rng.normal(size=(40, 40, 12)) * [3e3, 30, 2, *[1] * 9] @ rotation).astype(np.float32)
    level, rows = np.ones(12, np.float32), (cube - cube.mean(axis=(0, 1))).reshape(-1, 12)
    white = spectrum.Whitening(level, correlation.Mixing.of(np.zeros(2, np.float32), 12))
    factors = np.zeros((12, 1), np.float32)
    for _ in range(3):
        flattening = spectrum.Flattening.of(factors, level)
        covariance = flattening.products(rows) / 1600
        found = spectrum.decompose(covariance, flattening, white, np.float32(1600), np.float32(12))
        factors = found.factors(np.int32(12))
    expected = np.linalg.eigvalsh(np.cov(cube.reshape(-1, 12).T.astype(float), bias=True))[::-1]
    np.testing.assert_allclose(found.values[1:], expected[1:], rtol=2e-3)
    assert found.rank == 3


@pytest.mark.parametrize("index", [0, 5])
def test_the_patch_prior_covers_every_pixel_and_keeps_all_without_noise(index):
    images = np.random.default_rng(0).standard_normal((23, 37, 2), np.float32)
    prior = PatchPrior(size=3, members=8, depth=3)
    kept = prior(images, np.float32(0), images, np.int32(index))
    np.testing.assert_allclose(kept, images, atol=1e-3)


def test_a_patch_prior_of_impossible_size_is_refused():
    with pytest.raises(ValueError, match="members"):
        PatchPrior(members=1)


@pytest.mark.parametrize("density", [0.0, 0.01, 0.1])
def test_noise_and_impulses_are_not_rare_features(density):
    rng = np.random.default_rng(0)
    residual = np.where(rng.random((40, 40, 20)) < density, 30, rng.normal(size=(40, 40, 20)))
    kept = jax.jit(keep_rare)(residual, np.full(20, density))
    assert np.mean(kept**2) < 0.01
