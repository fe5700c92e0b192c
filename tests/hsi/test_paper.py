from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.datasets import load_cube
from jaxtoss import Options, Status, hsi, metrics, noise
from tests import numpy_admm
from tests.checks import assert_gradient_matches_differences, cvxpy_tv

LIGHT = hsi.Weights(low_rank=10.0)


def scene(shape=(40, 36, 7), sigma=0.1):
    """Two materials in rectangles, and the same with Gaussian noise and impulses."""
    rng = np.random.default_rng(0)
    rows, columns, bands = np.indices(shape)
    inside = (rows // 9 + columns // 7) % 2
    clean = np.where(inside, 0.3 + 0.4 * bands / shape[2], 0.6 - 0.2 * np.sin(bands))
    noisy = np.where(rng.random(shape) < 0.05, 1, clean + sigma * rng.normal(size=shape))
    return clean.astype(np.float32), noisy.astype(np.float32)


def psnr(clean, estimate):
    return float(metrics.mpsnr(clean, np.asarray(estimate, np.float32)))


@pytest.mark.parametrize("low_rank", [0.3, 3.0, 30.0, 300.0])
def test_exact_path_is_the_numpy_oracle_and_the_fast_path_is_close(low_rank):
    clean, noisy = scene()
    weights = hsi.Weights(low_rank=low_rank)
    with jax.enable_x64():
        exact = hsi.solve(noisy.astype(np.float64), weights, exact=True)
    oracle = numpy_admm.restore_cube(noisy, (0.01, low_rank, 0.001, 0.1), steps=int(exact.steps))
    assert exact.clean.dtype == np.float64
    assert_allclose(exact.clean, oracle, atol=1e-9)
    assert abs(psnr(clean, hsi.solve(noisy, weights).clean) - psnr(clean, oracle)) < 0.1


def test_it_agrees_with_the_declared_model_also_on_a_refitted_subspace():
    (clean, noisy), tilted = scene((14, 12, 7)), np.linspace(1, 2, 7) / 4.07
    form, options = {"basis": tilted, "refit": True}, Options(200, 1e-5, growth=1.02)
    model = hsi.model(noisy, LIGHT, **form)
    tuned, declared = hsi.solve(noisy, LIGHT, **form, options=options), model.solve(options=options)
    values = jax.jit(lambda: (hsi.objective(tuned, LIGHT), model.objective(declared)))()
    assert_allclose(*values, rtol=1e-3)
    assert_allclose(tuned.clean, declared.clean, atol=0.01)
    leading = np.linalg.svd(clean.reshape(-1, 7), full_matrices=False)[2][0]
    assert abs(leading @ tuned.basis[:, 0]) > 0.998 > 0.993 > abs(leading @ tilted)


def test_the_parts_add_up_and_the_noise_is_gone():
    clean, noisy = scene()
    result = hsi.solve(noisy, LIGHT)
    assert result.status == Status.CONVERGED
    assert psnr(clean, result.clean) > psnr(clean, noisy) + 8
    assert_allclose(result.clean + result.removed, noisy, atol=1e-6)
    assert np.mean(np.asarray(result.sparse)[noisy == 1] > 0) > 0.95


def test_the_stopping_rule_counts_the_step_and_the_gap_of_the_low_rank_split():
    noisy, huge = scene()[1], 1e9  # The low-rank copy of R is then zero, so the gap is R itself.
    result = hsi.solve(noisy, hsi.Weights(low_rank=huge), options=Options(tolerance=0.02))
    steps = int(result.steps)
    before = numpy_admm.restore_cube(noisy, (0.01, huge, 0.001, 0.1), steps=steps - 1)
    expected = np.linalg.norm([result.clean - before, result.residual]) / np.linalg.norm(noisy)
    assert_allclose(result.history[steps - 1], expected, rtol=1e-3)


def test_without_the_low_rank_term_it_reaches_the_convex_optimum(x64):
    y = scene((5, 4, 3))[1].astype(np.float64)
    seen = np.random.default_rng(1).random(y.shape) < 0.8
    u = np.linalg.qr(np.vander(np.arange(3.0), 2))[0]
    weights = hsi.Weights(dominant_tv=0.02, low_rank=0, residual_tv=0.03, sparse=0.2)
    options = Options(max_steps=4000, tolerance=1e-10, penalty=0.3, growth=1)
    result = hsi.solve(y, weights, mask=seen, basis=u, periodic=False, options=options)

    a, r, s = cp.Variable((20, 2)), cp.Variable((20, 3)), cp.Variable((20, 3))
    misfit = cp.multiply(seen.reshape(20, 3), a @ u.T + r + s - y.reshape(20, 3))
    cost = cp.sum_squares(misfit) / 2 + 0.2 * cp.sum(cp.abs(s))
    cost += 0.02 * cvxpy_tv(a, (5, 4, 2), (0, 1)) + 0.03 * cvxpy_tv(r, y.shape, (0, 1, 2))
    best = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    found = jax.jit(lambda r: hsi.objective(r, weights, periodic=False))(result)
    assert_allclose(found, best, rtol=1e-4)


def test_hidden_entries_are_ignored_and_filled_in():
    clean, noisy = scene(sigma=0.02)
    seen = np.random.default_rng(2).random(noisy.shape) < 0.7
    solve = lambda cube, **mask: hsi.solve(cube, LIGHT, rank=2, orthogonal=True, **mask)  # noqa: E731
    result = solve(np.where(seen, noisy, np.nan), mask=seen)
    assert_allclose(solve(np.ma.array(np.where(seen, noisy, 99), mask=~seen)).clean, result.clean)
    assert np.abs(np.asarray(result.clean) - clean)[~seen].mean() < 0.04
    assert not np.asarray(result.removed)[~seen].any()
    assert_allclose(result.residual @ result.basis, 0, atol=1e-5)


def test_new_weights_do_not_recompile(compilations):
    noisy = scene()[1]
    array = jnp.float32(0.2)
    first = hsi.solve(noisy).clean
    compilations.clear()
    weights = hsi.Weights(0.02, 7, np.float64(0.003), array)
    second = hsi.solve(noisy, weights, p=0.9, options=Options(tolerance=0.01, penalty=1)).clean
    assert not compilations
    assert np.abs(np.subtract(first, second)).max() > 0.01
    hsi.solve(noisy[:2, :2, :1])
    assert compilations, "a new shape must be counted"


def test_vmap_gives_each_member_its_own_result_and_status():
    noisy = scene((9, 8, 3))[1]
    cubes = np.stack([noisy, np.full_like(noisy, np.nan), 0 * noisy])
    batch = jax.jit(jax.vmap(lambda cube: hsi.solve(cube, LIGHT)))(cubes)
    assert batch.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    oracle = numpy_admm.restore_cube(noisy, (0.01, 10, 0.001, 0.1), steps=int(batch.steps[0]))
    assert_allclose(batch.clean[0], oracle, atol=1e-4)
    assert not batch.clean[2].any()


def test_gradients_in_weights_data_and_subspace_match_finite_differences(x64):
    clean, noisy = (x.astype(np.float64) for x in scene((34, 33, 4)))
    options = Options(max_steps=8, tolerance=0, penalty=0.3)

    def loss(cube, weights, basis):
        return jnp.sum((hsi.solve(cube, weights, basis=basis, options=options).clean - clean) ** 2)

    assert_gradient_matches_differences(
        loss, (noisy, hsi.Weights(low_rank=5.0), np.linspace(1, 2, 4)), rtol=1e-4
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: hsi.solve(y[0]), "height, width, bands"),
        (lambda y: hsi.solve(y[:0]), "height, width, bands"),
        (lambda y: hsi.solve(y * np.nan), "NaN or infinite entries outside the mask"),
        (lambda y: hsi.solve(y, mask=np.ones((2, 2), bool)), "expected a mask of shape"),
        (lambda y: hsi.solve(y, mask=y / 2), "True .* where observed"),
        (lambda y: hsi.solve(y, hsi.Weights(sparse=-1)), "sparse must be finite and not negative"),
        (lambda y: hsi.solve(y, {"lowrank": 1}), "no weight 'lowrank'"),
        (lambda y: hsi.solve(y, Options()), "expected jaxtoss.hsi.paper.Weights"),
        (lambda y: hsi.solve(y, basis=np.zeros(5)), "degenerate"),
        (lambda y: hsi.solve(y, rank=6), "rank from 1 to 5"),
        (lambda y: hsi.solve(y, p=2), "0 < p <= 1"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((3, 4, 5), np.float32))


# For pavia the paper's own figures, and for the others an independent prototype's less 0.2 dB.
FLOORS = [
    ("pavia", 1, 27.236),
    ("pavia", 2, 25.227),
    ("pavia", 3, 32.931),
    ("pavia", 4, 26.283),
    ("jasper", 2, 21.32 - 0.2),
    ("urban", 3, 27.91 - 0.2),
    ("cave", 4, 22.71 - 0.2),
]


@pytest.mark.parametrize(("name", "case", "floor"), FLOORS)
def test_quality_on_real_cubes(data, name, case, floor):
    clean = load_cube(data, name)
    noisy = noise.corrupt(jax.random.key(0), clean, case)
    result = hsi.solve(noisy, hsi.Weights(low_rank=100 if case == 3 else 300))
    assert psnr(clean, result.clean) >= floor


@pytest.mark.parametrize("low_rank", [3, 30])
def test_fast_path_on_a_real_cube_where_many_values_survive(data, low_rank):
    clean = load_cube(data, "urban")
    noisy, weights = noise.corrupt(jax.random.key(0), clean, 3), hsi.Weights(low_rank=low_rank)
    fast, exact = hsi.solve(noisy, weights), hsi.solve(noisy, weights, exact=True)
    assert abs(psnr(clean, fast.clean) - psnr(clean, exact.clean)) < 0.1


@pytest.mark.timeout(120, method="thread")
@pytest.mark.slow
def test_solves_from_several_threads_do_not_block_each_other():
    noisy = scene((64, 64, 40))[1]  # Enough slices for jaxlib to spread a batch over its pool.
    alone = np.asarray(hsi.solve(noisy).clean)
    with ThreadPoolExecutor(4) as pool:
        for clean in pool.map(lambda y: np.asarray(hsi.solve(y).clean), [noisy] * 8):
            assert_allclose(clean, alone, atol=1e-5)
