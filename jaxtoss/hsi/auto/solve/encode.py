"""The first sweep: from a tile's values to its working cube, whose noise is unbiased and Gaussian.

    w = m + score(y | m) / information − stripes

For most cubes that is y itself, and nothing is computed. With gaps, clipping, impulses or stripes
the step is repeated under the fit's predictor, since each of them also misleads m.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import choose, if_needed, loop
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    constant,
    gram,
    known_false,
    last_sum,
    namespace,
)
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.defects import lines, runs, spikes
from jaxtoss.hsi.auto.defects.lines import Lines
from jaxtoss.hsi.auto.estimation.completion import complete
from jaxtoss.hsi.auto.estimation.coverage import Coverage, roughly_filled
from jaxtoss.hsi.auto.estimation.fit import Bands
from jaxtoss.hsi.auto.estimation.levels import working_level
from jaxtoss.hsi.auto.estimation.prediction import Predictor
from jaxtoss.hsi.auto.estimation.weights import RelativeVariance
from jaxtoss.hsi.auto.law.likelihood import Law, weigh
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve.observed import Observed

_MOST_STEPS = 8
# In noise levels. The steps end when one moves the predictions by less than the first, or by less
# than the second through the stripes, which no prior averages out; and none by a whole level.
_SETTLED, _SETTLED_STRIPES = 0.18, 0.003


class Encoded(NamedTuple):
    """A tile in the solve's units."""

    working: Tensor
    level: Tensor
    """(1, 1, bands): that of the working cube's noise, at the typical signal."""
    coverage: Coverage
    lines: Lines
    partial: Tensor
    """The offsets of the stripes over a part of a line."""
    runs: Tensor
    """Whether the columns have such stripes, and whether the rows do."""


class _Fixed(NamedTuple):
    """What no step changes. Arrays by band are (1, 1, bands)."""

    values: Tensor
    """y, and zero where it is not `seen`."""
    seen: Tensor
    coverage: Coverage
    weights: RelativeVariance | None
    law: Law
    predictor: Predictor
    spread: Tensor
    information: Tensor
    power: Tensor
    """The variance of y over the scene."""
    axes: tuple[bool, bool]
    parts: tuple[Tensor, Tensor]
    """`lines.parts_of` the columns, and of the rows."""


class _Encoding(NamedTuple):
    tile: Encoded
    count: Tensor
    moving: Tensor
    seeking: Tensor
    """Whether the stripes are still to be refitted."""


def encode(
    observed: Observed,
    weights: RelativeVariance | None,
    noise: Noise,
    bands: Bands,
    axes: tuple[bool, bool],
) -> Encoded:
    """Stripes are sought along the `axes`: columns, rows."""
    xp, law = namespace(observed.values), Law.of(noise)
    seen = observed.seen & ~weights.noisy if weights else observed.seen
    values = if_needed(~seen.all(), lambda: xp.where(seen, observed.values, 0), observed.values)
    coverage = Coverage.of(seen, values.dtype)
    mean, spread, information, borrowed = (
        x[None, None] for x in (bands.mean, bands.spread, bands.information, bands.borrowed)
    )
    present, factors = coverage.present, bands.factors_in(coverage.present)
    level = working_level(law.sigma, spread, coverage.inflation / information)
    predictor = Predictor.of(factors, xp.where(present > 0, level, 1), mean * present, borrowed)
    power = (factors**2).sum(axis=1)[None, None] + spread**2
    axes = axes if min(values.shape[:2]) >= lines.SHORTEST else (False, False)
    parts = lines.parts_of(coverage.live, 0), lines.parts_of(coverage.live, 1)
    fixed = _Fixed(
        values, seen, coverage, weights, law, predictor, spread, information, power, axes, parts
    )
    step = functools.partial(_step, fixed)
    return loop(lambda s: s.moving & (s.count < _MOST_STEPS), step, _start(fixed)).tile


