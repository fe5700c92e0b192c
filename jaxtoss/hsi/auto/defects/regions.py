"""Entries that hold one value over an area or along a line, and so are no noisy measurement.

A *region* is a margin, a fill or a saturated surface. It stays out of the fit and keeps its value.
A *dead line* is a detector that gave nothing. It is narrow, and it is filled in.
"""

import functools
import operator

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import Tensor, constant, namespace, pixel_sum, repeat

# The side of the least region. Dead detectors come in ones and twos, and seldom in threes.
_SIDE = 4
# Counts and clipped noise tie by chance, and then lone entries break the ties: at least one for
# this many flat squares, unless 99% of the band is one value.
_SQUARES_A_BREAK = 100
# A true region may hold this many hot or dead entries.
_STRAY = 4
# Fewer equal values than this along a line, or empty pixels along a square's side, may be chance.
_SURE = 8


def find_regions(cube: Tensor, wanted: bool) -> tuple[Tensor, Tensor]:
    """The entries in regions (none unless `wanted`) and on dead lines; NaN is missing."""
    none = constant(False, cube, bool)
    columns, rows = _flat_lines(cube, 0), _flat_lines(cube, 1)

    def in_regions() -> Tensor:
        bottom, top = (_extremes(x, 1)[k] for k, x in enumerate(_extremes(cube, 0)))
        down, across = cube[1:] == cube[:-1], cube[:, 1:] == cube[:, :-1]
        region = _areas(cube, down, across, bottom, top) | _fills(cube, down, across, columns, rows)
        # One stuck detector spoils one band; a white surface saturates several in a row.
        region |= _in_threes(columns & (cube[:1] == top)) | _in_threes(rows & (cube[:, :1] == top))
        # A band that is one value throughout needs no protection, and no note.
        return region & (cube == cube) & (bottom < top)

    region, flat = none, namespace(cube).logical_or(columns.any(), rows.any())
    if wanted and min(cube.shape[:2]) >= _SIDE:
        region = if_needed(flat | _has_flat_places(cube), in_regions, none)
    return region, if_needed(
        flat, lambda: (_dead(cube, columns, 0) | _dead(cube, rows, 1)) & ~region, none
    )


