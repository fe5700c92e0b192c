"""What the robust-PCA methods share, in the ranges that the reference cubes do not reach."""

import jax
import numpy as np
import pytest

from jaxtoss import Options
from jaxtoss.baselines import robust, tnn

CUBE = np.random.default_rng(0).random((4, 3, 5), np.float32)


def problem(**options):
    return tnn.solve(CUBE, options=Options(**options), driver=lambda same: same)


@jax.jit
def thresholded(matrix, tau):
    return robust.shrink_matrices(matrix, robust.soft(tau))


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("share", [0.1, 0.95, 1.5])
def test_a_decomposition_is_skipped_only_if_no_singular_value_survives(unit, share):
    matrix = np.float32(unit) * CUBE.reshape(12, 5)
    u, s, vh = np.linalg.svd(matrix, full_matrices=False)
    expected = (u * np.maximum(s - share * s[0], 0)) @ vh
    np.testing.assert_allclose(thresholded(matrix, share * s[0]), expected, atol=1e-5 * unit)


@pytest.mark.parametrize("weight", [0.01, 100.0])
def test_the_first_multiplier_lies_on_the_edge_of_the_dual_ball(weight):
    multiplier = np.asarray(jax.jit(robust.RobustPCA.dual_unit)(problem(), weight)) * CUBE
    spectral = np.linalg.norm(multiplier.reshape(12, 5), 2)
    assert max(spectral, multiplier.max() / weight) == pytest.approx(1, rel=1e-5)


def test_a_schedule_that_starts_lower_has_the_same_cap():
    doubling = problem(penalty=1.0, growth=2.0, max_penalty=3.0)
    np.testing.assert_allclose(doubling.penalty_at(np.arange(5), 0.25), [0.25, 0.5, 1, 2, 3], 1e-6)
