"""Each band's range, its saturation limits and its wild values, from quantiles of a sample.

No single entry moves any of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.selection import order_statistic
from jaxtoss.hsi.auto.estimation.layout import Layout

# The shares of a band that lie beyond its ends, and beyond its bulk.
_END, _BULK = 0.002, 0.02
# Sparse bright objects may stretch the range to this multiple of the bulk's; a fill goes further.
_STRETCH = 100
# An entry this many ranges beyond the ends is wild. Its square would swamp every covariance.
_FENCE = 4
# Clipped noise comes right up to its limit. Counts leave a gap above zero, of one photon: more
# than this share of the mean of the lower half of the other entries.
_GAP = 0.1


class Survey(NamedTuple):
    """A cube scaled to about [0, 1] band by band, with what it takes to undo that."""

    values: Array
    """NaN where missing or wild, and throughout a constant band."""
    origin: Array
    span: Array
    """Zero for a constant or missing band."""
    limits: Array
    """(2, bands): where the band saturates, or ∓∞, in the input's units."""
    counts: Array
    """Whether the band's least value is a count of zero."""

    def scaled(self, level: Array) -> Array:
        """A value for each band, in the units of `values`."""
        return _scaled(level, self.origin, self.span)


def _scaled(level: Array, origin: Array, span: Array) -> Array:
    ratio = (level - origin) / jnp.where(span > 0, span, 1)
    # A compiler may divide through the reciprocal, which can miss 1 by a rounding error.
    return jnp.where((level - origin == span) & (span > 0), 1, ratio)


def survey(cube: Array, layout: Layout, limits: Array | None) -> Survey:
    """Look over a cube that is NaN where missing. The `limits` are estimated if None."""
    ends, unclear = _ends(cube, layout)
    ends = if_needed(unclear, lambda: _or_extremes(ends, cube), ends)
    unknown = np.full((2, cube.shape[2]), np.nan, cube.dtype)
    return _survey(cube, layout, ends, unknown if limits is None else limits)


@jax.jit
def _survey(cube: Array, layout: Layout, ends: Array, told: Array) -> Survey:
    least, greatest = ends
    span = greatest - least

    def tamed(x: Array) -> Array:
        x = _scaled(x, least, span)
        return jnp.where((span > 0) & (jnp.abs(x - 0.5) < _FENCE + 0.5), x, jnp.nan)

    sample = tamed(layout.sample(cube))
    floor, step = _pile(sample)
    ceiling, _ = _pile(1 - sample)
    above = jnp.where(sample > 0, sample, jnp.nan)
    lower_half = jnp.nanmean(jnp.where(above <= jnp.nanmean(above, axis=0), above, jnp.nan), axis=0)
    empty = (sample == 0).sum(axis=0) > _BULK * (sample >= 0).sum(axis=0)
    empty |= (least == 0) & (span > 0)
    counts = empty & ~ceiling & (step > _GAP * lower_half)
    # One sensor took all bands, and the brighter ones show its steps less well.
    counts = (floor | empty) & (4 * counts.sum() > (floor | empty).sum())
    low, high = jnp.where(floor & ~counts, least, -jnp.inf), jnp.where(ceiling, greatest, jnp.inf)
    values = jnp.where(jnp.isnan(told[0]) & ((cube < low) | (cube > high)), jnp.nan, tamed(cube))
    limits = jnp.where(jnp.isnan(told), jnp.stack([low, high]), told)
    return Survey(values, least, span, limits, counts)


@jax.jit
def _ends(cube: Array, layout: Layout) -> tuple[Array, Array]:
    """(2, bands): the low and the high ends, or NaN; and whether any is NaN."""
    sample = layout.sample(cube).T
    count = (~jnp.isnan(sample)).sum(axis=1)
    depth = jnp.ceil(jnp.array([[_END], [_BULK]]) * (count - 3)).astype(count.dtype)
    places = jnp.concatenate([depth, count - 1 - depth])
    quantiles = jax.vmap(jax.vmap(order_statistic), in_axes=(None, 0))
    low, bulk_low, high, bulk_high = quantiles(
        jnp.where(jnp.isnan(sample), jnp.inf, sample), places
    )
    reach = jnp.where(bulk_high > bulk_low, _STRETCH * (bulk_high - bulk_low), jnp.inf)
    low = jnp.where(low < bulk_low - reach, bulk_low, low)
    high = jnp.where(high > bulk_high + reach, bulk_high, high)
    clear = (count > 0) & (high > low)
    return jnp.where(clear, jnp.stack([low, high]), jnp.nan), ~clear.all()


@jax.jit
def _or_extremes(ends: Array, cube: Array) -> Array:
    """A band that is nearly empty, or nearly all one value, has only its extremes to go by."""
    extremes = jnp.stack([jnp.nanmin(cube, axis=(0, 1)), jnp.nanmax(cube, axis=(0, 1))])
    return jnp.where(jnp.isnan(ends), jnp.nan_to_num(extremes), ends)


def _pile(heights: Array) -> tuple[Array, Array]:
    """Whether (pixels, bands) `heights` pile up at 0, and the next level above that.

    Rounding fills every level alike, so a pile holds over twice as many entries as the next.
    """
    step = jnp.where(heights > 0, heights, jnp.inf).min(axis=0)
    at_end, at_next = (heights == 0).sum(axis=0), (heights == step).sum(axis=0)
    beyond = (heights < 0).sum(axis=0)
    return at_end > 2 * jnp.maximum(at_next, beyond) + 1, step