def _extremes(x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The least and the greatest, NaN aside. NumPy's own `nanmin` warns of an empty line."""
    if (xp := namespace(x)) is np:
        return np.fmin.reduce(x, axis, keepdims=True), np.fmax.reduce(x, axis, keepdims=True)
    return xp.nanmin(x, axis, keepdims=True), xp.nanmax(x, axis, keepdims=True)


def _has_flat_places(cube: Tensor) -> Tensor:
    """A quick look: a flat square holds a flat block of 2 × 4, and a flat corner an edge."""
    upper = cube[:-1:3]
    blocks = _all_of(upper[:, 1:] == upper[:, :-1], 3, 1) & _all_of(upper == cube[1::3], 4, 1)
    edges = namespace(cube).concatenate([cube[0], cube[-1], cube[:, 0], cube[:, -1]])
    return blocks.any() | ((edges[1:] == edges[:-1]).all(axis=1)).any()


def _flat_lines(cube: Tensor, axis: int) -> Tensor:
    xp = namespace(cube)

    def flat(x: Tensor) -> Tensor:
        return xp.equal(*_extremes(x, axis))

    def whole() -> Tensor:
        return flat(cube) & ((cube == cube).sum(axis, keepdims=True, dtype=np.int32) >= _SURE)

    few = flat(
        xp.take(cube, np.arange(0, cube.shape[axis], 1 + cube.shape[axis] // (3 * _SURE)), axis)
    )
    return if_needed(few.any(), whole, few)


def _dead(cube: Tensor, flat: Tensor, axis: int) -> Tensor:
    """The `flat` lines along `axis` that chance does not explain, in bands where few are flat."""
    xp, other = namespace(cube), 1 - axis
    ties = (xp.diff(cube, axis=axis) == 0).sum(axis, keepdims=True, dtype=np.int32)
    seen = (cube == cube).sum(axis, keepdims=True, dtype=np.int32)
    # Beside lines in which half of the neighbours tie, a flat one is only darker or smoother.
    smooth = window_sum(((2 * ties > seen) & ~flat).astype(np.float32), (1,) * 5, (other,)) > 0
    return flat & ~smooth & (3 * pixel_sum(flat, np.int32) < pixel_sum(seen > 0, np.int32))


def _in_threes(flags: Tensor) -> Tensor:
    return _widen(_all_of(flags, 3, 2), 3, 2) if flags.shape[2] >= 3 else flags & False


def _all_of(flags: Tensor, count: int, axis: int) -> Tensor:
    """Whether `count` flags in a row are set, for each first of them."""
    size = flags.shape[axis] - count + 1
    runs = (flags[(*[slice(None)] * axis, slice(i, i + size))] for i in range(count))
    return functools.reduce(operator.and_, runs)


def _padded(flags: Tensor, before: int, after: int, axis: int) -> Tensor:
    return namespace(flags).pad(flags, [(before, after) if a == axis else (0, 0) for a in range(3)])


def _widen(firsts: Tensor, count: int, axis: int) -> Tensor:
    """The flags that the runs of `_all_of` cover."""
    return ~_all_of(~_padded(firsts, count - 1, count - 1, axis), count, axis)


def _flat_squares(down: Tensor, across: Tensor, side: int) -> Tensor:
    """The corners of the squares in which each row is flat and ties with the next."""
    rows = _all_of(_all_of(across, side - 1, 1), side, 0)
    return rows & _all_of(down, side - 1, 0)[:, : rows.shape[1]]


def _areas(cube: Tensor, down: Tensor, across: Tensor, bottom: Tensor, top: Tensor) -> Tensor:
    """The entries of flat squares, but for those that chance explains."""
    xp, squares = namespace(cube), _flat_squares(down, across, _SIDE)
    corner, centre, left = cube[: 1 - _SIDE, : 1 - _SIDE], cube[1:-1, 1:-1], cube[1:-1, :-2]
    ring = (left == cube[1:-1, 2:]) & (left == cube[:-2, 1:-1]) & (left == cube[2:, 1:-1])
    steps = abs(xp.diff(cube[:: 1 + len(cube) // 32], axis=1))
    # Where most steps are a single level, rounding makes flat patches anywhere in the range.
    single = steps < 1.5 * xp.where(steps > 0, steps, np.inf).min(axis=(0, 1), keepdims=True)
    coarse = 2 * pixel_sum(single & (steps > 0), np.int32) > pixel_sum(steps > 0, np.int32)
    squares &= ~coarse | (corner == bottom) | (corner == top)
    for end in (bottom, top):
        breaks, here = (
            pixel_sum(ring & (left == end) & (centre != end), np.int32),
            squares & (corner == end),
        )
        squares &= ~(here & (pixel_sum(here, np.int32) < _SQUARES_A_BREAK * (breaks - _STRAY)))
    # As far as the corners that no square fits into, but not along a dead line that touches.
    return _spread(_widen(_widen(squares, _SIDE, 0), _SIDE, 1), down, across, _SIDE)


def _fills(cube: Tensor, down: Tensor, across: Tensor, columns: Tensor, rows: Tensor) -> Tensor:
    """(height, width, 1): areas that are flat in all bands, and flat margins however thin."""
    xp, missing = namespace(cube), cube != cube
    absent, empty = missing.all(axis=(0, 1), keepdims=True), missing.all(axis=2, keepdims=True)

    def in_all(flags: Tensor) -> Tensor:
        return (flags | absent).all(axis=2, keepdims=True)

    def from_either_end(flags: Tensor, axis: int) -> Tensor:
        ones = flags.astype(np.int32)
        return xp.cumprod(ones, axis) + xp.flip(xp.cumprod(xp.flip(ones, axis), axis), axis) > 0

    down, across, seed = in_all(down), in_all(across), xp.zeros_like(empty)
    breaks = (in_all(cube[2:, 1:-1] == cube[:-2, 1:-1]) & ~down[1:, 1:-1] & ~across[1:-1, 1:]).sum()
    for axis, lines, ties in ((0, rows, across), (1, columns, down)):
        blank = empty.all(axis=1 - axis, keepdims=True)
        seed |= from_either_end(in_all(lines) | blank, axis)
        # A corner may be too thin for any square. It is three equal pixels along the image's edge.
        edge = ~_all_of(_padded(~from_either_end(blank, axis), 1, 1, axis), 3, axis)
        threes = _padded(_all_of(ties, 2, 1 - axis), 1, 1, 1 - axis)
        seed |= edge & threes & (_SQUARES_A_BREAK * (breaks - _STRAY) < down.sum())
    if min(seed.shape[:2]) >= _SURE:
        seed |= _widen(_widen(_flat_squares(down, across, _SURE), _SURE, 0), _SURE, 1)
    # A slanted margin ends in a thin wedge. The reach is bounded, for the sake of dark counts.
    return _spread(seed, down, across, 2 * _SURE)


def _spread(flags: Tensor, down: Tensor, across: Tensor, reach: int) -> Tensor:
    """`flags`, and the entries of the same value that join them within `reach`."""

    def grown(_: Tensor, x: Tensor) -> Tensor:
        x = x | _padded(x[1:] & down, 0, 1, 0) | _padded(x[:-1] & down, 1, 0, 0)
        return x | _padded(x[:, 1:] & across, 0, 1, 1) | _padded(x[:, :-1] & across, 1, 0, 1)

    return if_needed(flags.any(), lambda: repeat(reach, grown, flags), flags)
