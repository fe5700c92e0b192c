"""How the variance grows with the signal: a gamma regression of squared errors e on predictions m.

    minimise  Σ w (e − k₀ − k₁ t − k₂ t²)² / v²    over k ≥ 0,    t = (m − dark) / (typical − dark)

v is the last round's fit. A growth that chance or a slight misfit could explain is switched off,
unless the data are counts, which have Poisson's. They also keep it if their total variance is
Poisson's: at a few photons m is so noisy that its own error would pass for read noise and speckle.
"""

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.elimination import minimise_non_negative
from jaxtoss._numerics.namespace import Tensor, at_least, band_products, namespace, pixel_sum
from jaxtoss.hsi.auto.law.noise import Growth

Powers = tuple[Tensor, Tensor]
"""t and t² at every entry."""

# The least variance of v / σ² over the scene that is worth a law: it gains under 0.05 dB.
_NEGLIGIBLE = 0.03
# Errors in the darkest entries are mostly those of m, so no weight exceeds 1 / this².
_DARKEST = 0.1
# Counts whose index of dispersion is this far from 1 get half of the fitted growth.
_DISPERSION = 0.2


def anchors(
    signal: Tensor, weights: Tensor, zero: Tensor, at_zero: Tensor
) -> tuple[Tensor, Tensor]:
    """The dark and the typical level. Data may have any offset, so its darkest part stands in."""
    xp, count = namespace(signal), pixel_sum(weights)[0, 0] + 1e-9
    mean = band_products(weights, signal) / count
    centred = (signal - mean[None, None]) * weights
    deviation = xp.sqrt(band_products(centred, centred) / count)
    dark = mean + xp.maximum(centred.min(axis=0).min(axis=0), -3 * deviation)
    # Predictions of a black surface scatter to just below zero.
    dark = xp.where(at_zero | ((dark < zero) & (zero - dark < 0.2 * (mean - zero))), zero, dark)
    # With no scene m varies only by rounding, which follows y and must not pass for a signal.
    return dark, xp.maximum(mean, dark + deviation / 4 + 1e-3)


def powers(signal: Tensor, dark: Tensor, typical: Tensor) -> Powers:
    """Of a cube."""
    t = at_least(signal - dark[None, None], 0) * (1 / (typical - dark))[None, None]
    return t, t * t


def sums(x: Tensor, t: Powers) -> Tensor:
    """(bands, 3): Σ x, Σ x t and Σ x t² over the pixels."""
    return namespace(x).stack([pixel_sum(x)[0, 0], *(band_products(x, power) for power in t)], 1)


def fit_shares(
    t: Powers, squares: Tensor, weights: Tensor, last: Tensor, allowed: Tensor, scatter: Tensor
) -> tuple[Tensor, Tensor]:
    """k, such that v has a mean of 1; and whether the data shows that growth.

    `squares` are e in any unit for each band, `last` is v, and `allowed` flags the terms. Errors
    whose e / v varies by over `scatter` are no noise, and show none.
    """
    xp, count = namespace(squares), pixel_sum(weights)[0].T + 1e-9
    squares = squares * (count[:, 0] / (band_products(weights, squares) + 1e-9))[None, None]
    w = weights / at_least(last, _DARKEST) ** 2
    weighted, means = w * squares, sums(weights, t) / count
    left = xp.concatenate([sums(w, t)[:, :2], sums(w * t[1], t)], axis=1) / count
    right = sums(weighted, t) / count
    # The ridge decides where the signal hardly varies.
    ridge = left[:, :1, None] * np.diag(np.array([0, 1e-4, 1e-4], left.dtype))[None]
    k = minimise_non_negative(left[:, np.add.outer(range(3), range(3))] + ridge, right, allowed)
    # What the growth explains of e, less three times chance. Each band has one bounded vote.
    explained = (k * right).sum(axis=1) - right[:, 0] ** 2 / (left[:, 0] + 1e-30)
    chance = 2 * band_products(weighted, squares) / count[:, 0] ** 2
    votes = xp.clip(explained - 3 * chance, 0, 10 * _NEGLIGIBLE)
    total = (k * means).sum(axis=1, keepdims=True)
    k = xp.where(total > 1e-3, k / total, np.eye(1, 3, dtype=k.dtype))

    def is_noise() -> Tensor:
        v = k[None, None, :, 0] + k[None, None, :, 1] * t[0] + k[None, None, :, 2] * t[1]
        misfit = band_products(weights, ((squares - v) / at_least(v, _DARKEST)) ** 2)
        return misfit.sum() < scatter * count.sum()

    return k, if_needed(votes.sum() > _NEGLIGIBLE * means[:, 0].sum(), is_noise, np.False_)


def not_poisson(variance: Tensor, shot: Tensor) -> Tensor:
    """From 0 to 1 by band: how far the `variance` of the counts is not that of `shot` noise."""
    xp, counts = namespace(shot), shot > 0
    index = xp.where(counts, variance, 0).sum() / (shot.sum() + 1e-30)
    return xp.where(counts, 1 - 1 / (1 + ((index - 1) / _DISPERSION) ** 4), 1)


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
