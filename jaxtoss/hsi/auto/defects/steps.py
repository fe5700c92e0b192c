"""Stripes γ from noisy measurements zⱼ of their steps, with variances vⱼ.

    γ = argmin  Σ (zⱼ − γⱼ₊₁ + γⱼ)² / vⱼ + Σ γⱼ² / τⱼ

A stripe steps back at the next line, in both halves of the image. An edge does neither. So
τ = −mean(zⱼ in one half · zⱼ₊₁ in the other), and where that is within chance γ is zero.
So it is if only a line or two stand out.
"""

from typing import NamedTuple

from jaxtoss._numerics.linalg import solve_tridiagonal
from jaxtoss._numerics.namespace import Tensor, at_least, namespace, repeat
from jaxtoss.hsi.auto.defects.lines import PARTS

# τ must exceed this many of its standard errors: fewer if the bands' own stripes foretold it, to
# within `_FORETOLD`. Some fifty patterns are tried, and a false one erases line means of the scene.
_EVIDENCE, _EVIDENCE_IF_FORETOLD, _FORETOLD = 5.0, 2.0, 3
# The degrees of freedom of the steps' errors: a few of them are edges along the whole line.
_DEGREES = 4
# Up to this kurtosis, every line is taken to be off; beyond it, ever fewer.
_DENSE = 4
# The prior variance of a sound line, as a share of τ.
_SOUND = 0.01
_REWEIGHTINGS = 8


class Evidence(NamedTuple):
    """Arrays of (lines − 1, patterns), and then of (1, patterns)."""

    step: Tensor
    variance: Tensor
    measured: Tensor
    tau: Tensor
    present: Tensor


def _total(x: Tensor) -> Tensor:
    return x.sum(axis=0, keepdims=True)


def weigh_steps(z: Tensor, weights: Tensor, doubt: Tensor, foretold: Tensor) -> Evidence:
    """What z and its `weights`, both (parts, lines − 1, patterns), say of each pattern.

    `doubt` adds to v, and `foretold` is the τ that each pattern is expected to have.
    """
    xp, total = namespace(z), weights.sum(axis=0)
    measured = (total > 1e-20).astype(z.dtype)
    step, count = measured * (weights * z).sum(axis=0) / total, at_least(_total(measured), 1)
    scatter = (weights * (z - step[None]) ** 2).sum(axis=0) / (PARTS - 1)
    # The mean of a χ² of three degrees of freedom is 1.45 times its geometric mean.
    usual = 1.45 * xp.exp(_total(measured * xp.log(scatter + 1e-12)) / count)
    # A line's own scatter has too few degrees of freedom to be trusted when it is small.
    variance = xp.where(measured > 0, (scatter + usual) / (2 * total) + doubt + 1e-15, 1e15)

    halves = (x.reshape(2, -1, *z.shape[1:]).sum(axis=1) for x in (weights * z, weights))
    first, second = xp.divide(*halves)
    rebound = -(first[1:] * second[:-1] + second[1:] * first[:-1]) / 2
    sure = measured / (1 + variance / (_total(measured * variance) / count + 1e-30))
    pair, unsure = sure[1:] * sure[:-1], sure * variance
    tau = _total(pair * rebound) / (_total(pair) + 1e-30)
    # With the correlation that neighbouring steps have, τ has the variance 3.5 v².
    error = xp.sqrt(3.5 * _total(pair * unsure[1:] * unsure[:-1])) / (_total(pair) + 1e-30)
    present = tau > xp.where(
        tau < _FORETOLD * foretold, _EVIDENCE_IF_FORETOLD * error, _EVIDENCE * error
    )
    return Evidence(step, variance, measured, xp.where(present, tau, 1), present)


def integrate(evidence: Evidence) -> Tensor:
    """γ, as (lines, patterns)."""
    step, variance, measured, tau, present = evidence
    xp = namespace(step)

    def reweight(_: Tensor, gamma: Tensor) -> Tensor:
        v = variance + (step - xp.diff(gamma, axis=0)) ** 2 / _DEGREES
        kurtosis = _total(gamma**4) * _total(measured) / (_total(gamma**2) ** 2 + 1e-30)
        dense = xp.minimum(_DENSE / (kurtosis + 1e-6), 1) ** 2
        prior = dense * tau + (1 - dense) * (gamma**2 + _SOUND * tau)
        before, after = (xp.pad(1 / v, [pad, (0, 0)]) for pad in ((1, 0), (0, 1)))
        right = -xp.diff(xp.pad(step / v, [(1, 1), (0, 0)]), axis=0)
        # The steps leave a constant free, and rounding must not make it negative.
        return solve_tridiagonal(-before, (before + after) * (1 + 1e-5) + 1 / prior, -after, right)

    first = xp.pad(0 * step, [(0, 1), (0, 0)])
    gamma = repeat(_REWEIGHTINGS, reweight, first)
    faulty = (abs(gamma) > abs(gamma).max(axis=0, keepdims=True) / 5).sum(axis=0, keepdims=True)
    return xp.where(present & (faulty > 2), gamma, 0)
