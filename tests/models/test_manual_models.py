"""The manual's models with a refit, a component and two splits work under JAX's transformations."""

import numpy as np
import pytest

import jaxtoss
from tests.models.manual import declared

_random = np.random.default_rng(0)
_BLOCKS = np.kron(_random.random((2, 2, 2)), np.ones((4, 4, 1))) @ _random.random((2, 5)) / 2


def swept(name, truth, **settings):
    """The model's solver, its data, and the best point of a sweep under `vmap`."""
    noisy = np.float32(truth + 0.05 * np.random.default_rng(1).normal(size=truth.shape))

    def solve(cube, weights):
        model = getattr(declared, name)(cube, **weights, **settings)
        return model.solve(options=jaxtoss.Options(max_steps=12))

    table = jaxtoss.sweep(solve, [noisy], {"tv": [0.001, 0.004]}, reference=truth, chunk=2)
    return solve, [noisy], table.best()


@pytest.mark.parametrize(
    ("name", "truth", "rank"),
    [("rctv", _BLOCKS, 2), ("series", np.stack([_BLOCKS, 0.8 * _BLOCKS, 0.6 * _BLOCKS]), (1, 2))],
)
def test_a_sweep_finds_the_better_weight(name, truth, rank):
    """`test_model.py` checks the gradient through a refit and through a split along two axes."""
    assert swept(name, truth, rank=rank)[2].point == {"tv": 0.004}


@pytest.mark.slow
def test_tuning_by_the_gradient_improves_on_a_sweep():
    solve, data, best = swept("destripe", _BLOCKS)
    assert best.point == {"tv": 0.004}
    tuned = jaxtoss.tune(solve, data, best.weights, reference=_BLOCKS, gradient="exact", steps=5)
    assert tuned.weights["tv"] > 0.004 and tuned.score > best.score + 0.05
