"""Projection on a few spectral directions, in the form that every driver runs.

    clean = mean + (Y − mean) W V Vᵀ W⁻¹

V holds the leading `rank` eigenvectors of the covariance of Y W, and W whitens the noise.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._numerics.arrays import check_complete_cube, matmul
from jaxtoss.results import Restoration

Whiten = Callable[[Array], tuple[Array, Array]]
"""A cube to W and W⁻¹."""


def covariance(spectra: Array) -> Array:
    """Of (..., bands) spectra."""
    rows = spectra.reshape(-1, spectra.shape[-1])
    rows -= rows.mean(axis=0, keepdims=True)
    return matmul(rows.T, rows) / max(len(rows), 1)


class Projection(admm.Problem[Array, Restoration]):
    """Its only step is the projection. `rank` is traced."""

    cube: Array
    rank: admm.Scalar
    whiten: Whiten = eqx.field(static=True)

    @classmethod
    def of(
        cls, whiten: Whiten, cube: ArrayLike, weights: Any, options: admm.Options | None
    ) -> "Projection":
        """The problem for a cube, which is checked."""
        options = admm.with_defaults(options, admm.Options(max_steps=1, tolerance=0.0))
        return cls(options, check_complete_cube(cube), weights.rank, whiten)

    def init(self) -> Array:
        return self.cube

    def step(self, state: Array, index: Array) -> tuple[Array, Array]:
        mean = self.cube.mean(axis=(0, 1), keepdims=True)
        forward, backward = self.whiten(self.cube)
        white = matmul(self.cube - mean, forward)
        vectors = jnp.linalg.eigh(covariance(white))[1][:, ::-1]
        kept = jnp.where(
            (jnp.arange(len(vectors), dtype=mean.dtype) + 0.5 < self.rank)[None], vectors, 0
        )
        return mean + matmul(white, matmul(matmul(kept, kept.T), backward)), jnp.zeros(())

    def finish(self, state: Array, end: admm.Solution) -> Restoration:
        return Restoration(clean=state, removed=self.cube - state, **end.diagnostics)
