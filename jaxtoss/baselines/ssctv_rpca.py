"""SSCTV-RPCA (Gao, Wang, Peng 2025): min Σₖ ‖(D₃Dₖ L)₍₃₎‖∗ + λ‖S‖₁ with Y = L + S.

k runs over the two spatial modes. This follows the authors' code and demos.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm, differences, singular
from jaxtoss.baselines.on_video import PerChannel, Reduction
from jaxtoss.baselines.robust import (
    RobustPCA,
    State,
    largest,
    relative_norm,
    shrink_matrices,
    soft,
)
from jaxtoss.prox import prox_l1
from jaxtoss.results import Background, Restoration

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
        y = self.data
        spectral_norm = singular.left_singular(y.reshape(-1, y.shape[2]).T, gram=True)[1][0]
        size = jnp.maximum(spectral_norm, largest(y) / (self.weights.sparse * self.matrix_scale))
        unit = 1 / jnp.where((size > 0) & jnp.isfinite(size), size, 1)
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


def solve(
    cube: ArrayLike,
    weights: Weights | None = None,
    *,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.solve,
) -> Restoration:
    """Restore a (height, width, bands) cube in [0, 1]."""
    return driver(SSCTV.of(cube, admm.weights_or_default(weights, Weights), options))


def solve_video(
    video: ArrayLike,
    weights: Weights | None = None,
    *,
    reduction: Reduction = "median",
    options: admm.Options | None = None,
    driver: admm.Driver = admm.solve,
) -> Background:
    """The background of a (frames, height, width[, channels]) video, each channel as a cube."""
    weights = admm.weights_or_default(weights, Weights)
    return driver(PerChannel.of(SSCTV, video, weights, options, reduction))
