"""σ of the law and the level of the working cube, each from the other.

With loss = 1 / (information · observed share), the working cube's noise has the variance

    level² = σ² · loss + Var(m − x) · (loss − 1)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtoss.hsi.auto.estimation.given import Given

# The most by which a level falls in a round. A sudden drop would turn early errors into signal.
_STEEPEST_FALL = 5
# However large the error of m seems, this share of the level² is left to the noise.
_LEAST_NOISE = 0.1


class Levels(NamedTuple):
    """Standard deviations by band."""

    sigma: Array
    working: Array
    measured: Array
    """`working` by the data alone, whatever was given."""


def next_levels(
    last: Levels, variance: Array, error: Array, loss: Array, told: Array | None, floor: Array
) -> Levels:
    """From the working cube's measured `variance`, or the variance that the caller `told`."""
    measured = jnp.maximum(jnp.sqrt(variance), jnp.maximum(last.measured / _STEEPEST_FALL, floor))
    if told is None:
        own = jnp.maximum(measured**2 - error * (loss - 1), _LEAST_NOISE * measured**2)
        return Levels(jnp.sqrt(own / loss), measured, measured)
    working = jnp.sqrt(told * loss + error * (loss - 1))
    working = jnp.maximum(working, jnp.maximum(last.working / _STEEPEST_FALL, floor))
    return Levels(jnp.maximum(jnp.sqrt(told), floor), working, measured)


def given_terms(parts: tuple[Array | None, ...], like: Array) -> Array:
    """(bands, 3): the given read², gain and speckle², or NaN."""
    terms = [jnp.nan * like if part is None else part for part in parts]
    return jnp.stack(terms, axis=1) ** jnp.array([2, 1, 2], like.dtype)


def told_variance(given: Given, signal: Array, share: Array, zero: Array) -> Array | None:
    """The mean v(x) over (pixels, bands) of `signal` with weights `share`, if it was given."""
    if given.sigma is not None:
        return given.sigma**2 * (
            1 if given.growth is None else (share * given.growth(signal)).sum(0)
        )
    if not given.has_level:
        return None
    powers = jnp.maximum(signal - zero, 0)[..., None] ** jnp.arange(3)
    return (given_terms(given.parts, zero) * (share[..., None] * powers).sum(axis=0)).sum(axis=1)
