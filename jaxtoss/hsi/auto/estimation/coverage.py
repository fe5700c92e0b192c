"""What follows from which entries are missing, and from how many bands there are.

A pixel's observed entries stand in for its missing ones, weighted by one over their share. That
keeps the coefficient images unbiased, at the price of more noise.
"""

from typing import NamedTuple

from jax.typing import DTypeLike

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import local_mean
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    constant,
    gram,
    last_sum,
    namespace,
    pixel_sum,
)
from jaxtoss._numerics.sweeps import sweep

# Under this share of its entries, each pixel needs an exact posterior: see `completion`.
_SPARSEST = 0.45
# With about this many bands, a scene at low noise fills half of the directions.
_HALF_REDUNDANT = 16


class Coverage(NamedTuple):
    """Arrays by pixel are (height, width, 1), and those by band (1, 1, bands)."""

    live: Tensor
    """1 at the pixels with any entry."""
    weight: Tensor
    """The inverse-probability weight of a pixel's observed entries."""
    present: Tensor
    """1 for the bands with any entry."""
    cover: Tensor
    """The share of its noise that a band shows, if it is missing where the others are not."""
    inflation: Tensor
    """The factor by which `weight` raises a band's noise variance."""
    filled: Tensor
    """The share of the entries that are there, in the pixels and the bands that have any."""

    @classmethod
    def of(cls, seen: Tensor, dtype: DTypeLike) -> "Coverage":
        xp = namespace(seen)
        by_pixel, by_band = constant(1, seen[..., :1], dtype), constant(1, seen[:1, :1], dtype)
        whole = cls(by_pixel * 1, by_pixel * 1, by_band, by_band, by_band, by_band[0, 0, 0])

        def with_gaps() -> Coverage:
            ones = seen.astype(dtype)
            present, in_pixel = xp.sign(pixel_sum(ones)), last_sum(ones)
            live, bands = xp.sign(in_pixel), at_least(present.sum(), 1)
            weight = live * (1 + (bands / at_least(in_pixel, 1) - 1) * redundancy(bands))
            pixels = at_least(live.sum(), 1)
            cover, square = (
                at_least(gram(x, ones)[None] / pixels, 1e-3) for x in (weight, weight**2)
            )
            filled = at_least(in_pixel.sum(), 1) / (pixels * bands)
            return cls(live, weight, present, cover, square / cover, filled)

        return if_needed(~seen.all(), with_gaps, whole)

    @property
    def pixels(self) -> Tensor:
        return at_least(self.live.sum(), 1)

    @property
    def bands(self) -> Tensor:
        return at_least(self.present.sum(), 1)

    @property
    def is_sparse(self) -> Tensor:
        return self.filled < _SPARSEST

    def mean(self, cube: Tensor) -> Tensor:
        """Each band's mean over the live pixels."""
        return gram(self.live, cube)[None] / self.pixels


def roughly_filled(values: Tensor, seen: Tensor, mean: Tensor) -> Tensor:
    """A start for the gaps: the mean of the entries near each. Empty pixels get the `mean`."""
    xp = namespace(values)

    def strip(core: slice, values: Tensor, seen: Tensor) -> tuple[Tensor, None]:
        ones = seen.astype(values.dtype)
        live = xp.sign(last_sum(ones))
        around = if_needed(
            (ones < live).any(),
            lambda: local_mean(values - mean, ones, (1,) * 5) * live,
            0 * values,
        )
        return xp.where(seen, values, mean + around)[core], None

    return if_needed(~seen.all(), lambda: sweep(strip, values, seen, reach=2)[0], values)


def redundancy(bands: Tensor) -> Tensor:
    """From 0 to 1: how far what the other bands cannot predict of an entry is surely no scene.

    Every rule that depends on the number of bands does so through this one smooth function.
    """
    return 1 / (1 + (_HALF_REDUNDANT / bands) ** 4)
