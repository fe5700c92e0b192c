"""A tile's entries in the solve's units, and which of them are measurements."""

from typing import NamedTuple

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import Tensor, known_false, namespace
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.estimation.survey import WILD

FARTHEST = 1e4
"""In spans. An entry this far out does not survive the trip through the solve's units."""


class Screened(NamedTuple):
    """A tile in the input's units, and the flags of what is no measurement."""

    cube: Tensor
    region: Tensor
    dead: Tensor


class Observed(NamedTuple):
    """A tile in the solve's units."""

    values: Tensor
    """Zero where not `usable`."""
    usable: Tensor
    """The entries that were observed, in a band that varies, and on no region or dead line."""
    seen: Tensor
    """Those of them that are not wild."""

    @property
    def fitted(self) -> Tensor:
        """The values, and zero where not `seen`."""
        xp = namespace(self.seen)
        return if_needed(~self.seen.all(), lambda: xp.where(self.seen, self.values, 0), self.values)


def observed_of(screened: Screened, fit: Fit) -> Observed:
    """The tile in the units of a `fit`."""
    xp, varies = namespace(screened.cube), (fit.units.span > 0)[None, None]
    aside = screened.region.any() | screened.dead.any() | ~varies.all()

    def strip(screened: Screened) -> tuple[Observed, None]:
        values, usable = (
            fit.units.scaled(screened.cube, fit.bands.mean.dtype),
            xp.isfinite(screened.cube),
        )
        if not known_false(aside):
            usable &= ~(screened.region | screened.dead) & varies
        seen = (abs(values) < WILD) & usable
        values = if_needed(
            ~seen.all(),
            lambda: xp.where(usable, xp.clip(values, -FARTHEST, FARTHEST), 0),
            values,
        )
        return Observed(values, usable, seen), None

    return sweep(strip, screened)[0]