def _start(fixed: _Fixed) -> _Encoding:
    """w = y, but for a first guess at its gaps, its spikes and its stripes."""
    values, seen, coverage, _, law, predictor, spread, *_ = fixed
    xp, (height, width, bands) = namespace(values), values.shape
    filled, reach = roughly_filled(values, seen, predictor.mean), spikes.IMPOSSIBLE * spread
    spiked = law.impulses[2].any() & ~coverage.is_sparse
    working = if_needed(spiked, lambda: spikes.without_spikes(filled, reach), filled)
    striped = lines.suspect(working, coverage.live, predictor, spread, law) & any(fixed.axes)
    due = (coverage.filled < 1) | striped | law.limited | law.density.any()
    first = working, predictor.level, due

    def completed() -> tuple[Tensor, Tensor, Tensor]:
        estimate, _, useful = complete(values, seen.astype(values.dtype), coverage.live)
        level = xp.where(coverage.present > 0, law.sigma, 1)
        return choose(useful, (estimate * coverage.present, level, np.False_), first)

    working, level, due = if_needed(coverage.is_sparse, completed, first)
    none, no_runs = xp.zeros((width + height, bands), values.dtype), xp.zeros(2, bool)
    tile = Encoded(working, level, coverage, Lines(none, none), constant(0, values), no_runs)

    def less_first_lines() -> Encoded:
        # From the sums of the values alone. A strong stripe would pass for impulses later.
        sums = lines.linear_sums(working, coverage, predictor, fixed.power, *fixed.parts)
        return _less_lines(fixed, tile, sums)[0]

    tile = if_needed(striped & due, less_first_lines, tile) if any(fixed.axes) else tile
    return _Encoding(tile, np.int32(0), due, striped)


def _step(fixed: _Fixed, state: _Encoding) -> _Encoding:
    """A new w, and then new stripes from its errors."""
    seeking = any(fixed.axes) and not known_false(state.seeking)
    tile, moving, misfit, sums = _responded(fixed, state.tile, seeking)
    state = _Encoding(tile, state.count + 1, moving, state.seeking)

    def less_stripes() -> _Encoding:
        new, lines_moved = _less_lines(fixed, tile, sums)
        new, runs_moved = _less_runs(fixed, new, misfit)
        moved = lines_moved | runs_moved
        return _Encoding(new, state.count, moving | moved, moved)

    return if_needed(state.seeking, less_stripes, state) if seeking else state


def _responded(
    fixed: _Fixed, tile: Encoded, seeking: bool
) -> tuple[Encoded, Tensor, Tensor, tuple[Tensor, Tensor]]:
    """The tile with w = m + score(y − stripes | m) / information, and whether that moved it.

    If `seeking` stripes, also the misfit and the `lines.part_sums` of the errors.
    """
    values, seen, coverage, weights, law, predictor, spread, information, power, *_ = fixed
    xp, (down, across), lined = namespace(values), fixed.parts, tile.lines.offsets.any()
    columns, rows = tile.lines.by_axis(values.shape[1])

    def strip(core: slice, last: Tensor, live: Tensor, by_pixel: Tensor, *rest: Tensor) -> tuple:
        m, last = predictor(last, live, spread, law)[core], last[core]
        values, seen, partial, weight, down, *rows = (x[core] for x in rest)
        seen, contrast = seen.astype(m.dtype), m - predictor.mean
        whole = if_needed(lined, lambda: m + lines.stripes_of(columns, Lines(*rows), contrast), m)
        expected = if_needed(tile.runs.any(), lambda: whole + partial, whole)
        own = spread if by_pixel is None else spread * xp.sqrt(by_pixel[core])
        entries = weigh(values, seen, expected, own, law)
        misfit = entries.score * entries.scale
        errors, pinned = entries.inlier * misfit, entries.inlier * entries.curvature
        new = predictor.respond(last, m, errors, pinned, 1 / information, weight)
        moved = _movement(new - last, entries.inlier, live[core], predictor)
        if not seeking:
            return (new, None, None), (moved, None)
        # No entry counts as much surer than its band: m has an error in the dark too.
        precision = seen / at_least(entries.scale / spread, 0.7) ** 2
        by_row, by_column = lines.part_sums(errors, contrast, precision, power, down, across)
        return (new, misfit, by_row), (moved, by_column)

    first = tile.working, coverage.live, weights and weights.by_pixel
    rest = values, seen, tile.partial, coverage.weight, down, *rows
    reach = 0 if known_false(predictor.borrowed.any()) else 1
    (working, misfit, by_row), ((squares, far), by_column) = sweep(
        strip, *first, *rest, reach=reach, rows=8 * seeking
    )
    moving = (squares > _SETTLED**2 * coverage.pixels * coverage.bands) | (far > 0)
    return tile._replace(working=working), moving, misfit, (by_row, by_column)


