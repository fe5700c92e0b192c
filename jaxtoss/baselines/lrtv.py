"""LRTV (He, Zhang, Zhang, Shen 2015): min ‖L₍₃₎‖∗ + τ TVₛ(L) + λ‖S‖₁ with Y = L + S, rank ≤ r.

This follows the author's accelerated solver, from a zero start in place of a random one.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtoss import admm, differences
from jaxtoss.baselines import solvers
from jaxtoss.baselines.robust import RobustPCA, State, largest, relative_norm, shrink_unfolding
from jaxtoss.prox import prox_l1

_SPACE = (0, 1)


class Weights(admm.NonNegative):
    """τ = tv, λ = sparse / √(HW), r = rank."""

    tv: admm.Scalar = 0.005
    sparse: admm.Scalar = 5.0
    rank: admm.Scalar = 8.0


class VideoWeights(Weights):
    """A still background has rank one."""

    rank: admm.Scalar = 1.0


class LRTV(RobustPCA):
    """The splits are a smooth copy X = L and its gradient, each with a multiplier."""

    schedule: ClassVar[admm.Options] = admm.Options(
        max_steps=30, tolerance=1e-6, penalty=1e-2, growth=1.5, max_penalty=1e6
    )

    def init(self) -> State:
        zero = jnp.zeros_like(self.data)
        edges = jnp.stack([zero] * len(_SPACE))
        return State(zero, zero, zero, (zero, zero, edges, edges))

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        y, mu, weights = self.data, self.options.penalty_at(index), self.weights
        smooth, smooth_multiplier, edges, edge_multipliers = state.splits

        def shrink(values: Array) -> Array:
            allowed = jnp.arange(1, len(values) + 1, dtype=values.dtype) <= weights.rank
            return jnp.where(allowed, prox_l1(values, 1 / (2 * mu)), 0)

        target = smooth + y - state.sparse + (smooth_multiplier + state.multiplier) / mu
        low_rank = shrink_unfolding(target / 2, 2, shrink)
        pull = differences.gradient_adjoint(edges + edge_multipliers / mu, _SPACE)
        smooth = differences.solve(low_rank - smooth_multiplier / mu + pull, _SPACE)
        gradient = jnp.stack(differences.gradient(smooth, _SPACE))
        edges = prox_l1(gradient - edge_multipliers / mu, weights.tv / mu)
        sparse = prox_l1(
            y - low_rank + state.multiplier / mu, weights.sparse * self.matrix_scale / mu
        )
        gap = y - low_rank - sparse
        smooth_multiplier += mu * (smooth - low_rank)
        splits = (smooth, smooth_multiplier, edges, edge_multipliers + mu * (edges - gradient))
        residual = largest(smooth - low_rank, relative_norm(gap, y))
        return State(low_rank, sparse, state.multiplier + mu * gap, splits), residual


solve = solvers.for_cubes(LRTV.of, Weights)
"""Restore a (height, width, bands) cube in [0, 1]."""
solve_video = solvers.for_videos(LRTV, VideoWeights)
"""The background of a (frames, height, width[, channels]) video, each channel as a cube."""
