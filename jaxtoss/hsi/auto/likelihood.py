"""The noise law of one entry: a Gaussian cut off where the sensor saturates, mixed with impulses.

Values here are scaled so that each band spans [0, 1]; NaN marks an entry that was not observed.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.linalg import inverse

# No fitted kind of impulse is rarer, so that a lone wild value is always rejected.
_RAREST = 1e-6
_COMMONEST = 0.7


class Noise(eqx.Module):
    """The noise of each band, in the input's units. Pass it as `noise=` to hold it fixed."""

    sigma: Float[Array, " bands"]
    """The standard deviation of the Gaussian part; zero for a constant or missing band."""
    impulses: Float[Array, "bands 3"]
    """The shares of entries that are at a limit before the Gaussian noise is added, at a limit
    after it, and anywhere in the band's range."""
    low: Float[Array, " bands"]
    """The value at which the band saturates from below, or −∞."""
    high: Float[Array, " bands"]
    """The value at which it saturates from above, or +∞."""

    @property
    def impulse_density(self) -> Float[Array, " bands"]:
        """The share of each band's entries that are impulses of any kind."""
        return self.impulses.sum(axis=-1)

    @property
    def saturates(self) -> Array:
        """Whether each band is cut off at either end."""
        return jnp.isfinite(self.low) | jnp.isfinite(self.high)


class Terms(NamedTuple):
    """The log-likelihood of each entry, differentiated. Lengths are in units of the spread."""

    score: Array
    """By the prediction."""
    curvature: Array
    """Minus the second derivative by the prediction."""
    by_spread: Array
    """By the logarithm of the spread."""
    by_impulses: list[Array]


def possible_impulses(low: Array, high: Array) -> Array:
    """(bands, 3): the kinds of impulse that can occur; those at a limit need one."""
    return (jnp.isfinite(low) | jnp.isfinite(high))[:, None] | (jnp.arange(3) == 2)


def _bell(u: Array) -> Array:
    return jnp.exp(-0.5 * jnp.minimum(u * u, 144.0)) / math.sqrt(2 * math.pi)


def _tail_over_bell(u: Array) -> Array:
    """P(Z > |u|) / `_bell(u)`, by Hastings's polynomial, at a fraction of the cost of erfc."""
    t = 1 / (1 + 0.2316419 * jnp.abs(u))
    return t * (0.31938153 + t * (-0.35656378 + t * (1.7814779 + t * (-1.821256 + t * 1.3302744))))


def differentiate(values: Array, predicted: Array, spread: Array, noise: Noise) -> Terms:
    """The terms for `values` = `predicted` + N(0, spread²) under `noise`, which broadcasts."""
    below, above = values <= noise.low, values >= noise.high
    censored = below | above
    u = (values - predicted) / spread
    inward = jnp.where(below, u, -u)
    bell, smaller = _bell(u), _tail_over_bell(u)
    hazard = jnp.where(inward < 0, 1, bell) / jnp.where(inward < 0, smaller, 1 - smaller * bell)
    regular = bell / jnp.where(censored, hazard, spread)

    limits = jnp.isfinite(noise.low).astype(u.dtype) + jnp.isfinite(noise.high)
    share = 1 / jnp.maximum(limits, 1)
    sigma = noise.sigma
    near = _bell((values - noise.low) / sigma) + _bell((values - noise.high) / sigma)
    across = (noise.high - noise.low) / sigma
    crossing = _bell(across) * _tail_over_bell(across)
    kinds = [
        share * jnp.where(censored, 0.5 + crossing, near * (limits > 0) / sigma),
        share * censored,
        jnp.where(censored, 0, jnp.ones_like(u)),
    ]
    inlier = (1 - noise.impulse_density) * regular
    total = inlier + sum(noise.impulses[..., k] * kind for k, kind in enumerate(kinds))
    trust = inlier / total

    slope = jnp.where(censored, jnp.where(below, -hazard, hazard), u)
    bend = jnp.where(censored, jnp.clip(hazard * (hazard + inward), 0, 1), 1)
    seen = ~jnp.isnan(values)
    return Terms(
        jnp.where(seen, trust * slope, 0),
        jnp.where(seen, trust * (bend - (1 - trust) * slope**2), 0),
        jnp.where(seen, trust * (slope * u - ~censored), 0),
        [jnp.where(seen, (kind - regular) / total, 0) for kind in kinds],
    )


