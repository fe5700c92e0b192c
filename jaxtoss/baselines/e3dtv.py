"""E-3DTV (Peng et al. 2020): min τ Σₖ ‖Uₖ‖₁ + ‖S‖₁ with Y = L + S, Dₖ L = Uₖ Vₖᵀ and VₖᵀVₖ = I.

This follows the authors' code, but starts from Y in place of a random cube, and breaks the tie
between bases that the first steps leave (see `factors.best_basis`).
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxtoss import admm, differences
from jaxtoss._numerics.arrays import matmul
from jaxtoss.baselines import factors, solvers
from jaxtoss.baselines.robust import RobustPCA, State, largest, relative_norm
from jaxtoss.prox import prox_l1

_AXES = (0, 1, 2)


class Weights(admm.NonNegative):
    """τ = tv · √(HW). Each Uₖ has `rank` images; the rank is static."""

    tv: admm.Scalar = 0.004
    rank: int = eqx.field(default=13, static=True, converter=factors.whole_rank)


class E3DTV(RobustPCA):
    """The splits are (Uₖ, Vₖ, Γₖ) for each mode, with Γₖ the multiplier of Dₖ L = Uₖ Vₖᵀ."""

    schedule: ClassVar[admm.Options] = admm.Options(
        max_steps=40, tolerance=1e-6, penalty=1e-2, growth=1.5, max_penalty=1e6
    )

    def init(self) -> State:
        zero, splits = jnp.zeros_like(self.data), []
        for edges in differences.gradient(self.data, _AXES):
            basis = factors.leading(edges, 2, self.weights.rank)
            splits.append((matmul(edges, basis), basis, zero))
        return State(zero, zero, zero, splits)

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        mu = self.options.penalty_at(index)
        y, tau = self.data, self.weights.tv / self.matrix_scale
        shifted = y + state.multiplier / mu
        pulls = (matmul(u, v.T) - multiplier / mu for u, v, multiplier in state.splits)
        pull = differences.gradient_adjoint(pulls, _AXES)
        low_rank = differences.solve(shifted - state.sparse + pull, _AXES)
        sparse = prox_l1(shifted - low_rank, 1 / mu)

        splits, edge_gaps = [], []
        for axis, (_, basis, multiplier) in enumerate(state.splits):
            edges = differences.forward(low_rank, axis)
            target = edges + multiplier / mu
            images = prox_l1(matmul(target, basis), tau / mu)
            basis = factors.best_basis(target, images)
            edge_gaps.append(edges - matmul(images, basis.T))
            splits.append((images, basis, multiplier + mu * edge_gaps[-1]))

        gap = y - low_rank - sparse
        residual = largest(relative_norm(gap, y), edge_gaps[0])
        return State(low_rank, sparse, state.multiplier + mu * gap, splits), residual


solve = solvers.for_cubes(E3DTV.of, Weights)
"""Restore a (height, width, bands) cube in [0, 1]."""
