"""Whether what was removed looks like the fitted noise, and how much of it to give back if not.

z is what was removed, in standard deviations of the law. Noise leaves it

    as correlated between pixels as the law says       or else a place holds scene,
    with a mean of zero in each band                   or else the band was shifted,
    beyond 4 about as often as there are impulses      or else the scene was rejected,

and the law's level is no more than the cube's own floor of noise, or else it is overstated.
Whatever the cause, a band that comes out rougher than it went in is not restored at all.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxtoss._numerics.linalg import window_sum
from jaxtoss.hsi.auto.estimation.frame import Frame

OUTLYING = 4
"""An entry this many standard deviations from the estimate is no Gaussian noise."""

# A place is 9 × 9 pixels, which is enough to measure a correlation in one band.
_PLACE = (1.0,) * 9
# Scene that a prior misses correlates by about a half between neighbours. So above this, what
# was removed is mostly scene.
_SCENE = 0.4
# A shift of this many standard deviations adds a tenth to the input's error.
_SHIFT = 0.3
# Outliers may exceed the fitted share by half, and by this much; but never be the majority.
_SPARE_OUTLIERS, _MOST_OUTLIERS = 0.05, 0.6
# The floor of the noise is measured to a few percent; a level twice as high is no mere error.
_OVERSTATED = 2
# Fewer pixels than one place show neither a floor nor structure.
_FEWEST_PIXELS = 81
# Removing noise never roughens a band. This allows for rounding, on this many lines each way.
_ROUGHER, _LINES = 1.05, 32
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
    """The bands that came out rougher than they went in, and so were left as they were."""
    returned: Float[Array, "height width"]
    """The largest share that any band of a pixel got back, shifts and outliers aside."""

    @property
    def passed(self) -> Bool[Array, ""]:
        """Whether nothing was found."""
        in_bands = (self.shifted | self.outliers | self.overstated | self.roughened).any(axis=-1)
        return ~(self.structure.any(axis=(-2, -1)) | in_bands)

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
            (self.roughened, "the result was rougher than the input"),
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


class Remedy(NamedTuple):
    """The findings, and what to add to the estimate for them, in units of the level."""

    check: Check
    back: Array


def inspect(removed: Array, gaussian: Array, deviation: Array, frame: Frame) -> Remedy:
    """Look at what was `removed`, of which `gaussian` is what the likelihood had let through."""
    noise, usable = frame.noise, frame.usable
    counts = jnp.maximum(usable.sum(axis=(0, 1)), 1)
    outlying = jnp.abs(removed) > OUTLYING * deviation
    z = jnp.where(outlying, 0, gaussian / deviation)

    overstated = (frame.overstatement > _OVERSTATED) & (counts > _FEWEST_PIXELS)
    structure, to_scene, to_floor = _places(z, overstated, frame)
    share = jnp.maximum(to_scene, to_floor * overstated)

    plausible = jnp.minimum(1.5 * noise.impulse_density + _SPARE_OUTLIERS, _MOST_OUTLIERS)
    outliers = outlying.sum(axis=(0, 1)) > plausible * counts + _CHANCE * jnp.sqrt(counts) / 2
    # Clipping moves a band's mean, and undoing that is no fault.
    moved = jnp.where(outlying, 0, jnp.where(noise.saturates, gaussian, removed))
    shift = (moved * (1 - share)).sum(axis=(0, 1)) / counts
    pixels = counts / jnp.maximum(noise.pixel_correlation_length.prod(), 1)
    shifted = jnp.abs(shift) > (_SHIFT + _CHANCE / jnp.sqrt(pixels)) * jnp.sqrt(1 + frame.doubt)

    back = jnp.where(outlying & outliers, removed, share * gaussian) + shift * shifted
    findings = Check(structure, shifted, outliers, overstated, shifted & False, share.max(axis=2))
    return Remedy(findings, back)


def rougher(clean: Array, cube: Array) -> Array:
    """The bands in which `clean` steps further between neighbours than its input `cube`."""

    def steps(x: Array) -> Array:
        rows, columns = x[:: 1 + len(x) // _LINES], x[:, :: 1 + x.shape[1] // _LINES]
        both = jnp.diff(rows, axis=1), jnp.diff(columns, axis=0)
        return jnp.abs(jnp.concatenate([step.reshape(-1, x.shape[2]) for step in both]))

    before = steps(cube)
    after = jnp.where(jnp.isnan(before), 0, steps(clean)).sum(axis=0)
    # Written so that NaN in the result counts as rough.
    return ~(after <= _ROUGHER * jnp.nansum(before, axis=0))


def _places(z: Array, overstated: Array, frame: Frame) -> tuple[Array, Array, Array]:
    """Where z holds scene, and the shares to give back for that and for an overstated level."""
    noise = frame.noise
    # Sums over the bands, as products, so that z is read once.
    down = jnp.pad((z[1:] * z[:-1]).sum(axis=2), [(0, 1), (0, 0)])
    across = jnp.pad((z[:, 1:] * z[:, :-1]).sum(axis=2), [(0, 0), (0, 1)])
    over_floor = (z**2 * (overstated * frame.overstatement**2)).sum(axis=2)
    expected = (frame.usable * (1 + frame.doubt)).sum(axis=2)
    counts = [frame.usable.sum(axis=2), (frame.usable & overstated).sum(axis=2)]
    sums = jnp.stack([down, across, (z**2).sum(axis=2), expected, over_floor, *counts], axis=2)
    down, across, energy, expected, over_floor, entries, flagged = jnp.moveaxis(
        window_sum(sums, _PLACE), 2, 0
    )
    # Structure far weaker than the noise does no harm, and stripes run along one axis only.
    rho = jnp.stack([down, across], axis=2) / (jnp.maximum(energy, expected) + 1e-9)[..., None]
    law = noise.pixel_correlation[:, 0]
    excess = ((rho - law) / jnp.maximum(1 - law, 0.5)).min(axis=2)
    length = noise.band_correlation_length * noise.pixel_correlation_length.prod()
    structure = excess > jnp.maximum(
        _SCENE, _CHANCE * jnp.sqrt(jnp.maximum(length, 1) / (entries + 1e-9))
    )
    # The law is right on average only, so a stray window is no finding.
    structure &= structure.sum() > min(_FEWEST_PIXELS, structure.size // 10)
    to_scene = window_sum(jnp.where(structure, jnp.minimum(2 * excess, 1), 0), (0.25, 0.5, 0.25))
    # The share of the energy that is not noise is the best blend of estimate and input.
    to_floor = jnp.maximum(1 - flagged / (over_floor + 1e-9), 0) * (flagged > 0)
    return structure, to_scene[..., None], to_floor[..., None]
