"""Entries that hold one value over an area or along a line, and so are no noisy measurement.

A *region* is a margin, a fill or a saturated surface. It stays out of the fit and keeps its value.
A *dead line* is a detector that gave nothing. It is narrow, and it is filled in.
"""

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.morphology import dilated, eroded, flooded, padded
from jaxtoss._numerics.namespace import Tensor, constant, extremes, namespace, pixel_sum

# The side of the least region. Dead detectors come in ones and twos, and seldom in threes.
_SIDE = 4
# Counts and clipped noise tie by chance, and then lone entries break the ties: at least one for
# this many flat squares, beyond the few hot or dead entries that a true region may hold.
_SQUARES_A_BREAK, _STRAY = 100, 4
# Fewer equal values than this along a line, or empty pixels along a square's side, may be chance.
_SURE = 8


def find_regions(cube: Tensor, wanted: bool) -> tuple[Tensor, Tensor]:
    """The entries in regions (none unless `wanted`) and on dead lines; NaN is missing."""
    xp, none = namespace(cube), constant(False, cube, bool)
    columns, rows = _flat_lines(cube, 0), _flat_lines(cube, 1)

    def in_regions() -> Tensor:
        bottom, top = extremes(cube, (0, 1))
        down, across = cube[1:] == cube[:-1], cube[:, 1:] == cube[:, :-1]
        flat = _flat_squares(down, across, _SIDE)
        region = if_needed(flat.any(), lambda: _areas(cube, flat, bottom, top), none)
        # As far as the corners that no square fits into, but not along a dead line that touches.
        region = flooded(region, down, across, _SIDE) | _fills(cube, down, across, columns, rows)
        # One stuck detector spoils one band; a white surface saturates several in a row.
        for white in (columns & (cube[:1] == top), rows & (cube[:, :1] == top)):
            region |= dilated(eroded(white, 3, 2), 3, 2)[..., : cube.shape[2]]
        # A band that is one value throughout needs no protection, and no note.
        return region & (cube == cube) & (bottom < top)

    region, lines = none, xp.logical_or(columns.any(), rows.any())
    if wanted and min(cube.shape[:2]) >= _SIDE:
        # A quick look: a flat square holds two of these rows, and a flat corner has an edge.
        upper, edges = cube[:-1:3], xp.concatenate([cube[0], cube[-1], cube[:, 0], cube[:, -1]])
        blocks = eroded(upper[:, 1:] == upper[:, :-1], 3, 1) & eroded(upper == cube[1::3], 4, 1)
        likely = lines | blocks.any() | (edges[1:] == edges[:-1]).all(axis=1).any()
        region = if_needed(likely, in_regions, none)
    return region, if_needed(
        lines, lambda: (_dead(cube, columns, 0) | _dead(cube, rows, 1)) & ~region, none
    )


def _flat_lines(cube: Tensor, axis: int) -> Tensor:
    xp, length = namespace(cube), cube.shape[axis]

    def whole() -> Tensor:
        seen = (cube == cube).sum(axis, keepdims=True, dtype=np.int32)
        return xp.equal(*extremes(cube, axis)) & (seen >= _SURE)

    few = xp.take(cube, np.arange(0, length, 1 + length // (3 * _SURE)), axis)
    return if_needed((flat := xp.equal(*extremes(few, axis))).any(), whole, flat)


def _dead(cube: Tensor, flat: Tensor, axis: int) -> Tensor:
    """The `flat` lines along `axis` that chance does not explain, in bands where few are flat."""
    ties = (namespace(cube).diff(cube, axis=axis) == 0).sum(axis, keepdims=True, dtype=np.int32)
    seen = (cube == cube).sum(axis, keepdims=True, dtype=np.int32)
    # Beside lines in which half of the neighbours tie, a flat one is only darker or smoother.
    smooth = window_sum(((2 * ties > seen) & ~flat).astype(np.float32), (1,) * 5, (1 - axis,)) > 0
    return flat & ~smooth & (3 * pixel_sum(flat, np.int32) < pixel_sum(seen > 0, np.int32))


def _flat_squares(down: Tensor, across: Tensor, side: int) -> Tensor:
    """The corners of the squares in which each row is flat and ties with the next."""
    rows = eroded(eroded(across, side - 1, 1), side, 0)
    return rows & eroded(down, side - 1, 0)[:, : rows.shape[1]]


def _areas(cube: Tensor, squares: Tensor, bottom: Tensor, top: Tensor) -> Tensor:
    """The entries of the flat `squares`, but for those that chance explains."""
    xp, corner = namespace(cube), cube[: 1 - _SIDE, : 1 - _SIDE]
    centre, left = cube[1:-1, 1:-1], cube[1:-1, :-2]
    ring = (left == cube[1:-1, 2:]) & (left == cube[:-2, 1:-1]) & (left == cube[2:, 1:-1])
    steps = abs(xp.diff(cube[:: 1 + len(cube) // 32], axis=1))
    # Where most steps are a single level, rounding makes flat patches anywhere in the range.
    single = steps < 1.5 * xp.where(steps > 0, steps, np.inf).min(axis=(0, 1), keepdims=True)
    coarse = 2 * pixel_sum(single & (steps > 0), np.int32) > pixel_sum(steps > 0, np.int32)
    squares = squares & (~coarse | (corner == bottom) | (corner == top))
    for end in (bottom, top):
        here, breaks = squares & (corner == end), ring & (left == end) & (centre != end)
        chance = _SQUARES_A_BREAK * (pixel_sum(breaks, np.int32) - _STRAY)
        squares &= ~(here & (pixel_sum(here, np.int32) < chance))
    return dilated(squares, _SIDE, 0, 1)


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
        edge = ~eroded(padded(~from_either_end(blank, axis), 1, 1, axis), 3, axis)
        threes = padded(eroded(ties, 2, 1 - axis), 1, 1, 1 - axis)
        seed |= edge & threes & (_SQUARES_A_BREAK * (breaks - _STRAY) < down.sum())
    if min(seed.shape[:2]) >= _SURE:
        seed |= dilated(_flat_squares(down, across, _SURE), _SURE, 0, 1)
    # A slanted margin ends in a thin wedge. The reach is bounded, for the sake of dark counts.
    return flooded(seed, down, across, 2 * _SURE)
