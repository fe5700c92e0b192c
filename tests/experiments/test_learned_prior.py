import jax
import numpy as np
import pytest

from experiments import learned_prior
from jaxtoss import metrics, noise


def scene(phase):
    rows, columns, bands = np.ogrid[:12, :12, :8]
    return np.float32(0.5 + 0.3 * np.sin(rows / 4 + phase) * np.cos(columns / 5 + bands / 6))


@pytest.mark.slow
def test_training_moves_both_networks_and_helps_on_an_unseen_scene():
    start = learned_prior.Weights(jax.random.key(0))
    trained = learned_prior.train([scene(0), scene(1)], 3, 80, lambda step, score: None)
    for before, after in zip(*map(jax.tree.leaves, (start, trained)), strict=True):
        assert np.abs(after - before).max() > 1e-3
    noisy = noise.corrupt(jax.random.key(9), scene(2), 3)
    before, after = (
        metrics.mpsnr(scene(2), learned_prior.solve(noisy, w).clean) for w in (start, trained)
    )
    assert after > before + 3
