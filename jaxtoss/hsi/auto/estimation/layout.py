"""Where in its array a cube has data, and the sample of its pixels on which the law is fitted.

An array may be larger than its scene: a small cube is padded to a shape that is compiled already,
and dropping repeated lines leaves room at the end. No statistic may depend on that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.linalg import extent_of

# Enough for a level to about 1%; a cube of few bands gets more pixels.
_SAMPLE_PIXELS, _SAMPLE_ENTRIES = 3000, 300_000
_GOLDEN = 0.6180339887


class Layout(NamedTuple):
    """That of a (height, width, bands) cube."""

    extent: Array
    """The rows and the columns up to the last one with data."""
    picks: Array
    """Flat indices spread over the pixels with data. If those are too few, empty ones follow."""

    @classmethod
    def of(cls, live: Array, bands: int) -> "Layout":
        """From the (height, width) pixels that have data."""
        size = min(live.size, max(_SAMPLE_PIXELS, _SAMPLE_ENTRIES // bands))
        index = jnp.arange(live.size, dtype=jnp.int32)
        live_first = lax.sort(jnp.where(live.ravel(), index - live.size, index), is_stable=False)
        count, k = jnp.maximum(live.sum(dtype=jnp.int32), size), np.arange(size, dtype=np.int32)
        stride, spare = count // size, (count % size).astype(jnp.float32) / size
        # Evenly spaced picks could all fall in a few columns; golden offsets cannot.
        offsets = (np.float32(k * _GOLDEN % 0.999) * stride.astype(jnp.float32)).astype(jnp.int32)
        places = k * stride + (np.float32(k) * spare).astype(jnp.int32) + offsets
        return cls(extent_of(live), live_first[places] % live.size)

    def sample(self, cube: Array, shift: int = 0) -> Array:
        """(pixels, bands): the picked pixels, or those `shift` places further on."""
        return jnp.take(cube.reshape(-1, cube.shape[2]), self.picks + shift, axis=0, mode="clip")

    def inside(self, like: Array) -> Array:
        """(height, width, 1): the pixels of an array `like` the cube that lie within the extent."""
        rows, columns = (
            jnp.arange(n) < end for n, end in zip(like.shape, self.extent, strict=False)
        )
        return (rows[:, None] & columns)[..., None]

    def sides(self, like: Array) -> Array:
        """The extent, in the float type of `like`."""
        return self.extent.astype(like.dtype)
