"""CTV-RPCA (Peng et al. 2022): min Σₖ wₖ‖(Dₖ L)₍₃₎‖∗ + λ‖S‖₁ with Y = L + S.

k runs over all three modes. This follows the authors' code, with the growth of their demos.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtoss import admm, differences
from jaxtoss.baselines import solvers
from jaxtoss.baselines.robust import RobustPCA, State, largest, relative_norm, shrink_matrices, soft
from jaxtoss.prox import prox_l1

_AXES = (0, 1, 2)
_SPLIT_SHARE = 0.25  # The splits' penalty ν starts at this share of μ, and has the same cap.


class Weights(admm.NonNegative):
    """λ = sparse / √(HW), w = (1, 1, spectral)."""

    sparse: admm.Scalar = 3.0
    spectral: admm.Scalar = 1.0


class CTV(RobustPCA):
    """The splits are Gₖ = Dₖ L. Penalties are in units of 1 / max(σ₁, ‖Y‖∞/λ)."""

    schedule: ClassVar[admm.Options] = admm.Options(
        max_steps=200, tolerance=1e-6, penalty=1.25, growth=1.5, max_penalty=1.25e7
    )

    def init(self) -> State:
        y, unit = self.data, self.dual_unit(self.weights.sparse * self.matrix_scale)
        return State(y, jnp.zeros_like(y), unit * y, (unit, (unit * y,) * len(_AXES)))

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        unit, edge_multipliers = state.splits
        y, weights = self.data, self.weights
        mu, nu = unit * self.options.penalty_at(index), unit * self.penalty_at(index, _SPLIT_SHARE)

        def shrunk(axis: int, weight: admm.Scalar) -> Array:
            target = differences.forward(state.low_rank, axis) + edge_multipliers[axis] / nu
            matrix = target.reshape(-1, y.shape[2])
            return shrink_matrices(matrix, soft(weight / nu)).reshape(y.shape)

        edges = [shrunk(0, 1.0), shrunk(1, 1.0), shrunk(2, weights.spectral)]
        pulls = (nu * edges[k] - edge_multipliers[k] for k in _AXES)
        pull = differences.gradient_adjoint(pulls, _AXES)
        right = mu * (y - state.sparse) + state.multiplier + pull
        low_rank = differences.solve(right, _AXES, shift=mu, scale=nu)
        sparse = prox_l1(
            y - low_rank + state.multiplier / mu, weights.sparse * self.matrix_scale / mu
        )

        gap = y - low_rank - sparse
        edge_gaps = [differences.forward(low_rank, k) - edges[k] for k in _AXES]
        splits = (unit, tuple(edge_multipliers[k] + nu * edge_gaps[k] for k in _AXES))
        residual = largest(relative_norm(gap, y), edge_gaps[0])
        return State(low_rank, sparse, state.multiplier + mu * gap, splits), residual


solve = solvers.for_cubes(CTV.of, Weights)
"""Restore a (height, width, bands) cube in [0, 1]."""
