"""Stripes γ from noisy measurements zⱼ of their steps, with variances vⱼ.

    γ = argmin  Σ (zⱼ − γⱼ₊₁ + γⱼ)² / vⱼ + Σ γⱼ² / τⱼ

A stripe steps back at the next line, in both halves of the image. An edge does neither. So
τ = −mean(zⱼ in one half · zⱼ₊₁ in the other), and where that is within chance γ is zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

PARTS = 4
"""Each line is measured in this many parts, whose disagreement gives v."""

# τ must exceed this many of its standard errors: fewer if the bands' own stripes foretold it, to
# within `_FORETOLD`. Some fifty patterns are tried, and a false one erases line means of the scene.
_EVIDENCE, _EVIDENCE_IF_FORETOLD, _FORETOLD = 5.0, 2.0, 3
# The variance of τ in units of v², with the correlation that neighbouring steps have.
_REBOUND_VARIANCE = 3.5
# The mean of a χ² of three degrees of freedom over its geometric mean.
_GEOMETRIC = 1.45
# The degrees of freedom of the steps' errors: a few of them are edges along the whole line.
_DEGREES = 4
# Up to this kurtosis, every line is taken to be off; beyond it, ever fewer.
_DENSE = 4
# The prior variance of a sound line, as a share of τ.
_SOUND = 0.01
_REWEIGHTINGS = 8


class Evidence(NamedTuple):
    """Arrays of (lines − 1, patterns), and then of (patterns,)."""

    step: Array
    variance: Array
    measured: Array
    tau: Array
    present: Array


def weigh_steps(z: Array, weights: Array, doubt: Array, foretold: Array) -> Evidence:
    """What z and its `weights`, both (parts, lines − 1, patterns), say of each pattern.

    `doubt` adds to v, and `foretold` is the τ that each pattern is expected to have.
    """
    total = weights.sum(axis=0)
    measured = total > 1e-20
    step = jnp.where(measured, (weights * z).sum(axis=0) / total, 0)
    scatter = (weights * (z - step) ** 2).sum(axis=0) / (PARTS - 1)
    usual = _GEOMETRIC * jnp.exp(jnp.log(scatter + 1e-12).mean(axis=0, where=measured))
    # A line's own scatter has too few degrees of freedom to be trusted when it is small.
    variance = jnp.where(measured, (scatter + usual) / (2 * total) + doubt + 1e-15, 1e15)
    tau, error = _rebound(z, weights, variance, measured)
    present = tau > error * jnp.where(tau < _FORETOLD * foretold, _EVIDENCE_IF_FORETOLD, _EVIDENCE)
    return Evidence(step, variance, measured, jnp.where(present, tau, 1), present)


def integrate(evidence: Evidence) -> Array:
    """γ, as (lines, patterns)."""
    step, variance, measured, tau, present = evidence

    def reweight(_: Array, gamma: Array) -> Array:
        v = variance + (step - jnp.diff(gamma, axis=0)) ** 2 / _DEGREES
        kurtosis = (
            (gamma**4).sum(axis=0) * measured.sum(axis=0) / ((gamma**2).sum(axis=0) ** 2 + 1e-30)
        )
        dense = jnp.minimum(_DENSE / (kurtosis + 1e-6), 1) ** 2
        return _solve(step, v, dense * tau + (1 - dense) * (gamma**2 + _SOUND * tau))

    gamma = lax.fori_loop(0, _REWEIGHTINGS, reweight, jnp.pad(0 * step, [(0, 1), (0, 0)]))
    return jnp.where(present, gamma, 0)


def _rebound(z: Array, weights: Array, variance: Array, measured: Array) -> tuple[Array, Array]:
    """τ and its standard error."""
    halves = (x.reshape(2, -1, *z.shape[1:]).sum(axis=1) for x in (weights * z, weights))
    first, second = jnp.divide(*halves)
    rebound = -(first[1:] * second[:-1] + second[1:] * first[:-1]) / 2
    sure = measured / (1 + variance / variance.mean(axis=0, where=measured))
    pair, unsure = sure[1:] * sure[:-1], sure * variance
    spread = jnp.sqrt(_REBOUND_VARIANCE * (pair * unsure[1:] * unsure[:-1]).sum(axis=0))
    return (pair * rebound).sum(axis=0) / pair.sum(axis=0), spread / pair.sum(axis=0)


def _solve(step: Array, variance: Array, prior: Array) -> Array:
    """The minimiser, from its tridiagonal normal equations."""
    before, after = (jnp.pad(1 / variance, [pad, (0, 0)]).T for pad in ((1, 0), (0, 1)))
    right = -jnp.diff(jnp.pad(step / variance, [(1, 1), (0, 0)]), axis=0).T
    # The steps leave a constant free, and rounding must not make it negative.
    diagonal = (before + after) * (1 + 1e-5) + 1 / prior.T
    return lax.linalg.tridiagonal_solve(-before, diagonal, -after, right[..., None])[..., 0].T
