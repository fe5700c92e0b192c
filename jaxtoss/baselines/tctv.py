"""TCTV (Wang, Peng, Qin, Wang, Meng 2023): min ⅓ Σₖ ‖Dₖ L‖_TNN + λ‖S‖₁ with Y = L + S.

This follows the authors' hyperspectral demo, from a zero start in place of a random one.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtoss import admm, differences
from jaxtoss._numerics.platforms import each
from jaxtoss.baselines import solvers
from jaxtoss.baselines.robust import RobustPCA, State, largest, shrink_slices, soft
from jaxtoss.models import Data, Gradient, Model, Penalty
from jaxtoss.prox import prox_l1

_AXES = (0, 1, 2)


class Weights(admm.NonNegative):
    """λ = sparse / √(max(H, W)·B)."""

    sparse: admm.Scalar = 1.0


class TCTV(RobustPCA):
    """The authors' steps are those of the derived ADMM. Only their stopping rule is added."""

    schedule: ClassVar[admm.Options] = admm.Options(growth=1.25).over(RobustPCA.schedule)

    def init(self) -> State:
        first = self._declared().init()
        return State(first.point.residual, jnp.zeros_like(self.data), (), first)

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        inner = self._declared().step(state.splits, index)[0]
        low_rank, sparse = inner.point.residual, -inner.splits[0][0]
        gap = self.data - state.low_rank - sparse
        residual = largest(low_rank - state.low_rank, sparse - state.sparse, gap)
        return State(low_rank, sparse, (), inner), residual

    def _declared(self) -> admm.Problem:
        data = Data(self.data, weight=self.weights.sparse * self.tensor_scale, prox=prox_l1)
        edges = Penalty(1 / len(_AXES), _prox_tnn, Gradient(_AXES, periodic=True, stacked=True))
        # Where the authors' first linear step arrives from zero.
        start = differences.solve(self.data, _AXES)
        return Model(data, [edges], start=start, relaxation=1.0).problem(self.options)


def _prox_tnn(edges: Array, tau: Array) -> Array:
    return each(lambda edge: shrink_slices(edge, soft(tau)), edges)


solve = solvers.for_cubes(TCTV.of, Weights)
"""Restore a (height, width, bands) cube in [0, 1]."""
solve_video = solvers.for_videos(TCTV, Weights)
"""The background of a (frames, height, width[, channels]) video, each channel as a cube."""
