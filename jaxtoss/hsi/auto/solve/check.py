"""Whether what was removed looks like the fitted noise, and how much of it to give back if not.

z is what was removed as noise, in standard deviations of the law. A sound result leaves

    z as correlated between pixels as the law says      or else a place holds scene,
    z with a mean of zero in each band                  or else the band was shifted,
    Σ z small beside the flux of what stands out        or else a faint source lost its flux,
    about as many impulses as the law has               or else the scene was rejected,
    stripes that the input's own neighbours show        or else they were invented.

The verdicts on the law itself are the fit's, and so the same in every tile.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import Tensor, at_least, dot, namespace, pixel_products, pixel_sum
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.law.noise import Noise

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
# The share of its flux that a source may lose. Real scenes lose under a hundredth.
_LOST_FLUX = 0.05
# Every statistic must also be this many standard errors from what noise gives.
_CHANCE = 5


class Check(eqx.Module):
    """What `restore` found when it looked at what it had removed. It is data, also under `jit`.

    >>> no = np.zeros(3, bool)
    >>> Check(np.zeros((2, 2), bool), no, no, ~no, no, np.zeros((2, 2))).describe()
    ['the noise level is over twice what the data shows in bands 0-2']
    """

    structure: Bool[Array, "height width"]
    """Where it held the scene's structure."""
    shifted: Bool[Array, " bands"]
    """The bands whose mean it moved."""
    outliers: Bool[Array, " bands"]
    """The bands in which it held implausibly many outliers."""
    overstated: Bool[Array, " bands"]
    """The bands whose noise level is more than twice what the data shows."""
    roughened: Bool[Array, " bands"]
    """The bands whose input does not follow their estimate, and which were left as they were."""
    returned: Float[Array, "height width"]
    """The largest share that any band of a pixel got back, shifts and outliers aside."""
    understated: Bool[Array, " bands"] = eqx.field(default=None)
    """The bands whose noise level is less than half of what the data shows."""
    invented: Bool[Array, " bands"] = eqx.field(default=None)
    """The bands that had stripes taken from them which their neighbouring pixels do not show."""
    faint: Bool[Array, "height width"] = eqx.field(default=None)
    """Where a faint, extended source lost over a twentieth of its flux."""

    def __post_init__(self) -> None:
        for name, like in (
            ("understated", "shifted"),
            ("invented", "shifted"),
            ("faint", "structure"),
        ):
            if getattr(self, name) is None:
                setattr(self, name, getattr(self, like) & False)

    @property
    def passed(self) -> Bool[Array, ""]:
        """Whether nothing was found."""
        law = self.overstated | self.understated | self.roughened
        in_bands = law | self.shifted | self.outliers | self.invented
        return ~((self.structure | self.faint).any(axis=(-2, -1)) | in_bands.any(axis=-1))

    def describe(self, bands: np.ndarray | None = None) -> list[str]:
        """Each finding in words, outside `jit`. `bands` are the numbers to call the bands by."""
        numbers = np.arange(len(self.shifted)) if bands is None else np.asarray(bands)
        said = []
        if (structure := np.asarray(self.structure)).any():
            said.append(f"what was removed shows the scene in {place_in_words(structure)}")
        for flags, finding in (
            (self.shifted, "the mean moved"),
            (self.outliers, "implausibly many entries were taken for outliers"),
            (self.invented, "stripes were found that the neighbouring pixels do not show,"),
            (self.overstated, "the noise level is over twice what the data shows"),
            (self.understated, "the noise level is under half of what the data shows"),
            (self.roughened, "the result was rougher than the input, or unlike it,"),
        ):
            if np.any(flags):
                said.append(f"{finding} in {bands_in_words(numbers[np.asarray(flags)])}")
        if (faint := np.asarray(self.faint)).any():
            said.append(f"a faint source lost flux in {place_in_words(faint)}; sum the input there")
        return said


