"""Stripes over a part of a line: runs of standardised errors z of one sign.

With Z the sum of z over 12 pixels along a line, in standard errors:

    run          |Z| > 4.2, and not also in the lines beside it, or in three bands in a row
    lone         a run that the two bands beside it do not share
    population   lone runs are most of the runs, cover 0.05% of the cube, and are three times as
                 common along their axis as along the other

Only a population is removed. A road or a streak of a peak is several bands wide, and is not one.
"""

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import Tensor, at_least, constant, last_sum, namespace

CAP = 2.5
"""No entry counts for more standard deviations than this, so that impulses alone make no run."""

# A run is three blocks of this many pixels.
_BLOCK = 4
# Noise sums to this many standard errors once in 30,000 runs.
_RUN_SCORE = 4.2
_LOPSIDED, _FEWEST = 3, 5e-4


def find_runs(z: Tensor, axes: tuple[bool, bool], redundancy: Tensor) -> Tensor:
    """The entries in such stripes along the `axes` (columns, rows), for z within ±`CAP`."""
    xp, none = namespace(z), constant(False, z, bool)
    (down, *in_columns), (across, *in_rows) = _runs(z, 0), _runs(z, 1)

    def entries(axis: int, blocks: Tensor, lone: Tensor, runs: Tensor, other: Tensor) -> Tensor:
        present = (2 * lone > runs) & (lone > _LOPSIDED * other + _FEWEST / redundancy**2)
        whole = lambda: xp.repeat(blocks, _BLOCK, axis)[: z.shape[0], : z.shape[1]]  # noqa: E731
        return if_needed(present & axes[axis], whole, none)

    (lone_down, runs_down), (lone_across, runs_across) = in_columns, in_rows
    along_columns = entries(0, down, lone_down, runs_down, lone_across)
    return along_columns | entries(1, across, lone_across, runs_across, lone_down)


def _runs(z: Tensor, axis: int) -> tuple[Tensor, Tensor, Tensor]:
    """The blocks that belong to runs, and the shares of lone runs and of all."""
    xp = namespace(z)
    if spare := -z.shape[axis] % _BLOCK:
        z = xp.pad(z, [(0, spare * (a == axis)) for a in range(3)])
    blocks = z.reshape(*z.shape[:axis], -1, _BLOCK, *z.shape[axis + 1 :]).sum(axis + 1)
    sums = window_sum(blocks, (1, 1, 1), (axis,))
    # Noise that pixels share widens the sums.
    power = xp.clip(sums**2 / (3 * _BLOCK), 0, 9).mean(axis=(0, 1), keepdims=True)
    sums = sums / xp.sqrt(3 * _BLOCK * at_least(power, 1))
    square = sums * sums
    found = square > at_least(4 * last_sum(square) / z.shape[2], _RUN_SCORE**2)
    found &= window_sum(sums, (1, 1, 0, 1, 1), (1 - axis,)) * sums < 1.5 * square
    wide = found & (
        xp.minimum(*(window_sum(sums, w, (2,)) * sums for w in ((1, 0, 0), (0, 0, 1)))) > square / 3
    )
    found &= window_sum(wide.astype(np.uint8), (1,) * 5, (2,)) == 0
    lone = found & (window_sum(sums, (1, 0, 1), (2,)) * sums < square / 3)
    # The ends of a stripe lie in blocks whose own runs fall short.
    ends = (window_sum(found.astype(np.uint8), (1, 1, 1), (axis,)) > 0) & (blocks**2 > _BLOCK)
    return found | ends, *(xp.asarray(xp.count_nonzero(x), z.dtype) / x.size for x in (lone, found))
