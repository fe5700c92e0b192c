"""The impulse shares π and the spread s of each band, by maximum likelihood.

Each round takes one step of Fisher scoring on θ = (offset of m, log s, π₁, π₂, π₃):

    θ ← θ + (Σ g gᵀ)⁻¹ Σ g,    g = ∂ log p(y | m) / ∂θ

The offset is fitted alongside and then dropped, because impulses and clipping both move the mean.
"""

import functools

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


def refit(entries: Entries, seen: Tensor, shares: Tensor, free: Tensor) -> tuple[Tensor, ...]:
    """The factor on s; new (bands, 3) `shares`; and an entry's information over a Gaussian one's.

    Only the shares that are `free` change.
    """
    xp, dtype, weight = namespace(seen), seen.dtype, seen / entries.total
    scores = [entries.trust * entries.slope * seen, entries.by_spread * seen]
    for k, kind in enumerate(entries.kinds):
        fixed = known_false(free[:, k].any())
        scores += [
            None if fixed else xp.clip((kind - entries.regular) * weight, -np.inf, 1 / RAREST)
        ]

    @functools.cache
    def product(i: int, j: int) -> Tensor:
        absent = scores[i] is None or scores[j] is None
        return 0 * shares[:, 0] if absent else band_products(scores[i], scores[j])

    used, identity = (
        xp.pad(free.astype(dtype), [(0, 0), (2, 0)], constant_values=1),
        np.eye(5, dtype=dtype)[None],
    )
    gradient = (
        xp.stack([0 * shares[:, 0] if g is None else pixel_sum(g)[0, 0] for g in scores], 1) * used
    )
    fisher = xp.stack([product(*sorted(pair)) for pair in np.ndindex(5, 5)], 1).reshape(-1, 5, 5)
    fisher = fisher * used[:, None] * used[..., None] * (1 + 1e-3 * identity) + identity

    # A share that is heading for zero takes Newton's step in its logarithm.
    falling = at_least(-(shares * gradient[:, 2:]).sum(axis=0), 0) / (
        (shares**2).sum(axis=0) + RAREST**2
    )
    covariance = inverse(fisher + identity * xp.pad(falling, (2, 0))[None, None])
    own = shares + dot(covariance[:, 2:], gradient[..., None])[..., 0]
    count = pixel_sum(seen)[0].T
    variance = (covariance * identity).sum(axis=2)[:, 2:] + shares / (count + 1)
    new = _pooled(own, variance, used[:, 2:] * xp.sign(count))
    new = xp.clip(new, at_least(shares / _LONGEST_STEP, RAREST), shares * _LONGEST_STEP + FIRST)
    new = xp.where(
        free, new * COMMONEST / at_least(new.sum(axis=1, keepdims=True), COMMONEST), shares
    )

    left = gradient[:, :2] - dot(fisher[:, :2, 2:], (new - shares)[..., None])[..., 0]
    step = dot(inverse(fisher[:, :2, :2]), left[..., None])[:, 1, 0]
    curvature = band_products(
        entries.trust * seen, entries.bend - (1 - entries.trust) * entries.slope**2
    )
    information = xp.clip((curvature + 1) / (count[:, 0] + 1), _LEAST_INFORMATION, 1)
    return xp.clip(xp.exp(step), 1 / 2, 2)[None, None], new, information[None, None]


def _pooled(estimates: Tensor, variances: Tensor, counted: Tensor) -> Tensor:
    """Each band's estimate gives way to the mean of all, unless it is three standard errors off."""
    weights = counted / variances + 1e-12
    mean = ((weights * estimates).sum(axis=0) / weights.sum(axis=0))[None]
    between = at_least((estimates - mean) ** 2 - 9 * variances, 0)
    return mean + (estimates - mean) * between / (between + variances)