def place_in_words(pixels: np.ndarray) -> str:
    """How many of a (height, width) mask's pixels are set, and the box that holds them."""
    rows, columns = (np.flatnonzero(pixels.any(axis=axis)) for axis in (1, 0))
    box = f"rows {rows[0]}-{rows[-1]}, columns {columns[0]}-{columns[-1]}"
    return f"{np.count_nonzero(pixels):,} pixels within {box}"


def bands_in_words(numbers: np.ndarray) -> str:
    """Ascending band numbers as runs, the first few of them."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
    return f"band{'s' * (len(numbers) > 1)} {', '.join(names[:6])}{', ...' * (len(names) > 6)}"


class Remedy(NamedTuple):
    """The findings, and what to give back for them."""

    check: Check
    to_scene: Tensor
    to_floor: Tensor
    """(height, width, 1): the shares for structure, and for an overstated level."""
    shift: Tensor
    """(1, 1, bands), in the solve's units."""


def _cells(length: int, dtype: np.dtype) -> np.ndarray:
    """(cells, length): overlapping tents, a place apart, that add up to 1."""
    centres = np.arange(0, length + _PLACE - 1, _PLACE)
    return np.maximum(1 - abs(np.arange(length) - centres[:, None]) / _PLACE, 0).astype(dtype)


def sums(z: Tensor, deviation: Tensor, usable: Tensor, hit: Tensor, fit: Fit, core: slice) -> tuple:
    """What `inspect` needs of the `core` of a strip: maps of it, and (2, bands) counts."""
    xp, over = namespace(z), fit.overstated.astype(z.dtype)
    down = xp.pad(pixel_products(z[1:], z[:-1]), [(0, 1), (0, 0), (0, 0)])[core]
    removed = dot(_cells(z.shape[1], z.dtype)[None], (z * deviation)[core])
    z, usable, bands = (
        z[core],
        usable[core],
        xp.stack([1 + 0 * over, over * fit.bands.excess**2], 1),
    )
    across = xp.pad(pixel_products(z[:, 1:], z[:, :-1]), [(0, 0), (0, 1), (0, 0)])
    places = xp.concatenate([down, across, dot(z * z, bands), dot(usable, xp.sign(bands))], axis=2)
    hits = if_needed(hit.any(), lambda: pixel_sum(hit[core].astype(z.dtype)), 0 * z[:1, :1])
    return (places, removed), xp.concatenate([pixel_sum(usable), hits])[:, 0]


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


def inspect(maps: tuple, tally: Tensor, noise: Noise, fit: Fit) -> Remedy:
    """The findings, from the `sums` and the `votes`. `noise` is in the solve's units."""
    (places, removed, estimate, live), (entries, impulses, clear, against) = maps, tally
    xp, entries = namespace(places), at_least(entries, 1)
    structure, to_scene, to_floor = _places(places, noise)

    def over(count: Tensor, share: Tensor | float, total: Tensor) -> Tensor:
        return count > share * total + _CHANCE * xp.sqrt(total) / 2

    plausible = xp.minimum(1.5 * noise.impulse_density + _SPARE_OUTLIERS, _MAJORITY)
    # What goes back anyway is no longer part of the shift.
    returned = xp.maximum(to_scene, to_floor)
    left = 1 - xp.where(fit.overstated, returned.mean(), to_scene.mean())
    shift = pixel_sum(removed)[0, 0] / entries
    pixels = entries / at_least(noise.pixel_correlation_length.prod(), 1)
    shifted = abs(shift) > (_SHIFT + _CHANCE / xp.sqrt(pixels)) * noise.sigma
    check = Check(
        structure,
        shifted,
        over(impulses, plausible, entries),
        fit.overstated,
        fit.bands.unfollowed,
        returned[..., 0],
        fit.understated,
        over(against, _MAJORITY, clear),
        _faint(
            removed / noise.sigma[None, None],
            estimate.images,
            estimate.spectra / noise.sigma[None],
            live,
        ),
    )
    return Remedy(check, to_scene, to_floor, xp.where(shifted, left * shift, 0)[None, None])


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
