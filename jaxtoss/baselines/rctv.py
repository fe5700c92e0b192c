"""RCTV (Peng et al. 2022): min τ TVₛ(U) + β‖N‖² + λ‖S‖₁ with Y = U Vᵀ + N + S and VᵀV = I.

The total variation acts on the r coefficient images U, and not on the bands. This follows the
authors' code, and the defaults are those of their demo.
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

_SPACE = (0, 1)
# Both are in the released code: a ridge on U, and the λ above which S stays zero.
_RIDGE, _NO_SPARSE_ABOVE = 1e-4, 100


class Weights(admm.NonNegative):
    """τ = tv, β = gaussian, λ = sparse, r = rank. The rank is static."""

    tv: admm.Scalar = 0.8
    gaussian: admm.Scalar = 50.0
    sparse: admm.Scalar = 1.0
    rank: int = eqx.field(default=13, static=True, converter=factors.whole_rank)


class RCTV(RobustPCA):
    """The split is G = ∇U. Penalties are in units of 1/σ₁, and their cap is not."""

    schedule: ClassVar[admm.Options] = admm.Options(
        max_steps=100, tolerance=1e-5, penalty=1.0, growth=1.5, max_penalty=1e6
    )

    def init(self) -> State:
        y, zero = self.data, jnp.zeros_like(self.data)
        basis = factors.leading(y, 2, self.weights.rank)
        images = matmul(y, basis)
        unit = factors.reciprocal(factors.spectral_norm(y))
        edge_multipliers = jnp.stack([jnp.zeros_like(images)] * len(_SPACE))
        return State(zero, zero, zero, (unit, images, basis, zero, edge_multipliers))

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        unit, images, basis, noise, edge_multipliers = state.splits
        y, mu, weights = self.data, self.penalty_at(index, unit), self.weights

        gradient = jnp.stack(differences.gradient(images, _SPACE))
        edges = prox_l1(gradient + edge_multipliers / mu, weights.tv / mu)
        shifted = y + state.multiplier / mu
        target = shifted - noise - state.sparse
        pull = differences.gradient_adjoint(edges - edge_multipliers / mu, _SPACE)
        images = differences.solve(matmul(target, basis) + pull, _SPACE, shift=1 + _RIDGE)
        basis = factors.best_basis(target, images)
        low_rank = matmul(images, basis.T)
        noise = mu / (mu + 2 * weights.gaussian) * (shifted - low_rank - state.sparse)
        sparse = prox_l1(shifted - low_rank - noise, weights.sparse / mu)
        sparse = jnp.where(weights.sparse > _NO_SPARSE_ABOVE, 0, sparse)

        gap = y - low_rank - noise - sparse
        edge_gaps = jnp.stack(differences.gradient(images, _SPACE)) - edges
        residual = largest(*(relative_norm(error, y) for error in (gap, *edge_gaps)))
        splits = (unit, images, basis, noise, edge_multipliers + mu * edge_gaps)
        return State(low_rank, sparse, state.multiplier + mu * gap, splits), residual


solve = solvers.for_cubes(RCTV.of, Weights)
"""Restore a (height, width, bands) cube in [0, 1]."""
