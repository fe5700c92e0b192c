"""What follows from which entries are missing.

A pixel's observed entries stand in for its missing ones, weighted by one over their share. That
keeps the coefficient images unbiased, at the price of more noise. With few bands no entry can stand
in for another, and the missing ones are left to their predictions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.arrays import matmul
from jaxtoss.hsi.auto.estimation.impulses import LONE_BANDS

# Above this share of entries, the rounds of the noise fit fill the gaps themselves.
_SPARSEST = 0.45


class Coverage(NamedTuple):
    """Arrays by pixel are (height, width, 1)."""

    live: Array
    """The pixels with any entry."""
    boost: Array
    """One over each pixel's observed share."""
    bands: Array
    """How many bands have any entry."""
    cover: Array
    """The share of its noise that a band shows, if it is missing where the others are not."""
    dilution: Array
    """The factor by which `boost` raises a band's noise variance."""
    entries: Array
    """How many each band has."""
    has_gaps: Array
    """Whether an entry is missing, not counting pixels and bands that are missing whole."""
    is_sparse: Array
    """Whether most of those are."""

    @staticmethod
    @jax.jit
    def of(values: Array) -> "Coverage":
        """The coverage of a cube that is NaN where missing."""
        seen = (~jnp.isnan(values)).astype(values.dtype)
        in_band, in_pixel = seen.sum(axis=(0, 1)), seen.sum(axis=2, keepdims=True)
        bands, live = jnp.maximum(jnp.sign(in_band).sum(), 1), in_pixel > 0
        boost = bands / in_pixel if values.shape[2] >= LONE_BANDS else jnp.ones_like(in_pixel)
        boost = jnp.where(live, boost, 0)
        moments = jnp.stack([boost, boost**2]).reshape(2, -1) / jnp.maximum(live.sum(), 1)
        cover, square = jnp.maximum(matmul(moments, seen.reshape(-1, values.shape[2])), 1e-3)
        gaps = (live & (in_pixel < bands)).any(), in_band.sum() < _SPARSEST * live.sum() * bands
        return Coverage(live, boost, bands, cover, square / cover, in_band, *gaps)

    def mean(self, cube: Array) -> Array:
        """Each band's mean over the live pixels."""
        return jnp.where(self.live, cube, 0).sum(axis=(0, 1)) / jnp.maximum(self.live.sum(), 1)
