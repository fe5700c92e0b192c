"""Whether what was removed looks like the fitted noise, and how much of it to give back if not.

z is what was removed, in standard deviations of the law. Noise leaves it

    as correlated between pixels as the law says       or else a place holds scene,
    with a mean of zero in each band                   or else the band was shifted,
    beyond 4 about as often as there are impulses      or else the scene was rejected,

and the law's level is no more than the cube's own floor of noise, or else it is overstated.
Whatever the cause, a band that comes out rougher than it went in, or that shows another picture,
is not restored at all.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.platforms import written_apart
from jaxtoss.hsi.auto.estimation.frame import Frame
from jaxtoss.hsi.auto.law.noise import Noise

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
    """The bands that came out rougher than their input or unlike it, and were left as they were."""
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


class Remedy(NamedTuple):
    """The findings, and what to give back for them."""

    check: Check
    to_scene: Array
    to_floor: Array
    """(height, width, 1): the shares for structure, and for an overstated level."""
    shift: Array

    def back(self, removed: Array, gaussian: Array, deviation: Array) -> Array:
        """What to add to the estimate, in units of the level; the arguments are `inspect`'s."""
        share = jnp.maximum(self.to_scene, jnp.where(self.check.overstated, self.to_floor, 0))
        wrongly_rejected = (jnp.abs(removed) > OUTLYING * deviation) & self.check.outliers
        return jnp.where(wrongly_rejected, removed, share * gaussian) + self.shift


def inspect(removed: Array, gaussian: Array, deviation: Array, frame: Frame) -> Remedy:
    """Look at what was `removed`, of which `gaussian` is what the likelihood had let through."""
    noise, usable = frame.noise, frame.usable.astype(removed.dtype)
    counts = jnp.maximum(usable.sum(axis=(0, 1)), 1)
    outlying = jnp.abs(removed) > OUTLYING * deviation
    z = written_apart(lambda: jnp.where(outlying, 0, gaussian / deviation), frame.layout.extent[0])

    overstated = (frame.overstatement > _OVERSTATED) & (counts > _FEWEST_PIXELS)
    structure, to_scene, to_floor = _places(z, usable, overstated, frame)
    shares = jnp.concatenate([to_scene, jnp.maximum(to_scene, to_floor)], axis=2)

    plausible = jnp.minimum(1.5 * noise.impulse_density + _SPARE_OUTLIERS, _MOST_OUTLIERS)
    rejections = outlying.astype(z.dtype).sum(axis=(0, 1))
    outliers = rejections > plausible * counts + _CHANCE * jnp.sqrt(counts) / 2
    # Clipping moves a band's mean, and undoing that is no fault.
    moved = jnp.where(outlying, 0, jnp.where(noise.saturates, gaussian, removed))
    sums = matmul(1 - shares.reshape(-1, 2).T, moved.reshape(-1, len(counts)))
    shift = jnp.where(overstated, sums[1], sums[0]) / counts
    pixels = counts / jnp.maximum(noise.pixel_correlation_length.prod(), 1)
    shifted = jnp.abs(shift) > (_SHIFT + _CHANCE / jnp.sqrt(pixels)) * jnp.sqrt(1 + frame.doubt)

    findings = Check(structure, shifted, outliers, overstated, shifted & False, shares[..., 1])
    return Remedy(findings, to_scene, to_floor, shift * shifted)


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


def unlike(clean: Array, cube: Array, noise: Noise) -> Array:
    """The bands whose input `cube` does not follow `clean`.

    Noise adds to a scene, so the input's slope on the result is 1, less the impulses. It falls if
    the errors depend on the scene, as with a converter's stuck bit, and the fit took the wrong
    entries for sound. Clipping flattens it too, but never turns it round.
    """
    x, y = (a[:: 1 + len(a) // _LINES].reshape(-1, a.shape[2]) for a in (clean, cube))
    seen = ~jnp.isnan(y)
    count = jnp.maximum(seen.sum(axis=0, dtype=x.dtype), 1)
    x, y = (jnp.where(seen, a - jnp.where(seen, a, 0).sum(axis=0) / count, 0) for a in (x, y))
    x, y = (a / jnp.abs(y).max(axis=0) for a in (x, y))
    power = (x * x).sum(axis=0)
    slope, error = (x * y).sum(axis=0) / power, jnp.sqrt((y * y).sum(axis=0) / (count * power))
    return slope + _CHANCE * error < jnp.where(noise.saturates, 0, (1 - noise.impulse_density) / 2)


def _places(z: Array, usable: Array, overstated: Array, frame: Frame) -> tuple[Array, Array, Array]:
    """Where z holds scene, and the shares to give back for that and for an overstated level."""
    noise = frame.noise
    bands = jnp.stack([jnp.ones_like(noise.sigma), overstated * frame.overstatement**2], axis=1)
    down = jnp.pad(matmul(z[1:] * z[:-1], bands)[..., :1], [(0, 1), (0, 0), (0, 0)])
    across = jnp.pad(matmul(z[:, 1:] * z[:, :-1], bands)[..., :1], [(0, 0), (0, 1), (0, 0)])
    sums = [down, across, matmul(z**2, bands), matmul(usable, jnp.sign(bands))]
    down, across, energy, over_floor, entries, flagged = jnp.moveaxis(
        window_sum(jnp.concatenate(sums, axis=2), _PLACE), 2, 0
    )
    expected = entries * (1 + frame.doubt)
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
