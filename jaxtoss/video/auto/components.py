"""Connected components of a mask, by hooking and pointer jumping (Shiloach and Vishkin)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.video.auto import grid


def without_small(mask: Tensor, least: Tensor) -> Tensor:
    """The mask less its components of fewer than `least` pixels. Diagonal neighbours connect."""
    xp, labels = namespace(mask), _labels(mask)
    areas = xp.bincount(labels.ravel(), **({} if xp is np else {"length": mask.size}))
    return mask & (areas >= least)[labels]


def _labels(mask: Tensor) -> Any:
    if namespace(mask) is np:
        from scipy import ndimage

        return ndimage.label(mask, np.ones((3, 3)))[0]  # pyright: ignore[reportIndexIssue]
    inside = mask.ravel()

    def merge(carry: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        parents = carry[0]
        labels = jnp.where(inside, parents, mask.size).reshape(mask.shape)
        lowest = jnp.where(inside, grid.around(labels, jnp.minimum).ravel(), parents)
        hooked = jnp.minimum(parents.at[parents].min(lowest), lowest)
        jumped = hooked[hooked[hooked]]
        return jumped, (jumped != parents).any()

    start = varying_like((jnp.arange(mask.size, dtype=jnp.int32), jnp.array(True)), mask)
    return lax.while_loop(lambda carry: carry[1], merge, start)[0].reshape(mask.shape)
