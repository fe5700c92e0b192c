"""The first sweep: from a tile's values to its working cube, whose noise is unbiased and Gaussian.

    w = m + score(y | m) / information − stripes

For most cubes that is y itself, and nothing is computed. With gaps, clipping, impulses or stripes
the step is repeated under the fit's predictor, since each of them also misleads m.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    choose,
    constant,
    dot,
    gram,
    known_false,
    last_sum,
    leading,
    loop,
    namespace,
)
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.defects import lines, runs, spikes
from jaxtoss.hsi.auto.defects.lines import Lines
from jaxtoss.hsi.auto.estimation.completion import complete
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy, roughly_filled
from jaxtoss.hsi.auto.estimation.fit import Bands
from jaxtoss.hsi.auto.estimation.levels import working_level
from jaxtoss.hsi.auto.estimation.prediction import Predictor
from jaxtoss.hsi.auto.law.likelihood import Law, weigh
from jaxtoss.hsi.auto.law.noise import Noise

_MOST_STEPS = 8
# The share of impulses that is assumed beside partial stripes.
_STRAY = 3e-3
# In noise levels. The steps end when one moves the predictions by less than the first, or by less
# than the second through the stripes, which no prior averages out; and none by a whole level.
_SETTLED, _SETTLED_STRIPES = 0.18, 0.003
# With one band, lines of the scene pass for stripes of up to this share of its contrast.
FAINTEST = 0.25


class Encoded(NamedTuple):
    """A tile in the solve's units."""

    working: Tensor
    level: Tensor
    """(1, 1, bands): that of the working cube's noise, at the typical signal."""
    coverage: Coverage
    lines: Lines
    partial: Tensor
    """The entries on a stripe over part of a line; they count as missing."""


class _State(NamedTuple):
    working: Tensor
    lines: Lines
    partial: Tensor
    count: Tensor
    moving: Tensor
    seeking: Tensor
    """Whether the stripes are still to be refitted."""


def encode(
    values: Tensor, seen: Tensor, noise: Noise, bands: Bands, axes: tuple[bool, bool]
) -> Encoded:
    """`values` are zero where not `seen`. Stripes are sought along the `axes`: columns, rows."""
    xp, law, coverage = namespace(values), Law.of(noise), Coverage.of(seen, values.dtype)
    mean, spread, information, borrowed = (
        x[None, None] for x in (bands.mean, bands.spread, bands.information, bands.borrowed)
    )
    level = xp.where(
        coverage.present > 0, working_level(law.sigma, spread, coverage.dilution / information), 1
    )
    factors = (
        leading(bands.factors, xp.any(bands.factors != 0, axis=0).sum()) * coverage.present[0].T
    )
    predictor = Predictor.of(factors, level, mean * coverage.present, borrowed)
    axes = axes if min(values.shape[:2]) >= lines.SHORTEST else (False, False)
    none = xp.zeros((sum(values.shape[:2]), values.shape[2]), values.dtype)
    gaps = coverage.filled < 1
    working = roughly_filled(values, seen, predictor.mean)
    power = (factors**2).sum(axis=1)[None, None] + spread**2
    spiked = noise.impulses[:, 2].any() & ~coverage.is_sparse
    working = if_needed(spiked, lambda: spikes.without_spikes(working, 2 * power**0.5), working)
    striped = _look(working, predictor, spread, law, coverage) if any(axes) else np.False_
    due = gaps | striped | law.limited | xp.any(noise.impulses > 0)

    def completed() -> tuple[Tensor, Tensor, Tensor]:
        estimate, _, useful = complete(values, seen.astype(values.dtype), coverage.live)
        found = estimate * coverage.present, xp.where(coverage.present > 0, law.sigma, 1), np.False_
        return choose(useful, found, (working, level, due))

    working, level, due = if_needed(coverage.is_sparse, completed, (working, level, due))
    tile = _Tile(values, seen, coverage, law, predictor, spread, information, power)
    state = _State(working, Lines(none, none), constant(False, seen), np.int32(0), due, striped)
    if any(axes):
        state = if_needed(striped & due, lambda: _first_stripes(state, tile, axes), state)
    state = loop(
        lambda s: s.moving & (s.count < _MOST_STEPS), lambda s: _step(s, tile, axes), state
    )
    return Encoded(state.working, level, coverage, state.lines, state.partial)


class _Tile(NamedTuple):
    """What no step changes."""

    values: Tensor
    seen: Tensor
    coverage: Coverage
    law: Law
    predictor: Predictor
    spread: Tensor
    information: Tensor
    power: Tensor
    """The variance of each band."""


def _look(
    cube: Tensor, predictor: Predictor, spread: Tensor, law: Law, coverage: Coverage
) -> Tensor:
    """Whether there may be stripes. The errors are linear in the cube, so its line means tell."""

    def along(axis: int) -> Tensor:
        count = coverage.live.sum(axis)[None]
        means = (cube.sum(axis)[None] - cube.shape[axis] * predictor.mean) / at_least(count, 1)
        variance = spread**2 * law.growth(predictor.mean + means) / at_least(count, 1)
        return lines.suspect(predictor.errors(means), variance, namespace(cube).sign(count))

    return along(0) | along(1)


