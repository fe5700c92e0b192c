"""How the variance grows with the signal: a gamma regression of squared errors e on predictions m.

    minimise  Σ w (e − k₀ − k₁ t − k₂ t²)² / v²    over k ≥ 0,    t = (m − dark) / (typical − dark)

v is the last round's fit. A growth that chance or a slight misfit could explain is switched off.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtoss._numerics.arrays import einsum
from jaxtoss.hsi.auto.law.noise import Growth

# The least variance of v / σ² over the scene that is worth a law: it gains under 0.05 dB.
_NEGLIGIBLE = 0.03
# The weight of the mean of all bands in each band's fit. It decides only where a band cannot.
_POOLED = 0.05
# Errors in the darkest entries are mostly those of m, so no weight exceeds 1 / this².
_DARKEST = 0.1
# The three terms are nearly collinear, so descent by coordinates is slow; but it is tiny.
_SWEEPS = 200


class Errors(NamedTuple):
    """Arrays of (samples, bands)."""

    signal: Array
    squares: Array
    """In any unit for each band."""
    weights: Array
    scatter: Array | float = jnp.inf
    """The most that squares / v can vary, if they are noise."""


def fit_growth(errors: Errors, last: Growth, zero: Array, counts: Array, held: Array) -> Growth:
    """A growth whose mean over the samples is 1.

    `zero` is the input's 0, and the dark level of photon `counts`. `held` (bands, 3) are terms
    in powers of (m − zero), over σ², that the caller fixed, and NaN where free.
    """
    signal, squares, weights, scatter = errors
    share = weights / (weights.sum(axis=0) + 1e-9)
    signal = jnp.where(weights.any(axis=0), signal, 0)
    dark, typical = _anchors(signal, share, zero, counts | (held > 0).any(axis=1))
    t = Growth(dark, typical, last.shares).brightness(signal)
    powers = jnp.stack([jnp.ones_like(t), t, t * t])
    means = einsum("knb,nb->bk", powers, share).at[:, 0].set(1)
    mean = (share * squares).sum(axis=0)
    squares = jnp.where(mean > 0, squares / mean, 0)

    weighted = powers * share / jnp.maximum(last(signal), _DARKEST) ** 2
    gram, right = einsum("jnb,knb->bjk", weighted, powers), einsum("knb,nb->bk", weighted, squares)
    # Scaled so that each band has the same say in the mean.
    size = gram[:, 0, :1] + gram[:, 2, 2:] + 1e-30
    gram, right = gram / size[..., None], right / size
    free = jnp.isnan(held)
    fixed = jnp.nan_to_num(held) * (typical - dark)[:, None] ** jnp.arange(3)
    gram, right = (x + _POOLED * x.mean(axis=0) for x in (gram, right))
    shares = _non_negative(gram, right, fixed, free)

    fitted = einsum("knb,bk->nb", powers, shares)
    fitted /= (share * fitted).sum(axis=0) + 1e-6
    variation = (share * (fitted - 1) ** 2).sum(axis=0)
    chance = 2 * (share**2 * (squares - fitted) ** 2).sum(axis=0)
    # Each band has one vote, however wild its errors; the bar is three times chance.
    votes = jnp.clip(variation - 3 * chance, 0, 10 * _NEGLIGIBLE)
    grows = votes.sum() > _NEGLIGIBLE * (share.sum(axis=0) > 0.5).sum()
    misfit = (share * ((squares - fitted) / jnp.maximum(fitted, _DARKEST)) ** 2).sum()
    grows &= misfit < scatter * share.sum()
    shares = jnp.where(grows | ~free[:, :1], shares, jnp.arange(3) == 0) * free
    left = jnp.maximum(1 - (fixed * means).sum(axis=1, keepdims=True), 0)
    shares = fixed + shares * left / ((shares * means).sum(axis=1, keepdims=True) + 1e-30)
    shares = jnp.where(weights.any(axis=0)[:, None], shares, 0)
    flat = (shares.sum(axis=1, keepdims=True) == 0) & (jnp.arange(3) == 0)
    return Growth(dark, typical, shares + flat)


def _anchors(signal: Array, share: Array, zero: Array, at_zero: Array) -> tuple[Array, Array]:
    """The dark and the typical level. Data may have any offset, so its darkest part stands in."""
    mean = (share * signal).sum(axis=0)
    deviation = jnp.sqrt((share * (signal - mean) ** 2).sum(axis=0))
    dark = jnp.maximum(jnp.where(share > 0, signal, jnp.inf).min(axis=0), mean - 3 * deviation)
    dark = jnp.minimum(dark, mean)
    # Predictions of a black surface scatter to just below zero.
    at_zero |= (dark < zero) & (zero - dark < 0.2 * (mean - zero))
    dark = jnp.where(at_zero, zero, dark)
    return dark, jnp.maximum(mean, dark + deviation / 4 + 1e-6)


def _non_negative(gram: Array, right: Array, fixed: Array, free: Array) -> Array:
    """argmin ½ kᵀ gram k − rightᵀ k over the `free` k ≥ 0, for each band."""

    def descend(index: Array, k: Array) -> Array:
        slope = right - (gram * k[:, None]).sum(axis=2)
        moved = jnp.maximum(k + slope / (jnp.diagonal(gram, axis1=1, axis2=2) + 1e-30), 0)
        return jnp.where(free & (jnp.arange(3) == index % 3), moved, k)

    return lax.fori_loop(0, 3 * _SWEEPS, descend, fixed)


def from_zero(growth: Growth, zero: Array) -> Growth:
    """The same variance above `dark`, with `dark` moved as near `zero` as k ≥ 0 allows.

    Then the read noise is that at no signal, as a data sheet gives it.
    """
    k0, k1, k2 = growth.shares.T
    reach = growth.typical - growth.dark
    flat = (k1 + k2 == 0) | (reach <= 0)
    # Going down by d in t, v falls until it is zero or turns.
    root = k1**2 - 4 * k0 * k2
    room = jnp.where(root > 0, 2 * k0 / (k1 + jnp.sqrt(jnp.abs(root))), k1 / (2 * k2 + 1e-30))
    d = jnp.clip((growth.dark - zero) / reach, 0, room)
    shares = jnp.stack(
        [k0 - k1 * d + k2 * d * d, (k1 - 2 * k2 * d) * (1 + d), k2 * (1 + d) ** 2], 1
    )
    dark = jnp.where(flat, zero, growth.dark - d * reach)
    return Growth(
        dark,
        jnp.where(flat, zero + jnp.abs(growth.typical - zero), growth.typical),
        jnp.where(flat[:, None], jnp.arange(3) == 0, jnp.maximum(shares, 0)),
    )
