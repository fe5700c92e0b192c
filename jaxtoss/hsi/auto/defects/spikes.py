"""Impulse or scene: the one test of an entry that noise cannot explain.

The optics blur a scene and not the detector, and a detector's defects come as a population. With z
an entry's misfit in standard deviations, and t = ±1 where |z| > 4.5, fading to 0 at 1.5:

    support      Σ t(pixel) · t(neighbour), over its eight neighbours and five bands
    population   the sample has 6 entries with |z| > 5 and support < 1, and 0.2 / bands² of all

An impulse is like the population's members in all of four ways, each a function here. With π the
density of impulses in its band, and π̄ that in all bands:

    possible     |z| > 5, and the law has impulses of its kind
    alone        support ≤ max(w + ½, 1 + 20 √π̄) there and next to it, and at most 6 + 4 Σπ
                 entries of its pixel have |z| > 5
    narrow       at most w + 2½ + 10 √π entries within nine bands are possible
    its own      neither the whole pixel nor the estimate stands out by half as much

w is the population's width in bands: the support that two of its members would give each other.
It counts in full from the density at which two meet. A band that is so dense with impulses that
they come in patches gives its own entries no support, and they need not be narrow.
"""

from collections.abc import Callable

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import neighbour_mean, window_sum
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    dot,
    known_false,
    last_sum,
    namespace,
    pixel_sum,
)
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy
from jaxtoss.hsi.auto.law.likelihood import Law

IMPOSSIBLE = 5
"""Gaussian noise goes this many standard deviations once in two million entries."""
REACH = 2
"""In pixels: `impulses` looks at the support of an entry's neighbours."""

# From this density on, two cosmic rays meet in a tile. Larger groups grow with its root.
_PAIRED, _CROWDING = 5e-4, 20
# Past this density a band may have its impulses in patches, as a converter's faults are. At twice
# that, its own entries give no support.
_PATCHY = 0.015
# With few bands, small objects are as hard to predict as impulses, so these must be commoner.
_FEWEST, _RARE_OBJECTS = 6, 0.2
# In bands. A pixel with more such entries than a cosmic ray and chance give is a rare material.
_WIDEST_RAY = 6
# Of a band's range. A fainter one misleads little, and may be a pixel's own colour.
_FAINTEST_SPIKE = 0.05
# With few bands, fewer entries at the limits than this may be the scene's glints and shadows.
_FEWEST_HITS = 0.005


def impulses(
    z: Tensor,
    misfit: Tensor,
    values: Tensor,
    seen: Tensor,
    images: Tensor,
    spectra: Tensor,
    law: Law,
    width: Tensor,
) -> Tensor:
    """Those of a kind that the sensor makes. A wild value, which is not `seen`, may be one too.

    The estimate is `images` @ `spectra`, with the images in noise levels.
    """
    possible = _possible(z, values, seen, law)

    def like_the_others() -> Tensor:
        xp, density = namespace(z), law.density
        w, patchy = xp.clip(width, 1, _WIDEST_RAY), xp.clip(density / _PATCHY - 1, 0, 1)
        alone = _alone(z, density, _most_support(w, density), patchy)
        narrow = _narrow(possible, w, density) | (patchy > 0)
        return possible & alone & narrow & _its_own(z, misfit, images, spectra)

    return if_needed(possible.any(), like_the_others, possible)


def _possible(z: Tensor, values: Tensor, seen: Tensor, law: Law) -> Tensor:
    """Beyond noise; and wild, in or near a band with uniform impulses, or at a limit with any."""
    made = ~seen | (window_sum(law.impulses[2], (1,) * 5, (2,)) > 0)
    if not known_false(law.limited):
        reach = IMPOSSIBLE * law.sigma
        made |= ((values < law.low + reach) | (values > law.high - reach)) & (law.density > 0)
    return made & (abs(z) > IMPOSSIBLE)


def _most_support(w: Tensor, density: Tensor) -> Tensor:
    """max(w + ½, 1 + 20 √π̄). A real thing raises the π of its own bands, and hardly π̄."""
    xp, mean = namespace(w, density), density.mean()
    return xp.maximum((w + 0.5) * xp.minimum(mean / _PAIRED, 1), 1 + _CROWDING * mean**0.5)


