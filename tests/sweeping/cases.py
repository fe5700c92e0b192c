"""Sweeps that the tests run in this process and in others."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxtoss
from jaxtoss import admm, hsi, metrics

_RNG = np.random.default_rng(0)
CLEAN = np.float32(_RNG.random((2, 12, 10, 1)) * np.linspace(0.4, 0.9, 6))
NOISY = np.float32(CLEAN + 0.1 * _RNG.standard_normal(CLEAN.shape))
GRID = {"dominant_tv": [0.01, 0.05, 0.2], "low_rank": [0.3, 1, 300]}

STACKS = np.float32(_RNG.standard_normal((3, 24, 24, 24)))
RATES = [0.2, 0.4, 0.5, 0.6, 0.7]


def sweep_cubes(**resources):
    """18 members, which do not divide by four."""
    return jaxtoss.sweep(hsi.solve, NOISY, GRID, metrics.mpsnr, reference=CLEAN, **resources)


def loop_over_cubes():
    pairs = itertools.product(zip(NOISY, CLEAN, strict=True), *GRID.values())
    solved = [(hsi.solve(y, hsi.Weights(tv, low)), x) for (y, x), tv, low in pairs]
    scores = [metrics.mpsnr(clean, result.clean) for result, clean in solved]
    return np.reshape(scores, (2, 3, 3)), np.reshape([r.steps for r, _ in solved], (2, 3, 3))


class Fade(admm.Problem):
    """Quick to compile, and each step decomposes a stack that jaxlib would spread over threads."""

    stack: jax.Array
    rate: float

    def init(self):
        return self.stack @ self.stack.mT

    def step(self, state, index):
        values, vectors = jnp.linalg.eigh(state)
        return (vectors * self.rate * values[:, None]) @ vectors.mT, values.max()

    def finish(self, state, end):
        return {"trace": jnp.trace(state.sum(axis=0)), "count": end.steps}


def fade(stack, rate):
    return admm.solve(Fade(admm.Options(max_steps=40, tolerance=1.0), stack, rate))


def sweep_stacks(**resources):
    """15 members."""
    return jaxtoss.sweep(fade, STACKS, RATES, data_axis=0, **resources)


def loop_over_stacks():
    return np.array([[fade(stack, rate)["trace"] for rate in RATES] for stack in STACKS])
