"""Refitted subspaces against published iterations, planted solutions and turns of the result."""

import dataclasses
import itertools
from functools import partial

import jax
import numpy as np
import pytest
import tensorly
from numpy.testing import assert_allclose

from experiments.datasets import load_cube
from jaxtoss import Options, Status, admm, baselines, hsi, noise, video
from tests.models.manual import declared

RNG = np.random.default_rng(0)
MAPS = np.zeros((12, 12, 2))
MAPS[2:7, 2:7, 0] = MAPS[4:11, 5:10, 1] = 1
SPECTRA = np.linalg.qr(RNG.normal(size=(6, 2)))[0]
# The principal directions mix the two overlapping rectangles, which costs TV.
CUBE = np.float32(MAPS @ SPECTRA.T + 0.02 * RNG.normal(size=(12, 12, 6)))


@partial(jax.jit, static_argnames="rank")
def rctv(cube, tv, bound, rank):
    return declared.rctv(cube, tv, bound, rank).solve()


def assert_unmixed(basis):
    assert np.abs(SPECTRA.T @ np.reshape(basis, (6, 2))).max(axis=1).min() > 0.995


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1000)])
def test_it_turns_to_the_planted_spectra_in_any_units_and_at_any_offset(unit, offset):
    cube = np.float32(unit * (CUBE + offset * SPECTRA[:, 0]))
    result = rctv(cube, 0.05 * unit, 0.1 * unit, 2)
    assert result.status == Status.CONVERGED
    assert_unmixed(result.basis)


def test_the_hand_written_solvers_turn_too():
    options, start = Options(300, 1e-5, growth=1.01), SPECTRA @ [[0.9, -0.4], [0.4, 0.9]]
    weights = hsi.Weights(dominant_tv=0.05)
    assert_unmixed(hsi.solve(CUBE, weights, basis=start, refit=True, options=options).basis)
    clip, weights = np.moveaxis(CUBE, 2, 0), video.Weights(0.02, 0.1, 0.1)
    options = Options(300, 1e-5)
    assert_unmixed(video.solve(clip, weights, basis=start, refit=True, options=options).basis)


def test_a_tucker_model_fits_as_well_as_tensorlys():
    cube, rank = np.float64(CUBE + 0.3 * RNG.normal(size=CUBE.shape)), (3, 3, 2)
    best = tensorly.tucker_to_tensor(tensorly.decomposition.tucker(cube, rank, tol=1e-10))
    first = tensorly.tucker_to_tensor(tensorly.decomposition.tucker(cube, rank, n_iter_max=0))
    result = declared.tucker(cube, rank).solve()
    errors = [np.sum((x - cube) ** 2) for x in (result.dominant, best, first)]
    assert result.status == Status.CONVERGED
    assert errors[0] < 1.001 * errors[1] < errors[2]


def test_a_split_inside_the_gradient_finds_the_planted_spectra():
    result = declared.e3dtv(CUBE, 0.3, 2).solve(options=Options(100, penalty=1.0, growth=1.05))
    for (basis,) in result.inner_bases[0][:2]:
        assert_unmixed(basis)


def test_rctv_converges_to_no_more_than_its_published_iteration(data):
    method, settings = baselines.CUBE_METHODS["rctv"], ((1, 3), (0.01, 0.03, 0.1, 0.3))

    def last_state(problem):
        return admm.advance(problem, admm.start(problem), 100).state

    @jax.jit
    def objective(cube, tv, result):
        return declared.rctv(cube, tv, 0.1, 4).objective(result)

    crops = {name: load_cube(data, name)[30:62, 30:62, ::4] for name in ("reno", "jasper", "urban")}
    for scene, case, tv in itertools.product(crops, *settings):
        cube = noise.corrupt(jax.random.key(0), crops[scene], case)
        ours = rctv(cube, tv, 0.1, 4)
        state = method.solve(cube, method.Weights(tv, 0.5, 0.1, 4), driver=last_state)
        _, images, basis, *_ = state.splits
        theirs = dataclasses.replace(ours, clean=state.low_rank, coefficients=images, basis=basis)
        assert ours.status == Status.CONVERGED, (scene, case, tv)
        assert objective(cube, tv, ours) <= objective(cube, tv, theirs), (scene, case, tv)
        assert_allclose(ours.basis.T @ ours.basis, np.eye(4), atol=1e-5)
