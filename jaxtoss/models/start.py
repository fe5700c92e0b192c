"""Where a declared model's ADMM starts: the unknowns, the bases, and the scale of its penalties."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss import toss
from jaxtoss._numerics import subspace
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.models.structure import InnerBases, Modes, Split, modes_of
from jaxtoss.models.terms import Data, Poisson
from jaxtoss.models.unknowns import Frame, Point, energy, positive, pull_back, spread

# The search for a loss's curvature moves by at most this factor a round, so it covers 10^±12.
_WIDEST_FACTOR, _ROUNDS = 10.0, 16


@functools.partial(jax.jit, static_argnames=("shape", "dtype", "modes", "residual"))
def begin(
    data: Data,
    start: Any,
    bases: tuple,
    *,
    shape: tuple[int, ...],
    dtype: np.dtype,
    modes: Modes,
    residual: bool,
) -> tuple[Point, tuple]:
    """The first A and R, and the orthonormal bases."""
    x = _guess(data, shape, (-1, *modes.axes)[-1], dtype) if start is None else start.astype(dtype)
    if not modes.axes:
        return Point(None, x, {}), ()
    frame = Frame(_principal_bases(x, modes, bases), modes.axes)
    coefficients = frame.project(x)
    rest = x - frame.expand(coefficients) if residual else None
    return Point(coefficients, rest, {}), frame.bases


def inner_bases(split: Split | None, argument: Any) -> InnerBases:
    """The first bases of a penalty's own split, for each member of its argument."""
    members = () if split is None else jax.tree.leaves(argument)
    return tuple(_principal_bases(x, *modes_of(split, x.shape)) for x in members)


def _principal_bases(x: Array, modes: Modes, given: tuple) -> tuple[Array, ...]:
    """For each axis the `given` basis, or else the principal one of `x`, orthonormalised."""
    return tuple(
        toss.orthonormalize(toss.principal_subspace(x, rank, axis) if u is None else u, x.dtype)
        for axis, rank, u in zip(modes.axes, modes.ranks, given, strict=True)
    )


def _guess(term: Data, shape: tuple, axis: int, dtype: np.dtype) -> Array:
    """HᵀY, with its gaps filled, at the scale that fits Y best."""
    y = term.observed.astype(dtype)
    if term.mask is not None:
        y = subspace.filled(y, term.mask, axis if y.ndim == len(shape) else -1)
    if term.operator is None:
        return y
    like = varying_like(jnp.zeros(shape, dtype), term)
    back = pull_back([term], [varying_like(y, term)], {"whole": like})["whole"]
    return back * (energy(back) / positive(energy(term.linear(back))))


def data_curvature(term: Data, dtype: Any) -> Array:
    """The curvature of a data term: the ρ at which it halves a misfit of the data's own spread.

    For a squared error that is the weight. For another loss it carries the data's units.
    """
    weight = jnp.asarray(term.weight, dtype).mean()
    if term.prox is None and not isinstance(term, Poisson):
        return weight
    y = jnp.asarray(term.observed).astype(dtype)
    y = y if term.mask is None else subspace.filled(y, term.mask, -1)
    seen = jnp.ones_like(y) if term.mask is None else jnp.asarray(term.mask).astype(dtype)
    misfit = seen * jnp.sqrt(positive(spread(y)) / y.size)

    def odds(rho: Array) -> Array:
        """What the term takes from the misfit, over what it leaves."""
        left = term.shrink(misfit, rho)
        taken, least = jnp.abs(misfit - left).sum(), positive(misfit.sum()) / _WIDEST_FACTOR**2
        return (taken + least) / (jnp.abs(left).sum() + least)

    first = varying_like(positive(weight), term)
    rho = lax.fori_loop(0, _ROUNDS, lambda _, rho: rho * jnp.sqrt(odds(rho)), first)
    # A constraint has no such ρ.
    return jnp.where(jnp.abs(jnp.log(odds(rho))) < 1, rho, weight)
