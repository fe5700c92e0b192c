"""Declared convex models against cvxpy, with every operator built again as a dense matrix."""

from functools import partial

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, ndimage

from jaxtoss import Options, Status, prox
from jaxtoss.models import Blur, Component, Data, Gradient, Model, Patches, Penalty, Poisson, Split
from jaxtoss.models.linear_step import LinearStep
from jaxtoss.models.unknowns import Frame
from jaxtoss.prox import prox_l1
from tests.checks import cvxpy_tv
from tests.models.manual import declared
from tests.numpy_admm import soft

RNG = np.random.default_rng(0)
SHAPE = (6, 4, 5)
Y = RNG.random(SHAPE) + (np.arange(6) > 2)[:, None, None]
SEEN = RNG.random(SHAPE) < 0.6
KERNEL = RNG.random((3, 3)) / 4  # It has no symmetry, so that a flip or a wrong basis shows.
RESPONSE = RNG.random((5, 2))
TIGHT = Options(max_steps=5000, tolerance=1e-6)


def basis(length, rank):
    return np.linalg.qr(np.vander(np.arange(length), rank, increasing=True))[0]


def matrix(function, shape=SHAPE):
    return np.stack([function(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))], axis=1)


def unknowns(u, axis, shape=SHAPE):
    """A, its shape, A ×ₙ U, R, and the constraint R ⟂ U."""
    small = (*shape[:axis], u.shape[1], *shape[axis + 1 :])
    expand = matrix(lambda a: np.moveaxis(np.tensordot(u, a, (1, axis)), 0, axis), small)
    a, r = cp.Variable(np.prod(small)), cp.Variable(np.prod(shape))
    return a, small, expand @ a, r, expand.T @ r == 0


def misfit(x, y=Y):
    return cp.sum_squares(x - y.ravel()) / 2


def blurred(mode):
    return matrix(lambda x: ndimage.convolve(x, KERNEL[..., None], mode=mode))


def inpainting():
    u = basis(5, 2)
    a, small, dominant, r, _ = unknowns(u, 2)
    penalties = [
        Penalty(0.05, prox_l1, Gradient((0, 1)), "coefficients"),
        Penalty(0.2, prox_l1, on="residual"),
    ]
    cost = misfit(cp.multiply(SEEN.ravel(), dominant + r), SEEN * Y)
    cost += 0.05 * cvxpy_tv(a, small, (0, 1)) + 0.2 * cp.norm1(r)
    return Model(Data(np.where(SEEN, Y, np.nan), mask=SEEN), penalties, Split(u)), cost, [], True


def orthogonal_along_a_middle_axis_of_order_four():
    y, u = Y.reshape(2, 5, 3, 4), basis(5, 2)
    _, _, dominant, r, held = unknowns(u, 1, y.shape)
    penalties = [
        Penalty(0.05, prox_l1, Gradient((1, 3)), "dominant"),
        Penalty(0.03, prox_l1, Gradient((1, 2)), "residual"),
        Penalty(0.3, None, Gradient(0)),
    ]
    cost = misfit(dominant + r) + 0.05 * cvxpy_tv(dominant, y.shape, (1, 3))
    cost += 0.03 * cvxpy_tv(r, y.shape, (1, 2))
    cost += 0.15 * cp.sum_squares(matrix(lambda x: np.diff(x, axis=0), y.shape) @ (dominant + r))
    return Model(y, penalties, Split(u, axis=1, orthogonal=True)), cost, [held], True


def periodic_deblurring():
    u = basis(5, 2)
    a, small, dominant, r, held = unknowns(u, 2)
    edges = [matrix(lambda x, k=k: np.roll(x, -1, k) - x, small) @ a for k in (0, 1)]
    isotropic = Gradient((0, 1), periodic=True, stacked=True)
    penalties = [
        Penalty(0.05, prox.prox_l21, isotropic, "coefficients"),
        Penalty(0.1, None, on="residual"),
    ]
    cost = misfit(blurred("wrap") @ (dominant + r)) + 0.05 * cp.sum_squares(r)
    cost += 0.05 * cp.sum(cp.norm(cp.vstack(edges), axis=0))
    data = Data(Y, Blur(KERNEL, periodic=True))
    return Model(data, penalties, Split(u, orthogonal=True)), cost, [held], True