def _movement(change: Tensor, inlier: Tensor, live: Tensor, predictor: Predictor) -> Tensor:
    """What a `change` of w does to m, in noise levels: Σ squares, and 1 if any is over a level."""
    xp, leverage = namespace(change), 1 - (predictor.own * (1 - predictor.borrowed)).mean()
    # A move comes back through the predictions of the pixel's other gaps and impulses.
    others = at_least(last_sum(1 - inlier) - 1, 1)
    feedback, squares = xp.minimum(leverage * others, 1) * live, (change / predictor.level) ** 2
    far = ((feedback > 0.5) & (last_sum(squares) > 1)).any() | (squares.max() * leverage**2 > 1)
    return xp.stack([gram(feedback, squares).sum(), far.astype(change.dtype)])


def _less_lines(
    fixed: _Fixed, tile: Encoded, sums: tuple[Tensor, Tensor]
) -> tuple[Encoded, Tensor]:
    """The tile with new stripes along whole lines taken off w, and whether they still move."""
    predictor, white, cube = fixed.predictor, fixed.spread[0] ** 2, tile.working
    new = lines.refit(tile.lines, sums, predictor, white, fixed.coverage.bands, fixed.axes)
    change = Lines(*(a - b for a, b in zip(new, tile.lines, strict=True)))
    columns, rows = change.by_axis(cube.shape[1])

    def less(cube: Tensor, seen: Tensor, rows: Lines) -> tuple[Tensor, None]:
        stripes = lines.stripes_of(columns, rows, cube - predictor.mean)
        return cube - stripes * seen.astype(cube.dtype), None

    working = if_needed(change.offsets.any(), lambda: sweep(less, cube, fixed.seen, rows)[0], cube)
    moved = _unsettled(change.sizes(fixed.power), predictor)
    return tile._replace(working=working, lines=new), moved


def _less_runs(fixed: _Fixed, tile: Encoded, misfit: Tensor) -> tuple[Encoded, Tensor]:
    """The same for stripes over a part of a line."""
    xp, values, whole = namespace(misfit), fixed.values, tile.lines.sizes(fixed.power)
    shown = if_needed(tile.runs.any(), lambda: values - tile.partial, values)
    misfit = misfit * fixed.weights.quiet if fixed.weights else misfit
    more, found = runs.find_runs(misfit, shown, whole, fixed.spread, fixed.axes, tile.runs)

    def taken() -> tuple[Encoded, Tensor]:
        partial = xp.where(fixed.seen, tile.partial + more, 0)
        working = xp.where(partial != tile.partial, values - partial, tile.working)
        new = tile._replace(working=working, partial=partial, runs=found)
        return new, _unsettled(more, fixed.predictor)

    return if_needed(found.any(), taken, (tile, np.False_))


def _unsettled(change: Tensor, predictor: Predictor) -> Tensor:
    """Whether a `change` of the stripes moves m by more than is negligible."""
    squares = (change**2).reshape(-1, change.shape[-1]) / predictor.level[0] ** 2
    return squares.mean() * (1 - predictor.own.mean()) > _SETTLED_STRIPES**2
