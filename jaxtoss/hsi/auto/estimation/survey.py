"""Each band's range and its saturation limits, from the quantiles of a sample.

No single entry moves any of them.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.namespace import Tensor, at_least, namespace
from jaxtoss.hsi.auto.law.units import Units

WILD = 5
"""An entry this many spans from its band's origin is wild: its square would swamp a covariance."""

# The shares of a band that lie beyond its ends, and beyond its bulk.
_END, _BULK = 0.002, 0.02
# Sparse bright objects may stretch the range to this multiple of the bulk's; a fill goes further.
_STRETCH = 100
# Clipped noise comes right up to its limit. Counts leave a gap above zero, of one photon: more
# than this share of the lower quartile of the other entries.
_GAP = 0.1


class BandStatistics(NamedTuple):
    """By band, in the input's units."""

    units: Units
    limits: Tensor
    """(2, bands): where the band saturates, or ∓∞."""
    photon: Tensor
    """The step from the least value to the next if that is a count of zero, and else 0."""
    least: Tensor
    non_negative: Tensor

    @property
    def counts(self) -> Tensor:
        return self.photon > 0


def survey(sample: Tensor) -> BandStatistics:
    """Look over (..., bands) spectra that are NaN where missing."""
    xp, dtype = namespace(sample), sample.dtype
    ordered = xp.sort(sample.reshape(-1, sample.shape[-1]).T, axis=1)

    def number(flags: Tensor) -> Tensor:
        return flags.sum(axis=1, keepdims=True, dtype=np.int32).astype(dtype)

    def at(place: Tensor) -> Tensor:
        index = xp.clip(place, 0, at_least(count - 1, 0)).astype(np.int32)
        return xp.nan_to_num(xp.take_along_axis(ordered, index, axis=1))

    def ends(share: float) -> tuple[Tensor, Tensor]:
        depth = xp.ceil(share * (count - 3))
        return at(depth), at(count - 1 - depth)

    count = number(~xp.isnan(ordered))
    (low, high), (bulk_low, bulk_high), (least, greatest) = ends(_END), ends(_BULK), ends(0)
    reach = xp.where(bulk_high > bulk_low, _STRETCH * (bulk_high - bulk_low), np.inf)
    low = xp.where(low < bulk_low - reach, bulk_low, low)
    high = xp.where(high > bulk_high + reach, bulk_high, high)
    # A band that is nearly all one value has only its extremes to go by.
    low, high = xp.where(high > low, low, least), xp.where(high > low, high, greatest)

    # Rounding fills every level alike, so a pile holds over twice as many entries as the next.
    under, up_to, over, down_to = map(
        number, (ordered < low, ordered <= low, ordered > high, ordered >= high)
    )
    second, last_but_one = at(up_to), at(count - 1 - down_to)
    floor = up_to - under > 2 * xp.maximum(number(ordered == second), under) + 1
    ceiling = down_to - over > 2 * xp.maximum(number(ordered == last_but_one), over) + 1
    empty = ((up_to - under > _BULK * count) | (low == 0)) & (high > low)
    counts = empty & ~ceiling & (second - low > _GAP * (at((3 * up_to + count) / 4) - low))
    # One sensor took all bands, and the brighter ones show its steps less well.
    counts = (floor | empty) & (4 * counts.sum() > (floor | empty).sum())
    limits = xp.where(floor & ~counts, low, -np.inf), xp.where(ceiling, high, np.inf)
    units = Units(at(count // 2)[:, 0], (high - low)[:, 0])
    negative = number((ordered < 0) & (ordered > low - WILD * (high - low))) > 0
    photon, non_negative = xp.where(counts, second - low, 0), ~negative & (low >= 0)
    by_band = (x[..., 0] for x in (xp.stack(limits), photon, low, non_negative))
    return BandStatistics(units, *by_band)
