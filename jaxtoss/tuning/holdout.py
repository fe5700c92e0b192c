"""Scoring with no reference: hide some entries from the solver, and see how it predicts them."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss._numerics.arrays import as_float, check_cube
from jaxtoss.results import Background
from jaxtoss.sweeping.calls import parameters
from jaxtoss.sweeping.scores import estimate_of

_CUBES_ONLY = (
    "only cubes of (height, width, bands) can be tuned on hidden entries; pass reference= or score="
)


def hide(solver: Callable[..., Any], share: float, seed: int) -> tuple[Callable, Callable]:
    """A solver that never sees `share` of the entries, and its score on them, in dB.

    The score is −20 log₁₀ of the mean absolute error. Its best predictor is the median of the
    noisy entry, which neither impulses nor clipping move away from the clean value.
    """
    if not 0 < share < 1:
        raise ValueError(f"hidden must be a share between 0 and 1, got {share}")
    mask_parameter = parameters(solver).get("mask")

    @functools.cache
    def hidden_in(shape: tuple[int, ...]) -> np.ndarray:
        count = np.prod(shape)
        order = np.random.default_rng(seed).permutation(count)
        return (order < max(1, share * count)).reshape(shape)

    def observed_in(cube: Array) -> Array:
        bound = None if mask_parameter is None else mask_parameter.default
        mask = check_cube(cube, bound)[1]
        return jnp.isfinite(cube) if mask is None else jnp.isfinite(cube) & mask

    @functools.wraps(solver)
    def blinded(cube: Array, *weights: Any, **keywords: Any) -> Any:
        if np.ndim(cube) != 3:
            raise ValueError(_CUBES_ONLY)
        hidden = hidden_in(cube.shape)
        if mask_parameter is None:
            return solver(_from_neighbours(cube, hidden), *weights, **keywords)
        seen = observed_in(cube) & ~hidden
        return solver(jnp.where(seen, cube, 0), *weights, **keywords, mask=seen)

    def score(result: Any, cube: Array) -> Array:
        if isinstance(result, Background):
            raise ValueError(_CUBES_ONLY)
        scored = observed_in(cube) & hidden_in(cube.shape)
        errors = jnp.where(scored, estimate_of(result) - jnp.where(scored, as_float(cube), 0), 0)
        return -20 * jnp.log10(jnp.abs(errors).sum() / scored.sum())

    return blinded, score


def _from_neighbours(cube: Array, hidden: np.ndarray) -> Array:
    """For a solver with no `mask`: a hidden entry takes a seen neighbour's value."""
    filled, missing = jnp.where(hidden, 0, cube), hidden
    for axis, shift in ((0, 1), (1, 1), (0, -1), (1, -1)):
        usable = missing & ~np.roll(hidden, shift, axis)
        filled, missing = jnp.where(usable, jnp.roll(cube, shift, axis), filled), missing & ~usable
    return filled
