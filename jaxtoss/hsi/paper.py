"""The paper's hyperspectral model, solved by scaled ADMM. Inside, the bands come first."""

import numbers
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtoss import admm, differences, prox, toss, tsvd
from jaxtoss._host import blas
from jaxtoss._numerics import subspace
from jaxtoss._numerics.arrays import as_float, check_cube, matmul
from jaxtoss._numerics.platforms import computed_once
from jaxtoss.hsi import shrinkage
from jaxtoss.models.refit import turn_towards
from jaxtoss.results import Restoration

DEFAULTS = admm.Options(max_steps=40, tolerance=1e-3, penalty=0.18, growth=1.17, max_penalty=1e4)

_SPACE, _ALL = (1, 2), (0, 1, 2)
_LARGEST_EIGENVALUE = 12  # of ∇ᵀ∇ along three axes


class Weights(admm.NonNegative):
    """λ₁ to λ₄, for values in [0, 1]. The defaults are the paper's.

    The paper lowers `low_rank` to 100 where the Gaussian noise is light (σ = 0.1).
    """

    dominant_tv: admm.Scalar = 0.01
    low_rank: admm.Scalar = 300.0
    residual_tv: admm.Scalar = 0.001
    sparse: admm.Scalar = 0.1


def solve(
    cube: ArrayLike,
    weights: Weights | None = None,
    *,
    mask: ArrayLike | None = None,
    basis: ArrayLike | None = None,
    rank: int = 1,
    center: bool = False,
    p: admm.Scalar = 1.0,
    orthogonal: bool = False,
    periodic: bool = True,
    exact: bool = False,
    refit: bool = False,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.solve,
) -> Restoration:
    """Restore a cube Y of (height, width, bands) with values in [0, 1] by the paper's model:

        minimise ½‖A ×₃ U + R + S − Y‖² + λ₁ TV(A) + λ₂ ‖R‖_{L,Sp} + λ₃ TV(R) + λ₄ ‖S‖₁

    The first term counts observed entries only. The result has `clean` = A ×₃ U + R,
    `coefficients` = A, `residual` = R and `sparse` = S.

    Args:
        cube: Y.
        weights: λ₁ to λ₄; the paper's by default.
        mask: True where observed, of the cube's shape or (height, width).
        basis: U, (bands,) or (bands, r). By default the cube's principal subspace, of the static
            `rank`, centred if `center`.
        p: the Schatten exponent, 0 < p ≤ 1.
        orthogonal: whether to keep R ⟂ U, which the model itself does not ask for.
        periodic: whether differences wrap round.
        exact: whether to take a dense SVD of every slice in every round.
        refit: whether U is an unknown too, which each round turns towards the data.

    >>> cube = jnp.full((8, 8, 4), 0.5).at[3, 3, 1].set(1.0)
    >>> result = solve(cube, Weights(sparse=0.01))
    >>> bool(abs(result.clean[3, 3, 1] - 0.5) < 0.05)
    True
    """
    data, seen = check_cube(cube, mask)
    weights = admm.weights_or_default(weights, Weights)
    options = admm.with_defaults(options, DEFAULTS)
    prox.check_exponent(p)
    if not isinstance(rank, numbers.Integral):
        raise ValueError(f"rank must be a whole number, got {rank}")
    if basis is not None and (rank != 1 or center):
        raise ValueError("give either a basis, or the rank and centring of a principal one")
    columns = None if basis is None else toss.check_basis(basis, data.shape[2])
    with blas.one_thread():
        prepared = _prepare(data, seen, columns, int(rank), center)
        return driver(
            _CubeProblem(options, *prepared, weights, p, orthogonal, periodic, exact, refit)
        )


