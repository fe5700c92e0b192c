"""ETRPCA (Gao et al. 2021): min (1/n₃) Σₖ Σᵢ wᵢ σᵢ(L̂ₖ)ᵖ + λ‖S‖₁ with Y = L + S.

The solver follows the authors' code. They have no video demo, so the layout is p-TRPCA's.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss.baselines import solvers
from jaxtoss.baselines.on_video import ColourByPixel
from jaxtoss.baselines.tnn import TNN
from jaxtoss.prox import check_exponent
from jaxtoss.results import Restoration

_FIXED_POINT_STEPS = 4


class Weights(admm.NonNegative):
    """λ = sparse / √(max(n₁, n₂)·n₃), p = exponent, and w in three tiers."""

    sparse: admm.Scalar = 1.0
    exponent: admm.Scalar = 0.9
    leading: admm.Scalar = 1.0
    middle: admm.Scalar = 1.1
    trailing: admm.Scalar = 1.5

    def __check_init__(self) -> None:
        check_exponent(self.exponent)


def generalised_soft(y: Array, tau: ArrayLike, p: ArrayLike) -> Array:
    """About argminₓ ½(x − y)² + τ|x|ᵖ: the exact threshold, then four fixed-point steps.

    >>> generalised_soft(jnp.array([-3.0, 1.0]), 1.0, 0.5).round(3).tolist()[1]
    0.0
    """
    tau, p = jnp.asarray(tau, y.dtype), jnp.asarray(p, y.dtype)
    bent = (p < 1) & (tau > 0)
    jump = jnp.where(bent, 2 * tau * (1 - p), 1) ** (1 / (2 - p))
    survives = jnp.abs(y) > jnp.where(bent, jump + tau * p * jump ** (p - 1), tau)
    x = size = jnp.where(survives, jnp.abs(y), 1)
    for _ in range(_FIXED_POINT_STEPS):
        # exp and log are vectorised on CPUs, where the power function is not.
        x = jnp.where(survives, size - tau * p * jnp.exp((p - 1) * jnp.log(x)), 1)
    return jnp.where(survives, jnp.sign(y) * x, 0)


class ETRPCA(TNN):
    """`tiers` counts the singular values of the leading and of the middle weight."""

    tiers: tuple[int, int] = eqx.field(default=(1, 1), static=True)

    def shrink_singular(self, values: Array, tau: Array) -> Array:
        weights = self.weights
        tier = np.digitize(np.arange(values.shape[-1]), np.cumsum(self.tiers))
        by_value = jnp.stack([weights.leading, weights.middle, weights.trailing])[tier]
        return generalised_soft(values, tau * by_value, weights.exponent)


solve = solvers.for_videos(ETRPCA, Weights, ColourByPixel, "solve")
"""The background of a (frames, height, width[, channels]) video, in uint8 or in [0, 1]."""


def solve_cube(
    cube: ArrayLike,
    weights: Weights | None = None,
    *,
    tiers: tuple[int, int] = (10, 70),
    options: admm.Options | None = None,
    driver: admm.Driver = admm.solve,
) -> Restoration:
    """Restore a third-order array. The result depends on its scale; the authors use 0..255."""
    return driver(ETRPCA.of(cube, admm.weights_or_default(weights, Weights), options, tiers=tiers))
