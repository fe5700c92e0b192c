"""The impulse shares π and the spread s of each band, by maximum likelihood.

Each round takes one step of Fisher scoring on θ = (offset of m, log s, π₁, π₂, π₃):

    θ ← θ + (Σ g gᵀ)⁻¹ Σ g,    g = ∂ log p(y | m) / ∂θ

The offset is fitted alongside and then dropped, because impulses and clipping both move the mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss.hsi.auto.law.likelihood import Terms

LONE_BANDS = 16
"""With fewer bands, a small object is as hard to predict as a wild value, so neither is removed."""

# No fitted kind of impulse is rarer, so that a lone wild value is always rejected.
_RAREST = 1e-6
# In a band of under a count an entry, a few photons together would pass for one at that share.
# This one rejects none, and is not the zero that would keep them all as features.
_SPARSE, _NEVER = 2, 1e-30
# Beyond this share the impulses would be the data.
_COMMONEST = 0.7
# Far from its optimum the likelihood is not quadratic. A step may halve or double the spread,
# divide a share by 8, or raise it fourfold and by 0.02.
_LONGEST_STEP, _FALL, _RISE, _LEAP = 0.7, 8, 4, 0.02
# With few bands, fewer entries at the limits than this may be the scene's glints and shadows.
_FEWEST_HITS = 0.005
# Below this information, dividing by it would add more noise than the bias that it removes.
_LEAST_INFORMATION = 0.25


class Step(NamedTuple):
    """What one step found, by band."""

    spread_factor: Array
    impulses: Array
    information: Array
    """Of an entry, relative to a Gaussian one."""


def largest_shares(values: Array, low: Array, high: Array, counts: Array, told: Array) -> Array:
    """(bands, 3): how common each kind can be in a cube. Those at a limit need one.

    A few photons above the dark look like impulses, so among `counts` only wild values are.
    """
    limited, anywhere = jnp.isfinite(low) | jnp.isfinite(high), jnp.zeros_like(low)
    if len(low) >= LONE_BANDS:
        balance = jnp.where(values == 0, -_SPARSE, values > 0).astype(low.dtype).sum(axis=(0, 1))
        anywhere += jnp.where(counts, jnp.where(balance < 0, _NEVER, _RAREST), _COMMONEST)
    else:
        limited &= told | _scattered(jnp.stack([values <= low, values >= high]), values)
    anywhere = jnp.where(told, _COMMONEST, anywhere)
    at_limit = _COMMONEST * limited.astype(low.dtype)
    return jnp.stack([at_limit, at_limit, anywhere], axis=1)


def _scattered(hits: Array, values: Array) -> Array:
    """Whether the cubes of `hits` are many and mostly alone, as salt is and a cloud is not."""
    below, behind = hits[:, 1:] & hits[:, :-1], hits[..., 1:] & hits[..., :-1]
    alone = 2 * jnp.maximum(below.sum(), behind.sum()) < hits.sum()
    return alone & (hits.sum() > _FEWEST_HITS * (~jnp.isnan(values)).sum())


def refit(terms: Terms, telling: Array, impulses: Array, largest: Array, free: Array) -> Step:
    """One step from the `terms` of (pixels, bands) entries; the shares stay unless `free`.

    Only the `telling` entries count towards the information.
    """
    by_impulses = [
        (largest[:, kind] > _RAREST) * jnp.minimum(term, 1 / _RAREST)
        for kind, term in enumerate(terms.by_impulses)
    ]
    rows = jnp.stack(
        [terms.score, terms.by_spread, *by_impulses, terms.curvature * telling, telling]
    )
    rows = rows.transpose(2, 0, 1)
    sums, fisher = rows.sum(axis=2), matmul(rows, rows.mT)[:, :5, :5]
    gradient, seen = sums[:, :5], sums[:, 6]
    information = jnp.clip((sums[:, 5] + 1) / (seen + 1), _LEAST_INFORMATION, 1)
    identity = jnp.eye(5, dtype=fisher.dtype)
    fisher = fisher * (1 + 1e-3 * identity) + identity

    shares = jnp.where(
        free, _new_shares(fisher, gradient, impulses, largest, seen[:, None]), impulses
    )
    change = shares - impulses
    left = gradient[:, :2] - einsum("bij,bj->bi", fisher[:, :2, 2:], change)
    offset, mixed, spread = fisher[:, 0, 0], fisher[:, 0, 1], fisher[:, 1, 1]
    step = (offset * left[:, 1] - mixed * left[:, 0]) / (offset * spread - mixed**2)
    factor = jnp.exp(jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
    return Step(factor, shares, information)


def _new_shares(fisher: Array, gradient: Array, old: Array, largest: Array, seen: Array) -> Array:
    identity = jnp.eye(5, dtype=fisher.dtype)
    # Newton's step in the logarithm of a share that is heading for zero.
    falling = jnp.maximum(-(old * gradient[:, 2:]).sum(axis=0), 0)
    barrier = falling / ((old**2).sum(axis=0) + _RAREST**2)
    precision = (fisher + identity * jnp.pad(barrier, (2, 0))).T
    covariance = solve_positive(precision, jnp.broadcast_to(identity[..., None], precision.shape)).T
    own = old + einsum("bij,bj->bi", covariance[:, 2:], gradient)
    variance = (covariance * identity).sum(axis=2)[:, 2:] + old / (seen + 1)
    pooled = _pool(own, variance, (largest > _RAREST) & (seen > 0))
    shares = jnp.clip(pooled, jnp.maximum(old / _FALL, _RAREST), _RISE * old + _LEAP)
    shares = jnp.minimum(shares, largest)
    return shares * _COMMONEST / jnp.maximum(shares.sum(axis=1, keepdims=True), _COMMONEST)


def _pool(estimates: Array, variances: Array, counted: Array) -> Array:
    """Empirical Bayes: draw each band's estimate towards the mean of all, as far as they agree."""
    weights = counted / variances + 1e-12
    mean = (weights * estimates).sum(axis=0) / weights.sum(axis=0)
    bands = counted.sum(axis=0, dtype=estimates.dtype)
    # Differences within three standard errors are chance.
    excess = (weights * (estimates - mean) ** 2).sum(axis=0) - bands - 3 * jnp.sqrt(2 * bands)
    between = jnp.maximum(excess, 0) / weights.sum(axis=0)
    # Many bands with no impulses must not talk a few bands out of theirs.
    between += jnp.maximum((estimates - mean) ** 2 - 3**2 * variances, 0)
    return mean + (estimates - mean) * between / (between + variances)
