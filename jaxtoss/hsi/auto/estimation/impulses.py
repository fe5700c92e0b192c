"""The impulse shares π and the spread s of each band, by maximum likelihood.

Each round takes one step of Fisher scoring on θ = (offset of m, log s, π₁, π₂, π₃):

    θ ← θ + (Σ g gᵀ)⁻¹ Σ g,    g = ∂ log p(y | m) / ∂θ

The offset is fitted alongside and then dropped, because impulses and clipping both move the mean.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    band_products,
    dot,
    known_false,
    namespace,
    pixel_sum,
)
from jaxtoss.hsi.auto.law.likelihood import Entries

NEVER, RAREST, COMMONEST = 1e-30, 1e-6, 0.7
"""The bounds of π. The first rejects nothing, and the second only a wild value. Beyond the third
the impulses would be the data."""

# Far from its optimum the likelihood is not quadratic. A step may halve or double the spread,
# divide a share by 8, or raise it fourfold and by 0.02.
_LONGEST_STEP, _FALL, _RISE, _LEAP = 0.7, 8, 4, 0.02
# Below this information, dividing by it would add more noise than the bias that it removes.
_LEAST_INFORMATION = 0.25


class Step(NamedTuple):
    """What one step found, by band."""

    spread_factor: Tensor
    impulses: Tensor
    information: Tensor
    """Of an entry, relative to a Gaussian one."""


def by_spread(entries: Entries) -> Tensor:
    """∂ log p / ∂ log s."""
    return entries.trust * (entries.slope * entries.z - (1 - entries.censored))


def refit(
    entries: Entries, seen: Tensor, telling: Tensor, shares: Tensor, largest: Tensor, free: bool
) -> Step:
    """One step. The (bands, 3) `shares` stay unless `free`, and stay under `largest`.

    Only the `telling` entries count towards the information.
    """
    xp, trust, dtype = namespace(seen), entries.trust, seen.dtype
    possible, weight = (largest > RAREST).astype(dtype), seen / entries.total
    rows = [trust * entries.slope, by_spread(entries)]
    for k, kind in enumerate(entries.kinds):
        rows += [
            None
            if known_false(possible[:, k].any())
            else xp.clip((kind - entries.regular) * weight, -np.inf, 1 / RAREST)
        ]
    none, used = 0 * shares[:, 0], xp.pad(possible, [(0, 0), (2, 0)], constant_values=1)

    def total(a: Tensor | None, b: Tensor | None) -> Tensor:
        return none if a is None or b is None else band_products(a, b)

    products = {(i, j): total(rows[i], rows[j]) for i in range(5) for j in range(i + 1)}
    gradient = (
        xp.stack([none if row is None else pixel_sum(row)[0, 0] for row in rows], axis=1) * used
    )
    fisher = xp.stack([products[max(i, j), min(i, j)] for i in range(5) for j in range(5)], axis=1)
    fisher = fisher.reshape(-1, 5, 5) * used[:, None] * used[..., None]
    identity = xp.eye(5, dtype=dtype)[None]
    fisher = fisher * (1 + 1e-3 * identity) + identity
    curvature = trust * (entries.bend - (1 - trust) * entries.slope**2)
    count = telling.sum(axis=(0, 1))
    information = ((curvature * telling).sum(axis=(0, 1)) + 1) / (count + 1)

    new = _new_shares(fisher, gradient, shares, largest, count[:, None]) if free else shares
    left = gradient[:, :2] - dot(fisher[:, :2, 2:], (new - shares)[..., None])[..., 0]
    offset, mixed, spread = fisher[:, 0, 0], fisher[:, 0, 1], fisher[:, 1, 1]
    step = (offset * left[:, 1] - mixed * left[:, 0]) / (offset * spread - mixed**2)
    factor = xp.exp(xp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
    return Step(factor, new, xp.clip(information, _LEAST_INFORMATION, 1))


def _new_shares(
    fisher: Tensor, gradient: Tensor, old: Tensor, largest: Tensor, seen: Tensor
) -> Tensor:
    xp = namespace(fisher)
    identity = xp.eye(5, dtype=fisher.dtype)[None]
    # Newton's step in the logarithm of a share that is heading for zero.
    falling = at_least(-(old * gradient[:, 2:]).sum(axis=0), 0)
    barrier = falling / ((old**2).sum(axis=0) + RAREST**2)
    precision = (fisher + identity * xp.pad(barrier, (2, 0))[None, None]).T
    covariance = solve_positive(precision, xp.broadcast_to(identity.T, precision.shape)).T
    own = old + dot(covariance[:, 2:], gradient[..., None])[..., 0]
    variance = (covariance * identity).sum(axis=2)[:, 2:] + old / (seen + 1)
    pooled = _pool(own, variance, ((largest > RAREST) & (seen > 0)).astype(old.dtype))
    shares = xp.minimum(
        xp.clip(pooled, at_least(old / _FALL, RAREST), _RISE * old + _LEAP), largest
    )
    return shares * COMMONEST / at_least(shares.sum(axis=1, keepdims=True), COMMONEST)


def _pool(estimates: Tensor, variances: Tensor, counted: Tensor) -> Tensor:
    """Empirical Bayes: draw each band's estimate towards the mean of all, as far as they agree."""

    def total(x: Tensor) -> Tensor:
        return x.sum(axis=0, keepdims=True)

    weights, bands = counted / variances + 1e-12, total(counted)
    mean = total(weights * estimates) / total(weights)
    # Differences within three standard errors are chance.
    excess = total(weights * (estimates - mean) ** 2) - bands - 3 * (2 * bands) ** 0.5
    # Many bands with no impulses must not talk a few bands out of theirs.
    between = at_least(excess, 0) / total(weights) + at_least(
        (estimates - mean) ** 2 - 9 * variances, 0
    )
    return mean + (estimates - mean) * between / (between + variances)
