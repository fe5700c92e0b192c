"""The impulse shares π and the spread s of each band, by maximum likelihood.

Each round takes one step of Fisher scoring on θ = (offset of m, log s, π₁, π₂, π₃):

    θ ← θ + (Σ g gᵀ)⁻¹ Σ g,    g = ∂ log p(y | m) / ∂θ

The offset is fitted alongside and then dropped, because impulses and clipping both move the mean.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.linalg import inverse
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

RAREST, FIRST, COMMONEST = 1e-6, 0.01, 0.7
"""Values of π. The first rejects only a wild value. The second is where it starts: enough to reject
impulses, too little to reject the scene. Past the third, the impulses would be the data."""

# Far from its optimum the likelihood is not quadratic, so a step changes π by about this factor.
_LONGEST_STEP = 8
# Below this information, dividing by it would add more noise than the bias that it removes.
_LEAST_INFORMATION = 0.25


class Scores(NamedTuple):
    """Sums over the pixels, by band."""

    count: Tensor
    gradient: Tensor
    fisher: Tensor
    curvature: Tensor
    """−∂² log p / ∂m², in units of s."""

    @classmethod
    def of(cls, entries: Entries, seen: Tensor, free: Tensor) -> "Scores":
        """Those of the (bands, 3) shares that are not `free` may be left at zero."""
        xp, weight, trust = namespace(seen), seen / entries.total, entries.trust * seen
        g = {0: trust * entries.slope, 1: entries.by_spread * seen}
        for k, kind in enumerate(entries.kinds):
            if not known_false(free[:, k].any()):
                g[2 + k] = xp.clip((kind - entries.regular) * weight, -np.inf, 1 / RAREST)
        count = pixel_sum(seen)[0, 0]
        products = {(i, j): band_products(g[i], g[j]) for i in g for j in g if i <= j}
        fisher = [products.get((min(ij), max(ij)), 0 * count) for ij in np.ndindex(5, 5)]
        gradient = [pixel_sum(g[i])[0, 0] if i in g else 0 * count for i in range(5)]
        curvature = band_products(trust, entries.bend - (1 - trust) * entries.slope**2)
        return cls(count, xp.stack(gradient, 1), xp.stack(fisher, 1).reshape(-1, 5, 5), curvature)

    @property
    def information(self) -> Tensor:
        """(1, 1, bands): that of an entry, over a Gaussian one's."""
        ratio = (self.curvature + 1) / (self.count + 1)
        return namespace(ratio).clip(ratio, _LEAST_INFORMATION, 1)[None, None]


def refit(scores: Scores, shares: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """The factor on s, and new (bands, 3) `shares`. Only those that are `free` change."""
    xp, count, identity = (
        namespace(shares),
        scores.count[:, None],
        np.eye(5, dtype=shares.dtype)[None],
    )
    used = xp.pad(free.astype(shares.dtype), [(0, 0), (2, 0)], constant_values=1)
    fisher = scores.fisher * used[:, None] * used[..., None] * (1 + 1e-3 * identity) + identity
    gradient = scores.gradient * used

    # A share that is heading for zero takes Newton's step in its logarithm.
    falling = at_least(-(shares * gradient[:, 2:]).sum(axis=0), 0) / (
        (shares**2).sum(axis=0) + RAREST**2
    )
    covariance = inverse(fisher + identity * xp.pad(falling, (2, 0))[None, None])
    own = shares + dot(covariance[:, 2:], gradient[..., None])[..., 0]
    variance = (covariance * identity).sum(axis=2)[:, 2:] + shares / (count + 1)
    new = _pooled(own, variance, used[:, 2:] * xp.sign(count))
    new = xp.clip(new, at_least(shares / _LONGEST_STEP, RAREST), shares * _LONGEST_STEP + FIRST)
    new = xp.where(
        free, new * COMMONEST / at_least(new.sum(axis=1, keepdims=True), COMMONEST), shares
    )

    left = gradient[:, :2] - dot(fisher[:, :2, 2:], (new - shares)[..., None])[..., 0]
    step = dot(inverse(fisher[:, :2, :2]), left[..., None])[:, 1, 0]
    return xp.clip(xp.exp(step), 1 / 2, 2)[None, None], new


def _pooled(estimates: Tensor, variances: Tensor, counted: Tensor) -> Tensor:
    """Each band's estimate gives way to the mean of all, unless it is three standard errors off."""
    weights = counted / variances + 1e-12
    mean = ((weights * estimates).sum(axis=0) / weights.sum(axis=0))[None]
    between = at_least((estimates - mean) ** 2 - 9 * variances, 0)
    return mean + (estimates - mean) * between / (between + variances)