def objective(
    result: Restoration,
    weights: Weights | None = None,
    *,
    p: admm.Scalar = 1.0,
    periodic: bool = True,
) -> Array:
    """The value of the model that `solve` minimises, at its result.

    >>> cube = jnp.full((8, 8, 4), 0.5)
    >>> bool(objective(solve(cube)) < 0.01)
    True
    """
    weights = admm.weights_or_default(weights, Weights)
    if result.sparse is None or result.coefficients is None:
        raise ValueError("expected a result of hsi.solve")
    return (
        jnp.sum((result.removed - result.sparse) ** 2) / 2
        + weights.dominant_tv * differences.spatial_tv(result.coefficients, periodic=periodic)
        + weights.low_rank * prox.log_schatten(result.residual, p)
        + weights.residual_tv * differences.spatial_spectral_tv(result.residual, periodic=periodic)
        + weights.sparse * prox.l1(result.sparse)
    )


@eqx.filter_jit
def _prepare(
    cube: Array, mask: Array | None, basis: ArrayLike | None, rank: int, center: bool
) -> tuple[Array, Array | None, Array, Array]:
    """The cube and its mask with the bands first, the orthonormal basis, and the cube's energy."""
    # Without the barrier, a cube closed over by `jit` is multiplied out at compile time, slowly.
    cube = as_float(lax.optimization_barrier(cube))
    if mask is not None:
        cube, mask = subspace.filled(cube, mask, 2), jnp.moveaxis(mask, 2, 0)
    if basis is None:
        basis = toss.principal_subspace(cube, rank, center=center)
    basis = toss.orthonormalize(basis, cube.dtype)
    return jnp.moveaxis(cube, 2, 0), mask, basis, jnp.sum(cube**2)


class _State(NamedTuple):
    coefficients: Array
    residual: Array
    # Each split is kept as the argument of its proximal map, which holds its multiplier too.
    dominant_edges: tuple[Array, ...]
    low_rank: Array
    residual_edge_multipliers: tuple[Array, ...]
    singular_guess: Array
    basis: Array


