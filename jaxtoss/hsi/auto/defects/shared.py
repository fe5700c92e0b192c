"""Stripes inside the signal's subspace: dust on a slit, or the part of any stripe that bands share.

No band gives them away to another, so the neighbouring line must. On the coefficient images, the
step δ from column j to column j + 1 is

    δ = (γⱼ₊₁ − γⱼ) · f + the scene's own step

where f is the pixel's spectrum for a gain that all bands share, and one image for the rest. Robust
least squares along the line measure γⱼ₊₁ − γⱼ as zⱼ, with a variance vⱼ. A stripe steps back at the
next line, in both halves of the image, and an edge does neither:

    rebound      eⱼ = −zⱼ in one half · zⱼ₊₁ in the other
    population   Σ eⱼ / vⱼ > 4 standard errors, of which no line gives over a third
    stripes      γ = argmin Σ (zⱼ − γⱼ₊₁ + γⱼ)² / vⱼ + Σ γⱼ² / τⱼ,    mean τ = mean e
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed, repeat
from jaxtoss._numerics.linalg import eigen, solve_tridiagonal, window_sum
from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, last_sum, namespace
from jaxtoss.hsi.auto.defects.lines import PARTS, parts_of

SHORTEST = 6 * PARTS
"""Each part of a line needs a few pixels."""

# The stripes that are left spoil the weights, so each pass finds more of them.
_PASSES, _REWEIGHTINGS = 2, 8
# No step weighs more than one over this, where the usual step weighs 1.
_FLATTEST = 0.1
# In standard errors: for the gain, and for the many images. A false stripe erases a line's mean.
_EVIDENCE = 4, 6
# In v. A blurred edge has a negative rebound, which must not outvote the stripes.
_EDGE = 2
# The degrees of freedom of z's errors: a few of them are edges along the whole line.
_DEGREES = 4
# Up to this kurtosis every line is taken to be off: for the gain, which is mostly dust's, and for
# the images. Beyond it, a sound line has this share of τ.
_DENSE, _SOUND = (4, 10), 0.01


class _Steps(NamedTuple):
    """z and v as (lines − 1, patterns), and τ as (1, patterns); it is 0 with no population."""

    z: Tensor
    variance: Tensor
    tau: Tensor


def find_columns(
    signal: Tensor, live: Tensor, scale: Tensor, expected: Tensor
) -> tuple[Tensor, Tensor]:
    """The stripes of (height, width, r) images, and each column's shared gain.

    The images count from the input's zero, and `scale` multiplies each one's own stripes. A τ up
    to the one that is `expected` from the stripes of single bands needs no further evidence.
    """
    xp, (_, width, count) = namespace(signal), signal.shape
    # Steps along the lines hold no stripes. Their axes make the scene's steps independent.
    along = xp.diff(signal, axis=0)
    weights = _flatness(along, live[1:] * live[:-1])[0]
    axes = eigen(gram(along, along * weights))[1]
    signal, is_gain = dot(signal, axes), (np.arange(1 + count) == 0)[None]

    def stripes(gamma: Tensor) -> Tensor:
        return gamma[None, :, :1] * signal + gamma[None, :, 1:] * scale

    def measure(gamma: Tensor, left: Tensor) -> _Steps:
        z, weights, lack_of_fit = _by_part(left, live, scale)
        z = z + xp.diff(gamma, axis=0)[None]
        return _evidence(z, weights, lack_of_fit, expected)

    def refine(index: Tensor, gamma: Tensor) -> Tensor:
        # The two kinds of pattern overlap, so they take turns.
        due = is_gain == (index % 2 == 0)

        def renewed() -> Tensor:
            return xp.where(due, _integrate(measure(gamma, signal - stripes(gamma))), gamma)

        return if_needed((due & present).any(), renewed, gamma)

    none = xp.zeros((width, 1 + count), signal.dtype) * live[0]
    present = measure(none, signal).tau > 0
    gamma = repeat(2 * _PASSES, refine, none)
    found = if_needed(present.any(), lambda: dot(stripes(gamma), axes.T) * live, 0 * signal)
    return found, gamma[:, 0]


def _flatness(delta: Tensor, paired: Tensor) -> tuple[Tensor, Tensor]:
    """Each step's weight under Student's law, and each image's precision at a weight of 1."""
    xp, squares, weights, precision = namespace(delta), delta**2, paired, delta[:1, :1]
    for _ in range(2):
        variance = gram(weights, squares) / (weights.sum() + 1e-9)
        precision = xp.sign(variance) / (variance + 1e-3)
        # The strong images say most about where the scene is flat.
        size = dot(squares, xp.sqrt(precision).T) / (xp.sqrt(variance).sum() + 1e-9)
        weights = paired / (_FLATTEST + window_sum(size, (0.25, 0.5, 0.25), (0,)))
    return weights, precision.reshape(1, 1, -1)


