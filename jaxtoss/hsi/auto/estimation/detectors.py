"""The gains and offsets of detectors, band by band, from the errors r = y − m along their lines.

    r = o + g · (m − mean) + noise    on each column, and on each row

o and g are fitted by least squares, and shrunk under a prior in which most lines are sound. A
scene also shows in these fits, but about as much along either axis, so the quieter axis says how
much is no stripe. Arrays of (lines, bands) hold the columns first and then the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.platforms import each
from jaxtoss._numerics.selection import order_statistic
from jaxtoss.hsi.auto.estimation.layout import Layout
from jaxtoss.hsi.auto.estimation.spectrum import REDUNDANT_BANDS

FEWEST_BANDS = 6
"""With fewer, the other bands cannot tell a stripe from an edge."""

# A shorter line's mean is mostly noise.
_SHORTEST_LINE = 8
# This many standard errors of a variance are chance.
_CHANCE = 4
# A detector's error lasts along its line, and a scene's edge does not: these many parts tell.
_PARTS = 4
# An entry this many standard deviations from its band's mean counts half.
_BRIGHT = 2.5
# A line with little contrast says nothing of its gain; this is the prior's width.
_LARGEST_GAIN = 0.5
# A running median over this many lines either way holds the scene's part of the fits.
_WIDEST = 4
# It also takes this share of the variance of stripes on every line: π / 2 over its 9 lines.
_IN_MEDIAN = 0.17
# With few bands, the errors of prediction hold lines of the scene up to this share of its contrast.
_FAINTEST = 0.04
# Partial stripes are sought in runs of three blocks of this many pixels.
_BLOCK = 4
# A run's errors must sum to this many standard errors, which noise does once in 30,000 runs.
_RUN_SCORE = 4.2
# Partial stripes make this many times more runs along their axis than along the other.
_LOPSIDED = 3
# They also cover this share of the cube. Fewer are left to the impulses.
_FEWEST_RUNS = 5e-4
# No entry counts for more standard deviations than this, so that impulses alone make no run.
_RUN_CAP = 2.5


class Detectors(NamedTuple):
    """The errors found so far."""

    offsets: Array
    slopes: Array
    partial: Array
    """The cube's entries on a stripe over part of a line; they count as missing."""

    @classmethod
    def sound(cls, like: Array) -> "Detectors":
        zero = jnp.zeros((like.shape[0] + like.shape[1], like.shape[2]), like.dtype)
        return cls(zero, zero, jnp.zeros(like.shape, bool))

    @property
    def any(self) -> Array:
        return jnp.any(self.offsets != 0) | self.partial.any()

    def since(self, last: "Detectors") -> "Detectors":
        return self._replace(offsets=self.offsets - last.offsets, slopes=self.slopes - last.slopes)

    def error(self, contrast: Array) -> Array:
        """o + g · contrast at every entry."""
        width = contrast.shape[1]
        offsets, slopes = (x[None, :width] + x[width:, None] for x in (self.offsets, self.slopes))
        return offsets + slopes * contrast


def can_tell(shape: tuple[int, ...]) -> bool:
    """Whether a cube is large enough to show stripes."""
    return shape[2] >= FEWEST_BANDS and min(shape[:2]) >= _SHORTEST_LINE


def suspect(z: Array, layout: Layout) -> Array:
    """A quick look at whether standardised errors `z` sum to more along lines than noise does."""
    z = jnp.clip(z, -_RUN_CAP, _RUN_CAP)
    sides = layout.sides(z)
    power = jnp.stack([(z.sum(axis) ** 2).sum(axis=0) for axis in (0, 1)]) / sides.prod()
    return (power > 1 + _CHANCE * jnp.sqrt(2 / sides[::-1, None])).any()


