import numpy as np
import pytest
from scipy.ndimage import correlate1d

from jaxtoss._numerics.linalg import window_sum


@pytest.mark.parametrize("weights", [(1, 2, 3), (1, 0, 0, 2, 0, 0, 1), (1,) * 15])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_window_sums_match_scipy(weights, order, axis):
    x = np.random.default_rng(0).integers(0, 9, (4, 9, 6), np.int16).transpose(order)
    expected = correlate1d(x, weights, axis, mode="constant")
    np.testing.assert_array_equal(window_sum(x, weights, (axis,)), expected)