def _alone(z: Tensor, density: Tensor, bar: Tensor, patchy: Tensor) -> Tensor:
    """The entries beyond noise with less support than the `bar`, in pixels that have few."""
    xp, size = namespace(z), abs(z)
    beyond = size > IMPOSSIBLE
    beyond &= last_sum(beyond.astype(z.dtype)) <= _WIDEST_RAY + 4 * density.sum()
    t = (xp.clip(z, -4.5, 4.5) - xp.clip(z, -1.5, 1.5)) * (1 / 3)
    by_band = t * (window_sum(t, (1, 1, 1)) - t)
    support = window_sum(by_band, (1,) * 5, (2,)) - by_band * patchy
    scene = window_sum(((support > bar) & (size > 4)).astype(np.uint8), (1, 1, 1)) > 0
    # Faint neighbours are no blur of a strong entry.
    return beyond & (~scene | (4 * size > 3 * window_sum(size, (1, 1, 1))))


def _narrow(possible: Tensor, w: Tensor, density: Tensor) -> Tensor:
    """Where at most w + 2½ + 10 √π entries within nine bands are `possible`."""
    most = namespace(possible).minimum(w + 2.5 + _CROWDING / 2 * density**0.5, 9)
    return window_sum(possible.astype(np.uint8), (1,) * 9, (2,)) <= most.astype(np.uint8)


def _its_own(z: Tensor, misfit: Tensor, images: Tensor, spectra: Tensor) -> Tensor:
    """Where |z| is over twice the pixel's contrast, and the misfit over twice an opposite bump.

    The contrast is how far the estimate lies outside its neighbours, as a root mean square over the
    bands. A bump is its detail against the pixels around and the bands three away: bands that only
    predict each other can lead the estimate to a spike of its own.
    """
    square_contrast = last_sum(_neighbours(images)[2] ** 2) / z.shape[2]
    detail = images - neighbour_mean(images, 1 + 0 * square_contrast)
    bump = dot(detail, spectra - window_sum(spectra, (0.5, 0, 0, 0, 0, 0, 0.5), (1,)))
    return (z * z > 4 * square_contrast) & ((misfit + 2 * bump) * z > 0)


def population(z: Tensor, density: Tensor, coverage: Coverage) -> tuple[Tensor, Tensor]:
    """Whether a sample has a population of impulses, and w."""
    xp, lone = namespace(z), _alone(z, density, 1, 0).astype(z.dtype)
    # The tails of a real noise reach just beyond 5 too, so smaller ones count for less.
    weights = (lone * xp.clip(z / (2 * IMPOSSIBLE), -1, 1) ** 2) ** 2
    count = weights.sum()
    present = (count >= _FEWEST) & (count > _RARE_OBJECTS * coverage.pixels / coverage.bands)
    return present, (weights * window_sum(lone, (1,) * 5, (2,))).sum() / (count + 1e-3)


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
    Far is `reach`, and much more than the bands nearby stand out.
    """
    nearby, reach = (1,) * (2 * _WIDEST_RAY + 1), at_least(reach, _FAINTEST_SPIKE)

    def strip(core: slice, rows: Tensor) -> tuple[Tensor, None]:
        low, high, outside = (x[core] for x in _neighbours(rows))
        outside = outside / reach
        usual = (window_sum(outside**0.5, nearby, (2,)) / min(len(nearby), rows.shape[2])) ** 2
        far = (outside > 1 + 3 * usual).astype(rows.dtype)
        # At an edge the neighbours differ, and the pixel's other bands say where it lies.
        above, room = (rows[core] - low) * (1 - far), high - low
        place = last_sum(above) / (last_sum(room * (1 - far)) + 1e-9)
        return rows[core] * (1 - far) + (low + place * room) * far, None

    return sweep(strip, cube, reach=1)[0]


def scattered(values: Tensor, seen: Tensor, law: Law, coverage: Coverage) -> Tensor:
    """Whether entries at the limits are many and mostly alone, as salt is and a cloud is not."""
    xp, few_bands = namespace(values), 1 - redundancy(coverage.bands)
    hits = xp.stack([values <= law.low, values >= law.high]) & (seen > 0)[None]
    below, behind = hits[:, 1:] & hits[:, :-1], hits[..., 1:] & hits[..., :-1]
    total, *joined = (x.sum(dtype=values.dtype) for x in (hits, below, behind))
    alone = xp.maximum(*joined) < (1 - few_bands / 2) * total
    return alone & (total > few_bands * _FEWEST_HITS * pixel_sum(seen).sum())
