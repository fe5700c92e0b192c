"""Slanted stripes: the scan lines of an image that was turned onto a map grid.

Several bands share them, so they pass for directions of the subspace. With d the fine detail of a
combination of the images, scaled to a variance of 1, and s the best long step:

    stripes    mean(d(p) · (d(p + s) − d(p + s mirrored))) > 0.6
    and        mean(d(p) · d(p + s)) > 0.11, with d clipped to ±1

The second test asks that they cover the image, which a road or a row of like objects does not.
"""

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import eigen, inverse_root, neighbour_mean
from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, namespace, pixel_sum

# In pixels: a scene's detail has died away by the first, and the second resolves any angle.
_SHORTEST_STEP, _LONGEST_STEP = 8, 16
SHORTEST = 3 * _LONGEST_STEP
"""The least side of an image that can show them."""
# One direction must repeat this well before any is taken for stripes; the others need less.
_SURE, _LIKELY = 0.6, 0.3
# Stripes change from line to line: their variance is at most this multiple of their detail's.
_SMOOTHEST = 6.0
# One line across the smallest image gives 0.07.
_WIDESPREAD = 0.11
# The least share of a component, or of a band's variance, that counts as striped.
_LEAST_SHARE = 0.1
# The pixel grid makes a stripe this much stronger in one place than in the next few.
_JAGGED = 1.5


def find_slanted(scores: Tensor, live: Tensor, spectra: Tensor) -> tuple[Tensor, Tensor]:
    """(height, width, 2r) images and (2r, bands) spectra, whose product is the stripes.

    `scores` are uncorrelated images of variance 1, and `spectra` theirs in units of the noise.
    """
    xp, count = namespace(scores), scores.shape[2]
    identity = xp.eye(count, dtype=scores.dtype)
    detail = ((scores - neighbour_mean(scores, live)) * live)[
        : 8 * _LONGEST_STEP, : 8 * _LONGEST_STEP
    ]
    inside = live[: len(detail), : detail.shape[1]]
    covariance = gram(detail, detail) / at_least(inside.sum(), 1) + 1e-4 * identity
    flatten = inverse_root(covariance).T
    detail = dot(detail, flatten)

    down, right = _best_step(detail)
    repeats = gram(detail, _shifted(detail, down, right) - _shifted(detail, down, -right))
    overlap = at_least((inside * _shifted(inside, down, right)).sum(), 1)
    correlations, vectors = eigen((repeats + repeats.T) / (2 * overlap))
    filters = dot(flatten, vectors)
    signatures = dot(covariance, filters)
    striped = (correlations > _LIKELY) & ((filters**2).sum(axis=0) < _SMOOTHEST)
    clipped = xp.clip(dot(detail, vectors), -1, 1)
    striped &= pixel_sum(clipped * _shifted(clipped, down, right))[0, 0] > _WIDESPREAD * overlap
    # The leading component is the scene, whatever it looks like.
    striped &= signatures[0] ** 2 < 0.25 * (signatures**2).sum(axis=0)
    signatures = xp.where((striped & (striped & (correlations > _SURE)).any())[None], signatures, 0)
    # A chance correlation with a strong component of the scene would take much of it along.
    share = (signatures**2).sum(axis=1) / xp.diagonal(covariance)
    signatures = xp.where((share > _LEAST_SHARE)[:, None], signatures, 0)

    def stripes() -> tuple[Tensor, Tensor]:
        # Projecting the uncorrelated scores takes the stripes with as little scene as can be.
        root = dot(inverse_root(gram(signatures, signatures) + 1e-4 * identity), signatures.T)
        images, own = dot(scores, root.T) * live, dot(root, spectra)
        # A stripe goes on. What stands out of its line is an object, and would leave a ghost.
        others = xp.stack([_shifted(images, k * down, k * right) for k in (-2, -1, 1, 2)])
        reach = xp.abs(others).max(axis=0)
        images = xp.clip(images, -_JAGGED * reach, _JAGGED * reach)
        # Five samples along a stripe keep it and a fifth of the scene. That loses its jagged
        # edges, which matters in the bands that the stripes dominate.
        along, counted = (
            sum(_shifted(x, k * down, k * right) for k in range(-2, 3)) for x in (images, live)
        )
        dominance = (own**2).sum(axis=0) / ((spectra**2).sum(axis=0) + 1)
        jagged = own * xp.minimum(dominance / _LEAST_SHARE, 1)[None]
        both = xp.concatenate([images, along / at_least(counted, 1)], axis=2)
        return both, xp.concatenate([jagged, own - jagged])

    shapes = (*scores.shape[:2], 2 * count), (2 * count, spectra.shape[1])
    none = tuple(xp.broadcast_to(0 * identity[0, 0], shape) for shape in shapes)
    return if_needed(xp.any(signatures != 0), stripes, none)  # pyright: ignore[reportReturnType]


def _shifted(images: Tensor, down: Tensor, right: Tensor) -> Tensor:
    """Each pixel gets the one so far on, or zero."""
    xp = namespace(images)
    rows, columns = (
        np.arange(n, dtype=np.int32) + d for n, d in zip(images.shape, (down, right), strict=False)
    )
    inside = ((rows >= 0) & (rows < len(rows)))[:, None] & (
        (columns >= 0) & (columns < len(columns))
    )[None]
    return xp.roll(images, (-down, -right), (0, 1)) * inside[..., None].astype(images.dtype)


def _best_step(detail: Tensor) -> tuple[Tensor, Tensor]:
    """The long step (down, right) over which the images repeat best, against its mirror image."""
    xp = namespace(detail)
    # Clipped, so that a few bright objects do not choose it.
    terms = xp.fft.rfft2(xp.moveaxis(xp.clip(detail, -3, 3), 2, 0).astype(np.float32))
    lagged = xp.fft.irfft2((terms.real**2 + terms.imag**2).sum(axis=0), detail.shape[:2])
    down, right = np.mgrid[1 : _LONGEST_STEP + 1, -_LONGEST_STEP : _LONGEST_STEP + 1].astype(
        np.int32
    )
    long = np.maximum(down, abs(right)) >= _SHORTEST_STEP
    down, right = down[long], right[long]
    best = xp.argmax(lagged[down, right] - lagged[down, -right])
    return xp.asarray(down)[best], xp.asarray(right)[best]
