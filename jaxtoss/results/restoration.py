"""The result of restoring a cube."""

from typing import Any

from jax import Array
from jaxtyping import Float

from jaxtoss._numerics.arrays import einsum
from jaxtoss.admm import Solution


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
    noise: Any = None
    """The noise model that `jaxtoss.restore` estimated."""
    rank: Array | None = None
    """How many directions `jaxtoss.restore` found above the noise."""

    @property
    def dominant(self) -> Float[Array, "height width bands"]:
        """The part of `clean` inside the subspace: coefficients ×₃ basis."""
        if self.basis is None or self.coefficients is None:
            raise ValueError("this method has no subspace, and so no dominant part")
        return einsum("...hwr,...br->...hwb", self.coefficients, self.basis)

    @property
    def residual(self) -> Float[Array, "height width bands"]:
        """The rest of `clean`."""
        return self.clean - self.dominant
