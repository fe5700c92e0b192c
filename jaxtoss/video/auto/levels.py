"""Black and white. Every threshold is a share of white, so the clip's units do not matter.

share = (value − black) / span. Both come from quantiles, which no dead or hot pixel can move.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtoss._numerics.arrays import float_type
from jaxtoss._numerics.selection import order_statistic
from jaxtoss.video.auto import grid

TAIL = 0.01
"""The share of the values that may lie beyond black or white."""
FEWEST_STEPS = 32
"""Whole numbers span at least this many, so that one step of rounding is never foreground."""
GLARE = 3.0
"""In shares of white: what is brighter counts as this bright in any decision about its region."""
DARK = 0.02
"""Below this share of white, a ratio of two values is mostly noise."""


class Levels(eqx.Module):
    """Black, the distance from it to white, and the clip's extremes, in the clip's units."""

    black: Float[Array, ""]
    span: Float[Array, ""]
    extremes: Float[Array, " 2"]
    """They bound the results, and decide nothing."""

    def shares(self, values: Array) -> Array:
        """`values` as shares of white."""
        return (values.astype(self.span.dtype) - self.black) * (1 / self.span)

    def tamed(self, values: Array) -> Array:
        """`shares`, without the glare that would let one pixel outweigh its neighbours."""
        return jnp.clip(self.shares(values), -1, GLARE)

    def values(self, shares: Array) -> Array:
        """Shares of white in the clip's units, and within its range."""
        return jnp.clip(self.black + self.span * shares, *self.extremes)

    def including(self, values: Array) -> "Levels":
        """The same levels, with a range that holds these values too."""
        low, high = (x.astype(self.span.dtype) for x in (values.min(), values.max()))
        extremes = jnp.stack(
            [jnp.minimum(low, self.extremes[0]), jnp.maximum(high, self.extremes[1])]
        )
        return Levels(self.black, self.span, extremes)


def measure_levels(video: grid.Video) -> Levels:
    """Black is 0, unless the values are negative or ride on a large offset, as kelvins do."""
    dtype = float_type(video)
    stride = max(1, round(math.sqrt(math.prod(video.shape[1:3]) / grid.CELLS)))
    sample = video[:: -(-len(video) // 8), stride // 2 :: stride, stride // 2 :: stride]
    sample = (sample if sample.size else video[:1]).astype(dtype).ravel()
    tail = int(TAIL * len(sample))
    low, white = (order_statistic(sample, k) for k in (tail, len(sample) - 1 - tail))
    black = jnp.where(low < 0, low, jnp.maximum(low - 2 * (white - low), 0))
    if video.dtype == jnp.uint8:
        black = jnp.zeros_like(black)
    least = FEWEST_STEPS if jnp.issubdtype(video.dtype, jnp.integer) else 1e-4 * jnp.abs(white)
    span = jnp.maximum(white - black, least)
    # A clip that is exactly black but for a few specks takes its scale from them.
    span = jnp.where(span > 0, span, jnp.abs(sample).mean() / TAIL)
    extremes = jnp.stack([video.min(), video.max()]).astype(dtype)
    return Levels(black, jnp.where(span > 0, span, 1), extremes)