def _part_sums(cube: Array, layout: Layout) -> Array:
    """(parts, lines, bands): the sums over each part of every column and row."""
    down, across = (
        (jnp.arange(size) * _PARTS // filled == np.arange(_PARTS)[:, None]).astype(cube.dtype)
        for size, filled in zip(cube.shape, layout.extent, strict=False)
    )
    rows = matmul(across, cube).swapaxes(0, 1)
    return jnp.concatenate([einsum("ph,hwb->pwb", down, cube), rows], axis=1)


class Lines(NamedTuple):
    """What the lines are fitted to: three cubes, two arrays by band, and their layout."""

    errors: Array
    """r, less what is known of o and g."""
    contrast: Array
    weights: Array
    white: Array
    """The variance of r's noise at a weight of 1."""
    step: Array
    """The share of the way to the new fit that is safe to go."""
    layout: Layout


def refit_lines(last: Detectors, lines: Lines, axes: tuple[bool, bool]) -> Detectors:
    """New o and g along the `axes`: columns, and rows."""
    errors, contrast, w, white, step, layout = lines
    width = errors.shape[1]
    # A few bright objects must not decide a line's gain.
    usual = (contrast**2).sum(axis=(0, 1)) / layout.sides(contrast).prod()
    w = w / (1 + (contrast**2 / (_BRIGHT**2 * usual + 1e-30)) ** 2)

    def sums(powers: Array) -> Array:
        # One at a time, since each is as large as the cube.
        factor = jnp.where(powers[0] > 0, contrast, 1) * jnp.where(powers[0] > 1, contrast, 1)
        return _part_sums(w * factor * jnp.where(powers[1] > 0, errors, 1), layout)

    n, t, tt, r, rt = each(sums, np.array([(0, 0), (1, 0), (2, 0), (0, 1), (1, 1)]))
    centre, mean = (x.sum(axis=0) / jnp.maximum(n.sum(axis=0), 1) for x in (t, r))
    # About each line's own mean the two fits are independent.
    arm = t - n * centre
    leverage, moment = jnp.maximum(tt - (t + arm) * centre, 0), rt - r * centre - arm * mean
    slope = moment.sum(axis=0) / (leverage.sum(axis=0) + white / _LARGEST_GAIN**2)
    left = jnp.stack([r - n * mean - arm * slope, moment - leverage * slope])
    weights = jnp.stack([n, leverage])
    scatter = (left**2 / (weights + 1e-12)).sum(axis=1) / (_PARTS - 1)

    fits = jnp.stack(
        [last.offsets + last.slopes * centre + step * mean, last.slopes + step * slope]
    )
    wanted = np.repeat(axes, [width, len(errors)])[:, None]
    shrink = jax.vmap(_shrink, in_axes=(0, 0, 0, None, None))
    # What only one part of a line shows is no evidence.
    weights = (weights.sum(axis=1) - weights.max(axis=1)) * _PARTS / (_PARTS - 1)
    offsets, slopes = wanted * shrink(fits, weights, scatter, width, white)
    slopes = jnp.clip(slopes, -1, 1)
    if len(white) < REDUNDANT_BANDS:
        power = (n * offsets**2 + leverage * slopes**2).sum(axis=(0, 1))
        clear = power > _FAINTEST**2 * tt[:, :width].sum(axis=(0, 1))
        offsets, slopes = offsets * clear, slopes * clear
    return last._replace(offsets=offsets - slopes * centre, slopes=slopes)


def _shrink(fits: Array, weights: Array, scatter: Array, width: int, white: Array) -> Array:
    """The posterior mean of the stripes in `fits`.

    Without stripes, weights · fits² would be `white`, or the `scatter` between a line's parts.
    """
    upright = np.arange(len(fits)) < width
    axes = jnp.asarray(np.stack([upright, ~upright]), fits.dtype)
    lines = jnp.maximum(matmul(axes, jnp.sign(weights)), 1)
    trend = order_statistic(fits[_neighbours(width, len(fits) - width)], _WIDEST)
    fits = jnp.where(weights > 0, fits - trend, 0)
    power, trend_power, usual = (
        matmul(axes, x) / lines for x in (weights * fits**2, weights * trend**2, scatter)
    )
    null = jnp.maximum(jnp.maximum(power.min(axis=0), white), usual) + 1e-20
    energy = weights * fits**2 / jnp.maximum(matmul(axes.T, null), scatter)
    excess = jnp.maximum(matmul(axes, energy) / lines - 1 - _CHANCE * jnp.sqrt(2 / lines), 0)
    hidden = _IN_MEDIAN * excess * null
    trend_gain = hidden / (hidden + trend_power[::-1] + null)
    slab, trend_gain = (matmul(axes.T, x) for x in (excess, trend_gain))

    # The share of faulty lines is the one that gives their kurtosis.
    kurtosis = matmul(axes, (weights * fits**2) ** 2) / lines / (power**2 + 1e-30)
    share = matmul(axes.T, jnp.clip(3 / (kurtosis + 1e-9), 0.02, 0.98))
    slab *= weights / (share * matmul(axes.T, matmul(axes, weights) / lines) + 1e-30)
    gain = slab / (1 + slab)
    prior_odds = share / (1 - share) / jnp.sqrt(1 + slab)
    striped = jax.nn.sigmoid(jnp.log(prior_odds) + 0.5 * gain * energy)
    return gain * (fits * striped + trend * trend_gain)


def _neighbours(*lengths: int) -> np.ndarray:
    """(window, lines): the indices about each one, mirrored at the ends of each run."""
    runs = np.split(np.arange(sum(lengths)), lengths[:-1])
    padded = (np.pad(run, _WIDEST, "reflect") for run in runs)
    windows = [np.lib.stride_tricks.sliding_window_view(run, 2 * _WIDEST + 1) for run in padded]
    return np.concatenate(windows).T


def find_partial(z: Array, axes: tuple[bool, bool], layout: Layout) -> Array:
    """The entries in runs of standardised errors `z` of one sign, on one line of one band."""
    z = jnp.clip(z, -_RUN_CAP, _RUN_CAP)
    filled = layout.sides(z).prod() / (z.shape[0] * z.shape[1])
    down, across = _runs(z, 0, filled), _runs(z, 1, filled)
    # Thin lines of a scene run both ways.
    shares = jnp.stack([down.mean(), across.mean()]) / filled
    excess = shares > _LOPSIDED * shares[::-1] + _FEWEST_RUNS
    return (down & (axes[0] & excess[0])) | (across & (axes[1] & excess[1]))


def _runs(z: Array, axis: int, filled: Array) -> Array:
    length = z.shape[axis]
    padded = jnp.pad(z, [(0, -length % _BLOCK * (a == axis)) for a in range(3)])
    blocks = padded.reshape(*z.shape[:axis], -1, _BLOCK, *z.shape[axis + 1 :]).sum(axis + 1)
    sums = window_sum(blocks, (1, 1, 1), (axis,)) / (3 * _BLOCK) ** 0.5
    # Noise that pixels share widens the sums.
    sums /= jnp.sqrt(jnp.maximum(jnp.minimum(sums**2, 9).mean(axis=(0, 1)) / filled, 1))
    # A feature of the scene has width, or reaches over many bands.
    beside = window_sum(sums, (1, 1, 0, 1, 1), (1 - axis,)) * jnp.sign(sums)
    others = (sums**2).mean(axis=2, keepdims=True)
    found = (jnp.abs(sums) > _RUN_SCORE) & (beside < 1.5 * jnp.abs(sums)) & (sums**2 > 4 * others)
    # The ends of a stripe lie in blocks whose own runs fall short.
    ends = (window_sum(found.astype(z.dtype), (1, 1, 1), (axis,)) > 0) & (blocks**2 > _BLOCK)
    return jnp.repeat(found | ends, _BLOCK, axis)[: z.shape[0], : z.shape[1]]
