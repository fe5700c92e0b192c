"""SSCTV-RPCA (Gao, Wang, Peng 2025): min Σₖ ‖(D₃Dₖ L)₍₃₎‖∗ + λ‖S‖₁ with Y = L + S.

k runs over the two spatial modes. This follows the authors' code and demos.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtoss import admm, differences
from jaxtoss.baselines import solvers
from jaxtoss.baselines.robust import RobustPCA, State, largest, relative_norm, shrink_matrices, soft
from jaxtoss.prox import prox_l1

_SPACE = (0, 1)


class Weights(admm.NonNegative):
    """λ = sparse / √(HW)."""

    sparse: admm.Scalar = 2.0


class SSCTV(RobustPCA):
    """The splits are Gₖ = Dₖ L and Jₖ = D₃ Gₖ. Penalties are in units of 1 / max(σ₁, ‖Y‖∞/λ)."""

    schedule: ClassVar[admm.Options] = admm.Options(
        max_steps=200, tolerance=1e-6, penalty=1.0, growth=1.1, max_penalty=1e7
    )

    def init(self) -> State:
        y, unit = self.data, self.dual_unit(self.weights.sparse * self.matrix_scale)
        pair = jnp.stack([unit * y] * len(_SPACE))
        return State(y, jnp.zeros_like(y), unit * y, (unit, jnp.zeros_like(pair), pair, pair))

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        unit, edges, edge_multipliers, mixed_multipliers = state.splits
        y, mu = self.data, unit * self.options.penalty_at(index)
        mixed = differences.forward(edges, -1) + mixed_multipliers / mu
        matrices = mixed.reshape(len(_SPACE), -1, y.shape[2])
        mixed = shrink_matrices(matrices, soft(1 / mu)).reshape(mixed.shape)
        gradient = jnp.stack(differences.gradient(state.low_rank, _SPACE))
        pull = differences.adjoint(mixed - mixed_multipliers / mu, -1)
        edges = differences.solve(pull + gradient + edge_multipliers / mu, (-1,))

        target = y + state.multiplier / mu
        pull = differences.gradient_adjoint(edges - edge_multipliers / mu, _SPACE)
        low_rank = differences.solve(target - state.sparse + pull, _SPACE)
        sparse = prox_l1(target - low_rank, self.weights.sparse * self.matrix_scale / mu)

        gap = y - low_rank - sparse
        edge_gaps = jnp.stack(differences.gradient(low_rank, _SPACE)) - edges
        mixed_multipliers += mu * (differences.forward(edges, -1) - mixed)
        splits = (unit, edges, edge_multipliers + mu * edge_gaps, mixed_multipliers)
        residual = largest(relative_norm(gap, y), edge_gaps[0])
        return State(low_rank, sparse, state.multiplier + mu * gap, splits), residual


solve = solvers.for_cubes(SSCTV.of, Weights)
"""Restore a (height, width, bands) cube in [0, 1]."""
solve_video = solvers.for_videos(SSCTV, Weights)
"""The background of a (frames, height, width[, channels]) video, each channel as a cube."""
