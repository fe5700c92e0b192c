"""How the variance grows with the signal: a gamma regression of squared errors e on predictions m.

    minimise  Σ w (e − k₀ − k₁ t − k₂ t²)² / v²    over k ≥ 0,    t = (m − dark) / (typical − dark)

v is the last round's fit. A growth that chance or a slight misfit could explain is switched off,
unless the data are counts: those have Poisson's.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.namespace import Tensor, at_least, dot, namespace
from jaxtoss.hsi.auto.law.noise import Growth

# The least variance of v / σ² over the scene that is worth a law: it gains under 0.05 dB.
_NEGLIGIBLE = 0.03
# The weight of the mean of all bands in each band's fit. It decides only where a band cannot.
_POOLED = 0.05
# Errors in the darkest entries are mostly those of m, so no weight exceeds 1 / this².
_DARKEST = 0.1


class Errors(NamedTuple):
    """Arrays of (samples, bands)."""

    signal: Tensor
    squares: Tensor
    """In any unit for each band."""
    weights: Tensor
    last: Tensor
    """v."""


def fit_growth(
    errors: Errors, zero: Tensor, counts: Tensor, held: Tensor, scatter: Tensor
) -> Growth:
    """A growth whose mean over the samples is 1. It is flat if e / v varies by over `scatter`.

    `zero` is the input's 0, and the dark level of photon `counts`. `held` (bands, 3) are terms
    in powers of (m − zero), over σ², that the caller fixed, and NaN where free.
    """
    signal, squares, weights, last = errors
    xp, dtype = namespace(signal), signal.dtype
    share = weights / (weights.sum(axis=0, keepdims=True) + 1e-9)
    dark, typical = _anchors(signal, share, zero, counts | (held > 0).any(axis=1))
    t = at_least(signal - dark[None], 0) / (typical - dark)[None]
    squares = squares / ((share * squares).sum(axis=0, keepdims=True) + 1e-30)

    def moments(x: Tensor, count: int) -> Tensor:
        powers = itertools.accumulate([t] * (count - 1), xp.multiply, initial=x)
        return xp.stack([power.sum(axis=0) for power in powers], axis=1)

    means, weighted = moments(share, 3), share / at_least(last, _DARKEST) ** 2
    sums, right = moments(weighted, 5), moments(weighted * squares, 3)
    # Scaled so that each band has the same say in the mean.
    size = sums[:, :1] + sums[:, 4:] + 1e-30
    sums, right = (
        x / size + _POOLED * (x / size).mean(axis=0, keepdims=True) for x in (sums, right)
    )
    order, free = np.arange(3), xp.isnan(held)
    fixed = xp.where(free, 0, held) * (typical - dark)[:, None] ** order[None].astype(dtype)
    shares = _non_negative(sums[:, order[:, None] + order], right, fixed, free)

    unit = shares.T / ((shares * means).sum(axis=1)[None] + 1e-6)
    fitted = unit[:1] + t * (unit[1:2] + t * unit[2:])
    variation = (share * (fitted - 1) ** 2).sum(axis=0)
    chance = 2 * ((share * (squares - fitted)) ** 2).sum(axis=0)
    # Each band has one vote, however wild its errors; the bar is three times chance.
    votes = xp.clip(variation - 3 * chance, 0, 10 * _NEGLIGIBLE)
    misfit = (share * ((squares - fitted) / at_least(fitted, _DARKEST)) ** 2).sum()
    grows = (votes.sum() > _NEGLIGIBLE * means[:, 0].sum()) & (misfit < scatter * means[:, 0].sum())
    plain = (order[None] == counts.astype(np.int32)[:, None]).astype(dtype)
    shares = xp.where(free, xp.where(grows | ~free[:, :1], shares, plain), 0)
    left = at_least(1 - (fixed * means).sum(axis=1, keepdims=True), 0)
    shares = fixed + shares * left / ((shares * means).sum(axis=1, keepdims=True) + 1e-30)
    unknown = (shares * means).sum(axis=1, keepdims=True) < 1e-3
    return Growth(dark, typical, xp.where(unknown, (order == 0).astype(dtype)[None], shares))


def _anchors(signal: Tensor, share: Tensor, zero: Tensor, at_zero: Tensor) -> tuple[Tensor, Tensor]:
    """The dark and the typical level. Data may have any offset, so its darkest part stands in."""
    xp, mean = namespace(signal), (share * signal).sum(axis=0)
    centred = signal - mean[None]
    deviation = xp.sqrt((share * centred**2).sum(axis=0))
    dark = mean + xp.maximum((centred * xp.sign(share)).min(axis=0), -3 * deviation)
    # Predictions of a black surface scatter to just below zero.
    dark = xp.where(at_zero | ((dark < zero) & (zero - dark < 0.2 * (mean - zero))), zero, dark)
    return dark, xp.maximum(mean, dark + deviation / 4 + 1e-6)


def _non_negative(gram: Tensor, right: Tensor, fixed: Tensor, free: Tensor) -> Tensor:
    """argmin ½ kᵀ gram k − rightᵀ k over the `free` k ≥ 0 in each band, by trying each support."""
    xp, dtype = namespace(gram), gram.dtype
    supports = np.array([*itertools.product((0, 1), repeat=3)], dtype).T[..., None]
    used, identity = (
        supports * free.T[:, None].astype(dtype),
        np.eye(3, dtype=dtype)[..., None, None],
    )
    slope = (right - dot(gram, fixed[..., None])[..., 0]).T[:, None] * used
    system = gram.T[:, :, None] * used[None] * used[:, None] * (1 + 1e-5 * identity)
    k = solve_positive(system + identity * (1 - used[None] + 1e-20), slope[:, None])[:, 0]
    best = xp.argmax(xp.where((k >= 0).all(axis=0), (k * slope).sum(axis=0), -1), axis=0)
    return fixed + xp.take_along_axis(k, best[None, None], axis=1)[:, 0].T


def from_zero(growth: Growth) -> Growth:
    """The same variance above `dark`, with `dark` moved as near zero as k ≥ 0 allows.

    Then the read noise is that at no signal, as a data sheet gives it.
    """
    xp, (k0, k1, k2) = namespace(growth.dark), growth.shares.T
    reach = growth.typical - growth.dark
    flat = (k1 + k2 == 0) | (reach <= 0)
    # Going down by d in t, v falls until it is zero or turns.
    root = k1**2 - 4 * k0 * k2
    room = xp.where(root > 0, 2 * k0 / (k1 + xp.sqrt(abs(root)) + 1e-30), k1 / (2 * k2 + 1e-30))
    d = xp.clip(growth.dark / reach, 0, room)
    shares = [k0 - k1 * d + k2 * d * d, (k1 - 2 * k2 * d) * (1 + d), k2 * (1 + d) ** 2]
    read_only = (np.arange(3) == 0).astype(reach.dtype)[None]
    return Growth(
        xp.where(flat, 0, growth.dark - d * reach),
        xp.where(flat, abs(growth.typical), growth.typical),
        xp.where(flat[:, None], read_only, at_least(xp.stack(shares, axis=1), 0)),
    )
