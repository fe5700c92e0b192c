"""Stripes over a part of a line: runs of the errors r = y − m with one offset a.

The likeliest run of a line has the largest Z = Σ r / (s √length), with s the noise's level.

    run          |Z| > 4.5, near the largest in the line's other bands; and the values stand out
                 from the lines beside them by between a / 3 and 3a
    lone         it is under three bands and three lines wide, and the rest of its line is sound
    population   lone runs are 3/4 of the runs, cover 0.1% of the cube, and three times as much
                 along their axis as along the other

A road or the streak of a peak is several bands wide, and so is no lone run.
"""

from collections.abc import Callable

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import Tensor, at_least, constant, namespace
from jaxtoss.hsi.auto.defects.lines import PARTS, SHORTEST
from jaxtoss.hsi.auto.estimation.coverage import redundancy

# In noise levels. No entry counts for more, so that impulses alone make no run.
_CAP = 2.5
# Noise seldom gives a line's best run this Z, even among the lines that are searched.
_RUN_SCORE = 4.5
# What makes one size clearly larger than another: scatters, offsets and covers.
_CLEARLY = 3
_LEAST_COVER = 1e-3


def find_runs(
    errors: Tensor,
    values: Tensor,
    whole: Tensor,
    spread: Tensor,
    axes: tuple[bool, bool],
    known: Tensor,
) -> tuple[Tensor, Tensor]:
    """The offsets of such stripes as a cube, and whether the columns and the rows have any.

    They are sought along the `axes`, and need no more evidence along those that are `known`.
    `whole` is the size of the stripes along whole (columns + rows, bands), and `spread` is s.
    """
    xp, (_, width, bands) = namespace(errors), errors.shape
    scatter = [_scatter(errors.swapaxes(0, axis), spread) for axis in (0, 1)]

    def along(axis: int, whole: Tensor) -> tuple[Tensor, ...]:
        # What the scene or a correlated noise adds shows in most lines, or along either axis.
        usual = xp.maximum(xp.median(scatter[axis], axis=0), scatter[1 - axis].mean(axis=0))
        usual = at_least(usual, 1)
        uneven = scatter[axis] > _CLEARLY * usual[None]
        cubes = errors.swapaxes(0, axis), values.swapaxes(0, axis)
        return _along_columns(*cubes, uneven, whole, spread[0, 0], usual)

    offsets, *covers = zip(along(0, whole[:width]), along(1, whole[width:]), strict=True)
    lone, runs = map(xp.stack, covers)
    least = _LEAST_COVER * errors.size / redundancy(bands) ** 2
    shown = (lone > _CLEARLY * (runs - lone)) & (lone > _CLEARLY * lone[::-1] + least)
    known = (known | shown) & np.array(axes)
    more = constant(0, errors)
    more = if_needed(known[0], offsets[0], more)
    return if_needed(known[1], lambda: more + offsets[1]().swapaxes(0, 1), more), known


def _scatter(errors: Tensor, spread: Tensor) -> Tensor:
    """(columns, bands): the variance between the parts of each column; 1 for white noise."""
    xp, length = namespace(errors), len(errors) // PARTS
    parts = xp.split(errors[: PARTS * length], PARTS)
    sums = xp.stack([xp.clip(part / spread, -_CAP, _CAP).sum(axis=0) for part in parts])
    return sums.var(axis=0, ddof=1) / length


