"""The manual's models with a refit, a component and two splits work under JAX's transformations."""

import numpy as np
import pytest

import jaxtoss
from tests.models.manual import declared

_random = np.random.default_rng(0)
_BLOCKS = np.kron(_random.random((2, 2, 2)), np.ones((4, 4, 1))) @ _random.random((2, 5)) / 2


@pytest.mark.parametrize(
    ("name", "truth", "settings"),
    [
        ("rctv", _BLOCKS, {"rank": 2}),
        ("destripe", _BLOCKS, {}),
        ("series", np.stack([_BLOCKS, 0.8 * _BLOCKS, 0.6 * _BLOCKS]), {"rank": (1, 2)}),
    ],
)
def test_tuning_by_the_gradient_improves_on_a_sweep(name, truth, settings):
    noisy = np.float32(truth + 0.05 * np.random.default_rng(1).normal(size=truth.shape))

    def solve(cube, weights):
        model = getattr(declared, name)(cube, **weights, **settings)
        return model.solve(options=jaxtoss.Options(max_steps=12))

    table = jaxtoss.sweep(solve, [noisy], {"tv": [0.001, 0.004]}, reference=truth, chunk=2)
    assert table.best().point == {"tv": 0.004}
    start = table.best().weights
    tuned = jaxtoss.tune(solve, [noisy], start, reference=truth, gradient="exact", steps=5)
    assert tuned.weights["tv"] > start["tv"] and tuned.score > table.best().score + 0.05