class _CubeProblem(admm.Problem[_State, Restoration]):
    cube: Array
    mask: Array | None
    basis: Array
    energy: Array
    weights: Weights
    p: admm.Scalar
    orthogonal: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    exact: bool = eqx.field(static=True)
    refit: bool = eqx.field(static=True)

    def init(self) -> _State:
        # The model is not convex. Starting R from the noisy residual ends several dB lower.
        coefficients, zero = _project(self.cube, self.basis), jnp.zeros_like(self.cube)
        edges = self._edges(coefficients)
        guess = shrinkage.first_guess(self.cube.shape, self.cube.dtype)
        return _State(coefficients, zero, edges, zero, (zero, zero, zero), guess, self.basis)

    def step(self, state: _State, index: Array) -> tuple[_State, Array]:
        basis, penalty = state.basis, self.options.penalty_at(index)
        rescale = penalty / self.options.penalty_at(index + 1)
        # Minimising over S leaves the misfit clipped at λ₄.
        misfit = computed_once(lambda: prox.clip(self._misfit(state), self.weights.sparse), index)
        held = [prox.clip(e, self.weights.dominant_tv / penalty) for e in state.dominant_edges]
        targets = [e - 2 * m for e, m in zip(state.dominant_edges, held, strict=True)]
        coefficients = self._solve_dominant(state, misfit, penalty, targets)
        moved = coefficients - state.coefficients

        shrunk, guess = self._shrink(state, penalty)
        # The TV of R is linearised. A solve would take six transforms of the cube for no gain.
        edge_penalty = penalty * _edge_share(self.weights.residual_tv)

        stiffness = 1 + penalty + _LARGEST_EIGENVALUE * edge_penalty

        def pull() -> Array:
            edge_pull = differences.gradient_adjoint(
                state.residual_edge_multipliers, _ALL, periodic=self.periodic
            )
            low_rank_pull = penalty * (2 * shrunk - state.low_rank - state.residual)
            return misfit - _expand(moved, basis) + low_rank_pull - edge_pull

        change = computed_once(lambda: self._allowed(pull(), basis) / stiffness, index)
        residual = state.residual + change
        ahead = differences.gradient(residual + change, _ALL, periodic=self.periodic)
        multipliers = tuple(
            prox.clip(old + edge_penalty * edge, self.weights.residual_tv)
            for old, edge in zip(state.residual_edge_multipliers, ahead, strict=True)
        )
        low_rank = residual + rescale * (state.low_rank - shrunk)
        # ‖moved ×₃ U + change‖², the step of the clean cube, and the gap of the low-rank split.
        error = jnp.sum(change**2) + jnp.sum(moved * (moved + 2 * _project(change, basis)))
        error = jnp.abs(error) + jnp.sum((residual - shrunk) ** 2)
        if self.refit:
            left = misfit - _expand(moved, basis) - change
            # U steps as far as R does, so that the growing penalty settles both.
            dragged = (residual, _project(pull(), basis) / stiffness) if self.orthogonal else None
            basis = subspace.refitted(basis, coefficients, left / stiffness, 0, dragged)
            residual = self._allowed(residual, basis)
            error += jnp.sum(_expand(coefficients, basis - state.basis) ** 2)
            if len(coefficients) > 1:
                turn = turn_towards(self._edges(coefficients), targets, index)
                before, coefficients = coefficients, _project(coefficients, turn)
                basis = matmul(basis, turn)
                error += jnp.sum((coefficients - before) ** 2)
        edges = tuple(e + rescale * m for e, m in zip(self._edges(coefficients), held, strict=True))
        state = _State(coefficients, residual, edges, low_rank, multipliers, guess, basis)
        return state, admm.relative(error, self.energy)

    def finish(self, state: _State, end: admm.Solution) -> Restoration:
        clean = jnp.moveaxis(_expand(state.coefficients, state.basis) + state.residual, 0, 2)
        removed = jnp.moveaxis(self._misfit(state), 0, 2)
        return Restoration(
            clean=clean,
            removed=removed,
            sparse=prox.prox_l1(removed, self.weights.sparse),
            basis=state.basis,
            coefficients=jnp.moveaxis(state.coefficients, 0, 2),
            **end.diagnostics,
        )

    def _allowed(self, residual: Array, basis: Array) -> Array:
        return residual - _expand(_project(residual, basis), basis) if self.orthogonal else residual

    def _misfit(self, state: _State) -> Array:
        misfit = self.cube - _expand(state.coefficients, state.basis) - state.residual
        return misfit if self.mask is None else jnp.where(self.mask, misfit, 0)

    def _edges(self, coefficients: Array) -> tuple[Array, ...]:
        return differences.gradient(coefficients, _SPACE, periodic=self.periodic)

    def _solve_dominant(
        self, state: _State, misfit: Array, penalty: Array, targets: list[Array]
    ) -> Array:
        rhs = state.coefficients + _project(misfit, state.basis)
        rhs += penalty * differences.gradient_adjoint(targets, _SPACE, periodic=self.periodic)
        return differences.solve(rhs, _SPACE, scale=penalty, periodic=self.periodic)

    def _shrink(self, state: _State, penalty: Array) -> tuple[Array, Array]:
        def shrink(values: Array) -> Array:
            return prox.log_shrink(values, self.weights.low_rank / penalty, self.p)

        if self.exact:
            return tsvd.map_singular_values(state.low_rank, shrink, axis=0), state.singular_guess
        return shrinkage.map_singular_values(state.low_rank, shrink, state.singular_guess)


def _project(x: Array, basis: Array) -> Array:
    return toss.mode_product(x, basis.T, 0)


def _expand(coefficients: Array, basis: Array) -> Array:
    return toss.mode_product(coefficients, basis, 0)


def _edge_share(residual_tv: Array) -> Array:
    """The penalty of the split ∇R over the others': enough for its multiplier to reach λ₃ soon."""
    return 0.02 + 10 * residual_tv
