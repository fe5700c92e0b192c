"""Tables and series of spectra, and a variance that comes with them."""

import numpy as np
import pytest

import jaxtoss
from experiments.datasets import load_cube
from jaxtoss import restore
from tests.hsi.auto.scenes import COLUMNS, NOISY, NORMAL, ROWS, TRUTH, error, rms

pytestmark = pytest.mark.filterwarnings("error")


def gain(noisy, result, truth):
    return 20 * np.log10(rms(noisy - truth) / error(result, truth=truth))


@pytest.mark.parametrize(("shape", "axis"), [((32, 48, 48), 0), ((1, 48, 32, 48, 1), 2)])
def test_the_bands_may_lie_along_any_axis(plain, shape, axis):
    def moved(x):
        return np.moveaxis(np.asarray(x), 2, axis // 2).reshape(
            *shape[:axis], -1, *shape[axis + 1 :]
        )

    result = restore(moved(NOISY), band_axis=axis)
    for name in ("clean", "removed", "coefficients", "dominant"):
        np.testing.assert_allclose(getattr(result, name), moved(getattr(plain, name)), atol=1e-4)
    assert result.check.passed and result.check.faint.shape == (*shape[:axis], *shape[axis + 1 :])


def test_another_shape_needs_its_axis():
    with pytest.raises(ValueError, match="band_axis="):
        restore(NOISY[0])
    with pytest.raises(ValueError, match="no bands along axis 2"):
        restore(NOISY[0], band_axis=2)
    with pytest.raises(ValueError, match=r"variance of shape \(48, 48, 32\) or \(48, 48\)"):
        restore(NOISY, variance=np.ones(48))


def test_each_image_of_a_series_is_restored_under_the_fit_of_all():
    series = np.stack([NOISY, NOISY[::-1] / 2], axis=3)
    result, fit = restore(series, band_axis=2), jaxtoss.fit(series, band_axis=2)
    np.testing.assert_allclose(result.clean[..., 0], restore(NOISY, fit=fit).clean, atol=2e-5)


def test_a_table_and_a_series_of_jasper(data):
    random, truth = np.random.default_rng(0), np.asarray(load_cube(data, "jasper"))[:64, :64, :80]
    table = random.permutation(truth.reshape(-1, 80))
    noisy = random.normal(table, 0.05)
    assert gain(noisy, restore(noisy, band_axis=1), table) > 9
    series = np.stack([truth, 0.8 * truth, 0.6 * truth])
    noisy = random.normal(series, 0.05)
    result = restore(noisy, band_axis=3)
    assert gain(noisy, result, series) > 13
    assert error(result, truth=series) < rms([restore(y).clean for y in noisy] - series)


@pytest.mark.parametrize(
    "sigma",
    [
        np.where(COLUMNS < 24, 0.02, 0.1),
        0.01 + ROWS / 400,
        np.where(COLUMNS % 5 == 2, 0.15, 0.03),
        0.04 * np.exp(0.7 * NORMAL[::-1, ::-1, 0]),
    ],
    ids=["halves", "ramp", "columns", "pixels"],
)
def test_a_variance_that_varies_by_place_gains_over_3_db(sigma):
    noisy = TRUTH + sigma[..., None] * NORMAL
    result = restore(1e-12 * noisy, variance=7 * sigma**2, uncertainty=True)  # In other units.
    left = 1e12 * np.asarray(result.clean) - TRUTH
    assert rms(left) < 0.7 * rms(restore(noisy).clean - TRUTH)
    assert result.check.passed and not np.any(result.repairs)
    for where in (sigma <= np.median(sigma), sigma > np.median(sigma)):
        assert 0.5 < rms(left[where]) / rms(1e12 * result.uncertainty[where]) < 2


def test_an_even_variance_changes_next_to_nothing_and_an_infinite_one_is_a_gap(plain):
    variance, noisy = np.ones(NOISY.shape), NOISY.copy()
    variance[5, 6, 7], noisy[5, 6, 7], variance[9] = np.inf, 0.9, np.nan
    result = restore(noisy, variance=variance)
    assert np.argwhere(result.repairs).tolist() == [[5, 6, 7]]
    assert error(result) == pytest.approx(error(plain), rel=0.03)


@pytest.mark.parametrize("photons", [2, 60])
def test_a_variance_that_is_the_counts_themselves_keeps_their_total(photons):
    counts = np.random.default_rng(0).poisson(photons * TRUTH).astype(np.float32)
    result = restore(counts, variance=counts)
    assert result.clean.sum() == pytest.approx(counts.sum(), rel=1e-3)
    assert error(result, truth=photons * TRUTH) < 1.03 * error(
        restore(counts), truth=photons * TRUTH
    )


def test_an_overstated_variance_is_capped_by_what_the_spectra_show(plain):
    result = restore(NOISY, variance=np.where(ROWS < 12, 100, 1))
    assert error(result, np.s_[:12]) < 2 * error(plain, np.s_[:12])
