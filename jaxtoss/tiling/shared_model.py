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

    def stacked(name: str) -> np.ndarray:
        return np.stack([getattr(fit.noise, name) for fit in fits])

    sigma, floor, ceiling = stacked("sigma").mean(0), stacked("low").max(0), stacked("high").min(0)
    noise = dataclasses.replace(
        fits[0].noise,
        sigma=sigma,
        impulses=stacked("impulses").mean(0),
        # What looked like saturation in a sample is none if the cube goes beyond it elsewhere.
        low=np.where(floor <= low.astype(np.float32), floor, -np.inf),
        high=np.where(ceiling >= high.astype(np.float32), ceiling, np.inf),
    )
    basis = fits[0].basis
    if len(fits) > 1 and sigma.any():
        level = np.where(sigma > 0, sigma, sigma.max()).astype(float)[:, None]
        scatter = np.sum([fit.scatter for fit in fits], axis=0) / level / level.T
        rank = min(max(fit.rank for fit in fits), basis.shape[1])
        basis = np.zeros_like(basis)
        basis[:, :rank] = np.linalg.qr(level * np.linalg.eigh(scatter)[1][:, ::-1][:, :rank])[0]
    return {"noise": noise, "basis": basis.astype(np.float32), "rank": None}