def _by_part(images: Tensor, live: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """z and its weights, as (parts, lines − 1, patterns); and what a misfit adds to v."""
    xp, delta = namespace(images), namespace(images).diff(images, axis=1)
    weights, precision = _flatness(delta, live[:, 1:] * live[:, :-1])
    parts = parts_of(live, 0).T[None] * weights.transpose(1, 2, 0)

    def sums(gain: Tensor, own: Tensor) -> Tensor:
        gain, own = (dot(parts, x.swapaxes(0, 1)).swapaxes(0, 1) * precision for x in (gain, own))
        return xp.concatenate([last_sum(gain), own], axis=2)

    spectrum, factor = ((x[:, 1:] + x[:, :-1]) / 2 for x in (images, scale))
    products, squares = sums(spectrum * delta, factor * delta), sums(spectrum**2, factor**2) + 1e-30
    # A line of the scene has a spectrum of its own. Chance leaves up to two for each image.
    explained, count = products.sum(axis=0) ** 2 / squares.sum(axis=0), xp.sign(precision).sum()
    rest = at_least(last_sum(explained[:, 1:]) - explained[:, :1] - 2 * count, 0)
    lack_of_fit = rest / (squares[..., :1].sum(axis=0) + 1e-30)
    return products / squares, squares, xp.pad(lack_of_fit, [(0, 0), (0, images.shape[2])])


def _total(x: Tensor) -> Tensor:
    return x.sum(axis=0, keepdims=True)


def _by_kind(pair: tuple[float, float], like: Tensor) -> np.ndarray:
    """(1, patterns): the first number for the gain, and the second for the images."""
    return np.repeat(np.array([pair], like.dtype), [1, like.shape[1] - 1], axis=1)


def _crossed(halves: Tensor) -> Tensor:
    """Each step in one half times the next step in the other."""
    return (halves[:, 1:] * halves[::-1, :-1]).mean(axis=0)


def _evidence(z: Tensor, weights: Tensor, lack_of_fit: Tensor, expected: Tensor) -> _Steps:
    xp, total = namespace(z), weights.sum(axis=0)
    measured = (total > 1e-20).astype(z.dtype)
    step, count = measured * (weights * z).sum(axis=0) / total, at_least(_total(measured), 1)
    scatter = (weights * (z - step[None]) ** 2).sum(axis=0) / (PARTS - 1)
    # A line's own scatter has three degrees of freedom, so the usual one counts as much. The mean
    # of such a χ² is 1.45 times its geometric mean.
    usual = 1.45 * xp.exp(_total(measured * xp.log(scatter + 1e-12)) / count)
    variance = xp.where(measured > 0, (scatter + usual) / (2 * total) + lack_of_fit + 1e-15, 1e15)

    # A half with little weight has a wild z, so each is scaled to the variance 2v.
    sums, halves = (x.reshape(2, -1, *z.shape[1:]).sum(axis=1) for x in (weights * z, weights))
    root = xp.sqrt(2 * halves / total[None])
    rebound, balance = -_crossed(sums / halves * root), _crossed(root)
    both = xp.sqrt(variance[1:]) * xp.sqrt(variance[:-1])
    # With the correlation that neighbouring steps have, e has the variance 3.5 v².
    bar = _by_kind(_EVIDENCE, step) * xp.sqrt(3.5 * count)
    rebound = xp.maximum(rebound, -_EDGE * both)
    population = _total(xp.minimum(rebound / both, bar / 3)) > bar
    precision = measured[1:] * measured[:-1] / (both + usual * count / _total(total))
    tau = at_least(_total(precision * rebound) / (_total(precision * balance) + 1e-30), 0)
    unproven = xp.minimum(tau, expected * _by_kind((0, 1), step))
    return _Steps(step, variance, xp.where(population, tau, unproven))


def _integrate(steps: _Steps) -> Tensor:
    """γ, as (lines, patterns)."""
    xp, (z, variance, tau) = namespace(steps.z), steps

    def solved(v: Tensor, prior: Tensor) -> Tensor:
        before, after = (xp.pad(1 / v, [pad, (0, 0)]) for pad in ((1, 0), (0, 1)))
        right = -xp.diff(xp.pad(z / v, [(1, 1), (0, 0)]), axis=0)
        # The steps leave a constant free, and rounding must not make it negative.
        diagonal = (before + after) * (1 + 1e-5) + 1 / (prior + 1e-15)
        return solve_tridiagonal(-before, diagonal, -after, right)

    def reweight(_: Tensor, gamma: Tensor) -> Tensor:
        kurtosis = _total(gamma**4) * len(z) / (_total(gamma**2) ** 2 + 1e-30)
        dense = xp.minimum(_by_kind(_DENSE, z) / (kurtosis + 1e-6), 1) ** 2
        v = variance + (z - xp.diff(gamma, axis=0)) ** 2 / _DEGREES
        return solved(v, dense * tau + (1 - dense) * (gamma**2 + _SOUND * tau))

    return repeat(_REWEIGHTINGS, reweight, solved(variance, tau)) * xp.sign(tau)
