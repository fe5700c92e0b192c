"""The one noise law under which all the tiles of a cube are solved. Each finds its own subspace."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

ENOUGH_PIXELS = 40_000
"""So many measure a band's level to under 1%, and meet most of a scene's materials."""


class SampleFit(NamedTuple):
    """What one sample of the cube showed."""

    noise: Any
    rank: int

    @classmethod
    def of(cls, result: Any) -> "SampleFit":
        """The little that is needed of a `Restoration`."""
        import jax

        return cls(jax.device_get(result.noise), int(result.rank))


def pooled(fits: Sequence[SampleFit], low: np.ndarray, high: np.ndarray) -> dict[str, Any]:
    """The `noise=` of all the samples together; the bands span `low` to `high`."""
    return {"noise": _mean_noise([fit.noise for fit in fits], low, high)}


def _mean_noise(laws: Sequence[Any], low: np.ndarray, high: np.ndarray) -> Any:
    import jax

    mean = jax.tree.map(lambda *parts: np.mean(parts, axis=0), *laws)
    # Each sample has its own typical level, so the variances are averaged in the input's units.
    terms = np.mean([[n.read_noise**2, n.gain, n.speckle**2] for n in laws], axis=0, dtype=float).T
    reach = np.maximum(mean.growth.typical - mean.growth.dark, 0).astype(float)[:, None]
    square = np.where(mean.sigma > 0, mean.sigma, np.inf).astype(float)[:, None] ** 2
    shares = (terms * reach ** np.arange(3) / square).astype(mean.growth.shares.dtype)
    floor, ceiling = np.max([n.low for n in laws], axis=0), np.min([n.high for n in laws], axis=0)
    return mean.replace(
        growth=dataclasses.replace(mean.growth, shares=shares),
        # What looked like saturation in a sample is none if the cube goes beyond it elsewhere.
        low=np.where(floor <= low.astype(np.float32), floor, -np.inf),
        high=np.where(ceiling >= high.astype(np.float32), ceiling, np.inf),
    )
