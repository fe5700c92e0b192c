"""Connected components of a mask, by hooking and pointer jumping (Shiloach and Vishkin)."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jaxtoss._numerics.sharding import varying_like
from jaxtoss.video.auto import grid


def without_small(mask: Bool[Array, "height width"], least: Array) -> Bool[Array, "height width"]:
    """The mask less its components of fewer than `least` pixels. Diagonal neighbours connect."""
    inside = mask.ravel()

    def merge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        parents = carry[0]
        labels = jnp.where(inside, parents, mask.size).reshape(mask.shape)
        lowest = jnp.where(inside, grid.around(labels, jnp.minimum).ravel(), parents)
        hooked = jnp.minimum(parents.at[parents].min(lowest), lowest)
        jumped = hooked[hooked[hooked]]
        return jumped, (jumped != parents).any()

    start = varying_like((jnp.arange(mask.size, dtype=jnp.int32), jnp.array(True)), mask)
    roots = lax.while_loop(lambda carry: carry[1], merge, start)[0]
    areas = jnp.zeros_like(roots).at[roots].add(1)
    return mask & (areas[roots] >= least).reshape(mask.shape)
