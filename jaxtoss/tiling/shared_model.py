"""The one noise model and the one subspace under which all the tiles of a cube are solved."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

ENOUGH_PIXELS = 40_000
"""With fewer, the noise in a fitted subspace costs more than about 0.05 dB."""


class Fit(NamedTuple):
    """What one sample of the cube showed."""

    noise: Any
    rank: int
    basis: np.ndarray
    scatter: np.ndarray
    """(bands, bands): the covariance of its dominant part."""

    @classmethod
    def of(cls, result: Any) -> "Fit":
        """The little that is needed of a `Restoration`."""
        basis = np.asarray(result.basis, float)
        images = np.asarray(result.coefficients, float).reshape(-1, basis.shape[1])
        images = images - images.mean(axis=0)
        return cls(result.noise, int(result.rank), basis, basis @ (images.T @ images) @ basis.T)


def pooled(fits: Sequence[Fit], low: np.ndarray, high: np.ndarray) -> dict[str, Any]:
    """The `noise=` and `basis=` of all the samples together; the bands span `low` to `high`."""

    noise = _mean_noise([fit.noise for fit in fits], low, high)
    sigma = noise.sigma
    basis = fits[0].basis
    if len(fits) > 1 and sigma.any():
        level = np.where(sigma > 0, sigma, sigma.max()).astype(float)[:, None]
        scatter = np.sum([fit.scatter for fit in fits], axis=0) / level / level.T
        rank = min(max(fit.rank for fit in fits), basis.shape[1])
        basis = np.zeros_like(basis)
        basis[:, :rank] = np.linalg.qr(level * np.linalg.eigh(scatter)[1][:, ::-1][:, :rank])[0]
    return {"noise": noise, "basis": basis.astype(np.float32), "rank": None}


def _mean_noise(laws: Sequence[Any], low: np.ndarray, high: np.ndarray) -> Any:
    import jax

    laws = jax.device_get(list(laws))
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
