"""Slanted stripes: the scan lines of an image that was turned onto a map grid.

Several bands share them, so they pass for directions of the subspace. With d the fine detail of a
combination of the images, scaled to a variance of 1, and s the best long step:

    repeats      mean(d(p) · (d(p + s) − d(p + s mirrored))) > 0.3, in under a third of the bands
    population   the best one repeats by 0.6, and by 0.11 with d clipped to ±1

The clipped test asks that they cover the image, which a road or a row of like objects does not.
"""

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import eigen, inverse, inverse_root, neighbour_mean
from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, last_sum, namespace

# In pixels: a scene's detail has died away by half of this step, which resolves any angle.
_STEP = 16
SHORTEST = 3 * _STEP
"""The least side of an image that can show them."""
_LIKELY, _SURE = 0.3, 0.6
# One line across the smallest image gives 0.07.
_WIDESPREAD = 0.11
# The least share of a band's detail that counts as striped. Chance gives about a hundredth.
_LEAST_SHARE = 0.03


def find_slanted(images: Tensor, live: Tensor, spectra: Tensor) -> tuple[Tensor, Tensor]:
    """Images and spectra whose product is the stripes of `images` @ `spectra`, in noise levels."""
    xp, identity = namespace(images), np.eye(images.shape[2], dtype=images.dtype)
    corner, inside = (x[: 8 * _STEP, : 8 * _STEP] for x in (images, live))
    detail, pixels = (corner - neighbour_mean(corner, inside)) * inside, at_least(inside.sum(), 1)

    def covariance(x: Tensor) -> Tensor:
        return gram(x, x) / pixels * (1 + 1e-4 * identity) + 0.1 * identity

    def whitened(x: Tensor) -> Tensor:
        return dot(x, inverse_root(covariance(x)).T)

    def onward(x: Tensor, steps: int = 1) -> Tensor:
        return _shifted(x, steps * down, steps * right)

    down, right = _best_step(whitened(detail))
    paired = inside * onward(inside)
    # A step along the stripes shows the scene alone. Where that is busy, a pixel counts for less.
    busy = last_sum((detail - onward(detail)) ** 2) * paired
    busy = xp.maximum(busy, onward(busy, -1))
    detail = detail / xp.sqrt(1 + busy / (xp.median(busy) + 1e-9))
    white, overlap = whitened(detail), at_least(paired.sum(), 1)
    repeats = gram(white, onward(white) - _shifted(white, down, -right))
    correlations, vectors = eigen((repeats + repeats.T) / (2 * overlap))
    best = xp.clip(dot(white, vectors[:, :1]), -1, 1)
    population = (correlations[0] > _SURE) & ((best * onward(best)).sum() > _WIDESPREAD * overlap)

    def stripes() -> tuple[Tensor, Tensor]:
        patterns, total = gram(detail, dot(white, vectors)) / pixels, covariance(detail)
        # A fault belongs to a few detectors. Rows of crops show across the spectrum.
        power = dot(patterns.T, spectra) ** 2
        narrow = 3 * power.sum(axis=1) ** 2 < spectra.shape[1] * (power**2).sum(axis=1)
        striped = (correlations > _LIKELY) & narrow
        patterns = xp.where(striped[None], patterns, 0)
        # Generalised least squares, against the scene.
        weighted = dot(inverse(covariance((corner - onward(corner)) * paired)), patterns)
        sizes = dot(images, dot(weighted, inverse(gram(patterns, weighted) + 1e-6 * identity)))
        # A stripe goes on. What stands out of its line is an object, and would leave a ghost.
        others, there = (xp.stack([onward(x, k) for k in (-2, -1, 1, 2)]) for x in (sizes, live))
        low, high = (xp.where(there > 0, others, end) for end in (np.inf, -np.inf))
        sizes = xp.where(
            there.any(axis=0), xp.clip(sizes, low.min(axis=0), high.max(axis=0)), sizes
        )
        own = dot(patterns.T, spectra)
        share = (own**2).sum(axis=0) / ((dot(total, spectra) * spectra).sum(axis=0) + 1)
        return sizes * live, xp.where(share[None] > _LEAST_SHARE, own, 0)

    return if_needed(population, stripes, (0 * images, 0 * spectra))


def _shifted(images: Tensor, down: Tensor, right: Tensor) -> Tensor:
    """Each pixel gets the one so far on, or zero."""
    xp, (height, width, _) = namespace(images), images.shape
    rows = np.arange(height, dtype=np.int32) + down
    columns = np.arange(width, dtype=np.int32) + right
    inside = ((rows >= 0) & (rows < height))[:, None] & ((columns >= 0) & (columns < width))[None]
    return xp.roll(images, (-down, -right), (0, 1)) * inside[..., None].astype(images.dtype)


def _best_step(detail: Tensor) -> tuple[Tensor, Tensor]:
    """The long step (down, right) over which the images repeat best, against its mirror image."""
    xp = namespace(detail)
    # Clipped, so that a few bright objects do not choose it.
    terms = xp.fft.rfft2(xp.moveaxis(xp.clip(detail, -3, 3), 2, 0).astype(np.float32))
    lagged = xp.fft.irfft2((terms.real**2 + terms.imag**2).sum(axis=0), detail.shape[:2])
    down, right = np.mgrid[1 : _STEP + 1, -_STEP : _STEP + 1].astype(np.int32)
    long = np.maximum(down, abs(right)) >= _STEP // 2
    down, right = down[long], right[long]
    best = xp.argmax(lagged[down, right] - lagged[down, -right])
    return xp.asarray(down)[best], xp.asarray(right)[best]
