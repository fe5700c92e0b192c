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
    gram,
    known_false,
    leading,
    loop,
    namespace,
)
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.defects import lines, runs
from jaxtoss.hsi.auto.defects.lines import Lines
from jaxtoss.hsi.auto.estimation.completion import complete
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy
from jaxtoss.hsi.auto.estimation.fit import Bands
from jaxtoss.hsi.auto.estimation.levels import working_level
from jaxtoss.hsi.auto.estimation.prediction import Predictor
from jaxtoss.hsi.auto.law.likelihood import Law, weigh
from jaxtoss.hsi.auto.law.noise import Noise

_MOST_STEPS = 8
# The share of impulses that is assumed beside partial stripes.
_STRAY = 3e-3
# The steps end when one moves the cube by less than this share of its level, and no entry by
# this many levels.
_SETTLED, _LEAP = 0.15, 6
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
    working = if_needed(~seen.all(), lambda: xp.where(seen, values, predictor.mean), values)
    striped = _look(working, predictor, spread, law, coverage) if any(axes) else np.False_
    due = gaps | striped | law.limited | xp.any(noise.impulses > 0)

    def completed() -> tuple[Tensor, Tensor, Tensor]:
        estimate, _, useful = complete(values, seen.astype(values.dtype), coverage.live)
        found = estimate * coverage.present, xp.where(coverage.present > 0, law.sigma, 1), np.False_
        return choose(useful, found, (working, level, due))

    working, level, due = if_needed(coverage.is_sparse, completed, (working, level, due))
    tile = _Tile(values, seen, coverage, law, predictor, spread, information, factors)
    state = _State(working, Lines(none, none), constant(False, seen), np.int32(0), due, striped)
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
    factors: Tensor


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
    xp, (height, width, _) = namespace(tile.values), tile.values.shape
    law, predictor, spread, coverage = tile.law, tile.predictor, tile.spread, tile.coverage
    columns, rows = state.lines.by_axis(width)
    found, partly = xp.any(state.lines.offsets != 0), state.partial.any()
    # What the runs of a partial stripe miss must not mislead the other bands either.
    stray = xp.where(partly, at_least(law.impulses[2], _STRAY), law.impulses[2])
    law = law._replace(impulses=(*law.impulses[:2], stray))
    usual = (tile.factors**2).sum(axis=1)[None, None] + spread**2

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
        moved = ((new - last) / predictor.level) ** 2
        moved = xp.stack([gram(live[core], moved).sum(), (moved.max() > _LEAP**2).astype(m.dtype)])
        if not any(axes) or known_false(state.seeking):
            return (new, None, None), (moved, None)
        # Until it is known, a strong stripe passes for impulses. No entry counts as much surer
        # than its band: m has an error in the dark too.
        shown = choose(
            state.count == 0,
            misfit,
            if_needed(partly, lambda: xp.where(partial, misfit, errors), errors),
        )
        weights = seen / at_least(entries.scale / spread, 0.7) ** 2
        by_row, by_column = lines.part_sums(shown, contrast, weights, usual, down)
        return (new, xp.clip(entries.z, -runs.CAP, runs.CAP), by_row), (moved, by_column)

    parts = lines.parts_of(height, spread.dtype)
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
    return if_needed(
        state.seeking, lambda: _destripe(state, tile, z, (by_row, by_column), axes), state
    )


def _destripe(
    state: _State, tile: _Tile, z: Tensor, sums: tuple[Tensor, Tensor], axes: tuple[bool, bool]
) -> _State:
    """The state with new stripes, whose change has come off the working cube."""
    xp, predictor, bands = namespace(z), tile.predictor, tile.coverage.bands
    faintest = FAINTEST * (1 - redundancy(bands)) / bands
    new = lines.refit(state.lines, sums, predictor, tile.spread[0] ** 2, faintest, axes)
    change = Lines(*(a - b for a, b in zip(new, state.lines, strict=True)))
    (columns, rows), changed = change.by_axis(z.shape[1]), xp.any(change.offsets != 0)
    # A stripe along a whole line makes runs too, so those go first.
    first = (state.count == 1) & changed
    partial = if_needed(
        ~first, lambda: runs.find_runs(z, axes, redundancy(bands)) & tile.seen, state.partial
    )

    def less_stripes(working: Tensor, rows: Lines) -> tuple[Tensor, None]:
        return working - lines.stripes_of(columns, rows, working - predictor.mean), None

    working = if_needed(changed, lambda: sweep(less_stripes, state.working, rows)[0], state.working)
    power = change.offsets**2 + change.slopes**2 * (tile.factors**2).sum(axis=1)[None]
    seeking = first | (8 * (power / predictor.level[0] ** 2).mean() > _SETTLED**2)
    seeking |= partial.any() & (state.moving | ~state.partial.any())
    return _State(working, new, partial, state.count, state.moving | seeking, seeking)
