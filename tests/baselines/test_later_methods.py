"""RCTV, CTV-RPCA, E-3DTV and LRTDTV. The scores are those of the authors' codes in GNU Octave."""

import pickle

import jax
import numpy as np
import pytest

from jaxtoss import Options, Status, admm, sweep
from jaxtoss.baselines import CUBE_METHODS, VIDEO_METHODS, factors, lrtdtv, rctv
from tests.reference_cubes import formula_cubes, formula_noise

RANK = {"rank": 4}
# The weights, the options, the MPSNR after 1, 5, 10 and 20 steps and at the end, and the steps.
RELEASED = {
    "rctv": (RANK, {}, (20.6859, 20.6906, 25.2141, 29.4884, 29.4598), 33),
    "ctv-rpca": ({}, {}, (6.9373, 19.8247, 29.9150, 29.6871, 29.6908), 38),
    "ctv-rpca slow": ({}, {"growth": 1.25}, (6.9373, 19.4188, 28.3826, 28.9868, 29.1329), 65),
    # From the formulas, with the tie broken. The released code ends at 30.02 or 29.88.
    "e3dtv": (RANK, {}, (19.0030, 19.7995, 20.4184, 30.2234, 30.0358), 40),
    "lrtdtv": (RANK, {}, (15.5795, 18.4069, 18.3454, 28.1992, 31.5870), 50),
    "lrtdtv weighted": (
        RANK | {"spectral": 0.5},
        {"max_penalty": 1e6},
        (15.5795, 18.6402, 18.2736, 28.5699, 31.8355),
        40,
    ),
    "lrtdtv general": (
        RANK | {"gaussian": 100},
        {},
        (15.5795, 18.4082, 18.3540, 28.4343, 31.4888),
        40,
    ),
}
NAMES = ("rctv", "ctv-rpca", "e3dtv", "lrtdtv")


pytestmark = pytest.mark.unoptimised


def decibels(clean, estimate):
    return -10 * np.log10(np.mean((np.asarray(estimate) - clean) ** 2, axis=(0, 1))).mean()


@pytest.fixture(scope="module")
def jasper(data):
    clean = np.load(data / "cubes/jasper.npy")[30:62, 40:64, ::4] / 65535
    return clean, formula_noise(clean)


@pytest.mark.parametrize("variant", RELEASED)
def test_float64_follows_the_released_code_step_by_step(x64, jasper, variant):
    weights, options, expected, steps = RELEASED[variant]
    solve = CUBE_METHODS[variant.split()[0]].solve
    problem = solve(jasper[1], weights, options=Options(**options), driver=lambda same: same)
    progress, scores = admm.start(problem), []
    for until in (1, 5, 10, 20, steps):
        progress = admm.advance(problem, progress, until - progress.steps)
        scores.append(decibels(jasper[0], progress.state.low_rank))
    assert scores == pytest.approx(expected, abs=1e-3)
    assert progress.steps == steps
    assert progress.done or variant in ("lrtdtv weighted", "lrtdtv general")


@pytest.mark.parametrize("name", NAMES)
def test_float32_ends_where_the_released_code_does(jasper, name):
    weights, _, expected, _ = RELEASED[name]
    result = CUBE_METHODS[name].solve(jasper[1], weights)
    assert decibels(jasper[0], result.clean) == pytest.approx(expected[-1], abs=0.01)


@pytest.mark.parametrize("name", NAMES)
def test_it_restores_a_made_up_cube_and_leaves_a_black_one(name):
    clean, noisy = formula_cubes(bands=20)
    solve, weights = CUBE_METHODS[name].solve, RELEASED[name][0]
    assert decibels(clean, solve(noisy, weights).clean) > decibels(clean, noisy) + 13
    black = solve(0 * noisy, weights)
    assert black.status == Status.CONVERGED
    np.testing.assert_array_equal(black.clean, 0)


@pytest.mark.parametrize("zero_columns", [[], [1], [0, 1, 2]])
def test_the_best_basis_is_the_polar_factor_with_its_ties_broken(zero_columns):
    rng = np.random.default_rng(0)
    target, images = rng.normal(size=(4, 5, 6)), rng.normal(size=(4, 5, 3))
    images[..., zero_columns] = 0
    nudged = np.einsum("hwb,hwr->br", target, images) + 1e-8 * np.eye(6, 3)
    left, _, right = np.linalg.svd(nudged, full_matrices=False)
    found = jax.jit(factors.best_basis)(target, images)
    np.testing.assert_allclose(found, left @ right, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rctv.Weights(rank=2.5), "whole number"),
        (lambda: rctv.Weights(rank=0), "at least 1"),
        (lambda: jax.vmap(lambda rank: rctv.Weights(rank=rank))(np.ones(2)), "cannot be traced"),
        (lambda: lrtdtv.Weights(spatial_share=80), "spatial_share"),
    ],
)
def test_refuses_a_bad_rank(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_sweep_takes_a_static_rank_as_an_axis():
    grid, cube = {"rank": [1, 2], "tv": [0.1, 0.2]}, np.ones((4, 4, 3))
    table = sweep(rctv.solve, [cube], grid, reference=cube, where=False)
    assert [point.weights.rank for point in table.points] == [1, 1, 2, 2]


def test_every_solve_can_be_sent_to_a_worker():
    for method in (*CUBE_METHODS.values(), *VIDEO_METHODS.values()):
        assert pickle.loads(pickle.dumps(method.solve)) is method.solve
