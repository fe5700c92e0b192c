import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtoss._numerics.orthonormal import orthonormal


def by_cholesky(a):
    return a @ np.linalg.inv(np.linalg.cholesky(a.conj().mT @ a).conj().mT)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_values_and_derivative_are_those_of_a_cholesky_factor(x64, imaginary):
    parts = np.random.default_rng(0).normal(size=(2, 2, 2, 5, 3))
    a, direction = parts[0] + imaginary * parts[1]
    q, dq = jax.jit(lambda a, da: jax.jvp(orthonormal, (a,), (da,)))(a, direction)
    assert_allclose(q, by_cholesky(a), rtol=0, atol=1e-12)
    ends = by_cholesky(a + 1e-6 * direction) - by_cholesky(a - 1e-6 * direction)
    assert_allclose(dq, ends / 2e-6, atol=1e-7)
