"""Each proximal map against a brute-force minimiser of its definition."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
from numpy.testing import assert_allclose

from jaxtoss import prox


def slice_values(x):
    return np.linalg.svd(np.moveaxis(np.fft.fft(x, axis=2), 2, 0), compute_uv=False)


def block_circulant(faces, stack=np.block):
    depth = len(faces)
    return stack([[faces[(i - j) % depth] for j in range(depth)] for i in range(depth)])


def test_l1_against_a_grid():
    y, grid = np.linspace(-2, 2, 41), np.linspace(-2, 2, 4001)[:, None]
    best = grid[np.argmin((grid - y) ** 2 / 2 + 0.7 * np.abs(grid), axis=0), 0]
    assert_allclose(prox.prox_l1(y, 0.7), best, atol=1e-5)


@pytest.mark.parametrize("depth", [3, 4])
def test_tnn_against_cvxpy(depth):
    y = np.random.default_rng(0).normal(size=(3, 2, depth))
    faces = [cp.Variable((3, 2)) for _ in range(depth)]
    norm = cp.normNuc(block_circulant(faces, cp.bmat)) / depth
    misfit = sum(cp.sum_squares(face - y[..., k]) for k, face in enumerate(faces)) / 2
    cp.Problem(cp.Minimize(misfit + 1.5 * norm)).solve(cp.CLARABEL)
    best = np.stack([face.value for face in faces], axis=2)
    for gram in (False, True):
        assert_allclose(
            jax.jit(prox.prox_tnn, static_argnames="gram")(y, 1.5, gram=gram), best, atol=1e-4
        )
    assert_allclose(jax.jit(prox.tnn)(best), norm.value, rtol=1e-5)


@pytest.mark.parametrize("p", [0.01, 0.1, 0.5, 0.9, 0.999, 1.0])
@pytest.mark.parametrize("tau", [0.0, 0.01, 0.9, 1.1, 300.0, 3e4])
def test_log_shrink_against_a_grid(p, tau, x64):
    y = np.linspace(0, 6 * np.sqrt(tau) + 0.1, 150)
    grid = np.linspace(0, 1, 2000)[:, None] * y

    def cost(x):
        return (x - y) ** 2 / 2 + tau * np.log1p(x**p)

    found = np.asarray(jax.jit(prox.log_shrink)(y, tau, p))
    assert (cost(found) <= cost(grid).min(axis=0) + 1e-9 * y**2).all()


def test_log_shrink_reference_values(x64):
    y, tau = np.array([3.0, 3, 1, 50, 40, 30]), np.array([1.0, 1, 1, 300, 300, 300])
    p = np.array([1, 0.5, 0.5, 1, 0.5, 0.5])
    expected = [2.73205081, 2.89110135, 0, 43.21496727, 36.47147098, 0]
    assert_allclose(jax.jit(prox.log_shrink)(y, tau, p), expected, atol=1e-8)


@pytest.mark.parametrize("p", [0.4, 1.0])
def test_log_schatten_against_a_search_over_the_whole_tensor(p, x64):
    rng = np.random.default_rng(1)
    y = rng.normal(size=(2, 2, 3))

    def cost(flat):
        x = flat.reshape(y.shape)
        return np.sum((x - y) ** 2) / 2 + np.log1p(slice_values(x) ** p).sum() / 3

    found = np.asarray(jax.jit(prox.prox_log_schatten)(y, 1.0, p))
    starts = [y.ravel(), 0 * y.ravel(), found.ravel(), *rng.normal(size=(3, y.size))]
    best = min(scipy.optimize.minimize(cost, start).fun for start in starts)
    assert cost(found) <= best + 1e-5
    assert_allclose(jax.jit(prox.log_schatten)(y, p), np.log1p(slice_values(y) ** p).sum() / 3)


@pytest.mark.parametrize("p", [0, -1, 1.5, np.nan])
def test_bad_exponents_are_refused(p):
    with pytest.raises(ValueError, match="0 < p <= 1"):
        prox.log_shrink(1.0, 1.0, p)


def test_the_l21_and_huber_maps_minimise_their_objectives():
    y, x = np.random.default_rng(0).normal(size=(3, 8)), cp.Variable((3, 8))
    y[:, 0] = 0
    pairs = [
        (prox.prox_l21(y, 1.2), cp.sum(cp.norm(x, axis=0))),
        (prox.prox_huber(y, 1.2, 0.4), cp.sum(cp.huber(x, 0.4)) / 2),
    ]
    for found, penalty in pairs:
        cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 1.2 * penalty)).solve(cp.CLARABEL)
        np.testing.assert_allclose(found, x.value, atol=2e-4)


@pytest.mark.parametrize("tau", [0.0, 0.3, 1.0, 2.5, 40.0])
def test_log_sum_and_poisson_against_a_grid(tau):
    y, grid = np.linspace(-15, 15, 90), np.linspace(-16, 16, 32001)[:, None]
    best = grid[np.argmin((grid - y) ** 2 / 2 + tau * np.log1p(np.abs(grid)), axis=0), 0]
    assert_allclose(prox.prox_log_sum(y, tau), best, atol=2e-3)
    counts, grid = np.arange(90) % 4, grid[grid > 0][:, None]
    best = grid[np.argmin((grid - y) ** 2 / 2 + tau * (grid - counts * np.log(grid)), axis=0), 0]
    assert_allclose(prox.prox_poisson(y, tau, counts), best, atol=2e-3)


ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


@pytest.mark.parametrize(
    ("transform", "matrices"),
    [
        ("dft", [np.fft.fft(np.eye(n), norm="ortho") * n**0.5 for n in (3, 4)]),
        ("dct", [scipy.fft.dct(np.eye(n), axis=0, norm="ortho") for n in (3, 4)]),
        ((2 * np.eye(3)[::-1], ROTATION), [2 * np.eye(3)[::-1], ROTATION]),
    ],
    ids=["dft", "dct", "given"],
)
def test_tnn_of_order_four_under_each_transform(transform, matrices):
    y, both = np.random.default_rng(0).normal(size=(5, 2, 3, 4)), np.kron(*matrices)
    u, s, vh = np.linalg.svd((y.reshape(10, 12) @ both.T).T.reshape(12, 5, 2), False)
    shrunk = np.linalg.solve(both, (u * np.maximum(s - 2, 0)[:, None] @ vh).reshape(12, 10))
    found, norm = jax.jit(
        lambda y: (prox.prox_tnn(y, 2.0, transform=transform), prox.tnn(y, transform=transform))
    )(y)
    assert_allclose(found, shrunk.T.real.reshape(y.shape), atol=1e-5)
    assert_allclose(norm, s.sum() / np.sum(np.abs(both[0]) ** 2), rtol=1e-5)
