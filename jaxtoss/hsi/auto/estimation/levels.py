"""Each band's noise level: of the working cube, of the law, and the share of it to remove.

With loss = 1 / (information · observed share), the working cube's noise has the variance

    level² = σ² · loss + Var(m − x) · (loss − 1)

It is at most what the other bands leave of a pixel. With few bands that is mostly scene, and the
finest detail of the quietest places gives a tighter bound. Cells of 8 × 8 pixels go through the
cosine transform. Its coarse terms say which cells are quiet, and each band is regressed on the
others in the fine terms. A scene's power falls with frequency and the noise's does not, so the
middle terms say how much of what is left is still scene:

    level² ≤ fine / (1 + κ (middle / fine − 1))
"""

import math

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import cosines, inverse
from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, last_sum, namespace
from jaxtoss.hsi.auto.estimation.coverage import redundancy
from jaxtoss.hsi.auto.estimation.spectrum import Spectrum
from jaxtoss.hsi.auto.law.correlation import power
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import LEAST_VARIANCE, Noise

# The most white grain that water, foliage and soil show in a lone band, as a share of its range.
_GRAIN = 0.022
# Removing the first share does no harm as long as a tenth of what looks like noise is noise.
# Below the second, as a share of the range, even that is not worth the risk.
_LEAST_SHARE, _INVISIBLE = 0.2, 9e-4
# With this power, a direction gives back half where it has five times the noise's variance.
_SURELY_SCENE = 3
_SIDE = 8
# Enough to give the level to 1%, even if a tenth of them are quiet.
_MOST_CELLS = 1000
# A cell counts a sixteenth where its coarse terms have this many times the noise's variance.
_BUSY = 2
# κ. The scenes that we measured give 0.2 to 0.5.
_SCENE_IN_FINE = 0.5
# Noise that is not quite Gaussian may exceed the level by the median this many times.
_OVER_MEDIAN = 1.25


def working_level(sigma: Tensor, spread: Tensor, loss: Tensor) -> Tensor:
    """The level, where y − m has the standard deviation `spread`."""
    return (sigma**2 * loss + at_least(spread**2 - sigma**2, 0) * at_least(loss - 1, 0)) ** 0.5


def own_sigma(level: Tensor, sigma: Tensor, spread: Tensor, loss: Tensor) -> Tensor:
    """σ from the level. However large the error of m seems, a tenth is left to the noise."""
    error = at_least(spread**2 - sigma**2, 0) * at_least(loss - 1, 0)
    return (namespace(level).maximum(level**2 - error, level**2 / 10) / loss) ** 0.5


def grain(bands: Tensor) -> Tensor:
    """The most grain that the other bands may leave unpredicted, as a share of a band's range."""
    return _GRAIN * (1 - redundancy(bands) ** 3) ** 2 / bands**0.45


def removed_share(sigma: Tensor, scene: Tensor, bands: Tensor) -> Tensor:
    """`Noise.trust`: how much of what looks like noise goes, if fine detail has so much `scene`.

    With g = grain² / σ², a share under 2 (1 − g) does no harm, and 1 − g² is always under it.
    """
    least = _LEAST_SHARE / (1 + (_INVISIBLE / sigma) ** 8)
    share = namespace(sigma).maximum(1 - (grain(bands) / sigma) ** 4, least)
    return share / (1 + (scene * (1 - redundancy(bands))) ** 2)


def grain_filter(spectrum: Spectrum, share: Tensor) -> Tensor:
    """(bands, bands): what looks like noise @ this is given back, under each `removed_share`.

    Grain is scene, so it lies in the scene's directions: each gives back (1 − share) (1 − 1/λ)³.
    Well below the least share the noise is too faint to see, and all give back 1 − share.
    """
    xp, vectors = namespace(share), spectrum.vectors
    identity, kept = xp.eye(len(share), dtype=share.dtype), xp.where(share < 0.999, 1 - share, 0)

    def by_direction() -> Tensor:
        noise = 1 - (1 - 1 / at_least(spectrum.values, 1)) ** _SURELY_SCENE
        visible = share**2 / (share**2 + _LEAST_SHARE**2)
        return (identity - dot(vectors * noise[None], vectors.T) * visible[None]) * kept[None]

    return if_needed(kept.any(), by_direction, 0 * identity)


def tightened(
    variance: Tensor, blocks: Tensor, live: Tensor, noise: Noise, bands: Tensor, counts: Tensor
) -> tuple[Tensor, Tensor]:
    """`variance` under the bounds that (count, height, width, bands) blocks give; and their scene.

    The `variance` is the more exact, so the more `redundancy` there is, the more it counts.
    """
    xp, law = namespace(blocks), Law.of(noise)
    bound, scene = _fine_variance(blocks, live, law, noise, bands)
    shown = at_least(1 - noise.pixel_correlation[:, 0], 0.01).prod() * (1 + scene)
    median = _median_variance(blocks, live, law) / shown
    # The median says nothing of photons, whose variance lies in their tails.
    bound = xp.where(counts[None, None] | (median == 0), bound, xp.minimum(bound, median))
    return variance * xp.minimum(bound / variance, 1) ** (1 - redundancy(bands)), scene


