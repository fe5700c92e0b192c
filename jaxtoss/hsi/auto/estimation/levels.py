"""σ of the law and the level of the working cube, each from the other.

With loss = 1 / (information · observed share), the working cube's noise has the variance

    level² = σ² · loss + Var(m − x) · (loss − 1)

The level is the lesser of two upper bounds: what the other bands leave of a pixel, and what they
leave of the finest detail in quiet places. The first is the more exact, and the second the
tighter, so the more `redundancy` there is, the more the first counts.
"""

import numpy as np

from jaxtoss._numerics.namespace import Tensor, at_least, gram, namespace
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.law.likelihood import Law

# The most white grain that water, foliage and soil show in a lone band, as a share of its range.
_GRAIN = 0.022
# Removing this share does no harm as long as a tenth of what looks like noise is noise.
_LEAST_TRUST = 0.2


def working_level(sigma: Tensor, spread: Tensor, loss: Tensor) -> Tensor:
    """The level, where y − m has the standard deviation `spread`."""
    return (sigma**2 * loss + at_least(spread**2 - sigma**2, 0) * at_least(loss - 1, 0)) ** 0.5


def own_sigma(level: Tensor, sigma: Tensor, spread: Tensor, loss: Tensor) -> Tensor:
    """σ from the level. However large the error of m seems, a tenth is left to the noise."""
    error = at_least(spread**2 - sigma**2, 0) * at_least(loss - 1, 0)
    return (namespace(level).maximum(level**2 - error, level**2 / 10) / loss) ** 0.5


def lesser_bound(in_pixels: Tensor, in_detail: Tensor, bands: Tensor) -> Tensor:
    """The variance, from the two bounds."""
    return in_pixels * namespace(in_pixels).minimum(in_detail / in_pixels, 1) ** (
        1 - redundancy(bands)
    )


def grain(bands: Tensor) -> Tensor:
    """The most grain that the other bands may leave unpredicted, as a share of a band's range."""
    return _GRAIN * (1 - redundancy(bands) ** 2) ** 2 / bands**0.6


def trust(sigma: Tensor, scene: Tensor, bands: Tensor) -> Tensor:
    """The share to remove of what looks like noise: the best, if the scene has all its grain.

    `scene` is how much more scene than noise the finest detail has.
    """
    return at_least(1 - (grain(bands) / sigma) ** 2, _LEAST_TRUST) / (
        1 + (scene * (1 - redundancy(bands))) ** 2
    )


def given_terms(parts: tuple[Tensor | None, ...], like: Tensor) -> Tensor:
    """(bands, 3): the given read², gain and speckle², or NaN."""
    read, gain, speckle = (np.nan * like if part is None else part for part in parts)
    return namespace(like).stack([read**2, gain, speckle**2], axis=1)


def told_sigma(given: Given, law: Law, signal: Tensor, zero: Tensor, coverage: Coverage) -> Tensor:
    """The root of the mean v(x) over the `signal`, for a law whose strength is `given`."""
    if given.sigma is not None:
        growth = law.growth(signal) + 0 * coverage.live
        return given.sigma[None, None] * (
            1 if given.growth is None else coverage.mean(growth) ** 0.5
        )
    above, terms = at_least(signal - zero[None, None], 0), given_terms(given.parts, zero).T[:, None]
    means = [gram(coverage.live, above**k) / coverage.pixels for k in range(3)]
    return (terms[0] * means[0] + terms[1] * means[1] + terms[2] * means[2])[None] ** 0.5
