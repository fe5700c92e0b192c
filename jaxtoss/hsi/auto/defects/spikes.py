"""Impulse or scene: the one test of an entry that noise cannot explain.

The optics blur a scene and not the detector, and a detector's defects come as a population. With z
an entry's misfit in standard deviations, and c the largest misfit of its sign among its eight
neighbours in the same band:

    lone         |z| > 5  and  c < max(3.5, |z| / 5)
    population   the sample has at least 6 lone entries, and 0.2 / bands² of all
    impulse      |z| > 5,  there is a population,  (lone  or  min(|z|, c) < pair),
                 and the pixel has no more such entries than impulses would give it

`pair` is the size that one entry in 10,000 exceeds alone. Two larger impulses are not expected
side by side anywhere in a tile.
"""

import functools
from typing import Any

import numpy as np

from jaxtoss._numerics.linalg import local_mean
from jaxtoss._numerics.namespace import Tensor, at_least, dot, last_sum, namespace, pixel_sum
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy
from jaxtoss.hsi.auto.law.likelihood import Law

IMPOSSIBLE = 5
"""Gaussian noise goes this many standard deviations once in two million entries."""

# Noise gives one of eight neighbours this once in 500 times; a blur gives it this share.
_COMPANY, _LEAK = 3.5, 0.2
# With few bands, small objects are as hard to predict as impulses, so these must be commoner.
_FEWEST, _RARE_OBJECTS = 6, 0.2
_PAIR_RATE = 1e-4
# In bands. A pixel with more such entries than a cosmic ray and chance give is a rare material.
_WIDEST_RAY = 6
# No band of a material stands out by more than this many times the mean of its bands.
_OWN_REACH = 4
# With few bands, fewer entries at the limits than this may be the scene's glints and shadows.
_FEWEST_HITS = 0.005


def _neighbours(z: Tensor, beyond: Tensor) -> tuple[Tensor, list[Tensor], Any]:
    """The entries to test, their eight neighbours, and their places: in NumPy, those `beyond`."""
    xp, (height, width, bands) = namespace(z), z.shape
    padded = xp.pad(z, [(1, 1), (1, 1), (0, 0)])
    steps = [(i, j) for i in range(3) for j in range(3) if (i, j) != (1, 1)]
    if xp is not np:
        return z, [padded[i : i + height, j : j + width] for i, j in steps], ...
    y, x, band = at = np.unravel_index(np.flatnonzero(beyond), z.shape)
    corner = (y * (width + 2) + x) * bands + band
    return z[at], [padded.take(corner + (i * (width + 2) + j) * bands) for i, j in steps], at


def judge(z: Tensor, pair: Tensor | float, density: Tensor) -> tuple[Tensor, Tensor]:
    """The lone entries of a cube; and its impulses, if its sensor makes them at this `density`."""
    xp, beyond = namespace(z), abs(z) > IMPOSSIBLE
    beyond &= last_sum(beyond.astype(z.dtype)) <= _WIDEST_RAY + 4 * density.sum()
    own, around, at = _neighbours(z, beyond)
    around = [x * xp.sign(own) for x in around]
    company = functools.reduce(xp.maximum, around)
    # A faint blur shows only in the four nearest together.
    blur = sum(around[k] for k in (1, 3, 4, 6)) / 2
    lone = xp.maximum(company, blur) < at_least(_LEAK * abs(own), _COMPANY)
    found = lone, lone | (xp.minimum(abs(own), company) < xp.broadcast_to(pair, z.shape)[at])
    if xp is not np:
        return beyond & found[0], beyond & found[1]
    flags = np.zeros((2, *z.shape), bool)
    flags[:, *at] = found
    return flags[0], flags[1]


def population(z: Tensor, density: Tensor, coverage: Coverage) -> tuple[Tensor, Tensor]:
    """Whether a sample has a population of impulses, and its `pair`."""
    xp, lone = namespace(z), judge(z, -np.inf, density)[0]
    entries = coverage.pixels * coverage.bands
    sizes = xp.sort((abs(z) * lone.astype(z.dtype)).ravel())
    # The tails of a real noise reach just beyond 5 too, so smaller ones count for less.
    count = (xp.clip(sizes[-len(sizes) // 8 :] / (2 * IMPOSSIBLE), 0, 1) ** 4).sum()
    present = (count >= _FEWEST) & (count > entries * _RARE_OBJECTS / coverage.bands**2)
    # Against the final estimate they stand out a little more than against the prediction.
    return present, 1.3 * sizes[len(sizes) - 1 - (_PAIR_RATE * entries).astype(np.int32)]


def own_features(images: Tensor, coverage: Coverage) -> Tensor:
    """(height, width, 1): how far a band of each pixel may stand out as a feature of its material.

    It is zero unless a Gaussian scene would not reach the pixel's distance in the `images`.
    """
    variance = coverage.mean(images**2)
    # χ² of r degrees of freedom passes 2r + 14 about once in 10,000.
    unusual = (
        dot(images**2, 1 / (variance[0].T + 1e-9)) > 2 * (variance > 0).sum(dtype=images.dtype) + 14
    )
    detail = images - local_mean(images, coverage.live, (1,) * 5)
    return _OWN_REACH * (last_sum(detail**2) / coverage.bands) ** 0.5 * unusual.astype(images.dtype)


def without_spikes(cube: Tensor, reach: Tensor) -> Tensor:
    """A start for the steps: an entry `reach` beyond those above and below gives way to them.

    A cosmic ray would otherwise spoil the prediction of its whole pixel, and so vouch for itself.
    """
    xp = namespace(cube)

    def strip(core: slice, rows: Tensor) -> tuple[Tensor, None]:
        above, below = (
            xp.concatenate(x)[core] for x in ((rows[1:2], rows[:-1]), (rows[1:], rows[-2:-1]))
        )
        between = xp.minimum(
            xp.maximum(rows[core], xp.minimum(above, below)), xp.maximum(above, below)
        )
        return xp.where(abs(rows[core] - between) > reach, between, rows[core]), None

    return sweep(strip, cube, reach=1)[0] if len(cube) > 2 else cube


def scattered(values: Tensor, seen: Tensor, law: Law, coverage: Coverage) -> Tensor:
    """Whether entries at the limits are many and mostly alone, as salt is and a cloud is not."""
    xp, doubt = namespace(values), 1 - redundancy(coverage.bands)
    hits = xp.stack([values <= law.low, values >= law.high]) & (seen > 0)[None]
    below, behind = hits[:, 1:] & hits[:, :-1], hits[..., 1:] & hits[..., :-1]
    total, *joined = (x.sum(dtype=values.dtype) for x in (hits, below, behind))
    alone = xp.maximum(*joined) < (1 - doubt / 2) * total
    return alone & (total > doubt * _FEWEST_HITS * pixel_sum(seen).sum())
