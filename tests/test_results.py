import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtoss import Restoration

X = np.random.default_rng(0).random((2, 4, 6, 5, 3), np.float32)
BASIS = np.float32(np.linalg.qr(np.vander(np.arange(6.0), 2))[0])
COEFFICIENTS = np.einsum("vabcd,br->varcd", X, BASIS)


def restoration(x, coefficients, **axis):
    return Restoration(0, 0, np.zeros(1), x, 0 * x, basis=BASIS, coefficients=coefficients, **axis)


@pytest.mark.parametrize("axis", [1, -3])
def test_the_dominant_part_lies_along_the_axis_of_the_split_also_under_vmap(axis):
    expected = np.einsum("vabcd,be->vaecd", X, BASIS @ BASIS.T)
    assert_allclose(restoration(X[0], COEFFICIENTS[0], axis=axis).dominant, expected[0], atol=1e-5)
    batch = jax.vmap(lambda x, a: restoration(x, a, axis=axis))(X, COEFFICIENTS)
    assert_allclose(batch.dominant, expected, atol=1e-5)


def test_a_split_along_an_axis_that_was_not_named_is_refused():
    with pytest.raises(ValueError, match="axis="):
        restoration(X[0], COEFFICIENTS[0]).dominant  # noqa: B018
