"""The result of restoring a cube."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, UInt8

from jaxtoss._numerics.arrays import einsum
from jaxtoss.admm import Solution

if TYPE_CHECKING:
    from jaxtoss.hsi.auto import Check, Noise


class Restoration(Solution):
    """A restored cube, in the input's units: cube = clean + removed wherever it was observed.

    For the TOSS methods also clean = dominant + residual.
    """

    clean: Float[Array, "height width bands"]
    removed: Float[Array, "height width bands"]
    """All that was taken out; zero at entries that were not observed."""
    sparse: Float[Array, "height width bands"] | None = None
    """The share of `removed` put down to impulses and other outliers."""
    basis: Float[Array, "bands rank"] | None = None
    coefficients: Float[Array, "height width rank"] | None = None
    noise: "Noise | None" = None
    """The noise model that `jaxtoss.restore` estimated."""
    rank: Array | None = None
    """How many directions `jaxtoss.restore` found above the noise."""
    uncertainty: Float[Array, "height width bands"] | None = None
    """Each entry's standard error, if `jaxtoss.restore` was asked for it."""
    check: "Check | None" = None
    """The `Check` of what `jaxtoss.restore` removed."""
    constant: Bool[Array, "height width bands"] | None = None
    """The entries in regions of one value, which `jaxtoss.restore` left as they were."""
    axis: int = eqx.field(default=-1, static=True)
    """The mode of the split, along which `coefficients` has the rank."""
    repairs: UInt8[Array, "height width bands"] | None = eqx.field(default=None, kw_only=True)
    """Each entry's `Repair`, from `jaxtoss.restore`: 0 where only noise was removed."""
    eigenvalues: Float[Array, " bands"] | None = eqx.field(default=None, kw_only=True)
    """From `jaxtoss.restore`, the input's principal variances over the noise's, for a scree plot.
    Of several tiles, each is the largest."""
    noise_edge: Array | None = eqx.field(default=None, kw_only=True)
    """The largest of the `eigenvalues` that noise alone would give."""

    @property
    def dominant(self) -> Float[Array, "height width bands"]:
        """The part of `clean` inside the subspace: coefficients ×ₙ basis, along `axis`."""
        if self.basis is None or self.coefficients is None:
            raise ValueError("this method has no subspace, and so no dominant part")
        batch, (length, rank) = self.basis.shape[:-2], self.basis.shape[-2:]  # `vmap` adds a batch.
        axis = self.axis + (len(batch) if self.axis >= 0 else self.clean.ndim)
        fibres = jnp.moveaxis(self.coefficients, axis, -1)
        shape = (*self.clean.shape[:axis], *self.clean.shape[axis + 1 :], self.clean.shape[axis])
        if (*fibres.shape, length) != (*shape[:-1], rank, shape[-1]):
            raise ValueError(
                f"coefficients {self.coefficients.shape} and a basis {self.basis.shape} do not "
                f"give {self.clean.shape} along axis {self.axis}; give the result its axis="
            )
        flat = einsum("...pr,...br->...pb", fibres.reshape(*batch, -1, rank), self.basis)
        return jnp.moveaxis(flat.reshape(shape), -1, axis)

    @property
    def residual(self) -> Float[Array, "height width bands"]:
        """The rest of `clean`."""
        return self.clean - self.dominant
