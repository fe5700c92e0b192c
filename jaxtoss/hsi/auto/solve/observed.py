"""A tile's entries in the solve's units, and which of them are measurements."""

from typing import NamedTuple

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import Tensor, compact, namespace
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.defects.regions import find_regions
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.estimation.survey import WILD
from jaxtoss.hsi.auto.estimation.weights import RelativeVariance

FARTHEST = 1e4
"""In spans. An entry this far out does not survive the trip through the solve's units."""


class Observed(NamedTuple):
    """A tile in the solve's units."""

    values: Tensor
    """Zero where not `usable`."""
    usable: Tensor
    """The entries that were observed, in a band that varies, and on no `region` or `dead` line."""
    seen: Tensor
    """Those of them that are not wild."""
    region: Tensor
    dead: Tensor
    relative_variance: Tensor | None
    """The factor on the law's variance at each entry, if a variance was stated."""


def observed_of(
    cube: Tensor, fit: Fit, regions: bool, weights: RelativeVariance | None
) -> Observed:
    """A tile that is NaN where missing, in the units of a `fit`."""
    xp, varies = namespace(cube), (fit.units.span > 0)[None, None]

    def strip(cube: Tensor, region: Tensor, dead: Tensor) -> tuple[tuple, None]:
        values = fit.units.scaled(cube, fit.bands.mean.dtype)
        finite = xp.isfinite(cube)
        usable = if_needed(some, lambda: finite & ~(region | dead) & varies, finite)
        seen = (abs(values) < WILD) & usable
        values = if_needed(
            ~seen.all(), lambda: xp.where(usable, xp.clip(values, -FARTHEST, FARTHEST), 0), values
        )
        return (values, usable, seen), None

    region, dead = find_regions(cube, regions)
    some = compact(region).any() | compact(dead).any() | ~varies.all()
    (values, usable, seen), _ = sweep(strip, cube, region, dead)
    relative_variance = weights and weights.by_pixel * weights.by_entry
    return Observed(values, usable, seen, region, dead, relative_variance)
