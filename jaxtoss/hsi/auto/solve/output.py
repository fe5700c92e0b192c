"""From the decoded tile to the input's units: the limits, and what stays as it is."""

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import Tensor, at_least, namespace, pixel_sum
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.defects.kinds import Repair
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.solve.observed import FARTHEST, Observed

# In noise levels: a shift of a band's mean that is not worth two more passes.
_NEGLIGIBLE = 1e-4


def in_input_units(
    clean: Tensor,
    repairs: Tensor,
    observed: Observed,
    cube: Tensor,
    fit: Fit,
    left: Tensor,
    repair: bool,
) -> tuple[Tensor, Tensor]:
    """The restored values and their repairs. The bands that are `left` keep the `cube`'s values.

    A band with no negative value gets none. What that adds to its sum comes off the other entries,
    and off none by more than the noise level.
    """
    xp, noise = namespace(cube), fit.noise
    low, high, sigma, left = (x[None, None] for x in (noise.low, noise.high, noise.sigma, left))
    floored = fit.bands.non_negative[None, None] & (low < 0) & ~left
    low = xp.where(floored, 0, low)

    def strip(clean: Tensor, repairs: Tensor, at: Observed, cube: Tensor) -> tuple:
        def bounded() -> tuple[Tensor, Tensor]:
            # A bound that an entry itself goes beyond is none.
            beyond = ((cube < low) | (cube > high)) & (repairs == 0)
            within = xp.where(beyond, free, xp.minimum(xp.maximum(free, low), high))
            return within, pixel_sum(at_least(within - free, 0) * at.seen.astype(cube.dtype))

        def as_they_were() -> tuple[Tensor, Tensor]:
            measured = xp.isfinite(cube)
            whole = (abs(at.values) >= FARTHEST) & (abs(clean) > FARTHEST / 2)
            stays = measured & (at.region | whole | left | ~(at.usable | at.dead))
            if not repair:
                stays |= ~measured | at.dead | (repairs == np.uint8(Repair.IMPULSE))
            kinds = xp.where(at.dead, np.uint8(Repair.DEAD_LINE), repairs)
            kinds = xp.where(measured, kinds, np.uint8(Repair.GAP))
            return xp.where(stays, cube, within), xp.where(stays | (not repair), 0, kinds)

        free = fit.units.unscaled(clean.astype(cube.dtype, copy=False))
        outside = (high < np.inf).any() | (free < low).any()
        within, raised = if_needed(outside, bounded, (free, 0 * sigma))
        special = ~at.seen.all() | left.any() | (not repair)
        return if_needed(special, as_they_were, (within, repairs)), raised

    def lowered() -> Tensor:
        def room(x: Tensor, cube: Tensor, seen: Tensor) -> Tensor:
            return xp.minimum(at_least(x, 0), sigma) * (seen & (x != cube)).astype(x.dtype)

        parts = restored, cube, observed.seen
        total = sweep(lambda *part: (None, pixel_sum(room(*part))), *parts)[1]
        share = xp.where(due, raised / xp.maximum(total, raised), 0)
        return sweep(lambda x, *rest: (x - share * room(x, *rest), None), *parts)[0]

    (restored, repairs), raised = sweep(strip, clean, repairs, observed, cube)
    due = floored & (raised > _NEGLIGIBLE * sigma * cube[..., 0].size)
    return if_needed(due.any(), lowered, restored), repairs
