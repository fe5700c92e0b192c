"""The law of each entry about its prediction m: s(m) and q of `likelihood`, and their refit.

y − m is the noise plus the error of m. That error is the scene's, and has heavier tails than any
noise. Two allowances keep the scene from being rejected as impulses:

    s is widened for a pixel whose other bands are also far from their predictions
    q is raised by (e z)², where e is the share of s² that is the error of m
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.platforms import computed_once
from jaxtoss.hsi.auto.estimation import impulses
from jaxtoss.hsi.auto.estimation.growth import Errors
from jaxtoss.hsi.auto.law.likelihood import Terms, differentiate
from jaxtoss.hsi.auto.law.noise import Noise

# The mean of √|z| for Gaussian z, and three of its relative standard deviations. So low a power
# lets a few impulses pass without making their pixel odd.
_MEAN_ROOT, _ROOT_SCATTER = 0.82, 1.3
# A rare material's errors reach this many times further than a Gaussian of their mean size.
_ODD_TAILS = 3
# Above this density, an odd pixel is more likely one with several impulses.
_COMMON = 0.025


class Spread(NamedTuple):
    """By band."""

    size: Array
    """s at the typical signal."""
    unsure: Array
    """e."""


def local_spread(values: Array, expected: Array, spread: Spread, noise: Noise) -> Array:
    """s(m), for (..., bands) `values` about the `expected` ones."""
    usual = spread.size * jnp.sqrt(noise.growth(expected))
    z = (values - expected) / usual
    roots, seen = jnp.sqrt(jnp.abs(z)), ~jnp.isnan(values)
    roots = jnp.where(seen, roots, 0)
    total, count = (x.sum(axis=-1, keepdims=True, dtype=z.dtype) for x in (roots, seen))
    typical = jnp.maximum(total.sum() / jnp.maximum(count.sum(), 1), _MEAN_ROOT)
    limit = jnp.maximum(count - 1, 1) * typical * (1 + _ROOT_SCATTER / jnp.sqrt(count + 1e-9))
    ratio = jnp.maximum((total - roots) / limit, 1)
    # The square is the pixel's own scale. Once it is clearly odd, its tails are wider still.
    tails = jnp.where(noise.impulse_density.mean() < _COMMON, _ODD_TAILS, 1)
    return usual * ratio**2 * jnp.minimum(ratio**2, tails)


def weigh(
    values: Array, expected: Array, local: Array, spread: Spread, noise: Noise, limited: bool
) -> Terms:
    """The likelihood of the `values`, where s(m) is `local`."""
    unsure = jnp.where(noise.saturates, 0, spread.unsure)
    q = noise.growth(values) / noise.growth(expected) + (unsure * (values - expected) / local) ** 2
    return differentiate(values, expected, local, q, noise, limited)


def refit(
    values: Array,
    expected: Array,
    spread: Spread,
    noise: Noise,
    largest: Array,
    free: Array,
    index: Array,
    limited: bool,
) -> tuple[impulses.Step, Errors]:
    """A step for s and the impulses from (pixels, bands) entries, and their errors for `growth`."""
    local = local_spread(values, expected, spread, noise)
    terms = computed_once(lambda: weigh(values, expected, local, spread, noise, limited), index)
    # Entries far past a limit say nothing, and must not inflate the steps of the others.
    telling = (expected > noise.low - local) & (expected < noise.high + local) & ~jnp.isnan(values)
    # The squared error that a plain Gaussian entry with the same score would have.
    squares = noise.growth(expected) * (1 + terms.by_spread)
    errors = Errors(expected, squares, telling.astype(local.dtype))
    return impulses.refit(terms, telling, noise.impulses, largest, free), errors
