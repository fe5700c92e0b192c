"""The likelihood of one entry y, given a prediction m of it with variance s²(m).

    p(y | m) = (1 − Σπ) · exp(−D / 2) / √(2π s²(y))  +  Σₖ πₖ pₖ(y)

    D = 2 z² (q log q − q + 1) / (q − 1)²,    z = (y − m) / s(m),    q = s²(y) / s²(m)

D is the deviance. For a constant variance it is z², and for a variance in proportion to the signal
it is exactly Poisson's, 2 (y log(y / m) − y + m) in photons, whose score is (y − m) / s²(m). At a
saturation limit the density gives way to the probability of passing the limit. The pₖ are the three
kinds of impulse of `Noise.impulses`, with shares πₖ.

Values are scaled so that each band spans about [0, 1]; NaN marks an entry that was not observed.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtoss.hsi.auto.law.noise import Noise


class Terms(NamedTuple):
    """The log-likelihood of each entry, differentiated. Lengths are in units of s(m)."""

    score: Array
    """By the prediction."""
    curvature: Array
    """Minus the second derivative by the prediction."""
    by_spread: Array
    """By the logarithm of s."""
    by_impulses: list[Array]
    hold: Array
    """How far y pins the entry down: 1 if sound, 0 if missing, an impulse or past a limit."""


def deviance(z: Array, q: Array) -> Array:
    """D."""
    excess = q - 1
    # Near q = 1 the formula cancels; this is its series.
    near = jnp.abs(excess) < 0.05
    exact = 2 * (q * jnp.log(q) - excess) / jnp.where(near, 1, excess**2)
    return z * z * jnp.where(near, 1 - excess / 3 + excess**2 / 6, exact)


def _bell(square: Array) -> Array:
    # Nine standard deviations are as good as impossible, and float32 holds the square of this.
    return jnp.exp(-0.5 * jnp.minimum(square, 81.0)) / math.sqrt(2 * math.pi)


def _tail_over_bell(u: Array) -> Array:
    """P(Z > |u|) / `_bell(u²)`, by Hastings's polynomial, at a fraction of the cost of erfc."""
    t = 1 / (1 + 0.2316419 * jnp.abs(u))
    return t * (0.31938153 + t * (-0.35656378 + t * (1.7814779 + t * (-1.821256 + t * 1.3302744))))


def differentiate(
    values: Array, predicted: Array, spread: Array, q: Array, noise: Noise, limited: bool = True
) -> Terms:
    """The terms for `values` about `predicted`, where s(m) is `spread`. `noise` broadcasts.

    A caller who knows that no band is `limited` saves most of the work.
    """
    z = (values - predicted) / spread
    square, scale, censored, slope, bend = deviance(z, q), spread * jnp.sqrt(q), False, z, 1.0
    kinds, steepness = [0.0, 0.0, 1.0], square
    if limited:
        below = values <= noise.low
        censored, inward = below | (values >= noise.high), jnp.where(below, z, -z)
        square, smaller = jnp.where(censored, z * z, square), _tail_over_bell(z)
        bell = _bell(square)
        hazard = jnp.where(inward < 0, 1, bell) / jnp.where(inward < 0, smaller, 1 - smaller * bell)
        scale = jnp.where(censored, hazard, scale)
        slope = jnp.where(censored, jnp.where(below, -hazard, hazard), z)
        bend = jnp.where(censored, jnp.clip(hazard * (hazard + inward), 0, 1), 1)
        kinds = _impulse_densities(values, censored, noise)
        steepness = jnp.where(censored, hazard**2, square)

    regular = _bell(square) / scale
    inlier = (1 - noise.impulse_density) * regular
    total = inlier + sum(noise.impulses[..., k] * kind for k, kind in enumerate(kinds))
    trust, seen = inlier / total, ~jnp.isnan(values)
    return Terms(
        jnp.where(seen, trust * slope, 0),
        jnp.where(seen, trust * (bend - (1 - trust) * steepness), 0),
        jnp.where(seen, trust * (slope * z - jnp.where(censored, 0, 1)), 0),
        [jnp.where(seen, (kind - regular) / total, 0) for kind in kinds],
        jnp.where(seen, trust * bend, 0),
    )


def _impulse_densities(values: Array, censored: Array, noise: Noise) -> list[Any]:
    """pₖ(y): at a limit and then blurred by σ, exactly at a limit, and uniform."""
    limits = (noise.low > -math.inf).astype(values.dtype) + (noise.high < math.inf)
    share, sigma = 1 / jnp.maximum(limits, 1), noise.sigma
    near = _bell(((values - noise.low) / sigma) ** 2) + _bell(((values - noise.high) / sigma) ** 2)
    across = (noise.high - noise.low) / sigma
    crossing = _bell(across**2) * _tail_over_bell(across)
    return [
        jnp.where(censored, share * (0.5 + crossing), near * (jnp.sign(limits) * share / sigma)),
        jnp.where(censored, share, 0),
        jnp.where(censored, 0, jnp.ones_like(values)),
    ]
