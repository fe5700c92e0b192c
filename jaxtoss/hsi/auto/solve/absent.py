"""Bands of which a tile has no entry. The fit predicts those that it has seen, from the others.

The rest are interpolated between their neighbours.
"""

import dataclasses

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import inverse
from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, namespace
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.results import Restoration


def predicted(clean: Tensor, present: Tensor, sigma: Tensor, fit: Fit) -> tuple[Tensor, Tensor]:
    """`clean` with the bands that are not `present` filled, and the variance of those."""
    factors, mean, sigma = fit.bands.factors, fit.bands.mean[None, None], sigma[None, None]

    def filled() -> tuple[Tensor, Tensor]:
        white, identity = factors * (present / sigma)[0].T, np.eye(len(factors.T), dtype=mean.dtype)
        posterior = inverse(gram(white, white) * (1 + 1e-5 * identity) + identity)
        values = mean + dot(dot((clean - mean) / sigma, dot(white, posterior)), factors.T)
        variance = (dot(factors, posterior) * factors).sum(axis=1)[None, None] + sigma**2
        return namespace(clean).where(present > 0, clean, values), variance * (1 - present)

    return if_needed(((present[0, 0] == 0) & (fit.units.span > 0)).any(), filled, (clean, 0 * mean))


def interpolated(result: Restoration, cube: Tensor, unknown: Tensor) -> Restoration:
    """The result with the `unknown` bands filled, unless the `cube` has values in them."""
    xp, index = namespace(cube), np.arange(len(unknown), dtype=np.int32)
    absent = if_needed(unknown.any(), lambda: unknown & xp.isnan(cube).all(axis=(0, 1)), unknown)
    below = xp.where(~absent[None] & (index <= index[:, None]), index[None], -1).max(axis=1)
    above = xp.where(~absent[None] & (index >= index[:, None]), index[None], len(index)).min(axis=1)
    below, above = xp.where(below < 0, above, below), xp.where(above == len(index), below, above)
    back, ahead = (abs(end - index).astype(cube.dtype)[None, None] for end in (below, above))

    def between(x: Tensor) -> Tensor:
        first, second = (xp.take(x, end, axis=2, mode="clip") for end in (below, above))
        return xp.where(back > 0, first + back / (back + ahead) * (second - first), x)

    def filled() -> Restoration:
        clean, error = between(result.clean), result.uncertainty
        if error is not None:
            # For each band of distance, it is as far off as the others are from their neighbours.
            bends = abs(xp.diff(clean, 2, axis=2)).sum(axis=2, keepdims=True)
            usual = (np.pi / 8) ** 0.5 * bends / at_least((~absent).sum(dtype=cube.dtype), 1)
            error = xp.hypot(between(error), usual * xp.minimum(back, ahead))
        return dataclasses.replace(result, clean=clean, uncertainty=error)

    return if_needed(absent.any() & ~absent.all(), filled, result)
