"""TNN (Lu et al. 2019): min ‖L‖_TNN + λ‖S‖₁ with Y = L + S. It follows the authors' code."""

from jax import Array

from jaxtoss import admm
from jaxtoss.baselines import solvers
from jaxtoss.baselines.robust import RobustPCA, State, largest, shrink_slices
from jaxtoss.prox import prox_l1


class Weights(admm.NonNegative):
    """λ = sparse / √(max(H, W)·B)."""

    sparse: admm.Scalar = 1.0


class TNN(RobustPCA):
    """ETRPCA and p-TRPCA replace its two shrinkages."""

    def shrink_singular(self, values: Array, tau: Array) -> Array:
        """The proximal map of the low-rank term, on falling singular values."""
        return prox_l1(values, tau)

    def shrink_sparse(self, values: Array, tau: Array) -> Array:
        """The proximal map of the sparse term."""
        return prox_l1(values, tau)

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        mu = self.options.penalty_at(index)
        target = self.data - state.multiplier / mu
        low_rank = shrink_slices(target - state.sparse, lambda s: self.shrink_singular(s, 1 / mu))
        sparse = self.shrink_sparse(target - low_rank, self.weights.sparse * self.tensor_scale / mu)
        gap = low_rank + sparse - self.data
        residual = largest(low_rank - state.low_rank, sparse - state.sparse, gap)
        return State(low_rank, sparse, state.multiplier + mu * gap), residual


solve = solvers.for_cubes(TNN.of, Weights)
"""Restore a (height, width, bands) cube in [0, 1]."""
