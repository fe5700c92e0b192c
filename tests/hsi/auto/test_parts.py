"""The pieces of `restore`, each against an independent computation."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

from jaxtoss.hsi.auto import Noise, PatchPrior, keep_rare, likelihood, spectrum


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
    terms = jax.jit(likelihood.differentiate)(values, np.float32(0.2), np.float32(sigma), noise)
    below, at, above = (log_likelihood(0.2 + h) for h in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(terms.score, sigma * (above - below) / 2e-3, atol=1e-4)
    bend = (2 * at - above - below) / 1e-6
    np.testing.assert_allclose(terms.curvature, sigma**2 * bend, atol=1e-3)


def test_weak_eigenvalues_are_exact_beside_very_strong_ones():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    cube = (rng.normal(size=(40, 40, 12)) * [3e3, 30, 2, *[1] * 9] @ rotation).astype(np.float32)
    level, analyse = np.ones(12, np.float32), jax.jit(spectrum.analyse)
    found = spectrum.blank(level)
    for _ in range(3):
        found = analyse(cube, np.ones((40, 40), bool), level, np.float32(12), found)
    expected = np.linalg.eigvalsh(np.cov(cube.reshape(-1, 12).T.astype(float), bias=True))[::-1]
    np.testing.assert_allclose(found.values[1:], expected[1:], rtol=2e-3)
    assert found.signal.sum() == 3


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
