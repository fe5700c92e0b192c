"""Entries that hold one value over an area or along a line, and so are no noisy measurement.

A *region* is a margin, a fill or a saturated surface. It stays out of the fit and keeps its value.
A *dead line* is a detector that gave nothing. It is narrow, and it is filled in.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import extent_of

# The side of the least region. Dead detectors come in ones and twos, and seldom in threes.
_SIDE = 4
# Empty pixels fill a square of this side only where nothing at all was measured.
_SURE_SIDE = 8
# Counts and clipped noise tie by chance, and then lone entries break the ties: at least one for
# this many flat squares, unless 99% of the band is one value.
_SQUARES_A_BREAK = 100
# A true region may hold this many hot or dead entries.
_STRAY = 4
# Fewer equal values than this along a line may be chance.
_SHORTEST_LINE = 8
# Beside lines in which half of the neighbours tie, a flat one is only darker or smoother.
_MOST_TIES = 0.5


def find_regions(cube: Array, wanted: bool) -> tuple[Array, Array]:
    """The entries in regions (none unless `wanted`) and on dead lines; NaN is missing."""
    columns, rows = _flat_lines(cube, 0), _flat_lines(cube, 1)
    extent = extent_of(~jnp.isnan(cube).all(axis=2))
    region = jnp.zeros(cube.shape, bool)
    if wanted and min(cube.shape[:2]) >= _SIDE:
        top = jnp.nanmax(cube, axis=(0, 1))
        down, across = cube[1:] == cube[:-1], cube[:, 1:] == cube[:, :-1]
        squares = _flat_squares(down, across, _SIDE)
        region = if_needed(squares.any(), lambda: _areas(cube, squares, top), region)
        region |= _fills(cube, columns, rows, extent)[..., None]
        # One stuck detector spoils one band; a white surface saturates several in a row.
        region |= _in_threes(columns & (cube[:1] == top)) | _in_threes(rows & (cube[:, :1] == top))
        # A band that is one value throughout needs no protection, and no note.
        region &= ~jnp.isnan(cube) & (jnp.nanmin(cube, axis=(0, 1)) < top)
    return region, (_dead(cube, columns, 0, extent) | _dead(cube, rows, 1, extent)) & ~region


def _flat_lines(cube: Array, axis: int) -> Array:
    long = (~jnp.isnan(cube)).sum(axis, keepdims=True) >= _SHORTEST_LINE
    return long & (jnp.nanmin(cube, axis, keepdims=True) == jnp.nanmax(cube, axis, keepdims=True))


def _dead(cube: Array, flat: Array, axis: int, extent: Array) -> Array:
    """The `flat` lines along `axis` that chance does not explain, in bands where few are flat."""
    ties = (jnp.diff(cube, axis=axis) == 0).sum(axis, keepdims=True) / extent[axis]
    window = [5 if a == 1 - axis else 1 for a in range(3)]
    nearby = lax.reduce_window(jnp.where(flat, 0, ties), 0.0, lax.max, window, (1, 1, 1), "same")
    few = 3 * flat.sum(axis=(0, 1)) < extent[1 - axis]
    return flat & few & (nearby < _MOST_TIES)


def _in_threes(flags: Array) -> Array:
    if flags.shape[2] < 3:
        return jnp.zeros_like(flags)
    return _widen(_all_of(flags, 3, 2), 3, 2)


def _all_of(flags: Array, count: int, axis: int) -> Array:
    """Whether `count` flags in a row are set, for each first of them."""
    size = flags.shape[axis] - count + 1
    runs = [lax.slice_in_dim(flags, i, i + size, 1, axis) for i in range(count)]
    return jnp.stack(runs).all(axis=0)


def _widen(firsts: Array, count: int, axis: int) -> Array:
    """The flags that the runs of `_all_of` cover."""
    widths = [(count - 1,) * 2 if a == axis else (0, 0) for a in range(firsts.ndim)]
    return ~_all_of(~jnp.pad(firsts, widths), count, axis)


def _flat_squares(down: Array, across: Array, side: int) -> Array:
    """The corners of the squares in which each row is flat and ties with the next."""
    rows = _all_of(_all_of(across, side - 1, 1), side, 0)
    return rows & _all_of(down, side - 1, 0)[:, : rows.shape[1]]


def _areas(cube: Array, squares: Array, top: Array) -> Array:
    """The entries of flat squares, but for those that chance explains."""
    corner, centre, left = cube[: 1 - _SIDE, : 1 - _SIDE], cube[1:-1, 1:-1], cube[1:-1, :-2]
    ring = (left == cube[1:-1, 2:]) & (left == cube[:-2, 1:-1]) & (left == cube[2:, 1:-1])
    bottom, steps = jnp.nanmin(cube, axis=(0, 1)), jnp.abs(jnp.diff(cube, axis=1))
    # Where most steps are a single level, rounding makes flat patches anywhere in the range.
    single = steps < 1.5 * jnp.where(steps > 0, steps, jnp.inf).min(axis=(0, 1))
    coarse = 2 * (single & (steps > 0)).sum(axis=(0, 1)) > (steps > 0).sum(axis=(0, 1))
    squares &= ~coarse | (corner == bottom) | (corner == top)
    for end in (bottom, top):
        breaks = (ring & (left == end) & (centre != end)).sum(axis=(0, 1))
        here = squares & (corner == end)
        squares &= ~(here & (here.sum(axis=(0, 1)) < _SQUARES_A_BREAK * (breaks - _STRAY)))
    area = _widen(_widen(squares, _SIDE, 0), _SIDE, 1)
    down, across = cube[1:] == cube[:-1], cube[:, 1:] == cube[:, :-1]
    # As far as the corners that no square fits into, but not along a dead line that touches.
    return lax.fori_loop(0, _SIDE, lambda _, flags: _spread(flags, down, across), area)


def _fills(cube: Array, columns: Array, rows: Array, extent: Array) -> Array:
    """The pixels of areas that are flat in all bands, and of flat margins however thin."""
    absent = jnp.isnan(cube).all(axis=(0, 1))
    down = ((cube[1:] == cube[:-1]) | absent).all(axis=2)
    across = ((cube[:, 1:] == cube[:, :-1]) | absent).all(axis=2)

    row, column = (jnp.arange(size) for size in cube.shape[:2])

    def margin(lines: Array, beyond: Array) -> Array:
        flat = ((lines | absent).all(axis=2).ravel() | beyond).astype(jnp.int32)
        return (jnp.cumprod(flat) + jnp.cumprod(flat[::-1])[::-1]) > 0

    # A corner may be too thin for any square. It is three equal pixels along the image's edge.
    tall, wide = (
        jnp.pad(down[1:] & down[:-1], [(1, 1), (0, 0)]),
        jnp.pad(across[:, 1:] & across[:, :-1], [(0, 0), (1, 1)]),
    )
    edges = tall & ((column == 0) | (column == extent[1] - 1))
    edges |= wide & ((row == 0) | (row == extent[0] - 1))[:, None]
    apart = (cube[2:, 1:-1] == cube[:-2, 1:-1]) | absent
    breaks = (apart.all(axis=2) & ~down[1:, 1:-1] & ~across[1:-1, 1:]).sum()
    seed = (
        margin(rows, row >= extent[0])[:, None]
        | margin(columns, column >= extent[1])
        | (edges & (_SQUARES_A_BREAK * (breaks - _STRAY) < down.sum()))
    )
    if min(seed.shape) >= _SURE_SIDE:
        squares = _flat_squares(down, across, _SURE_SIDE)
        seed |= _widen(_widen(squares, _SURE_SIDE, 0), _SURE_SIDE, 1)
    # A slanted margin ends in a thin wedge. The reach is bounded, for the sake of dark counts.
    return lax.fori_loop(0, 2 * _SURE_SIDE, lambda _, flags: _spread(flags, down, across), seed)


def _spread(flags: Array, down: Array, across: Array) -> Array:
    """`flags` and their neighbours of the same value."""
    rest = [(0, 0)] * (flags.ndim - 2)
    grown = flags | jnp.pad(flags[1:] & down, [(0, 1), (0, 0), *rest])
    grown |= jnp.pad(flags[:-1] & down, [(1, 0), (0, 0), *rest])
    grown |= jnp.pad(flags[:, 1:] & across, [(0, 0), (0, 1), *rest])
    return grown | jnp.pad(flags[:, :-1] & across, [(0, 0), (1, 0), *rest])
