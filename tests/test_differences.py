import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtoss import differences

both_ends = pytest.mark.parametrize("periodic", [True, False])


def difference_matrix(shape, axis, periodic):
    n = shape[axis]
    d = np.roll(np.eye(n), 1, axis=1) - np.eye(n)
    d[-1] *= periodic
    return np.kron(
        np.kron(np.eye(int(np.prod(shape[:axis]))), d), np.eye(int(np.prod(shape[axis + 1 :])))
    )


@both_ends
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_difference_and_adjoint_match_the_matrix(axis, periodic):
    x = np.random.default_rng(0).normal(size=(3, 1, 4))
    d = difference_matrix(x.shape, axis, periodic)
    assert_allclose(
        differences.forward(x, axis, periodic=periodic).ravel(), d @ x.ravel(), atol=1e-6
    )
    assert_allclose(
        differences.adjoint(x, axis, periodic=periodic).ravel(), d.T @ x.ravel(), atol=1e-6
    )


@both_ends
@pytest.mark.parametrize(
    ("shape", "axes"), [((3, 4, 5), (0, 1, 2)), ((3, 4, 5), (2, 0)), ((1025,), (0,))]
)
def test_solve_matches_a_dense_solve(shape, axes, periodic, x64):
    rhs = np.random.default_rng(1).normal(size=shape)
    matrices = [difference_matrix(shape, axis, periodic) for axis in axes]
    system = 0.5 * np.eye(rhs.size) + 3 * sum(d.T @ d for d in matrices)
    solve = jax.jit(lambda b: differences.solve(b, axes, shift=0.5, scale=3.0, periodic=periodic))
    assert_allclose(solve(rhs).ravel(), np.linalg.solve(system, rhs.ravel()), rtol=0, atol=1e-11)


@pytest.mark.parametrize("shape", [(2, 90, 4), (1, 1, 3), (3, 2, 2)])
def test_the_sweeps_solve_systems_of_any_stiffness(shape):
    rhs = np.random.default_rng(3).normal(size=shape)
    laplacian = sum(d.T @ d for d in (difference_matrix(shape, k, False) for k in range(3)))
    solve = jax.jit(lambda c: differences.solve(rhs, (0, 1, 2), scale=c, periodic=False))
    for scale in (0.0, 1e-3, 3.0, 1e4):
        expected = np.linalg.solve(np.eye(rhs.size) + scale * laplacian, rhs.ravel())
        assert_allclose(solve(scale).ravel(), expected, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("tv", "shape", "axes"),
    [
        (differences.spatial_tv, (4, 5), 2),
        (differences.spatial_tv, (4, 5, 3), 2),
        (differences.spatial_spectral_tv, (4, 5, 3), 3),
        (differences.spatial_temporal_tv, (2, 4, 5, 3), 3),
    ],
)
def test_the_four_forms_of_tv(tv, shape, axes):
    x = np.random.default_rng(2).normal(size=shape)
    expected = sum(np.abs(np.diff(x, axis=axis)).sum() for axis in range(axes))
    assert_allclose(jax.jit(lambda x: tv(x, periodic=False))(x), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="expected a"):
        tv(np.ones(4))