def mirrored_deblurring_with_outliers_and_no_split():
    x = cp.Variable(Y.size)
    huber = {"prox": partial(prox.prox_huber, bound=0.1), "value": partial(prox.huber, bound=0.1)}
    cost = cp.sum(cp.huber(blurred("reflect") @ x - Y.ravel(), 0.1))
    cost += 0.02 * cvxpy_tv(x, SHAPE, (0, 1, 2))
    data = Data(Y, Blur(KERNEL), weight=2, **huber)
    return Model(data, [Penalty(0.02, prox_l1, Gradient((0, 1, 2)))]), cost, [], False


def fusion():
    def coarse(x):
        return x.reshape(3, 2, 2, 2, 5).mean(axis=(1, 3))

    u = basis(5, 3)
    a, small, x, _, _ = unknowns(u, 2)
    data = [Data(coarse(Y), coarse), Data(Y @ RESPONSE, lambda x: x @ RESPONSE, weight=0.5)]
    cost = misfit(matrix(coarse) @ x, coarse(Y)) + 0.02 * cvxpy_tv(a, small, (0, 1))
    cost += misfit(matrix(lambda x: x @ RESPONSE) @ x, Y @ RESPONSE) / 2
    penalties = [Penalty(0.02, prox_l1, Gradient((0, 1)), "coefficients")]
    return Model(data, penalties, Split(u, residual=False), start=SHAPE), cost, [], False


def orthogonal_with_a_mask_as_operator_and_a_nuclear_norm():
    y, seen, u = Y.reshape(12, 10), SEEN.reshape(12, 10), basis(12, 1)
    a, _, dominant, r, held = unknowns(u, 0, y.shape)
    penalties = [
        Penalty(0.3, prox.prox_nuclear, on="residual"),
        Penalty(0.1, prox_l1, lambda a: (a[:, 1:] - a[:, :-1], a), "coefficients"),
    ]
    cost = misfit(cp.multiply(seen.ravel(), dominant + r), seen * y)
    cost += 0.3 * cp.normNuc(cp.reshape(r, y.shape, order="C")) + 0.1 * (cp.tv(a) + cp.norm1(a))
    data = Data(seen * y, lambda x: seen * x)
    return Model(data, penalties, Split(u, axis=0, orthogonal=True)), cost, [held], False


def down_the_columns():
    return matrix(lambda c: np.broadcast_to(c, SHAPE), (1, *SHAPE[1:]))


def stripes():
    x, offsets = cp.Variable(Y.size), cp.Variable(Y[0].size)
    cost = misfit(x + down_the_columns() @ offsets) + 0.05 * cp.norm1(offsets)
    return declared.destripe(Y, 0.03, 0.05), cost + 0.03 * cvxpy_tv(x, SHAPE, (0, 1)), [], True


def series_split_along_dates_and_bands():
    y = Y.reshape(3, 4, 2, 5)
    dates = np.linalg.svd(y.reshape(3, -1))[0][:, :2]
    bands = np.linalg.svd(y.reshape(-1, 5))[2][:3].T
    core, r = cp.Variable(48), cp.Variable(y.size)
    cost = misfit(np.kron(np.kron(dates, np.eye(8)), bands) @ core + r) + 0.1 * cp.norm1(r)
    cost += 0.03 * cvxpy_tv(core, (2, 4, 2, 3), (1, 2))
    return declared.series(y, 0.03, 0.1, (2, 3)), cost, [], True


def counts_with_two_components_and_weights_by_band_and_entry():
    counts, by_band = np.floor(4 * Y), np.linspace(0.5, 2, 5)
    x, offsets, spots = cp.Variable(Y.size), cp.Variable(Y[0].size), cp.Variable(Y.size)
    losses = cp.kl_div(counts.ravel(), x + down_the_columns() @ offsets + spots)
    cost = (SEEN * by_band).ravel() @ losses + cp.sum_squares(offsets) / 2
    cost += (0.2 + Y).ravel() @ cp.abs(spots) + cp.normNuc(cp.reshape(x, (-1, 5), order="C"))
    penalties = [
        Penalty(1.0, partial(prox.prox_nuclear, axis=-1)),
        Penalty(1.0, None, on="offsets"),
        Penalty(0.2 + Y, prox_l1, on="spots"),
    ]
    components = [Component("offsets", constant=0), "spots"]
    model = Model(Poisson(counts, mask=SEEN, weight=by_band), penalties, components=components)
    return model, cost, [], True