def _step(state: _State, tile: _Tile, axes: tuple[bool, bool]) -> _State:
    xp, width = namespace(tile.values), tile.values.shape[1]
    law, predictor, spread, coverage = tile.law, tile.predictor, tile.spread, tile.coverage
    columns, rows = state.lines.by_axis(width)
    found, partly = xp.any(state.lines.offsets != 0), state.partial.any()
    # What the runs of a partial stripe miss must not mislead the other bands either.
    stray = xp.where(partly, at_least(law.impulses[2], _STRAY), law.impulses[2])
    law = law._replace(impulses=(*law.impulses[:2], stray))

    leverage = 1 - (predictor.own * (1 - predictor.borrowed)).mean()

    parts, across = (lines.parts_of(coverage.live, axis) for axis in (0, 1))

    def strip(core: slice, last: Tensor, live: Tensor, *rest: Tensor) -> tuple:
        m, last = predictor(last, live, spread, law)[core], last[core]
        values, seen, partial, boost, down, *rows = (x[core] for x in rest)
        seen, contrast = seen.astype(m.dtype), m - predictor.mean
        expected = if_needed(
            found, lambda: m + lines.stripes_of(columns, Lines(*rows), contrast), m
        )
        entries = weigh(values, seen, expected, spread, law)
        sound = if_needed(partly, lambda: xp.where(partial, 0, entries.trust), entries.trust)
        misfit = entries.slope * entries.scale
        errors = sound * misfit
        new = predictor.respond(last, m, errors, sound * entries.bend, 1 / tile.information, boost)
        # A move comes back through the predictions of the pixel's other entries in doubt.
        feedback = xp.minimum(leverage * at_least(last_sum(1 - sound) - 1, 1), 1) * live[core]
        moved = ((new - last) / predictor.level) ** 2
        slow = (feedback > 0.5) & (last_sum(moved) > 1)
        leapt = (moved.max() * leverage**2 > 1) | slow.any()
        moved = xp.stack([gram(feedback, moved).sum(), leapt.astype(m.dtype)])
        if not any(axes) or known_false(state.seeking):
            return (new, None, None), (moved, None)
        # A stripe along a whole line also makes runs, so the lines' fit must see them. No entry
        # counts as much surer than its band: m has an error in the dark too.
        shown = if_needed(partly, lambda: xp.where(partial, misfit, errors), errors)
        weights = seen / at_least(entries.scale / spread, 0.7) ** 2
        by_row, by_column = lines.part_sums(shown, contrast, weights, tile.power, down, across)
        return (new, xp.clip(entries.z, -runs.CAP, runs.CAP), by_row), (moved, by_column)

    (working, z, by_row), (moved, by_column) = sweep(
        strip,
        state.working,
        coverage.live,
        *(tile.values, tile.seen, state.partial, coverage.boost, parts, *rows),
        reach=0 if known_false(predictor.borrowed.any()) else 1,
        rows=0 if known_false(state.seeking) else 8,
    )
    moving = (moved[0] > _SETTLED**2 * coverage.pixels * coverage.bands) | (moved[1] > 0)
    state = state._replace(working=working, count=state.count + 1, moving=moving)
    if z is None:
        return state

    def destriped() -> _State:
        new = _less_lines(state, tile, (by_row, by_column), axes)
        partial = runs.find_runs(z, axes, redundancy(coverage.bands)) & tile.seen
        seeking = new.seeking | (partial.any() & (moving | ~partly))
        return new._replace(partial=partial, moving=moving | seeking, seeking=seeking)

    return if_needed(state.seeking, destriped, state)


def _first_stripes(state: _State, tile: _Tile, axes: tuple[bool, bool]) -> _State:
    """Offsets from the sums of the values alone. A strong stripe would pass for impulses later."""
    xp, cube, predictor = namespace(state.working), state.working, tile.predictor
    down, across = (lines.parts_of(tile.coverage.live, axis).T for axis in (0, 1))

    def by_part(x: Tensor) -> tuple[Tensor, Tensor]:
        return dot(across[None], x), dot(down, x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])

    sums = []
    for total, count, live in zip(
        *map(by_part, (cube, 1 + 0 * tile.coverage.live, tile.coverage.live)), strict=True
    ):
        r, n = predictor.errors(total - count * predictor.mean), live * tile.coverage.present
        sums.append(xp.stack([n, 0 * n, n * tile.power, r, 0 * n]))
    return _less_lines(state, tile, (sums[0].swapaxes(0, 1), sums[1]), axes)._replace(
        seeking=state.seeking
    )


def _less_lines(
    state: _State, tile: _Tile, sums: tuple[Tensor, Tensor], axes: tuple[bool, bool]
) -> _State:
    """The state with new stripes along whole lines, whose change has come off the working cube."""
    xp, predictor, bands = namespace(state.working), tile.predictor, tile.coverage.bands
    faintest = FAINTEST * (1 - redundancy(bands)) / bands
    new = lines.refit(state.lines, sums, predictor, tile.spread[0] ** 2, faintest, axes)
    change = Lines(*(a - b for a, b in zip(new, state.lines, strict=True)))
    columns, rows = change.by_axis(state.working.shape[1])

    def less_stripes(working: Tensor, seen: Tensor, rows: Lines) -> tuple[Tensor, None]:
        return working - lines.stripes_of(columns, rows, working - predictor.mean) * seen.astype(
            working.dtype
        ), None

    working = if_needed(
        xp.any(change.offsets != 0),
        lambda: sweep(less_stripes, state.working, tile.seen, rows)[0],
        state.working,
    )
    moved = (
        (change.offsets**2 + change.slopes**2 * tile.power[0]) / predictor.level[0] ** 2
    ).mean()
    return state._replace(
        working=working, lines=new, seeking=moved * (1 - predictor.own.mean()) > _SETTLED_STRIPES**2
    )
