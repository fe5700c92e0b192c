import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxtoss import Options, Status, admm
from jaxtoss.baselines import CUBE_METHODS, etrpca, lrtv, snn, tnn
from tests.reference_cubes import formula_cubes

CLEAN, NOISY = formula_cubes()
MATLAB = {
    "snn": 21.8159,
    "tnn": 27.4307,
    "lrtv": 27.8477,
    "tlr-sstv": 28.5264,
    "tctv": 30.3937,
    "ssctv-rpca": 27.6166,
    "etrpca": 27.6601,
}
WEIGHTS = {"snn": snn.Weights(spectral=10 / 768**0.5), "lrtv": lrtv.Weights(rank=3)}


def solve(name, cube):
    if name == "etrpca":
        return etrpca.solve_cube(cube, tiers=(4, 8))
    return CUBE_METHODS[name].solve(cube, WEIGHTS.get(name))


def decibels(result):
    return -10 * np.log10(np.mean((np.asarray(result.clean) - CLEAN) ** 2, axis=(0, 1))).mean()


@pytest.mark.parametrize("name", MATLAB)
def test_float64_reproduces_the_released_code(x64, name):
    result = solve(name, NOISY)
    assert result.clean.dtype == np.float64
    assert decibels(result) == pytest.approx(MATLAB[name], abs=1e-3)


@pytest.mark.parametrize("name", MATLAB)
def test_float32_reproduces_the_released_code(name):
    result = solve(name, NOISY)
    assert decibels(result) == pytest.approx(MATLAB[name], abs=0.01)
    capped_at_30 = name in ("lrtv", "tlr-sstv")
    assert result.status == (Status.STEP_LIMIT if capped_at_30 else Status.CONVERGED)
    np.testing.assert_allclose(result.clean + result.removed, NOISY, atol=1e-6)


@pytest.mark.parametrize("name", MATLAB)
def test_a_black_cube_stays_black(name):
    result = solve(name, np.zeros_like(NOISY))
    assert result.status == Status.CONVERGED
    np.testing.assert_array_equal(result.clean, 0)


def test_a_sweep_over_weights_equals_single_solves():
    grid = np.array([0.5, 2.0], np.float32)
    swept = jax.vmap(lambda sparse: tnn.solve(NOISY, tnn.Weights(sparse)).clean)(grid)
    singles = [tnn.solve(NOISY, tnn.Weights(sparse)).clean for sparse in grid]
    np.testing.assert_allclose(swept, singles, atol=1e-3)
    assert np.abs(singles[0] - singles[1]).max() > 0.1


def test_options_and_the_driver_are_the_callers():
    result = tnn.solve(NOISY, options=Options(max_steps=3), driver=admm.run_in_chunks)
    assert (result.steps, result.status) == (3, Status.STEP_LIMIT)


@pytest.mark.parametrize("p", [0.5, 0.9, 1.0])
def test_generalised_soft_thresholding_minimises_its_objective(p):
    y, x = np.linspace(-4, 4, 41, dtype=np.float32), np.linspace(-4, 4, 8001)[:, None]
    best = x[np.argmin((x - y) ** 2 / 2 + 0.9 * np.abs(x) ** p, axis=0), 0]
    np.testing.assert_allclose(etrpca.generalised_soft(y, 0.9, p), best, atol=5e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tnn.solve(NOISY[0]), "height, width, bands"),
        (lambda: tnn.solve(NOISY * np.nan), "NaN"),
        (lambda: tnn.solve(np.ma.masked_equal(NOISY, 0)), "masked"),
        (lambda: tnn.solve(NOISY, snn.Weights()), "tnn.Weights"),
        (lambda: lrtv.Weights(tv=-1), "tv"),
        (lambda: etrpca.Weights(exponent=2), "exponent"),
    ],
)
def test_refuses_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_listing_the_methods_does_not_load_jax(pytestconfig):
    code = (
        "import sys, jaxtoss.baselines as b; print(len([*b.VIDEO_METHODS]), 'jax' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=pytestconfig.rootpath)
    assert printed.split() == [b"11", b"False"]
