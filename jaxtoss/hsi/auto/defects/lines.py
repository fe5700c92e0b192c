"""Stripes that the other bands give away, from the errors r = y − m along columns and rows.

    r = o + g · (m − mean) + noise    on each line of each band

o and g are fitted by least squares, and shrunk under a prior in which most lines are sound. A
scene also shows in these fits, but about as much along either axis and unevenly along a line. So
the quieter axis, the scatter between a line's parts, and its contrast in all bands say how much is
no stripe.

Arrays of (lines, bands) hold the columns first and then the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed, repeat
from jaxtoss._numerics.namespace import Tensor, at_least, dot, namespace
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy
from jaxtoss.hsi.auto.estimation.prediction import Predictor
from jaxtoss.hsi.auto.law.likelihood import Law

SHORTEST = 8
"""A shorter line's mean is mostly noise."""
PARTS = 4
"""A detector's error lasts along its line, and a scene's edge does not: these many parts tell."""

# So many faulty lines make a population.
_FEWEST = 4
# With one band, lines of the scene pass for stripes of up to this share of its contrast.
_FAINTEST = 0.25
# This many standard errors of a variance are chance.
_CHANCE = 4
# An entry this many standard deviations from its band's mean counts half.
_BRIGHT = 2.5
# A line with little contrast says nothing of its gain; this is the prior's width.
_LARGEST_GAIN = 0.5
# Along a road or an edge, m misses up to this share of the line's contrast with those beside it.
_MISSED = 0.03
# A running median over this many lines either way holds the scene's part of the fits.
_WIDEST = 4
# More would let the fits drift along the subspace, where only `shared` can tell.
_REPEATS = 2


class Lines(NamedTuple):
    """o and g; of one axis they are (1, width, bands) or (height, 1, bands)."""

    offsets: Tensor
    slopes: Tensor

    def by_axis(self, width: int) -> tuple["Lines", "Lines"]:
        return Lines(*(x[None, :width] for x in self)), Lines(*(x[width:, None] for x in self))

    def sizes(self, power: Tensor) -> Tensor:
        """The root mean square of each stripe, in bands whose variance is `power`."""
        return (self.offsets**2 + self.slopes**2 * power[0]) ** 0.5


def faintest(bands: Tensor) -> Tensor:
    """The share of the scene's contrast under which stripes stay."""
    return _FAINTEST * (1 - redundancy(bands)) / bands


def stripes_of(columns: Lines, rows: Lines, contrast: Tensor) -> Tensor:
    """o + g · contrast at every entry."""
    stripes = columns.offsets + columns.slopes * contrast
    return if_needed(
        rows.offsets.any(), lambda: stripes + rows.offsets + rows.slopes * contrast, stripes
    )


def suspect(cube: Tensor, live: Tensor, predictor: Predictor, spread: Tensor, law: Law) -> Tensor:
    """A quick look: whether the lines' means of r step further than noise would."""

    def along(axis: int) -> Tensor:
        count = live.sum(axis)[None]
        means = (cube.sum(axis)[None] - cube.shape[axis] * predictor.mean) / at_least(count, 1)
        variance = spread**2 * law.growth(predictor.mean + means) / at_least(count, 1)
        steps = namespace(cube).diff(predictor.errors(means), axis=1)
        paired = (count[:, 1:] * count[:, :-1] > 0).astype(cube.dtype)
        power = (paired * steps**2 / (variance[:, 1:] + variance[:, :-1])).sum(axis=1)
        return (power > paired.sum() + (_CHANCE + 1) * (3 * paired.sum()) ** 0.5).any()

    return along(0) | along(1)


def parts_of(live: Tensor, axis: int) -> Tensor:
    """(length, parts): to which part of the lines along `axis` each place belongs.

    The parts have equal shares of the `live` pixels.
    """
    count = live.sum(axis=(1 - axis, 2))
    part = (count.cumsum() - count / 2) * PARTS // at_least(count.sum(), 1)
    return (part[:, None] == np.arange(PARTS, dtype=live.dtype)[None]).astype(live.dtype)


def part_sums(
    errors: Tensor, contrast: Tensor, weights: Tensor, usual: Tensor, down: Tensor, across: Tensor
) -> tuple[Tensor, Tensor]:
    """The five sums of the fit over each part of each row, and of each column, of a strip.

    They are (rows, 5, parts, bands) and (5, parts, columns, bands). `usual` is the mean square of
    the `contrast`, and `down` and `across` are the strip's `parts_of`.
    """
    xp, (rows, width, bands) = namespace(errors), errors.shape
    square = contrast * contrast
    # A few bright objects must not decide a line's gain.
    w = weights / (1 + (square * (1 / (_BRIGHT**2 * usual + 1e-12))) ** 2)
    moment = w * contrast
    terms = w, moment, w * square, w * errors, moment * errors
    by_row = xp.stack([dot(across.T[None], x) for x in terms], axis=1)
    by_column = xp.stack([dot(down.T, x.reshape(rows, -1)) for x in terms])
    return by_row, by_column.reshape(5, PARTS, width, bands)


def linear_sums(
    cube: Tensor,
    coverage: Coverage,
    predictor: Predictor,
    usual: Tensor,
    down: Tensor,
    across: Tensor,
) -> tuple[Tensor, Tensor]:
    """`part_sums` for offsets alone. r is linear in the cube, so the cube's own sums give them."""

    def sums(by_part: Callable[[Tensor], Tensor]) -> Tensor:
        r = predictor.errors(by_part(cube) - by_part(1 + 0 * coverage.live) * predictor.mean)
        n = by_part(coverage.live) * coverage.present
        return namespace(r).stack([n, 0 * n, n * usual, r, 0 * n])

    rows = sums(lambda x: dot(across.T[None], x)).swapaxes(0, 1)
    return rows, sums(lambda x: dot(down.T, x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]))


