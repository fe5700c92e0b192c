"""The impulse shares π and the spread s of each band, by maximum likelihood.

Each round takes one step of Fisher scoring on θ = (offset of m, log s, π₁, π₂, π₃):

    θ ← θ + (Σ g gᵀ)⁻¹ Σ g,    g = ∂ log p(y | m) / ∂θ,    within π ≥ 0

The offset is fitted alongside and then dropped, because impulses and clipping both move the mean.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.elimination import minimise_non_negative
from jaxtoss._numerics.linalg import inverse
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    band_products,
    dot,
    known_false,
    last_sum,
    namespace,
    pixel_sum,
)
from jaxtoss.hsi.auto.law.likelihood import Entries

RAREST, FIRST, COMMONEST = 1e-6, 0.01, 0.7
"""Values of π. The first rejects only a wild value. The second is where it starts: enough to reject
impulses, too little to reject the scene. Past the third, the impulses would be the data."""

# Far from its optimum the likelihood is not quadratic, so a step changes π by about this factor.
_LONGEST_STEP = 8
# A band keeps the π of all bands together, unless its own raises 2 log p by more than this.
_CHANCE = 12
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
        xp, weight, inlier = namespace(seen), seen / entries.total, entries.inlier * seen
        g = {0: inlier * entries.score, 1: entries.by_spread * seen}
        for k, kind in enumerate(entries.kinds):
            if not known_false(free[:, k].any()):
                g[2 + k] = xp.clip((kind - entries.regular) * weight, -np.inf, 1 / RAREST)
        count = pixel_sum(seen)[0, 0]
        products = {(i, j): band_products(g[i], g[j]) for i in g for j in g if i <= j}
        fisher = [products.get((min(ij), max(ij)), 0 * count) for ij in np.ndindex(5, 5)]
        gradient = [pixel_sum(g[i])[0, 0] if i in g else 0 * count for i in range(5)]
        curvature = band_products(inlier, entries.curvature - (1 - inlier) * entries.score**2)
        return cls(count, xp.stack(gradient, 1), xp.stack(fisher, 1).reshape(-1, 5, 5), curvature)

    @property
    def information(self) -> Tensor:
        """(1, 1, bands): that of an entry, over a Gaussian one's."""
        ratio = (self.curvature + 1) / (self.count + 1)
        return namespace(ratio).clip(ratio, _LEAST_INFORMATION, 1)[None, None]


def refit(scores: Scores, shares: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """The factor on s, and new (bands, 3) `shares`. Only those that are `free` change."""
    xp, gradient = namespace(shares), scores.gradient[..., None]
    identity, used = np.eye(5, dtype=shares.dtype)[None], free.astype(shares.dtype)[..., None]
    fisher = scores.fisher * (1 + 1e-4 * identity) + identity
    # The offset and s follow π, which leaves the quadratic rightᵀ π − ½ πᵀ matrix π in each band.
    inner, mixed = inverse(fisher[:, :2, :2]), fisher[:, :2, 2:]
    follow = dot(inner, mixed).mT
    matrix = (fisher[:, 2:, 2:] - dot(follow, mixed)) * used * used.mT
    right = (gradient[:, 2:] - dot(follow, gradient[:, :2]) + dot(matrix, shares[..., None])) * used

    def height(x: Tensor) -> Tensor:
        return dot(x[:, None], 2 * right - dot(matrix, x[..., None]))[:, 0]

    own = minimise_non_negative(matrix, right[..., 0], free)
    common = minimise_non_negative(matrix.sum(0)[None], right.sum(0).T, free.any(0)[None]) + 0 * own
    new = own + (common - own) * _CHANCE / at_least(height(own) - height(common), _CHANCE)
    new = xp.clip(new, at_least(shares / _LONGEST_STEP, RAREST), shares * _LONGEST_STEP + FIRST)
    new = xp.where(free, new * COMMONEST / at_least(last_sum(new), COMMONEST), shares)
    step = dot(inner, gradient[:, :2] - dot(mixed, (new - shares)[..., None]))[:, 1, 0]
    return xp.clip(xp.exp(step), 1 / 2, 2)[None, None], new
