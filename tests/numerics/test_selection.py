import jax
import numpy as np
import pytest

from jaxtoss._numerics.selection import median, order_statistic

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "values",
    [
        RNG.integers(0, 256, (10, 2100), np.uint8),
        RNG.integers(-3, 3, (6, 40), np.int16),
        RNG.normal(size=(7, 300)).astype(np.float32),
        np.array([[np.inf, 1, np.nan, 3e38], [np.inf, -np.inf, 2, 3e38]], np.float32),
    ],
    ids=["bytes in overlapping blocks", "signed ties", "odd count", "extremes"],
)
def test_median_is_numpys(values):
    np.testing.assert_array_equal(median(values), np.median(values.astype(float), axis=0))


def test_float64_along_another_axis(x64):
    values = RNG.normal(size=(3, 4, 5))
    np.testing.assert_array_equal(median(values, axis=-2), np.median(values, axis=1))


def test_where_leaves_entries_out():
    values, where = RNG.integers(250, 256, (9, 50), np.uint8), RNG.random((9, 50)) < 0.5
    where[:, 0] = False
    expected = np.ma.median(np.ma.array(values.astype(float), mask=~where), axis=0).filled(np.nan)
    np.testing.assert_array_equal(median(values, where=where), expected)


def test_order_statistics_are_the_sorted_values():
    values = RNG.normal(size=(5, 8)).astype(np.float32)
    found = jax.vmap(lambda position: order_statistic(values, position))(np.arange(5))
    np.testing.assert_array_equal(found, np.sort(values, axis=0))


def test_the_gradient_falls_on_the_middle_entries():
    np.testing.assert_array_equal(jax.grad(median)(np.array([4.0, 1, 9, 2])), [0.5, 0, 0, 0.5])
