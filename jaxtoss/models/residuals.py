"""How far the ADMM is from a fixed point, in measures that depend on neither units nor offset.

The primal residual is ‖Bx − b − z‖ over the spread of X: how far its start varies within a band,
and how far it has moved from there. The dual one is ‖ρ Δz‖ / ‖y‖. Whatever lies within the rounding
of x counts as zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtoss import admm
from jaxtoss.models.unknowns import energy, positive

# A penalty moves by at most this factor in the first step. The logarithm of that bound falls as
# 1/(1 + k/_ADAPTING_STEPS)², which is summable, so the ADMM of a convex model still converges.
_FIRST_FACTOR, _ADAPTING_STEPS = 8.0, 30
# A change of this many float epsilons of an array's size is only rounding.
_ROUNDING = 4


class Scale(NamedTuple):
    """Sums of squares of the unknowns."""

    size: Array
    spread: Array
    """The part of `size` that owes nothing to an offset."""

    @property
    def rounding(self) -> Array:
        """The sum of squares that rounding leaves in them."""
        limits = jnp.finfo(self.size.dtype)
        return (_ROUNDING * limits.eps) ** 2 * self.size + limits.tiny / limits.eps


class Sizes(NamedTuple):
    """Sums of squares over each term; zero where it has no split."""

    gap: Array
    move: Array
    split: Array
    multiplier: Array
    """Scaled: y / ρ. That of a quadratic term is its argument."""


def measure(arguments: list[Any], before: tuple, after: tuple) -> Sizes:
    """From each term's Bx − b, and its (z, v) before and after the shrinkage."""

    def one(argument: Any, old: Any, new: Any) -> Array:
        if new is None:
            size = energy(argument)
            return jnp.stack([jnp.zeros_like(size)] * 3 + [size])
        z, v = new
        gap, move, u = (energy(jax.tree.map(jnp.subtract, z, x)) for x in (argument, old[0], v))
        return jnp.stack([gap, move, energy(z), u])

    return Sizes(*jnp.stack([*map(one, arguments, before, after)], axis=1))


def balance(sizes: Sizes, scale: Scale, gains: Array, index: Array) -> Array:
    """The factor √(primal / dual) for each ρ, of that split's own relative residuals."""
    noise = scale.rounding * positive(gains)
    split = jnp.minimum(sizes.split, scale.spread * gains)
    primal = jnp.log(sizes.gap + noise) - jnp.log(split + sizes.gap + noise)
    dual = jnp.log(sizes.move + noise) - jnp.log(sizes.multiplier + sizes.move + noise)
    bound = jnp.log(_FIRST_FACTOR) / (1 + index.astype(noise.dtype) / _ADAPTING_STEPS) ** 2
    return jnp.exp(bound * jnp.tanh((primal - dual) / 4))


def residuals(
    sizes: Sizes, scale: Scale, gains: Array, rho: Array, is_split: Array, moved: Array
) -> Array:
    """Primal and dual.

    The step of x may be inexact, so the dual one is at least its relative size, from the sum of
    squares `moved`.
    """
    sizes, scale, gains, rho, moved = lax.stop_gradient((sizes, scale, positive(gains), rho, moved))
    gap, move = (jnp.maximum(x - scale.rounding * gains, 0) for x in (sizes.gap, sizes.move))
    primal = _share(jnp.sum(gap / gains), scale.spread)
    force = jnp.where(is_split, (rho / positive(rho.max())) ** 2 * gains, 0)
    dual = _share(jnp.sum(force * move), jnp.sum(force * sizes.multiplier))
    step = _share(jnp.maximum(moved - scale.rounding, 0), scale.spread)
    return jnp.stack([primal, jnp.maximum(dual, step)])


def unresolved(excess: Array) -> Array:
    """The dual residual that rounding hides, where each ρ is `excess` times the data's curvature.

    A growing penalty freezes the iterates, which would then pass for a fixed point.
    """
    return jnp.finfo(excess.dtype).eps * (lax.stop_gradient(excess).max() - 1)


def relative_decrement(
    decrement: Array, sizes: Sizes, scale: Scale, gains: Array, rho: Array
) -> Array:
    """The decrement of moving the bases, over Σ ‖y‖² / ρ, which is of the objective's size."""
    resolved = jnp.maximum(decrement - scale.rounding * jnp.sum(rho * gains), 0)
    return _share(resolved, jnp.sum(rho * sizes.multiplier)) ** 2


def _share(error: Array, size: Array) -> Array:
    return admm.relative(error, size + error)
