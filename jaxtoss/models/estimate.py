"""The result of a declared model."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtoss._numerics.arrays import einsum
from jaxtoss.models.structure import InnerBases
from jaxtoss.results import Restoration


class Estimate(Restoration):
    """The result of a `Model`: X is `clean`, and `removed` is Y − H X of the first data term.

    After a split along a tuple of axes, `basis` and `axis` are tuples too.
    """

    primal: Float[Array, " max_steps"] | None = None
    """The relative primal residual, as last measured at each step. `history` is the larger one."""
    dual: Float[Array, " max_steps"] | None = None
    penalties: Float[Array, " terms"] | None = None
    """The last ρ of each term, the data terms first; its weight if it is in the linear step."""
    components: dict[str, Array] = eqx.field(default_factory=dict, kw_only=True)
    """Each `Component` by name. It broadcasts to `removed`, of which it is a share."""
    inner_bases: tuple[InnerBases, ...] = eqx.field(default=(), kw_only=True)
    """For each penalty with a split of its own, the bases by member of L part, and by axis."""

    @property
    def dominant(self) -> Array:
        """The part of `clean` inside the subspace: coefficients ×ₙ basis, along each `axis`."""
        if not isinstance(self.axis, tuple):
            return super().dominant
        x: Any = self.coefficients
        for basis, axis in zip(self.basis, self.axis, strict=True):  # pyright: ignore[reportArgumentType]
            *batch, length, rank = basis.shape  # `vmap` adds a batch.
            fibres = jnp.moveaxis(x, axis, -1)
            flat = einsum("...pr,...br->...pb", fibres.reshape(*batch, -1, rank), basis)
            x = jnp.moveaxis(flat.reshape(*fibres.shape[:-1], length), -1, axis)
        return x
