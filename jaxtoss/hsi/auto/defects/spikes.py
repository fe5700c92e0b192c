"""Impulse or scene: the one test of an entry that noise cannot explain.

The optics blur a scene and not the detector, and a detector's defects come as a population. With z
an entry's misfit in standard deviations, and t = ±1 where |z| > 4.5, fading to 0 at 1.5:

    support      Σ t(pixel) · t(neighbour), over its eight neighbours and five bands;
                 in a band that is full of impulses, over the other four
    population   the sample has 6 entries with |z| > 5 and support < 1, and 0.2 / bands² of all
    scene        support > max(pair + ½, 1 + 20 √density), there or next to it; or over 6 bands
                 with |z| > 5; or the whole pixel stands out from its neighbours by half as much
    impulse      |z| > 5, there is a population, and it is no scene

`pair` is the support that two impulses give each other, if they are common enough to meet.
"""

from collections.abc import Callable

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import Tensor, last_sum, namespace, pixel_sum
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy
from jaxtoss.hsi.auto.law.likelihood import Law

IMPOSSIBLE = 5
"""Gaussian noise goes this many standard deviations once in two million entries."""

# From this density on, two cosmic rays meet in a tile. Larger groups grow with its root.
_PAIRED, _CROWDING = 5e-4, 20
# Past this density a band may have its impulses in patches, as a converter's faults are. At twice
# that, its own entries give no support.
_PATCHY = 0.015
# With few bands, small objects are as hard to predict as impulses, so these must be commoner.
_FEWEST, _RARE_OBJECTS = 6, 0.2
# In bands. A pixel with more such entries than a cosmic ray and chance give is a rare material.
_WIDEST_RAY = 6
# With few bands, fewer entries at the limits than this may be the scene's glints and shadows.
_FEWEST_HITS = 0.005


def _unsupported(z: Tensor, density: Tensor, bar: Tensor, patchy: Tensor) -> Tensor:
    xp, beyond = namespace(z), abs(z) > IMPOSSIBLE
    beyond &= last_sum(beyond.astype(z.dtype)) <= _WIDEST_RAY + 4 * density.sum()
    t = (xp.clip(z, -4.5, 4.5) - xp.clip(z, -1.5, 1.5)) * (1 / 3)
    by_band = t * (window_sum(t, (1, 1, 1)) - t)
    support = window_sum(by_band, (1,) * 5, (2,)) - by_band * patchy
    scene = (support > bar) & (abs(t) > 0.8)
    # Faint neighbours are no blur of a strong entry.
    alone = 4 * abs(z) > 3 * window_sum(abs(z), (1, 1, 1))
    return beyond & (alone | (window_sum(scene.astype(np.uint8), (1, 1, 1)) == 0))


def impulses(
    z: Tensor, values: Tensor, seen: Tensor, images: Tensor, law: Law, pair: Tensor
) -> Tensor:
    """Those of a kind that the sensor makes. A wild value, which is not `seen`, may be one too.

    The scene's `images` are in noise levels.
    """
    xp, reach = namespace(z), IMPOSSIBLE * law.sigma
    at_limit = (values < law.low + reach) | (values > law.high - reach)
    made = (
        ~seen | (window_sum(law.impulses[2], (1,) * 5, (2,)) > 0) | (at_limit & (law.density > 0))
    )
    possible = made & (abs(z) > IMPOSSIBLE)

    def no_scene() -> Tensor:
        contrast = last_sum(_neighbours(images)[2] ** 2) / z.shape[2]
        # A real thing raises the density of its own bands, and hardly that of all.
        crowded = 1 + _CROWDING * law.density.mean() ** 0.5
        bar = xp.maximum(xp.minimum(pair + 0.5, _WIDEST_RAY), crowded)
        patchy = xp.clip(law.density / _PATCHY - 1, 0, 1)
        return possible & (z * z > 4 * contrast) & _unsupported(z, law.density, bar, patchy)

    return if_needed(possible.any(), no_scene, possible)


def population(z: Tensor, density: Tensor, coverage: Coverage) -> tuple[Tensor, Tensor]:
    """Whether a sample has a population of impulses, and its `pair`."""
    xp, lone = namespace(z), _unsupported(z, density, 1, 0).astype(z.dtype)
    # The tails of a real noise reach just beyond 5 too, so smaller ones count for less.
    weights = (lone * xp.clip(z / (2 * IMPOSSIBLE), -1, 1) ** 2) ** 2
    count = weights.sum()
    present = (count >= _FEWEST) & (count > _RARE_OBJECTS * coverage.pixels / coverage.bands)
    width = (weights * window_sum(lone, (1,) * 5, (2,))).sum() / (count + 1)
    return present, width * xp.minimum(density.mean() / _PAIRED, 1)


def _neighbours(images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least and the greatest of each entry's eight neighbours, and how far it is outside."""
    xp = namespace(images)
    padded = xp.pad(images, [(1, 1), (1, 1), (0, 0)], "reflect")

    def around(extreme: Callable) -> Tensor:
        beside = extreme(padded[:, :-2], padded[:, 2:])
        three = extreme(beside, padded[:, 1:-1])
        return extreme(extreme(three[:-2], three[2:]), beside[1:-1])

    low, high = around(xp.minimum), around(xp.maximum)
    return low, high, abs(images - xp.minimum(xp.maximum(images, low), high))


def without_spikes(cube: Tensor, reach: Tensor) -> Tensor:
    """A start for the steps: an entry far beyond all its neighbours gives way to them.

    A cosmic ray would otherwise spoil the prediction of its whole pixel, and so vouch for itself.
    Far is `reach`, and much more than the pixel's other bands stand out.
    """

    def strip(core: slice, rows: Tensor) -> tuple[Tensor, None]:
        low, high, outside = (x[core] for x in _neighbours(rows))
        usual = (last_sum(outside**0.5) / rows.shape[2]) ** 2
        far = (outside > reach + IMPOSSIBLE * usual).astype(rows.dtype)
        # At an edge the neighbours differ, and the pixel's other bands say where it lies.
        above, room = (rows[core] - low) * (1 - far), high - low
        place = last_sum(above) / (last_sum(room * (1 - far)) + 1e-9)
        return rows[core] * (1 - far) + (low + place * room) * far, None

    return sweep(strip, cube, reach=1)[0]


def scattered(values: Tensor, seen: Tensor, law: Law, coverage: Coverage) -> Tensor:
    """Whether entries at the limits are many and mostly alone, as salt is and a cloud is not."""
    xp, doubt = namespace(values), 1 - redundancy(coverage.bands)
    hits = xp.stack([values <= law.low, values >= law.high]) & (seen > 0)[None]
    below, behind = hits[:, 1:] & hits[:, :-1], hits[..., 1:] & hits[..., :-1]
    total, *joined = (x.sum(dtype=values.dtype) for x in (hits, below, behind))
    alone = xp.maximum(*joined) < (1 - doubt / 2) * total
    return alone & (total > doubt * _FEWEST_HITS * pixel_sum(seen).sum())
