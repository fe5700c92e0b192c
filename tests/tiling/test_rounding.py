import numpy as np
import pytest

from jaxtoss.tiling.rounding import round_keeping_totals


def rounded(values, dtype="u2", skipped=False, nodata=None):
    skipped = np.broadcast_to(skipped, values.shape)
    result, energy = round_keeping_totals(values, np.dtype(dtype), skipped, nodata)
    assert result.dtype == dtype
    return result, energy


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "i8", "u8"])
@pytest.mark.parametrize("size", [(70, 90), (500, 1), (1, 500)])
def test_small_rates_keep_their_totals(size, dtype):
    values = np.float32(np.random.default_rng(0).random((*size, 20)) * np.geomspace(0.01, 3, 20))
    values[::3, ::3] = 2
    result, energy = rounded(values, dtype)
    assert np.abs(result.sum((0, 1), float) - values.sum((0, 1), float)).max() <= 1
    assert (np.abs(result - values) < 1).all()
    np.testing.assert_allclose(energy, np.square(result - values).sum((0, 1)), 1e-3)


def test_ordinary_data_goes_to_the_nearest():
    values = np.random.default_rng(0).uniform(50, 4000, (90, 90, 30)).astype("f4")
    values[:50, :, 3] = 1000.3
    assert np.array_equal(rounded(values, "i2", nodata=-9999)[0], np.rint(values))


def test_local_totals_hold_where_the_whole_would_anyway():
    values = np.full((64, 64, 3), 0.05, "f4")
    values[:32, :, 0], values[:32, :, 1] = 0.95, 5000
    result = rounded(values)[0]
    assert np.abs((result - values).reshape(8, 8, 8, 8, 3).sum((1, 3))).max() <= 1
    assert not (result[32:, :, 1] & result[32:, :, 2]).any(), "bands do not count in step"


def test_what_is_skipped_or_cannot_be_stored_takes_no_counts():
    values = np.random.default_rng(0).normal(0.05, 0.1, (60, 60, 1)).astype("f4")
    skipped = np.zeros(values.shape, bool)
    skipped[:20], values[:20], values[30, 30] = True, 0.4, -500
    result = rounded(values, skipped=skipped)[0]
    assert abs(result[20:].sum() - (values[20:].sum() + 500)) <= 1
    assert not result[values < 0].any()


def test_nothing_lands_on_nodata_or_wraps():
    values = np.random.default_rng(0).uniform(0, 1, (40, 40, 2)).astype("f4") ** 3 * [3, -2]
    result = rounded(values + np.array([0, 255.5]), "u1", nodata=1)[0]
    assert set(result[..., 0].flat) == {0, 2, 3} and result[..., 1].min() >= 253
