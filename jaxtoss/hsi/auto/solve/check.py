"""Whether what was removed looks like the fitted noise, and how much of it to give back if not.

z is what was removed as noise, in standard deviations of the law. A sound result leaves

    z as correlated between pixels as the law says      or else a place holds scene,
    z with a mean of zero in each band                  or else the band was shifted,
    Σ z small beside the flux of what stands out        or else a faint source lost its flux,
    about as many impulses as the law has               or else the scene was rejected,
    stripes that the input's own neighbours show        or else they were invented.

The verdicts on the law itself are the fit's, and so the same in every tile.
"""

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    compact,
    dot,
    namespace,
    pixel_products,
    pixel_sum,
)
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.defects.kinds import Repair
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve.estimate import LowRankEstimate
from jaxtoss.hsi.auto.solve.findings import Check
from jaxtoss.hsi.auto.solve.observed import Observed

# A place is this many pixels a side, which is enough to measure a correlation in one band.
_PLACE = 9
# Scene that a prior misses correlates by about a half between neighbours. So above this, what
# was removed is mostly scene.
_SCENE = 0.4
# A shift of this many standard deviations adds a tenth to the input's error.
_SHIFT = 0.3
# Outliers may exceed the fitted share by half, and by this much.
_SPARE_OUTLIERS = 0.05
# Of the entries for outliers, or of the votes against a stripe. True stripes get up to a half.
_MAJORITY = 0.6
# The share of its flux that a source may lose. Real scenes lose under a fiftieth.
_LOST_FLUX = 0.05
# Every statistic must also be this many standard errors from what noise gives.
_CHANCE = 5


def _cells(length: int, dtype: np.dtype) -> np.ndarray:
    """(cells, length): overlapping tents, a place apart, that add up to 1."""
    centres = np.arange(0, length + _PLACE - 1, _PLACE)
    return np.maximum(1 - abs(np.arange(length) - centres[:, None]) / _PLACE, 0).astype(dtype)


def sums(z: Tensor, deviation: Tensor, usable: Tensor, hit: Tensor, fit: Fit, core: slice) -> tuple:
    """What `checked` needs of the `core` of a strip: maps of it, and (2, bands) counts."""
    xp, over = namespace(z), fit.overstated.astype(z.dtype)
    down = xp.pad(pixel_products(z[1:], z[:-1]), [(0, 1), (0, 0), (0, 0)])[core]
    removed = dot(_cells(z.shape[1], z.dtype)[None], (z * deviation)[core])
    z, bands = z[core], xp.stack([1 + 0 * over, over * fit.bands.excess**2], axis=1)
    across = xp.pad(pixel_products(z[:, 1:], z[:, :-1]), [(0, 0), (0, 1), (0, 0)])

    def counts(flags: Tensor) -> tuple[Tensor, Tensor]:
        ones = flags[core].astype(z.dtype)
        return dot(ones, xp.sign(bands)), pixel_sum(ones)

    whole = 0 * across + xp.sign(bands).sum(axis=0)[None, None], 0 * over[None, None] + across.size
    by_pixel, entries = if_needed(~usable.all(), lambda: counts(usable), whole)
    hits = if_needed(compact(hit).any(), lambda: counts(hit)[1], 0 * entries)
    places = xp.concatenate([down, across, dot(z * z, bands), by_pixel], axis=2)
    return (places, removed), xp.concatenate([entries, hits])[:, 0]


def votes(values: Tensor, stripes: Tensor, deviation: Tensor, core: slice) -> Tensor:
    """(2, bands): the clear steps of the `stripes`, and those of which the input has under half."""
    xp, rows = namespace(values), np.arange(len(values) - 1)[core]

    def steps(x: Tensor) -> Tensor:
        # Every fourth entry along a line is enough, whichever way it runs.
        across, down = xp.diff(x[rows[::4]], axis=1), x[rows + 1, ::4] - x[rows, ::4]
        return xp.concatenate([part.reshape(1, -1, x.shape[2]) for part in (across, down)], axis=1)

    taken, shown = steps(stripes), steps(values)
    clear = abs(taken) > 2 * deviation.mean(axis=(0, 1), keepdims=True)
    against = clear & (2 * shown * taken < taken**2)
    return xp.concatenate([pixel_sum(x.astype(values.dtype))[0] for x in (clear, against)])


