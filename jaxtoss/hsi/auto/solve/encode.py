"""The first sweep: from a tile's values to its working cube, whose noise is unbiased and Gaussian.

    w = m + score(y | m) / information − stripes

For most cubes that is y itself, and nothing is computed. With gaps, clipping, impulses or stripes
the step is repeated under the fit's predictor, since each of them also misleads m.
"""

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
    leading,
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
    xp, law, louder = namespace(observed.values), Law.of(noise), weights and weights.by_pixel
    seen = observed.seen & ~weights.noisy if weights else observed.seen
    values = if_needed(~seen.all(), lambda: xp.where(seen, observed.values, 0), observed.values)
    coverage = Coverage.of(seen, values.dtype)
    mean, spread, information, borrowed = (
        x[None, None] for x in (bands.mean, bands.spread, bands.information, bands.borrowed)
    )
    live, present, width = coverage.live, coverage.present, values.shape[1]
    level = working_level(law.sigma, spread, coverage.dilution / information)
    factors = leading(bands.factors, bands.factors.any(axis=0).sum()) * present[0].T
    predictor = Predictor.of(factors, xp.where(present > 0, level, 1), mean * present, borrowed)
    leverage = 1 - (predictor.own * (1 - borrowed)).mean()
    power = (factors**2).sum(axis=1)[None, None] + spread**2
    axes = axes if min(values.shape[:2]) >= lines.SHORTEST else (False, False)
    down, across = (lines.parts_of(live, axis) for axis in (0, 1))

    def step(state: _Encoding) -> _Encoding:
        tile, seeking = state.tile, any(axes) and not known_false(state.seeking)
        (columns, rows), lined = tile.lines.by_axis(width), tile.lines.offsets.any()

        def strip(core: slice, last: Tensor, live: Tensor, louder: Tensor, *rest: Tensor) -> tuple:
            m, last = predictor(last, live, spread, law)[core], last[core]
            values, seen, partial, boost, down, *rows = (x[core] for x in rest)
            seen, contrast = seen.astype(m.dtype), m - predictor.mean
            expected = if_needed(
                lined, lambda: m + lines.stripes_of(columns, Lines(*rows), contrast), m
            )
            expected = if_needed(tile.runs.any(), lambda: expected + partial, expected)
            own = spread if louder is None else spread * xp.sqrt(louder[core])
            entries = weigh(values, seen, expected, own, law)
            misfit = entries.slope * entries.scale
            errors, hold = entries.trust * misfit, entries.trust * entries.bend
            new = predictor.respond(last, m, errors, hold, 1 / information, boost)
            # A move comes back through the predictions of the pixel's other entries in doubt.
            doubts = at_least(last_sum(1 - entries.trust) - 1, 1)
            feedback = xp.minimum(leverage * doubts, 1) * live[core]
            moved = ((new - last) / predictor.level) ** 2
            slow = ((feedback > 0.5) & (last_sum(moved) > 1)).any() | (
                moved.max() * leverage**2 > 1
            )
            moved = xp.stack([gram(feedback, moved).sum(), slow.astype(m.dtype)])
            if not seeking:
                return (new, None, None), (moved, None)
            # No entry counts as much surer than its band: m has an error in the dark too.
            surety = seen / at_least(entries.scale / spread, 0.7) ** 2
            by_row, by_column = lines.part_sums(errors, contrast, surety, power, down, across)
            return (new, misfit, by_row), (moved, by_column)

        parts = tile.working, live, louder, values, seen, tile.partial, coverage.boost, down, *rows
        (working, misfit, by_row), (moved, by_column) = sweep(
            strip, *parts, reach=0 if known_false(borrowed.any()) else 1, rows=8 * seeking
        )
        moving = (moved[0] > _SETTLED**2 * coverage.pixels * coverage.bands) | (moved[1] > 0)
        state = _Encoding(tile._replace(working=working), state.count + 1, moving, state.seeking)
        if not seeking:
            return state
        return if_needed(
            state.seeking, lambda: less_runs(less_lines(state, (by_row, by_column)), misfit), state
        )

    def less_lines(state: _Encoding, sums: tuple[Tensor, Tensor]) -> _Encoding:
        """With new stripes along whole lines, whose change has come off the working cube."""
        tile = state.tile
        new = lines.refit(tile.lines, sums, predictor, spread[0] ** 2, coverage.bands, axes)
        change = Lines(*(a - b for a, b in zip(new, tile.lines, strict=True)))
        columns, rows = change.by_axis(width)

        def less(cube: Tensor, seen: Tensor, rows: Lines) -> tuple[Tensor, None]:
            stripes = lines.stripes_of(columns, rows, cube - predictor.mean)
            return cube - stripes * seen.astype(cube.dtype), None

        cube = tile.working
        cube = if_needed(change.offsets.any(), lambda: sweep(less, cube, seen, rows)[0], cube)
        seeking = unsettled(change.sizes(power))
        return state._replace(tile=tile._replace(working=cube, lines=new), seeking=seeking)

    def less_runs(state: _Encoding, misfit: Tensor) -> _Encoding:
        tile = state.tile
        shown = if_needed(tile.runs.any(), lambda: values - tile.partial, values)
        whole = tile.lines.sizes(power)
        misfit = misfit * weights.quiet if weights else misfit
        more, found = runs.find_runs(misfit, shown, whole, spread, axes, tile.runs)

        def taken() -> tuple[Encoded, Tensor]:
            partial = xp.where(seen, tile.partial + more, 0)
            working = xp.where(partial != tile.partial, values - partial, tile.working)
            return tile._replace(working=working, partial=partial, runs=found), unsettled(more)

        tile, seeking = if_needed(found.any(), taken, (tile, np.False_))
        return _Encoding(
            tile, state.count, state.moving | state.seeking | seeking, state.seeking | seeking
        )

    def unsettled(change: Tensor) -> Tensor:
        squares = (change**2).reshape(-1, change.shape[-1]) / predictor.level[0] ** 2
        return squares.mean() * (1 - predictor.own.mean()) > _SETTLED_STRIPES**2

    def first_lines() -> _Encoding:
        """From the sums of the values alone. A strong stripe would pass for impulses later."""
        sums = lines.linear_sums(working, coverage, predictor, power, down, across)
        return less_lines(state, sums)._replace(seeking=striped)

    def completed() -> tuple[Tensor, Tensor, Tensor]:
        estimate, _, useful = complete(values, seen.astype(values.dtype), live)
        found = estimate * present, xp.where(present > 0, law.sigma, 1), np.False_
        return choose(useful, found, first)

    working = roughly_filled(values, seen, predictor.mean)
    spiked = noise.impulses[:, 2].any() & ~coverage.is_sparse
    reach = spikes.IMPOSSIBLE * spread
    working = if_needed(spiked, lambda: spikes.without_spikes(working, reach), working)
    striped = lines.suspect(working, live, predictor, spread, law) & any(axes)
    first = (
        working,
        predictor.level,
        (coverage.filled < 1) | striped | law.limited | law.density.any(),
    )
    working, level, due = if_needed(coverage.is_sparse, completed, first)
    none = xp.zeros((sum(values.shape[:2]), values.shape[2]), values.dtype)
    tile = Encoded(
        working, level, coverage, Lines(none, none), constant(0, values), xp.zeros(2, bool)
    )
    state = _Encoding(tile, np.int32(0), due, striped)
    state = if_needed(striped & due, first_lines, state) if any(axes) else state
    return loop(lambda s: s.moving & (s.count < _MOST_STEPS), step, state).tile