def refit(
    values: Array, predicted: Array, spread: Array, noise: Noise, free: bool
) -> tuple[Array, Array, Array]:
    """One step of Fisher scoring on entries of (pixels, bands).

    Returns the factor on each band's spread, the new `impulses` (the old unless `free`), and the
    information of an entry relative to a Gaussian one. An offset of the prediction is fitted
    alongside, because impulses and clipping both move the mean. Bands pool their impulse shares
    as far as their estimates agree.
    """
    # With the bands first, each band's sums and products run along memory.
    values, predicted, impulses = values.T, predicted.T, noise.impulses
    column, spread = jax.tree.map(lambda x: x[:, None], (noise, spread))
    terms = differentiate(values, predicted, spread, column)
    # Entries far past a limit say nothing, and must not inflate the steps of the others.
    telling = (predicted > column.low - spread) & (predicted < column.high + spread)
    telling &= ~jnp.isnan(values)
    possible = possible_impulses(noise.low, noise.high)
    by_impulses = [
        possible[:, kind, None] * jnp.minimum(term, 1 / _RAREST)
        for kind, term in enumerate(terms.by_impulses)
    ]
    rows = [terms.score, terms.by_spread, *by_impulses, terms.curvature * telling, telling]
    # Selections vectorise, where `stack` would be fused with the terms into scalar code.
    placed = [jnp.where(jnp.arange(7)[:, None] == k, r[:, None], 0) for k, r in enumerate(rows)]
    rows = sum(placed[1:], placed[0])
    sums, fisher = rows.sum(axis=2), matmul(rows, rows.mT)[:, :5, :5]
    gradient, seen = sums[:, :5], sums[:, 6]
    information = jnp.clip((sums[:, 5] + 1) / (seen + 1), 0.25, 1)
    identity = jnp.eye(5, dtype=fisher.dtype)
    fisher = fisher * (1 + 1e-3 * identity) + identity

    change = jnp.zeros_like(impulses)
    if free:
        # Newton's step in the logarithm of a share that is heading for zero.
        falling = jnp.maximum(-(impulses * gradient[:, 2:]).sum(axis=0), 0)
        barrier = falling / ((impulses**2).sum(axis=0) + _RAREST**2)
        covariance = inverse(fisher + identity * jnp.pad(barrier, (2, 0)))
        own = impulses + einsum("bij,bj->bi", covariance[:, 2:], gradient)
        variance = (covariance * identity).sum(axis=2)[:, 2:] + impulses / (seen[:, None] + 1)
        pooled = _pool(own, variance, possible & (seen[:, None] > 0))
        pooled = possible * jnp.clip(
            pooled, jnp.maximum(impulses / 8, _RAREST), 4 * impulses + 0.02
        )
        change = pooled * jnp.minimum(_COMMONEST / pooled.sum(axis=1, keepdims=True), 1) - impulses

    left = gradient[:, :2] - einsum("bij,bj->bi", fisher[:, :2, 2:], change)
    offset, mixed, spread = fisher[:, 0, 0], fisher[:, 0, 1], fisher[:, 1, 1]
    step = (offset * left[:, 1] - mixed * left[:, 0]) / (offset * spread - mixed**2)
    return jnp.exp(jnp.clip(step, -0.7, 0.7)), impulses + change, information


def _pool(estimates: Array, variances: Array, counted: Array) -> Array:
    """Empirical Bayes: draw each band's estimate towards the mean of all."""
    weights = counted / variances + 1e-12
    mean = (weights * estimates).sum(axis=0) / weights.sum(axis=0)
    bands = counted.sum(axis=0, dtype=estimates.dtype)
    excess = (weights * (estimates - mean) ** 2).sum(axis=0) - bands - 3 * jnp.sqrt(2 * bands)
    between = jnp.maximum(excess, 0) / weights.sum(axis=0)
    # Many bands with no impulses must not talk a few bands out of theirs.
    between += jnp.maximum((estimates - mean) ** 2 - 9 * variances, 0)
    return mean + (estimates - mean) * between / (between + variances)