def checked(
    decoded: tuple,
    observed: Observed,
    estimate: LowRankEstimate,
    live: Tensor,
    noise: Noise,
    fit: Fit,
) -> tuple[Check, Tensor, Tensor]:
    """The findings; and the values and repairs of a `decoded` tile, with the damage given back."""
    clean, repairs, _, (places, removed), (entries, impulses, clear, against) = decoded
    xp, entries = namespace(places), at_least(entries, 1)
    structure, to_scene, to_floor = _places(places, noise)

    def over(count: Tensor, share: Tensor | float, total: Tensor) -> Tensor:
        return count > share * total + _CHANCE * xp.sqrt(total) / 2

    plausible = xp.minimum(1.5 * noise.impulse_density + _SPARE_OUTLIERS, _MAJORITY)
    shift = pixel_sum(removed)[0, 0] / entries
    pixels = entries / at_least(noise.pixel_correlation_length.prod(), 1)
    sigma, returned = noise.sigma[None], xp.maximum(to_scene, to_floor)
    check = Check(
        structure=structure,
        shifted=abs(shift) > (_SHIFT + _CHANCE / xp.sqrt(pixels)) * noise.sigma,
        outliers=over(impulses, plausible, entries),
        overstated=fit.overstated,
        roughened=fit.bands.unfollowed,
        returned=returned[..., 0],
        understated=fit.understated,
        invented=over(against, _MAJORITY, clear),
        faint=_faint(removed / sigma[None], estimate.images, estimate.spectra / sigma, live),
    )
    # What goes back anyway is no longer part of the shift.
    left = 1 - xp.where(fit.overstated, returned.mean(), to_scene.mean())
    shift = xp.where(check.shifted, left * shift, 0)[None, None]

    def strip(clean: Tensor, repairs: Tensor, at: Observed, *shares: Tensor) -> tuple:
        wrong = (repairs == np.uint8(Repair.IMPULSE)) & check.outliers[None, None]
        wrong |= (repairs == np.uint8(Repair.STRIPE)) & check.invented[None, None]
        share = xp.where(wrong, 1, xp.where(fit.overstated[None, None], *shares))
        repairs = xp.where(wrong, 0, repairs)
        back = xp.where(at.usable & (repairs == 0), share * (at.values - clean), 0)
        return (clean + back + shift, repairs), None

    due = (
        structure.any() | (check.shifted | check.outliers | check.overstated | check.invented).any()
    )
    parts = clean, repairs, observed, returned, to_scene
    return check, *if_needed(due, lambda: sweep(strip, *parts)[0], (clean, repairs))


def _faint(removed: Tensor, images: Tensor, spectra: Tensor, live: Tensor) -> Tensor:
    """The pixels of sources that lost flux. `removed` has been summed over `_cells` of columns.

    A source is where the input, summed over a cell and three bands, stands out of its band.
    """
    xp, (down, across) = namespace(live), (_cells(n, live.dtype) for n in live.shape[:2])

    def of_rows(x: Tensor) -> Tensor:
        return dot(down, x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])

    count = at_least(of_rows(dot(across[None], live)), 1)
    removed, kept = of_rows(removed), dot(of_rows(dot(across[None], images * live)), spectra)
    flux = kept + removed - count * xp.median((kept + removed) / count, axis=(0, 1), keepdims=True)
    flux, removed = (window_sum(x, (1, 2, 1), (2,)) for x in (flux, removed))
    # The median square of a standard normal is 0.455. An empty sky gives the noise's variance.
    variance = count * xp.median(flux**2 / count) / 0.455
    source = (flux**2 > _CHANCE**2 * variance).astype(live.dtype)
    lost = (source * xp.sign(flux) * removed).sum()
    # Overlapping cells share their noise, which makes this three standard errors.
    chance = 1.5 * _CHANCE * xp.sqrt((source * variance).sum())
    found = (lost > _LOST_FLUX * (source * abs(flux)).sum()) & (lost > chance)
    return found & (dot(down.T, dot(source.max(axis=2), across)) > 0.5)


def _places(sums: Tensor, noise: Noise) -> tuple[Tensor, Tensor, Tensor]:
    """Where z holds scene, and the shares to give back for that and for an overstated level."""
    xp = namespace(sums)
    down, across, energy, over_floor, entries, flagged = window_sum(
        xp.moveaxis(sums, 2, 0) * 1, (1,) * _PLACE, (1, 2)
    )
    # Structure far weaker than the noise does no harm, and stripes run along one axis only.
    law, power = noise.pixel_correlation[:, 0], xp.maximum(energy, entries) + 1e-9
    excess = xp.minimum(
        *((x / power - law[a]) / at_least(1 - law[a], 0.5) for a, x in enumerate((down, across)))
    )
    length = at_least(noise.band_correlation_length * noise.pixel_correlation_length.prod(), 1)
    structure = excess > at_least(_CHANCE * xp.sqrt(length / (entries + 1e-9)), _SCENE)
    # The law is right on average only, so a stray window is no finding.
    structure &= structure.sum() > min(_PLACE**2, structure.size // 10)
    to_scene = window_sum(xp.where(structure, xp.minimum(2 * excess, 1), 0), (0.25, 0.5, 0.25))
    # The share of the energy that is not noise is the best blend of estimate and input.
    to_floor = at_least(1 - flagged / (over_floor + 1e-9), 0) * xp.sign(flagged)
    return structure, to_scene[..., None], to_floor[..., None]
