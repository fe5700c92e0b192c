"""Whether what was removed looks like the fitted noise, and how much of it to give back if not.

z is what was removed, in standard deviations of the law. Noise leaves it

    as correlated between pixels as the law says       or else a place holds scene,
    with a mean of zero in each band                   or else the band was shifted,
    beyond 5 about as often as there are impulses      or else the scene was rejected.

The verdicts on the law itself are the fit's, and so the same in every tile.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import Tensor, at_least, dot, namespace, pixel_products
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.law.noise import Noise

# A place is this many pixels a side, which is enough to measure a correlation in one band.
_PLACE = 9
# Scene that a prior misses correlates by about a half between neighbours. So above this, what
# was removed is mostly scene.
_SCENE = 0.4
# A shift of this many standard deviations adds a tenth to the input's error.
_SHIFT = 0.3
# Outliers may exceed the fitted share by half, and by this much; but never be the majority.
_SPARE_OUTLIERS, _MOST_OUTLIERS = 0.05, 0.6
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

    def __post_init__(self) -> None:
        if self.understated is None:
            self.understated = self.shifted & False

    @property
    def passed(self) -> Bool[Array, ""]:
        """Whether nothing was found."""
        in_bands = (
            self.shifted | self.outliers | self.overstated | self.roughened
        ) | self.understated
        return ~(self.structure.any(axis=(-2, -1)) | in_bands.any(axis=-1))

    def describe(self, bands: np.ndarray | None = None) -> list[str]:
        """Each finding in words, outside `jit`. `bands` are the numbers to call the bands by."""
        numbers = np.arange(len(self.shifted)) if bands is None else np.asarray(bands)
        said = []
        if (structure := np.asarray(self.structure)).any():
            said.append(f"what was removed shows the scene in {place_in_words(structure)}")
        for flags, finding in (
            (self.shifted, "the mean moved"),
            (self.outliers, "implausibly many entries were taken for outliers"),
            (self.overstated, "the noise level is over twice what the data shows"),
            (self.understated, "the noise level is under half of what the data shows"),
            (self.roughened, "the result was rougher than the input, or unlike it,"),
        ):
            if np.any(flags):
                said.append(f"{finding} in {bands_in_words(numbers[np.asarray(flags)])}")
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


class Tally(NamedTuple):
    """Sums over the pixels, by band."""

    entries: Tensor
    removed: Tensor
    impulses: Tensor


class Remedy(NamedTuple):
    """The findings, and what to give back for them."""

    check: Check
    to_scene: Tensor
    to_floor: Tensor
    """(height, width, 1): the shares for structure, and for an overstated level."""
    shift: Tensor
    """(1, 1, bands), in the solve's units."""


def by_pixel(z: Tensor, usable: Tensor, fit: Fit, core: slice) -> Tensor:
    """(rows, width, 6): the sums over the bands that `inspect` needs, for the `core` of a strip."""
    xp, over = namespace(z), fit.overstated.astype(z.dtype)
    down = xp.pad(pixel_products(z[1:], z[:-1]), [(0, 1), (0, 0), (0, 0)])[core]
    z, bands = z[core], xp.stack([1 + 0 * over, over * fit.bands.excess**2], axis=1)
    across = xp.pad(pixel_products(z[:, 1:], z[:, :-1]), [(0, 0), (0, 1), (0, 0)])
    return xp.concatenate(
        [down, across, dot(z * z, bands), dot(usable[core], xp.sign(bands))], axis=2
    )


def inspect(sums: Tensor, tally: Tally, noise: Noise, fit: Fit) -> Remedy:
    """The findings, from the sums `by_pixel` and by band. `noise` is in the solve's units."""
    xp, counts = namespace(sums), at_least(tally.entries[0, 0], 1)
    structure, to_scene, to_floor = _places(sums, noise)
    plausible = xp.minimum(1.5 * noise.impulse_density + _SPARE_OUTLIERS, _MOST_OUTLIERS)
    outliers = tally.impulses[0, 0] > plausible * counts + _CHANCE * xp.sqrt(counts) / 2
    # What goes back anyway is no longer part of the shift.
    returned = xp.maximum(to_scene, to_floor)
    left = 1 - xp.where(fit.overstated, returned.mean(), to_scene.mean())
    shift = tally.removed[0, 0] / counts
    pixels = counts / at_least(noise.pixel_correlation_length.prod(), 1)
    shifted = abs(shift) > (_SHIFT + _CHANCE / xp.sqrt(pixels)) * noise.sigma
    check = Check(
        structure,
        shifted,
        outliers,
        fit.overstated,
        fit.bands.unfollowed,
        returned[..., 0],
        fit.understated,
    )
    return Remedy(check, to_scene, to_floor, xp.where(shifted, left * shift, 0)[None, None])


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
