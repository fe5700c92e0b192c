"""TLR-SSTV (Chen, Wang, Zhou 2018): min ‖L‖_TNN + γ TVₛ,ₛ(L) + λ‖S‖₁ + (ρ/2)‖N‖².

The constraint is Y = L + S + N. The authors' code is not available. This follows "TLR_HTV", which
TCTV's authors distribute: exactly 30 steps at a fixed penalty.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtoss import admm, differences
from jaxtoss.baselines import solvers
from jaxtoss.baselines.robust import RobustPCA, State, largest, shrink_slices, soft
from jaxtoss.prox import prox_l1

_AXES = (0, 1, 2)
_MULTIPLIER_STEP = 1.618


class Weights(admm.NonNegative):
    """γ = tv, λ = sparse / √(max(H, W)·B), ρ = gaussian."""

    tv: admm.Scalar = 0.005
    sparse: admm.Scalar = 2.0
    gaussian: admm.Scalar = 1000.0


class TLRSSTV(RobustPCA):
    """The splits are a smooth copy M = L, its multiplier, and the multipliers of its gradient."""

    schedule: ClassVar[admm.Options] = admm.Options(max_steps=30, tolerance=0.0, penalty=0.015)

    def init(self) -> State:
        zero = jnp.zeros_like(self.data)
        return State(zero, zero, zero, (zero, zero, jnp.stack([zero] * len(_AXES))))

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        beta, weights = self.options.penalty_at(index), self.weights
        smooth, smooth_multiplier, edge_multipliers = state.splits
        target = self.data - state.multiplier / beta
        noise_share = beta / (beta + weights.gaussian)

        noise = noise_share * (target - state.low_rank - state.sparse)
        average = (target - state.sparse - noise + smooth - smooth_multiplier / beta) / 2
        low_rank = shrink_slices(average, soft(1 / (2 * beta)))
        gradient = jnp.stack(differences.gradient(smooth, _AXES))
        edges = prox_l1(gradient - edge_multipliers / beta, weights.tv / beta)
        noise = noise_share * (target - low_rank - state.sparse)
        sparse = prox_l1(target - low_rank - noise, weights.sparse * self.tensor_scale / beta)
        pull = differences.gradient_adjoint(edges + edge_multipliers / beta, _AXES)
        smooth = differences.solve(low_rank + smooth_multiplier / beta + pull, _AXES)

        gap, rate = low_rank + sparse + noise - self.data, _MULTIPLIER_STEP * beta
        edge_multipliers += rate * (edges - jnp.stack(differences.gradient(smooth, _AXES)))
        splits = (smooth, smooth_multiplier + rate * (low_rank - smooth), edge_multipliers)
        residual = largest(gap, low_rank - smooth)
        return State(low_rank, sparse, state.multiplier + rate * gap, splits), residual


solve = solvers.for_cubes(TLRSSTV.of, Weights)
"""Restore a (height, width, bands) cube in [0, 1]."""
solve_video = solvers.for_videos(TLRSSTV, Weights)
"""The background of a (frames, height, width[, channels]) video, each channel as a cube."""