def refit(
    last: Lines,
    sums: tuple[Tensor, Tensor],
    predictor: Predictor,
    white: Tensor,
    bands: Tensor,
    axes: tuple[bool, bool],
) -> Lines:
    """New o and g along the `axes` (columns, rows), from the `part_sums` of what `last` leaves.

    `white` is the (1, bands) variance of r's noise. A stripe misleads the `predictor` of the
    other `bands`, and linearly so: the fit is repeated on the sums alone.
    """
    xp, width = namespace(white), sums[1].shape[2]
    n, t, tt, r, rt = xp.concatenate([sums[1], sums[0].transpose(1, 2, 0, 3)], axis=2)
    count, step = at_least(n.sum(axis=0), 1), predictor.stable_step(np.float32(np.inf))[0]
    centre = t.sum(axis=0) / count
    # About each line's own mean the two fits are independent.
    arm = t - n * centre[None]
    leverage, moment = at_least(tt - (t + arm) * centre[None], 0), rt - r * centre[None]
    wanted = np.repeat(axes, [width, n.shape[1] - width])[:, None].astype(white.dtype)

    bend = ((centre - _running_median(centre, width)) ** 2 / white).mean(axis=1, keepdims=True)
    missed = _MISSED**2 * bend * white * count

    def shrunk(fits: Tensor, weights: Tensor, left: Tensor) -> Tensor:
        scatter = (left**2 / (weights + 1e-12)).sum(axis=0) / (PARTS - 1) + missed
        # What only one part of a line shows is no evidence.
        weights = (weights.sum(axis=0) - weights.max(axis=0)) * PARTS / (PARTS - 1)
        return wanted * _shrink(fits, weights, scatter, width, white)

    mean = r.sum(axis=0) / count
    moment = moment - arm * mean[None]
    slope = moment.sum(axis=0) / (leverage.sum(axis=0) + white / _LARGEST_GAIN**2)
    slopes = xp.clip(
        shrunk(last.slopes + step * slope, leverage, moment - leverage * slope[None]), -1, 1
    )
    before, uneven = last.offsets + last.slopes * centre, r - n * mean[None] - arm * slope[None]

    def improved(_: Tensor, levels: Tensor) -> Tensor:
        return shrunk(
            levels + step * (mean - predictor.errors((levels - before)[None])[0]), n, uneven
        )

    levels = repeat(_REPEATS, improved, before)
    power = count * levels**2 + leverage.sum(axis=0) * slopes**2
    clear = (power.sum(axis=0) > faintest(bands) ** 2 * tt[:, :width].sum(axis=(0, 1)))[None]
    # One or two odd lines are a road or a runway. A sensor's faults come as a population.
    odd = (clear & (power > _CHANCE**2 * white)).any(axis=1, keepdims=True)
    upright = (np.arange(len(odd)) < width)[:, None]
    clear = clear & (xp.where(upright, odd[:width].sum(), odd[width:].sum()) >= _FEWEST)
    return Lines(*(xp.where(clear, x, 0) for x in (levels - slopes * centre, slopes)))


def _shrink(fits: Tensor, weights: Tensor, scatter: Tensor, width: int, white: Tensor) -> Tensor:
    """The posterior mean of the stripes in `fits`.

    Without stripes, weights · fits² would be `white`, or the `scatter` between a line's parts.
    """
    xp, upright = namespace(fits), np.arange(len(fits)) < width
    axes = np.stack([upright, ~upright]).astype(fits.dtype)
    lines = at_least(dot(axes, xp.sign(weights)), 1)

    def mean(x: Tensor) -> Tensor:
        return dot(axes, x) / lines

    trend = _running_median(fits, width)
    fits = (fits - trend) * xp.sign(weights)
    squares = weights * fits**2
    quieter = mean(squares).min(axis=0, keepdims=True)
    null = xp.maximum(xp.maximum(quieter, white), mean(scatter)) + 1e-20
    energy = squares / xp.maximum(dot(axes.T, null), scatter)
    excess = at_least(mean(energy) - 1 - _CHANCE * xp.sqrt(2 / lines), 0)
    # The median also takes this much of stripes that are on every line.
    hidden = np.pi / 2 / (2 * _WIDEST + 1) * excess * null
    trend_gain = dot(axes.T, hidden / (hidden + mean(weights * trend**2)[::-1] + null))

    # The share of faulty lines is the one that gives their kurtosis.
    kurtosis = mean((squares / dot(axes.T, mean(squares) + 1e-20)) ** 2)
    share = dot(axes.T, xp.clip(3 / (kurtosis + 1e-9), 0.02, 0.98))
    slab = dot(axes.T, excess) * weights / (share * dot(axes.T, mean(weights)) + 1e-30)
    gain = slab / (1 + slab)
    odds_against = (1 - share) / share * xp.sqrt(1 + slab) * xp.exp(-0.5 * gain * energy)
    return gain * (fits / (1 + odds_against) + trend * trend_gain)


def _running_median(fits: Tensor, width: int) -> Tensor:
    """Over neighbouring lines of one axis, mirrored at its ends."""
    runs = np.split(np.arange(len(fits)), [width])
    padded = (np.pad(run, _WIDEST, "reflect") for run in runs)
    windows = [np.lib.stride_tricks.sliding_window_view(run, 2 * _WIDEST + 1) for run in padded]
    return namespace(fits).sort(fits.T[:, np.concatenate(windows)], axis=2)[..., _WIDEST].T
