"""What the robust-PCA methods share: each splits a cube Y into low-rank L and sparse S."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxtoss import admm, prox, singular, tsvd
from jaxtoss._numerics.arrays import check_complete_cube, float_type, fold, matmul, unfold
from jaxtoss._numerics.platforms import each, in_any_member
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.baselines import factors
from jaxtoss.results import Restoration

# Rounding keeps float32 from the published tolerances. This is 1/40 of an 8-bit grey level.
_FLOAT32_TOLERANCE = 1e-4


class State(NamedTuple):
    """Multipliers are not rescaled as the penalty grows, as in the authors' codes."""

    low_rank: Array
    sparse: Array
    multiplier: PyTree[Array]
    splits: PyTree[Array] = ()
    """The method's further variables."""


class RobustPCA(admm.Problem[State, Restoration]):
    """A subclass gives its published `schedule`, its `step`, and any further start values."""

    data: Array
    weights: Any
    schedule: ClassVar[admm.Options] = admm.Options(
        max_steps=500, tolerance=1e-8, penalty=1e-4, growth=1.1, max_penalty=1e10
    )

    @classmethod
    def options_for(
        cls, data: Any, options: admm.Options | None, scale: float = 1.0
    ) -> admm.Options:
        """The caller's options over the published ones, for values of about `scale`."""
        defaults = cls.schedule
        if float_type(data) == np.float32 and defaults.tolerance > 0:
            defaults = dataclasses.replace(defaults, tolerance=_FLOAT32_TOLERANCE * scale)
        return admm.with_defaults(options, defaults)

    @classmethod
    def of(cls, cube: ArrayLike, weights: Any, options: admm.Options | None, **fields: Any) -> Self:
        """The problem for a cube, which is checked."""
        data = check_complete_cube(cube)
        return cls(cls.options_for(data, options), data, weights, **fields)

    def init(self) -> State:
        zero = jnp.zeros_like(self.data)
        return State(zero, zero, zero)

    def finish(self, state: State, end: admm.Solution) -> Restoration:
        clean, removed = state.low_rank, self.data - state.low_rank
        return Restoration(clean=clean, removed=removed, sparse=state.sparse, **end.diagnostics)

    def penalty_at(self, index: Array, start: ArrayLike) -> Array:
        """The penalty of a schedule that starts `start` times as high, under the same cap."""
        first = start * self.options.penalty
        return eqx.tree_at(lambda options: options.penalty, self.options, first).penalty_at(index)

    def dual_unit(self, sparse_weight: ArrayLike) -> Array:
        """1 / max(σ₁, ‖Y‖∞/λ), which scales Y to a feasible multiplier of robust PCA."""
        size = jnp.maximum(factors.spectral_norm(self.data), largest(self.data) / sparse_weight)
        return factors.reciprocal(size)

    @property
    def matrix_scale(self) -> float:
        """1/√(HW), the unit of λ beside a matrix nuclear norm."""
        height, width, _ = self.data.shape
        return (height * width) ** -0.5

    @property
    def tensor_scale(self) -> float:
        """1/√(max(H, W)·B), the unit of λ beside the tensor nuclear norm."""
        height, width, bands = self.data.shape
        return (max(height, width) * bands) ** -0.5


def largest(*arrays: Array) -> Array:
    """The largest absolute entry of them all."""
    return jnp.max(jnp.stack([jnp.abs(array).max() for array in arrays]))


def relative_norm(error: Array, data: Array) -> Array:
    """‖error‖ / ‖data‖."""
    return admm.relative(jnp.sum(error**2), jnp.sum(data**2))


def soft(tau: ArrayLike) -> singular.Shrink:
    """σ ↦ max(σ − τ, 0)."""
    return lambda values: prox.prox_l1(values, tau)


def shrink_matrices(matrices: Array, shrink: singular.Shrink) -> Array:
    """U shrink(σ) Vᴴ of each matrix in a stack, or of one, through its Gram matrix.

    These solvers start with thresholds above most matrices' σ₁ ≤ √‖MMᴴ‖, which then need no
    decomposition. A σ too small for the Gram matrix to resolve is taken to be at that limit, not
    zero: the map must tend to the identity as the threshold falls, or they would not settle.
    """
    if matrices.ndim > 2:
        return each(lambda matrix: shrink_matrices(matrix, shrink), matrices)
    if matrices.shape[0] > matrices.shape[1]:
        return shrink_matrices(matrices.T, shrink).T
    gram = lax.stop_gradient(matmul(matrices, singular.hermitian(matrices)))

    def decompose() -> Array:
        squares, vectors = jnp.linalg.eigh(gram, symmetrize_input=False)
        values = jnp.sqrt(jnp.maximum(squares, jnp.finfo(squares.dtype).eps * squares[-1] / 16))
        return singular.rescale(matrices, vectors[:, ::-1], values[::-1], shrink)

    bound = jnp.full(len(gram), jnp.sqrt(jnp.linalg.norm(gram)))
    survives = in_any_member(jnp.any(shrink(bound) != 0))
    return lax.cond(survives, decompose, lambda: varying_like(0 * matrices, survives))


def shrink_unfolding(cube: Array, axis: int, shrink: singular.Shrink) -> Array:
    """`shrink_matrices` on the matrix that has one row for each index of `axis`."""
    return fold(shrink_matrices(unfold(cube, axis), shrink), axis, cube.shape)


def shrink_slices(cube: Array, shrink: singular.Shrink) -> Array:
    """`shrink_matrices` on each slice of the DFT along the last axis."""
    slices = shrink_matrices(tsvd.combine(tsvd.to_planes(cube)), shrink)
    return tsvd.from_planes(tsvd.separate(slices), cube.shape[2])
