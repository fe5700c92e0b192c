import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtoss import prox, singular, toss


def planted(values):
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.normal(size=(n, 3)) + 1j * rng.normal(size=(n, 3)))[0] for n in (5, 3))
    return (u * values) @ v.conj().T


def numpy_threshold(m, tau):
    u, s, vh = np.linalg.svd(m, full_matrices=False)
    return (u * np.maximum(s - tau, 0)) @ vh


@functools.partial(jax.jit, static_argnames="gram")
def value_and_derivative(m, dm, gram):
    def threshold(m, tau):
        return singular.map_singular_values(m, lambda s: prox.prox_l1(s, tau), gram=gram)

    value, linear = jax.linearize(threshold, m, 1.0)
    return value, linear(dm, 0.3), jax.linear_transpose(linear, m, 1.0)(dm)


@pytest.mark.parametrize("gram", [False, True])
@pytest.mark.parametrize(
    "values", [(4, 2, 0.5), (3, 3, 3), (3, 0.5, 0.5), (3, 0, 0), (0, 0, 0)], ids=str
)
def test_derivative_is_right_at_distinct_tied_and_zero_values(values, gram, x64):
    m, dm, h = planted(np.array(values)), np.exp(1j * np.arange(15.0) ** 2).reshape(5, 3), 1e-6
    value, derivative, cotangents = value_and_derivative(m, dm, gram)
    expected = numpy_threshold(m + h * dm, 1 + 0.3 * h) - numpy_threshold(m - h * dm, 1 - 0.3 * h)
    assert_allclose(value, numpy_threshold(m, 1), rtol=0, atol=1e-12)
    assert_allclose(derivative, expected / (2 * h), atol=1e-7)
    assert all(np.isfinite(c).all() for c in cotangents)


def test_a_tall_matrix_needs_no_square_factor():
    tall = jnp.ones((50_000, 4))
    memory = jax.jit(prox.prox_nuclear).lower(tall, 1.0).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 10 * tall.nbytes


def test_nan_comes_back_as_nan():
    assert np.isnan(jax.jit(prox.prox_nuclear)(jnp.full((3, 3), jnp.nan), 1.0)).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda m: prox.prox_nuclear(m, 1.5),
        lambda m: prox.prox_tnn(m[..., None], 1.5, gram=True),
        lambda m: toss.principal_subspace(m, 2),
    ],
)
def test_a_second_derivative_through_a_decomposition_is_refused(function):
    m = jnp.ones((5, 4))
    for second in (jax.jacfwd, jax.jacrev):
        with pytest.raises(ValueError, match="first derivatives only"):
            jax.eval_shape(second(jax.grad(lambda m: function(m).sum())), m)
    with pytest.raises((ValueError, NotImplementedError)):
        jax.eval_shape(jax.hessian(lambda m: jax.lax.map(function, m).sum()), m[None])


def test_a_second_derivative_in_the_threshold_alone_is_right(x64):
    m = planted(np.array([4, 2, 0.5])).real
    slope = jax.jit(jax.grad(lambda tau: jnp.sum(prox.prox_log_schatten(m[..., None], tau) ** 3)))
    expected = (slope(0.5 + 1e-6) - slope(0.5 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.grad(slope))(0.5), expected, rtol=1e-7)