def _along_columns(
    errors: Tensor, values: Tensor, searched: Tensor, whole: Tensor, spread: Tensor, usual: Tensor
) -> tuple[Callable[[], Tensor], Tensor, Tensor]:
    """What makes a cube of the lone runs; the entries that they cover; and those of all runs."""
    xp, (_, width, bands) = namespace(errors), errors.shape
    line, band = np.nonzero(searched if xp is np else np.ones(searched.shape, bool))

    def placed(values: Tensor) -> Tensor:
        """(..., columns, bands), from the lines that are searched."""
        if xp is not np:
            return values.reshape(*values.shape[:-1], width, bands)
        everywhere = np.zeros((*values.shape[:-1], width, bands), values.dtype)
        everywhere[..., line, band] = values
        return everywhere

    def near(cube: Tensor, across: int, along_bands: int) -> Tensor:
        """(height, searched): the entries of a line nearby, in noise levels."""
        lines, other = (np.pad(np.arange(n), 2, "reflect") for n in (width, bands))
        lines, other = lines[line + 2 + across], other[band + 2 + along_bands]
        return cube[:, lines, other] / spread[other][None]

    def share(x: Tensor, most: float = 1) -> Tensor:
        """How much of a the run's entries of x have."""
        ratio = xp.clip(x / (offset[None] + 1e-30), -most, most)
        return placed((inside * ratio).sum(axis=0) / length)

    z = near(errors, 0, 0)
    inside, offset = _best_run(z)
    length = at_least(inside.sum(axis=0), 1)
    score = (inside * xp.clip(z, -_CAP, _CAP)).sum(axis=0) * xp.sign(offset)
    run = searched & placed(
        (score > _RUN_SCORE * (length * usual[band]) ** 0.5) & (length >= SHORTEST)
    )
    shown = share(near(values, 0, 0) - (near(values, -1, 0) + near(values, 1, 0)) / 2, np.inf)
    run &= (_CLEARLY * shown > 1) & (shown < _CLEARLY)
    # A strong stripe misleads the prediction of the other bands, until it has come off.
    energy = xp.where(run, placed(offset**2 * length), 0)
    run &= 2 * energy >= energy.max(axis=1, keepdims=True)
    wide = run & (_CLEARLY * xp.minimum(*(share(near(errors, 0, k)) for k in (-1, 1))) > 1)
    lone = run & (window_sum(wide.astype(np.uint8), (1,) * 5, (1,)) == 0)
    lone &= sum(share(near(errors, k, 0)) for k in (-2, -1, 1, 2)) < 1.5
    size = offset * spread[band]
    lone &= placed(abs(size)) > _CLEARLY * whole
    covers = (xp.where(x, placed(length), 0).sum() for x in (lone, run))
    return lambda: placed(inside * xp.where(lone[line, band], size, 0)[None]), *covers


def _best_run(z: Tensor) -> tuple[Tensor, Tensor]:
    """1 within the likeliest run of each column of z, and its offset a."""
    xp, places = namespace(z), np.arange(len(z) + 1, dtype=z.dtype)[:, None]

    def sums(x: Tensor) -> Tensor:
        return xp.pad(x.cumsum(axis=0), [(1, 0), (0, 0)])

    def largest(x: Tensor) -> Tensor:
        return x.argmax(axis=0)[None].astype(z.dtype)

    def between(first: Tensor, second: Tensor) -> Tensor:
        return ((places[:-1] >= first) != (places[:-1] >= second)).astype(z.dtype)

    def mean(x: Tensor) -> Tensor:
        return (inside * x).sum(axis=0)[None] / at_least(inside.sum(axis=0)[None], 1)

    # One end is where the sums bend most, and each end then gives the other.
    capped = sums(xp.clip(z, -_CAP, _CAP))
    start = end = largest(abs(capped - capped[-1:] * places / len(z)))
    for _ in range(2):
        rise = capped - xp.take_along_axis(capped, end.astype(np.int32), axis=0)
        start, end = end, largest(rise**2 / at_least(abs(places - end), SHORTEST))
    inside, early = between(start, end), 2 * places <= start + end
    # Given a, an entry belongs to the run if it is nearer to a than to 0.
    half, reach = mean(z) / 2, at_least(abs(mean(z)) / 2, _CAP)
    gain = sums(xp.clip(z - half, -reach, reach) * xp.sign(half))
    inside = between(
        largest(xp.where(early, -gain, -np.inf)), largest(xp.where(early, -np.inf, gain))
    )
    return inside, (mean(z) + mean(xp.clip(z - mean(z), -_CAP, _CAP)))[0]
