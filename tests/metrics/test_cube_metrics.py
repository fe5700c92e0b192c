import jax
import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from jaxtoss import metrics
from tests.reference_cubes import formula_cubes

NAMES = ("mpsnr", "mssim", "fsim", "ergas", "sam")
MATLAB = {
    (32, 24, 8): (15.49627870, 0.27821637, 0.70704102, 380.69310914, 15.18457671),
    (33, 25, 3): (15.67139063, 0.32626595, 0.73620762, 368.82471250, 10.67011236),
}


def test_float32_matches_the_matlab_code():
    scores = metrics.score_cube(*formula_cubes())
    np.testing.assert_allclose([scores[name] for name in NAMES], MATLAB[32, 24, 8], rtol=1e-5)


def test_float64_matches_the_matlab_code_at_odd_sizes(x64):
    scores = metrics.score_cube(*formula_cubes(33, 25, 3))
    np.testing.assert_allclose([scores[name] for name in NAMES], MATLAB[33, 25, 3], atol=1e-8)


def test_fsim_shrinks_large_images_as_the_matlab_code_does():
    assert metrics.fsim(*formula_cubes(400, 390, 1)) == pytest.approx(0.92926015, abs=1e-5)


def test_agrees_with_scikit_image():
    clean, noisy = formula_cubes()
    ssim = structural_similarity(
        clean,
        noisy,
        data_range=1,
        channel_axis=2,
        gaussian_weights=True,
        use_sample_covariance=False,
    )
    bands = [peak_signal_noise_ratio(clean[..., b], noisy[..., b], data_range=1) for b in range(8)]
    assert metrics.mssim(clean, noisy) == pytest.approx(ssim, abs=1e-5)
    assert metrics.mpsnr(clean, noisy) == pytest.approx(np.mean(bands), abs=1e-4)


def test_textbook_ergas_ignores_the_unit():
    clean, _ = formula_cubes()
    shifted = clean + 0.05 * clean.mean(axis=(0, 1))
    assert metrics.ergas_textbook(7 * clean, 7 * shifted) == pytest.approx(5, rel=1e-4)


@pytest.mark.parametrize("level", [0.0, 0.3])
def test_equal_flat_cubes_score_perfectly(level):
    flat = np.full((32, 24, 8), level)
    scores = metrics.score_cube(flat, flat)
    np.testing.assert_allclose([scores[name] for name in NAMES], [np.inf, 1, 1, 0, 0], atol=1e-6)


def test_sam_resolves_tiny_angles_in_float32():
    angle = np.radians(0.001)
    turned = np.array([[[np.cos(angle), np.sin(angle)]]])
    assert metrics.sam(np.array([[[1.0, 0.0]]]), turned) == pytest.approx(0.001, rel=1e-3)


def test_mssim_takes_cubes_smaller_than_its_window():
    clean, noisy = formula_cubes(6, 9, 2)
    assert 0 < metrics.mssim(clean, noisy) < 1


def test_the_gradient_of_mssim_points_uphill():
    clean, noisy = formula_cubes()
    slope = jax.grad(metrics.mssim, argnums=1)(clean, noisy)
    assert metrics.mssim(clean, noisy + slope) > metrics.mssim(clean, noisy)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ((4, 4, 2), (4, 4, 1), "has shape"),
        ((4, 4), (4, 4), "bands"),
        ((0, 4, 2),) * 2 + ("nothing",),
    ],
)
def test_refuses_wrong_shapes(first, second, message):
    with pytest.raises(ValueError, match=message):
        metrics.score_cube(np.zeros(first), np.zeros(second))


def test_a_series_gets_the_mean_of_its_cubes_scores():
    clean, noisy = formula_cubes()
    halfway = (clean + noisy) / 2
    found = metrics.score_cube(np.stack([clean, clean]), np.stack([noisy, halfway]))
    for name, first in zip(NAMES, MATLAB[32, 24, 8], strict=True):
        second = float(getattr(metrics, name)(clean, halfway))
        assert found[name] == pytest.approx((first + second) / 2, rel=1e-4)
