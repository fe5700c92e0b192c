"""`Fit`: all that is learnt of a scene, once, from a sample of its blocks."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxtoss._numerics.branches import choose, loop
from jaxtoss._numerics.namespace import Tensor, leading, namespace
from jaxtoss._numerics.orthonormal import orthonormal_columns
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.law.units import Units, relative
from jaxtoss.problem import Solution

Tree = TypeVar("Tree")

# A level that is off by this factor is no mere error of measurement.
_MISFIT = 2


class Bands(NamedTuple):
    """What a fit knows of each band beside its noise, in the units of `Fit.units`.

    The names of the fields are the keys of a saved fit.
    """

    mean: Tensor
    factors: Tensor
    """F, as (bands, at most 64): the signal has the covariance F Fᵀ."""
    spread: Tensor
    """The standard deviation of an entry about its prediction."""
    information: Tensor
    """The Fisher information of an entry, over that of a Gaussian one."""
    borrowed: Tensor
    """The `Predictor`'s β: the weight of the neighbouring pixels' errors."""
    pair: Tensor
    """The width of an impulse in bands, which is the support that a pair has."""
    pixels: Tensor
    """How many the sample had."""
    excess: Tensor
    """The law's level over the one that the data shows; 1 unless it was given."""
    side: Tensor
    """Of one measurement, in pixels."""
    told: Tensor
    """Whether the level was given."""
    non_negative: Tensor
    unfollowed: Tensor
    """Whether the input does not follow its prediction, so that the band is left as it is."""

    def factors_in(self, present: Tensor) -> Tensor:
        """The columns of F that are in use, in the (1, 1, bands) that are `present`."""
        return leading(self.factors, self.factors.any(axis=0).sum()) * present[0].T


class Fit(Solution):
    """The noise law and the subspace of a scene: a small pytree, for `restore(cube, fit=)`.

    `history` has the objective of each round, −mean log p(entry | its pixel's other bands), and
    `status` is `STEP_LIMIT` if the rounds did not settle. The best of them is kept either way.

    >>> import jaxtoss
    >>> truth = np.ones((48, 1, 1)) * np.outer(np.linspace(1, 2, 48), np.arange(32))
    >>> found = jaxtoss.fit(np.random.default_rng(0).normal(truth, 0.1))
    >>> int(found.rank), round(float(found.noise.sigma.mean()), 1)
    (1, 0.1)
    """

    noise: Noise
    rank: Int[Array, ""]
    """How many directions of the sample stand above the noise."""
    units: Units
    bands: Bands
    calibration: Float[Array, " bands"] | None = eqx.field(default=None, kw_only=True)
    """With `variance=`, the noise's standard deviation over the one that it states."""

    @property
    def basis(self) -> Float[Array, "bands directions"]:
        """The subspace in the input's units, as orthonormal columns; those past `rank` are zero."""
        factors = self.bands.factors
        return orthonormal_columns(factors * relative(self.units.span, factors)[:, None])

    @property
    def overstated(self) -> Bool[Array, " bands"]:
        """The bands whose noise level is over twice what the data shows."""
        return self.bands.excess > _MISFIT

    @property
    def understated(self) -> Bool[Array, " bands"]:
        """The bands whose noise level is under half of that."""
        return self.bands.excess < 1 / _MISFIT


class Screening(eqx.Module):
    """What is set aside as no measurement of its own."""

    repeats: bool = eqx.field(default=True, static=True)
    regions: bool = eqx.field(default=True, static=True)


def by_resolution(
    sides: Tensor, solve: Callable[[Tensor], Tree], join: Callable[[Tensor, Tree, Tree], Tree]
) -> Tree:
    """`solve(bands)` for the flags of each group of equal `sides`, from the finest on.

    `join(bands, so_far, new)` takes in each later result.
    """
    xp = namespace(sides)
    if xp is np:
        groups = [sides == side for side in np.unique(sides)]
        return functools.reduce(
            lambda whole, g: join(g, whole, solve(g)), groups[1:], solve(groups[0])
        )
    solve = jax.jit(solve)  # Traced once for both its uses.

    def add(state: tuple[Tensor, Tree]) -> tuple[Tensor, Tree]:
        side = xp.where(sides > state[0], sides, sides.max()).min()
        new = solve(sides == side)
        return side, choose(state[0] == 0, new, join(sides == side, state[1], new))

    blank = jax.tree.map(xp.zeros_like, jax.eval_shape(solve, sides > 0))
    return loop(lambda state: state[0] < sides.max(), add, (0 * sides.max(), blank))[1]
