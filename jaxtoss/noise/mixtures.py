"""The six unclipped cases of the hyperspectral denoising literature.

The levels are those of the demos of LRTDTV and E-3DTV, whose ranges of bands are scaled from 224
to the cube's. Other papers use the same names for other levels.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtoss.noise.additive import as_cube, bandwise_gaussian, gaussian, impulses

UNCLIPPED = ("iid", "non-iid", "stripes", "dead-lines", "impulses", "mixture")
"""The cases of `unclipped`."""

_DEMO_BANDS, _DEAD_BANDS, _STRIPED_BANDS = 224, (90, 130), (160, 190)
_DEAD_LINES, _STRIPES = (3, 12), (20, 40)  # The fewest and the most in a band.


def unclipped(key: Array, cube: ArrayLike, case: str) -> Array:
    """Add one of the `UNCLIPPED` cases to a (height, width, bands) cube in [0, 1].

    "iid" is Gaussian noise with σ = 0.1. The others draw σ from [0.04, 0.2] for each band, and add
    what they are named for; "mixture" adds impulses, dead lines and stripes, in that order. Under
    one key, the cases share the draws of what they have in common.

    >>> draw = jax.jit(unclipped, static_argnames="case")
    >>> noisy = draw(jax.random.key(0), jnp.ones((8, 50, 20)), "dead-lines")
    >>> jnp.flatnonzero((noisy == 0).any(axis=(0, 1))).tolist()
    [8, 9, 10]
    """
    if case not in UNCLIPPED:
        raise ValueError(f"the case must be one of {', '.join(UNCLIPPED)}, got {case!r}")
    cube, keys = as_cube(cube), jax.random.split(key, 7)
    if case == "iid":
        return gaussian(keys[0], cube, 0.1)
    _, width, bands = cube.shape
    noisy = bandwise_gaussian(keys[0], cube, 0.04, 0.2)
    if case in ("impulses", "mixture"):
        densities = jax.random.uniform(keys[1], (1, 1, bands), cube.dtype, 0, 0.2)
        noisy = impulses(keys[2], noisy, densities)
    if case in ("dead-lines", "mixture"):
        starts = _columns(keys[3], width - 1, bands, _DEAD_BANDS, _DEAD_LINES)
        doubled = starts & jax.random.bernoulli(keys[4], shape=starts.shape)
        dead = jnp.pad(starts, ((0, 1), (0, 0))) | jnp.pad(doubled, ((1, 0), (0, 0)))
        noisy = jnp.where(dead[None], 0, noisy)
    if case in ("stripes", "mixture"):
        offsets = jax.random.uniform(keys[5], (width, bands), cube.dtype, -0.25, 0.25)
        striped = _columns(keys[6], width, bands, _STRIPED_BANDS, _STRIPES)
        noisy += jnp.where(striped, offsets, 0)[None]
    return noisy


def _columns(
    key: Array, width: int, bands: int, span: tuple[int, int], counts: tuple[int, int]
) -> Array:
    """A (width, bands) mask with a drawn count of distinct columns in each band of the span."""
    count_key, order_key = jax.random.split(key)
    first, stop = (edge * bands // _DEMO_BANDS for edge in span)
    column, band = jnp.indices((width, bands))
    count = jax.random.randint(count_key, (1, bands), counts[0], counts[1] + 1)
    order = jax.random.permutation(order_key, column, independent=True)
    return (first <= band) & (band < stop) & (order < count)
