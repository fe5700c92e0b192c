"""SNN (Huang, Mu, Goldfarb, Wright 2015): min Σₖ αₖ‖L₍ₖ₎‖∗ + ‖S‖₁ with Y = L + S.

L₍ₖ₎ is the mode-k unfolding. This follows the solver in Canyi Lu's LibADMM.
"""

import jax.numpy as jnp
from jax import Array

from jaxtoss import admm
from jaxtoss.baselines import solvers
from jaxtoss.baselines.robust import RobustPCA, State, largest, shrink_unfolding, soft
from jaxtoss.prox import prox_l1


class Weights(admm.NonNegative):
    """α = (spatial, spatial, spectral · √(HW))."""

    spatial: admm.Scalar = 1.0
    spectral: admm.Scalar = 1.0


class SNN(RobustPCA):
    """One copy of L, with its own multiplier, for each mode. The first is the result."""

    def init(self) -> State:
        zero = jnp.zeros_like(self.data)
        return State(zero, zero, (zero,) * 3, (zero,) * 2)

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        y, mu, weights = self.data, self.options.penalty_at(index), self.weights
        alphas = (weights.spatial, weights.spatial, weights.spectral / self.matrix_scale)
        copies = [
            shrink_unfolding(y - state.sparse - state.multiplier[k] / mu, k, soft(alphas[k] / mu))
            for k in range(3)
        ]
        sparse = prox_l1(y - (sum(copies) + sum(state.multiplier) / mu) / 3, 1 / (3 * mu))
        gaps = [copy + sparse - y for copy in copies]
        multipliers = tuple(m + mu * gap for m, gap in zip(state.multiplier, gaps, strict=True))
        changes = map(jnp.subtract, copies, (state.low_rank, *state.splits))
        residual = largest(sparse - state.sparse, *changes, *gaps)
        return State(copies[0], sparse, multipliers, tuple(copies[1:])), residual


solve = solvers.for_cubes(SNN.of, Weights)
"""Restore a (height, width, bands) cube in [0, 1]."""
