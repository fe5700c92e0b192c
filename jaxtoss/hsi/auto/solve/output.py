"""From the decoded tile to the input's units: remedies, limits, and what stays as it is."""

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import inverse
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    dot,
    gram,
    known_false,
    namespace,
    pixel_sum,
)
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.defects.kinds import Repair
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve.check import Remedy
from jaxtoss.hsi.auto.solve.decode import Decoded
from jaxtoss.hsi.auto.solve.observed import FARTHEST, Observed, Screened


def remedied(decoded: Decoded, observed: Observed, remedy: Remedy) -> Decoded:
    """The tile with what the check found given back."""
    xp, findings = namespace(decoded.clean), remedy.check
    overstated, outliers = findings.overstated[None, None], findings.outliers[None, None]

    def strip(
        clean: Tensor, repairs: Tensor, observed: Observed, to_scene: Tensor, to_floor: Tensor
    ) -> tuple:
        wrong = (repairs == np.uint8(Repair.IMPULSE)) & outliers
        share = xp.where(wrong, 1, xp.maximum(to_scene, xp.where(overstated, to_floor, 0)))
        repairs = xp.where(wrong, 0, repairs)
        back = xp.where(observed.usable & (repairs == 0), share * (observed.values - clean), 0)
        return (clean + back + remedy.shift, repairs), None

    found = (
        findings.structure.any()
        | (findings.shifted | findings.outliers | findings.overstated).any()
    )
    clean, repairs = if_needed(
        found, lambda: sweep(strip, *decoded[:2], observed, *remedy[1:3])[0], decoded[:2]
    )
    return decoded._replace(clean=clean, repairs=repairs)


def with_absent_bands(
    clean: Tensor, present: Tensor, noise: Noise, fit: Fit
) -> tuple[Tensor, Tensor]:
    """`clean` with the bands that this tile lacks predicted by the fit; and their variance."""
    xp, factors, mean, sigma = (
        namespace(clean),
        fit.bands.factors,
        fit.bands.mean[None, None],
        noise.sigma[None, None],
    )

    def predicted() -> tuple[Tensor, Tensor]:
        white, identity = (
            factors * (present / sigma)[0].T,
            np.eye(factors.shape[1], dtype=clean.dtype),
        )
        unsure = inverse(gram(white, white) * (1 + 1e-5 * identity) + identity)
        values = mean + dot(dot((clean - mean) / sigma, dot(white, unsure)), factors.T)
        variance = (dot(factors, unsure) * factors).sum(axis=1)[None, None] + sigma**2
        return xp.where(present > 0, clean, values), variance * (1 - present)

    return if_needed(
        ((present[0, 0] == 0) & (fit.units.span > 0)).any(), predicted, (clean, 0 * sigma)
    )


def in_input_units(
    decoded: Decoded, observed: Observed, screened: Screened, fit: Fit, left: Tensor, repair: bool
) -> tuple[Tensor, Tensor]:
    """The restored values and their repairs. The bands that are `left` keep their values.

    A band with no negative value gets none. What that adds to its sum comes off the other entries,
    and off none by more than the noise level.
    """
    xp, units, noise = namespace(decoded.clean), fit.units, fit.noise
    low, high, left = noise.low[None, None], noise.high[None, None], left[None, None]
    zero = units.scaled(0 * units.origin, decoded.clean.dtype)
    floor = xp.where(fit.bands.non_negative & (units.span > 0), zero, -np.inf)[None, None]

    sigma = (noise.sigma * units.step).astype(zero.dtype)[None, None]

    def excess(clean: Tensor, observed: Observed) -> tuple[None, tuple[Tensor, Tensor]]:
        counted, above = observed.seen.astype(clean.dtype), clean - zero[None, None]
        floored = at_least(above, 0)
        return None, (
            pixel_sum((floored - above) * counted),
            pixel_sum(xp.minimum(floored, sigma) * counted),
        )

    def shares() -> Tensor:
        gained, room = sweep(excess, decoded.clean, observed)[1]
        return xp.where((room > 0) & (low < 0) & (floor > -np.inf), xp.minimum(gained / room, 1), 0)

    dips = (decoded.clean.min(axis=0).min(axis=0)[None, None] < floor).any()
    share = if_needed(dips, shares, 0 * sigma).astype(units.span.dtype)
    least = xp.where(floor > -np.inf, xp.maximum(low, 0), low)
    bounded, plain = dips | xp.any(noise.saturates), observed.seen.all() & ~left.any()

    def strip(clean: Tensor, repairs: Tensor, observed: Observed, screened: Screened) -> tuple:
        cube, region, dead = screened
        restored = units.unscaled(clean.astype(cube.dtype, copy=False))
        if not known_false(bounded):
            within = xp.minimum(xp.maximum(restored, least), high)
            within = if_needed(
                share.any(),
                lambda: within - share * xp.minimum(within, noise.sigma[None, None]),
                within,
            )
            # A bound that an entry itself goes beyond is none.
            beyond = ((cube < least) | (cube > high)) & (repairs == 0)
            restored = if_needed(beyond.any(), lambda: xp.where(beyond, restored, within), within)
        if known_false(~plain) and repair:
            return (restored, repairs), None
        measured = xp.isfinite(cube)
        whole = (abs(observed.values) >= FARTHEST) & (abs(clean) > FARTHEST / 2)
        stays = measured & (region | whole | left | ~(observed.usable | dead))
        repairs = xp.where(
            measured, xp.where(dead, np.uint8(Repair.DEAD_LINE), repairs), np.uint8(Repair.GAP)
        )
        if not repair:
            stays |= ~measured | dead | (repairs == np.uint8(Repair.IMPULSE))
        return (xp.where(stays, cube, restored), xp.where(stays | (not repair), 0, repairs)), None

    return sweep(strip, *decoded[:2], observed, screened)[0]


def bridge(cube: Tensor, present: Tensor) -> Tensor:
    """`cube` with each band that is not `present` interpolated between its neighbours."""
    xp, count = namespace(cube), len(present)
    index = np.arange(count, dtype=np.int32)
    below = xp.where(present[None] & (index <= index[:, None]), index[None], -1).max(axis=1)
    above = xp.where(present[None] & (index >= index[:, None]), index[None], count).min(axis=1)
    below, above = xp.where(below < 0, above, below), xp.where(above == count, below, above)
    share = (index - below).astype(cube.dtype) / xp.maximum(above - below, 1).astype(cube.dtype)
    first, second = (xp.take(cube, end, axis=2, mode="clip") for end in (below, above))
    return xp.where(present[None, None], cube, first + share[None, None] * (second - first))


def bridged_error(error: Tensor, clean: Tensor, present: Tensor) -> Tensor:
    """An interpolated band is as far off as the others are from the mean of their neighbours."""
    xp, index = namespace(clean), np.arange(len(present), dtype=clean.dtype)
    padded, known = (
        xp.pad(clean, [(0, 0), (0, 0), (1, 1)], mode="edge"),
        present.astype(clean.dtype),
    )
    bend = abs(clean - (padded[..., 2:] + padded[..., :-2]) / 2)
    typical = dot(bend, known[:, None]) / at_least(known.sum(), 1) * (np.pi / 2) ** 0.5
    distance = xp.where(present[None], abs(index[:, None] - index), len(index)).min(axis=1)
    return xp.hypot(bridge(error, present), typical * distance[None, None])
