"""LRTDTV (Wang et al. 2018): min τ Σₖ wₖ‖Dₖ L‖₁ + λ‖S‖₁ + β‖N‖² with Y = L + S + N.

L has Tucker rank at most (r₁, r₂, r₃). This follows the authors' code, from a zero start in place
of a random one. The defaults are their plain variant, which has no N.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxtoss import admm, differences
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.baselines import factors, solvers
from jaxtoss.baselines.robust import RobustPCA, State, relative_norm
from jaxtoss.prox import prox_l1
from jaxtoss.toss import mode_product

_AXES = (0, 1, 2)
_MOST_SWEEPS, _SWEEP_TOLERANCE = 6, 1e-3  # Of the authors' Tucker approximation.


class Weights(admm.NonNegative):
    """τ = tv, λ = sparse, w = (1, 1, spectral), and β = gaussian, where 0 leaves N out.

    The ranks are static: r₃ = rank, and r₁ and r₂ are `spatial_share` of the height and the width.
    """

    tv: admm.Scalar = 1.0
    sparse: admm.Scalar = 10.0
    spectral: admm.Scalar = 1.0
    gaussian: admm.Scalar = 0.0
    rank: int = eqx.field(default=10, static=True, converter=factors.whole_rank)
    spatial_share: float = eqx.field(default=0.8, static=True, converter=float)

    def __check_init__(self) -> None:
        if not 0 < self.spatial_share <= 1:
            raise ValueError(f"spatial_share must lie in (0, 1], got {self.spatial_share}")


def tucker(cube: Array, ranks: tuple[int, int, int]) -> Array:
    """The Tucker approximation by higher-order orthogonal iteration, from the truncated HOSVD.

    >>> cube = jnp.arange(1.0, 4.0).reshape(3, 1, 1) * jnp.ones((3, 2, 2))
    >>> bool(jnp.allclose(tucker(cube, (1, 1, 1)), cube, atol=1e-5))
    True
    """

    def sweep(carry: tuple) -> tuple:
        count, _, before, across, spectra = carry
        images = mode_product(cube, spectra.T, 2)  # The bands shrink most, so they go first.
        down = factors.leading(mode_product(images, across.T, 1), 0, ranks[0])
        across = factors.leading(mode_product(images, down.T, 0), 1, ranks[1])
        small = mode_product(mode_product(cube, down.T, 0), across.T, 1)
        spectra = factors.leading(small, 2, ranks[2])
        core = mode_product(small, spectra.T, 2)
        after = mode_product(mode_product(mode_product(core, down, 0), across, 1), spectra, 2)
        return count + 1, relative_norm(after - before, cube), after, across, spectra

    def unsettled(carry: tuple) -> Array:
        return (carry[0] < _MOST_SWEEPS) & (carry[1] >= _SWEEP_TOLERANCE)

    bases = (factors.leading(cube, axis, ranks[axis]) for axis in (1, 2))
    first = (jnp.int32(0), jnp.ones((), cube.dtype), cube, *bases)
    return lax.while_loop(unsettled, sweep, varying_like(first, cube))[2]


class LRTDTV(RobustPCA):
    """The splits are a smooth copy Z = L and Fₖ = wₖ Dₖ Z, each with a multiplier, and N."""

    schedule: ClassVar[admm.Options] = admm.Options(
        max_steps=50, tolerance=1e-6, penalty=1e-2, growth=1.5, max_penalty=1e5
    )

    def init(self) -> State:
        zero = jnp.zeros_like(self.data)
        edges = (zero,) * len(_AXES)
        return State(zero, zero, zero, (zero, zero, edges, edges, zero))

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        y, mu, weights = self.data, self.options.penalty_at(index), self.weights
        smooth, smooth_multiplier, edges, edge_multipliers, noise = state.splits
        w = (1.0, 1.0, weights.spectral)
        down, across = (max(1, int(weights.spatial_share * side + 0.5)) for side in y.shape[:2])

        shifted = y + state.multiplier / mu
        target = (shifted - state.sparse - noise + smooth - smooth_multiplier / mu) / 2
        low_rank = tucker(target, (down, across, weights.rank))
        pulls = (w[k] * (edges[k] - edge_multipliers[k] / mu) for k in _AXES)
        right = low_rank + smooth_multiplier / mu + differences.gradient_adjoint(pulls, _AXES)
        diagonal = 1 + sum(w[k] ** 2 * differences.laplacian_spectrum(y, [k]) for k in _AXES)
        spectrum = differences.transform(right, _AXES) / diagonal
        smooth = differences.transform(spectrum, _AXES, inverse=True)
        gradient = [w[k] * differences.forward(smooth, k) for k in _AXES]
        edges = tuple(
            prox_l1(gradient[k] + edge_multipliers[k] / mu, weights.tv / mu) for k in _AXES
        )
        sparse = prox_l1(shifted - low_rank - noise, weights.sparse / mu)
        noise_share = jnp.where(weights.gaussian > 0, mu / (mu + 2 * weights.gaussian), 0)
        noise = noise_share * (shifted - low_rank - sparse)

        multiplier = state.multiplier + mu * (y - low_rank - sparse - noise)
        smooth_multiplier += mu * (low_rank - smooth)
        edge_multipliers = tuple(edge_multipliers[k] + mu * (gradient[k] - edges[k]) for k in _AXES)
        splits = (smooth, smooth_multiplier, edges, edge_multipliers, noise)
        residual = relative_norm(low_rank - state.low_rank, y)
        return State(low_rank, sparse, multiplier, splits), residual


solve = solvers.for_cubes(LRTDTV.of, Weights)
"""Restore a (height, width, bands) cube in [0, 1]."""