def _fine_variance(
    blocks: Tensor, live: Tensor, law: Law, noise: Noise, bands: Tensor
) -> tuple[Tensor, Tensor]:
    """A bound on σ² by band for (count, height, width, bands) blocks; and κ (middle / fine − 1)."""
    xp, identity = namespace(blocks), np.eye(blocks.shape[3], dtype=blocks.dtype)
    means, (coarse, middle, fine), whole, overlap = _cell_terms(
        blocks, live, noise.pixel_correlation
    )
    growth = law.growth(means) + 0 * means
    coarse, middle, fine = (x / xp.sqrt(growth) for x in (coarse, middle, fine))
    # In the dark the law's shape is least sure, and the noise may be none at all.
    bright = xp.clip(last_sum(growth) / len(identity) - 5 * LEAST_VARIANCE, 0, 1) ** 2
    quiet = whole = whole * bright

    def regression(quiet: Tensor) -> tuple[Tensor, ...]:
        total = quiet.sum() * fine.shape[1] + 1e-9
        terms = total**2 / ((quiet**2).sum() * fine.shape[1] + 1e-9) / overlap + 1
        precision = inverse(
            gram(fine, fine * quiet) / total * (1 + 1e-5 * identity) + 1e-14 * identity
        )
        left = 1 / xp.diagonal(precision)[None]
        energy = [
            last_sum((dot(x, precision * left**0.5) ** 2).sum(axis=1, keepdims=True))
            / (bands * max(x.shape[1], 1))
            for x in (coarse, middle, fine)
        ]
        fall = (quiet * energy[1]).sum() / ((quiet * energy[2]).sum() + 1e-30)
        quiet = whole * (1 + energy[0] / _BUSY) ** -4
        return quiet / (quiet.max() + 1e-30), terms, precision, left, fall

    for _ in range(2):
        quiet = regression(quiet)[0]
    _, terms, precision, left, fall = regression(quiet)
    # A regression brings the other bands' noise in.
    brought = dot(left, precision**2) * left
    scene = _SCENE_IN_FINE * at_least(fall - 1 - 6 / xp.sqrt(terms * bands), 0)
    bound = left * terms / at_least(terms - bands, 1) / xp.clip(brought, 1, 2) / (1 + scene)
    # Noise that bands share goes with the regression, which then bounds nothing.
    valid = (terms > 2 * bands) & ~noise.band_correlation.any()
    return xp.where(valid, bound, np.inf)[None], xp.where(valid, scene, 0)


def _median_variance(blocks: Tensor, live: Tensor, law: Law) -> Tensor:
    """A bound on σ² from the median detail of 2 × 2 pixels, which holds where no cell is quiet."""
    xp, bands = namespace(blocks), blocks.shape[3]
    if min(blocks.shape[1:3]) < 2:
        return law.sigma + np.inf

    ends = slice(None, -1, 2), slice(1, None, 2)
    (a, b, c, d), seen = (
        [x[:, i, j].reshape(1, -1, x.shape[3]) for i in ends for j in ends] for x in (blocks, live)
    )
    whole = seen[0] * seen[1] * seen[2] * seen[3] > 0
    detail = (a - b - c + d) ** 2 / (4 * law.growth((a + b + c + d) / 4))
    middle = xp.sort(xp.where(whole, detail, np.inf)[0].T, axis=1)[:, whole.sum() // 2]
    # The median size of a standard normal is 0.6745.
    return (middle * (_OVER_MEDIAN / 0.6745) ** 2).reshape(1, 1, bands)


def _cell_terms(blocks: Tensor, live: Tensor, rho: Tensor) -> tuple[Tensor, list, Tensor, float]:
    """The cells' means, their three groups of (cells, terms, bands), and which have no gap.

    Last, how many cells share a pixel.
    """
    count, height, width, _ = blocks.shape
    sides, dtype = (min(_SIDE, height), min(_SIDE, width)), blocks.dtype
    stride = max(_SIDE // 2, math.ceil((count * height * width / _MOST_CELLS) ** 0.5))
    rows, columns = (
        np.arange(0, size - side + 1, stride)[:, None] + np.arange(side)
        for size, side in zip((height, width), sides, strict=True)
    )
    places = (rows[:, None, :, None] * width + columns[None, :, None]).reshape(-1, math.prod(sides))
    cells, whole = (
        namespace(x)
        .take(x.reshape(count, height * width, -1), places, axis=1)
        .reshape(-1, places.shape[1], x.shape[3])
        for x in (blocks, live)
    )
    terms = dot(np.kron(*(cosines(side, dtype) for side in sides))[None], cells)
    colour = power(rho[0], sides[0])[:, None] * power(rho[1], sides[1])[None]
    means = terms[:, :1] / places.shape[1] ** 0.5
    terms = terms / at_least(colour.reshape(1, -1, 1), 1e-4) ** 0.5

    u, v = (x.ravel() for x in np.indices(sides))
    frequency = (u + v) / max(sum(sides) - 2, 1)
    # Terms that are flat along an axis hold the stripes and the straight edges.
    oblique = (u * v > 0) | (min(sides) == 1)
    groups = (
        (u + v > 0) & (frequency <= 0.3),
        (abs(frequency - 0.45) < 0.15) & oblique,
        frequency >= 0.6,
    )
    grouped = [namespace(terms).take(terms, np.flatnonzero(group), axis=1) for group in groups]
    return means, grouped, whole.min(axis=1, keepdims=True), max(_SIDE / stride, 1)
