"""TCTV (Wang, Peng, Qin, Wang, Meng 2023): min ⅓ Σₖ ‖Dₖ L‖_TNN + λ‖S‖₁ with Y = L + S.

This follows the authors' hyperspectral demo, from a zero start in place of a random one.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm, differences
from jaxtoss._numerics.platforms import each
from jaxtoss.baselines.on_video import PerChannel, Reduction
from jaxtoss.baselines.robust import (
    RobustPCA,
    State,
    largest,
    shrink_slices,
    soft,
)
from jaxtoss.prox import prox_l1
from jaxtoss.results import Background, Restoration

_AXES = (0, 1, 2)


class Weights(admm.NonNegative):
    """λ = sparse / √(max(H, W)·B)."""

    sparse: admm.Scalar = 1.0


class TCTV(RobustPCA):
    """The splits are the three gradients and their multipliers."""

    schedule: ClassVar[admm.Options] = admm.Options(growth=1.25).over(RobustPCA.schedule)

    def init(self) -> State:
        zero = jnp.zeros_like(self.data)
        return State(zero, zero, zero, (jnp.stack([zero] * len(_AXES)),) * 2)

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        mu = self.options.penalty_at(index)
        edges, edge_multipliers = state.splits
        target = self.data + state.multiplier / mu
        pull = differences.gradient_adjoint(edges - edge_multipliers / mu, _AXES)
        low_rank = differences.solve(target - state.sparse + pull, _AXES)
        gradient = jnp.stack(differences.gradient(low_rank, _AXES))
        shrink = soft(1 / (len(_AXES) * mu))
        edges = each(lambda g: shrink_slices(g, shrink), gradient + edge_multipliers / mu)
        sparse = prox_l1(target - low_rank, self.weights.sparse * self.tensor_scale / mu)
        gap = self.data - low_rank - sparse
        splits = (edges, edge_multipliers + mu * (gradient - edges))
        residual = largest(low_rank - state.low_rank, sparse - state.sparse, gap)
        return State(low_rank, sparse, state.multiplier + mu * gap, splits), residual


def solve(
    cube: ArrayLike,
    weights: Weights | None = None,
    *,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.solve,
) -> Restoration:
    """Restore a (height, width, bands) cube in [0, 1]."""
    return driver(TCTV.of(cube, admm.weights_or_default(weights, Weights), options))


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
    return driver(PerChannel.of(TCTV, video, weights, options, reduction))
