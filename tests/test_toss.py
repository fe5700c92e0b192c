"""Every proposition and property of the paper, on tensors of several orders, axes and ranks."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tensorly
from numpy.testing import assert_allclose

import jaxtoss
from jaxtoss import toss

# Shape, axis and rank. Sizes are odd and unequal, so that a transposition shows.
LAYOUTS = [((7,), 0, 3), ((5, 3), 0, 1), ((3, 5, 7), -1, 2), ((3, 5, 2, 4), 1, 5)]


@pytest.fixture(params=LAYOUTS, ids=str)
def draws(request):
    """Seeded tensors, each with a basis that is neither normalised nor orthogonal."""
    shape, axis, rank = request.param
    rng = np.random.default_rng(0)

    def basis():
        columns = np.linalg.qr(rng.normal(size=(shape[axis], rank)))[0]
        return (columns @ (np.eye(rank) + np.triu(rng.random((rank, rank))))).astype(np.float32)

    return [(rng.normal(size=shape).astype(np.float32), basis(), axis) for _ in range(10)]


def close(actual, desired):
    assert_allclose(actual, desired, atol=3e-5)


def test_mode_product_matches_tensorly(draws):
    for x, basis, axis in draws:
        expected = tensorly.tenalg.mode_dot(x, basis.T, axis % x.ndim)
        close(toss.mode_product(x, basis.T, axis), expected)


def test_dominant_part_is_the_least_squares_fit_of_each_fibre(draws):
    for x, basis, axis in draws:
        expected = np.apply_along_axis(lambda f, b: b @ np.linalg.lstsq(b, f)[0], axis, x, basis)
        close(jaxtoss.split(x, basis, axis).dominant, expected)


def test_exact_reconstruction(draws):
    for x, basis, axis in draws:
        # X is planted from a part inside the subspace and a part that NumPy made orthogonal to it.
        outside = np.apply_along_axis(lambda f, b: f - b @ np.linalg.lstsq(b, f)[0], axis, x, basis)
        inside = np.apply_along_axis(lambda f, b: b @ f[: b.shape[1]], axis, x, basis)
        close(toss.split(inside + outside, basis, axis), (inside, outside))


def test_residual_lies_in_the_orthogonal_complement(draws):
    for x, basis, axis in draws:
        close(toss.mode_product(toss.split(x, basis, axis).residual, basis.T, axis), 0)


def test_fibrewise_orthogonality(draws):
    for x, basis, axis in draws:
        close(toss.fiber_inner(*toss.split(x, basis, axis), axis), 0)
        close(toss.fiber_inner(x, x, axis), np.linalg.norm(x, axis=axis) ** 2)


def test_energy_preservation(draws):
    for x, basis, axis in draws:
        energies = [np.sum(np.square(part)) for part in toss.split(x, basis, axis)]
        assert_allclose(sum(energies), np.sum(x**2), rtol=1e-5)


def test_projector_is_symmetric_idempotent_and_gives_the_split(draws):
    for x, basis, axis in draws:
        p = np.asarray(toss.projector(basis))
        close(p, p.T)
        close(p @ p, p)
        close(toss.mode_product(x, p, axis), toss.split(x, basis, axis).dominant)


def test_reflection_is_a_symmetric_involution_with_eigenvalues_plus_and_minus_one(draws):
    for x, basis, axis in draws:
        r, (n, rank) = np.asarray(toss.reflection(basis)), basis.shape
        close(r, r.T)
        close(r @ r, np.eye(n))
        close(r @ basis, basis)
        close(np.linalg.eigvalsh(r), [-1] * (n - rank) + [1] * rank)
        close(toss.reflect(x, basis, axis), toss.mode_product(x, r, axis))


def test_parts_are_invariant_and_anti_invariant(draws):
    for x, basis, axis in draws:
        dominant, residual = toss.split(x, basis, axis)
        close(toss.reflect(dominant, basis, axis), dominant)
        close(toss.reflect(residual, basis, axis), -residual)


def test_plus_minus_form_is_the_split(draws):
    for x, basis, axis in draws:
        mirror = 2 * basis @ np.linalg.pinv(basis) - np.eye(len(basis))
        mirrored = tensorly.tenalg.mode_dot(x, mirror, axis % x.ndim)
        close(toss.split_by_reflection(x, basis, axis), ((x + mirrored) / 2, (x - mirrored) / 2))


def test_expansion_inverts_and_is_adjoint_to_the_coefficients(draws):
    for x, basis, axis in draws:
        a = toss.coefficients(x, basis, axis)
        close(toss.expand(a, basis, axis), toss.split(x, basis, axis).dominant)
        other = np.cos(a)
        close(np.vdot(a, other), np.vdot(x, toss.expand(other, basis, axis)))


def test_rank_one_is_separable_and_its_reflection_is_householders():
    rng = np.random.default_rng(1)
    x, mu = rng.normal(size=(3, 5, 7)), rng.normal(size=7)
    unit = mu / np.linalg.norm(mu)
    close(toss.coefficients(x, mu)[..., 0], x @ unit)
    close(toss.split(x, mu).dominant, (x @ unit)[..., None] * unit)
    close(toss.reflection(mu), 2 * np.outer(unit, unit) - np.eye(7))


def test_uniform_subspace_gives_the_mean_of_integers():
    x = np.random.default_rng(2).integers(0, 256, (5, 3), np.uint8)
    dominant = toss.split(x, toss.uniform_subspace(5), axis=0).dominant
    assert dominant.dtype == np.float32
    assert_allclose(dominant, np.broadcast_to(x.mean(axis=0), x.shape), rtol=1e-5)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("shape", [(40, 6), (4, 9)], ids=["many fibres", "few fibres"])
def test_principal_subspace_matches_an_svd(shape, center):
    x = np.random.default_rng(3).normal(size=shape) * np.arange(1, shape[1] + 1) + 2
    leading = np.linalg.svd(x - center * x.mean(axis=0))[2][:2]
    basis = jax.jit(lambda x: toss.principal_subspace(x, 2, axis=0, center=center))(x.T)
    close(np.abs(leading @ np.asarray(basis)), np.eye(2))


def test_principal_subspace_has_a_finite_gradient_on_rank_deficient_data():
    x = np.outer(np.arange(9.0), np.ones(4))
    assert np.isfinite(jax.jit(jax.grad(lambda x: toss.principal_subspace(x)[0, 0]))(x)).all()


def test_a_long_mode_needs_no_square_matrix():
    x, basis = jnp.ones((2, 50_000)), jnp.ones((50_000, 1))
    memory = jax.jit(toss.reflect).lower(x, basis).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 10 * x.nbytes


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (np.zeros(3), "degenerate"),
        (np.array([[1.0, 2], [2, 4], [3, 6]]), "linearly dependent"),
        (np.array([1, np.nan, 0]), "degenerate"),
        (np.ones((3, 4)), "more columns than rows"),
        (np.ones(4), r"expected a basis of shape \(3,\)"),
        (np.ones(3) * 1j, "real numbers"),
    ],
)
def test_bad_bases_are_refused(basis, message):
    with pytest.raises(ValueError, match=message):
        toss.split(np.ones((2, 3)), basis)


def test_zero_columns_at_the_end_of_a_basis_are_padding():
    x, padded = np.float32([[1, 2, 3], [4, 5, 7]]), np.float32([[1, 0], [1, 0], [0, 0]])
    for split in (toss.split, jax.jit(toss.split)):
        np.testing.assert_allclose(split(x, padded).dominant, [[1.5, 1.5, 0], [4.5, 4.5, 0]], 1e-6)
    with pytest.raises(ValueError, match="degenerate"):
        toss.split(x, padded[:, ::-1])


def test_a_traced_degenerate_basis_gives_nan_and_a_wrong_axis_is_refused():
    assert np.isnan(jax.jit(toss.split)(jnp.ones((2, 3)), jnp.ones((3, 2))).dominant).all()
    with pytest.raises(ValueError, match="axis 2 does not exist"):
        toss.split(np.ones((2, 3)), np.ones(3), axis=2)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_split_in_both_widths_under_vmap(self):
        x = np.random.default_rng(4).normal(size=(2, 3, 5))
        with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
            for dtype, tolerance in [(np.float32, 1e-6), (np.float64, 1e-14)]:
                split = self.variant(jax.vmap(lambda x: toss.split(x, np.ones(5))))
                dominant = split(x.astype(dtype)).dominant
                assert dominant.dtype == dtype
                assert_allclose(dominant[..., 0], x.mean(axis=-1), atol=tolerance)