def a_split_inside_the_patches():
    x, v = cp.Variable(Y.size), basis(4, 3)
    shifts = [(0, 0), (0, -1), (-1, 0), (-1, -1)]
    patches = cp.vstack([matrix(lambda x, s=s: np.roll(x, s, (0, 1)) / 2) @ x for s in shifts])
    core = cp.Variable((3, Y.size))
    inside = Split(v, axis=0, residual=False)
    model = Model(Y, [Penalty(0.1, prox_l1, Patches(2), split=inside)])
    return model, misfit(x) + 0.1 * cp.sum(cp.abs(core)), [patches == v @ core], True


@pytest.mark.parametrize(
    "case",
    [
        inpainting,
        orthogonal_along_a_middle_axis_of_order_four,
        periodic_deblurring,
        mirrored_deblurring_with_outliers_and_no_split,
        fusion,
        orthogonal_with_a_mask_as_operator_and_a_nuclear_norm,
        stripes,
        series_split_along_dates_and_bands,
        counts_with_two_components_and_weights_by_band_and_entry,
        a_split_inside_the_patches,
    ],
)
def test_the_objective_is_cvxpys_optimum(case, x64):
    model, cost, constraints, diagonal = case()
    best = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    result = model.solve(options=TIGHT)
    assert result.status == Status.CONVERGED
    assert_allclose(jax.jit(lambda found: model.objective(found))(result), best, rtol=1e-5)

    def is_exact(problem):
        shape, gains = model.data[0].observed.shape, np.ones(len(problem.terms))
        frame = Frame(problem.bases, problem.modes.axes, problem.orthogonal, shape)
        return LinearStep.of(problem.terms, frame, problem.start, gains).exact

    assert eqx.filter_eval_shape(is_exact, model.problem()) == diagonal


@pytest.mark.parametrize("orthogonal", [False, True])
def test_it_takes_the_steps_of_a_textbook_admm(orthogonal):
    """A wrong linear step, relaxation or multiplier would still end at the optimum, but later."""
    u, weights, alpha, rho, growth, steps = basis(5, 2), (0.05, 0.02, 0.1), 1.6, 0.5, 1.3, 4
    penalties = [
        Penalty(weights[0], prox_l1, Gradient(0), "coefficients"),
        Penalty(weights[1], prox_l1, Gradient(2), "residual"),
        Penalty(weights[2], prox_l1, on="stripes"),
    ]
    split, components = Split(u, orthogonal=orthogonal), [Component("stripes", constant=0)]
    model = Model(Y, penalties, split, components=components, relaxation=alpha)
    result = model.solve(options=Options(steps, 0.0, rho, growth))

    # x holds A, R in a basis of what it may be, and the stripes.
    expand = np.kron(np.eye(24), u)
    free = linalg.null_space(expand.T) if orthogonal else np.eye(Y.size)
    synthesis, y = np.hstack([expand, free, down_the_columns()]), Y.ravel()
    blocks = [
        matrix(partial(np.diff, axis=0), (6, 4, 2)),
        matrix(partial(np.diff, axis=2)) @ free,
        np.eye(Y[0].size),
    ]
    b, bounds = linalg.block_diag(*blocks), np.repeat(weights, [*map(len, blocks)])
    x = np.concatenate([expand.T @ y, free.T @ (y - expand @ expand.T @ y), np.zeros(Y[0].size)])
    z, multiplier = b @ x, 0
    for _ in range(steps):
        v = alpha * b @ x + (1 - alpha) * z + multiplier / rho
        z = soft(v, bounds / rho)
        multiplier, rho = rho * (v - z), growth * rho
        right = synthesis.T @ y + b.T @ (rho * z - multiplier)
        x = np.linalg.lstsq(synthesis.T @ synthesis + rho * b.T @ b, right)[0]
    stripes = x[-Y[0].size :]
    clean = synthesis @ x - down_the_columns() @ stripes
    # The linear step is damped, which moves a component by about 10⁻⁴.
    assert_allclose(np.ravel(result.components["stripes"]), stripes, atol=3e-4)
    assert_allclose(np.ravel(result.clean), clean, atol=3e-4)
