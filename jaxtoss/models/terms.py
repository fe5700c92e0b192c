"""What a model is declared with: its split, its data terms and its penalties."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss import prox as proximal
from jaxtoss._numerics.arrays import check_observed
from jaxtoss.problem import NonNegative, Scalar

Part = Literal["whole", "dominant", "coefficients", "residual"]
"""X, A ×ₙ U, A or R."""
Prox = Callable[[Array, Array], Array]
"""prox(v, τ) = argminₓ ½‖x − v‖² + τ g(x)."""

_VALUES = {
    proximal.prox_l1: proximal.l1,
    proximal.prox_l21: proximal.l21,
    proximal.prox_tnn: proximal.tnn,
    proximal.prox_log_schatten: proximal.log_schatten,
    proximal.prox_nuclear: proximal.nuclear,
}


class Split(eqx.Module):
    """X = A ×ₙ U + R along `axis`, for a tensor of any order.

    Attributes:
        basis: U, (n,) or (n, r), which is orthonormalised. By default the principal subspace of
            the model's start, of this `rank`.
        orthogonal: whether to keep R ⟂ U.
        residual: False leaves R out, so that X lies in the subspace.
        refit: whether U is an unknown too. The model is then not convex.
    """

    basis: Any = None
    rank: int = eqx.field(static=True, default=1, kw_only=True)
    axis: int = eqx.field(static=True, default=-1, kw_only=True)
    orthogonal: bool = eqx.field(static=True, default=False, kw_only=True)
    residual: bool = eqx.field(static=True, default=True, kw_only=True)
    refit: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.rank, int | np.integer):
            raise ValueError(f"rank must be a whole number, got {self.rank}")
        if self.basis is not None and self.rank != 1:
            raise ValueError("give either a basis, or the rank of a principal one")


class _Weight(NonNegative):
    weight: Scalar


class Term(eqx.Module):
    """weight · g(L part), as the iteration sees it. With no `prox`, g is ½‖·‖²."""

    weight: eqx.AbstractVar[Scalar]
    prox: eqx.AbstractVar[Any]
    operator: eqx.AbstractVar[Any]
    on: eqx.AbstractVar[Part]
    value: eqx.AbstractVar[Any]

    def __check_init__(self) -> None:
        if np.ndim(_Weight(self.weight).weight) or self.weight is None or callable(self.weight):
            raise ValueError(f"a term's weight must be one number, got {self.weight!r}")
        if self.on not in get_args(Part):
            raise ValueError(f"on must be one of {', '.join(get_args(Part))}; got {self.on!r}")
        for name in ("prox", "operator", "value"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise ValueError(f"{name} must be a function, got {type(getattr(self, name))}")

    @property
    def is_split(self) -> bool:
        """Whether it gets a variable z = L part and a multiplier, or joins the linear step."""
        return self.prox is not None

    def linear(self, part: Array) -> Any:
        """L part: an array or a tuple of arrays."""
        return part if self.operator is None else self.operator(part)

    def argument(self, part: Array) -> Any:
        """What g is taken of."""
        return self.linear(part)

    def shrink(self, v: Any, rho: Array) -> Any:
        """argmin over z of weight · g(z) + ρ/2 ‖z − v‖²."""
        tau = jnp.asarray(self.weight, rho.dtype) / rho
        return jax.tree.map(lambda leaf: self.prox(leaf, tau), v)

    def cost(self, part: Array) -> Array:
        """weight · g(L part)."""
        value = _half_square if self.prox is None else self.value
        value = value or next((g for p, g in _VALUES.items() if p is self.prox), None)
        if value is None:
            raise ValueError(f"the objective needs the value= of the term with {self.prox!r}")
        total = sum(map(value, jax.tree.leaves(self._counted(self.argument(part)))))
        return jnp.asarray(self.weight, part.dtype) * total

    def _counted(self, argument: Any) -> Any:
        return argument


class Penalty(Term):
    """weight · g(L part), where g is known by its proximal map.

    Attributes:
        weight: a number, which is traced.
        prox: `prox(v, τ)`, such as `prox.prox_l1`, or None for g = ½‖·‖². A denoiser that takes
            the noise's variance as τ may stand in.
        operator: L: a `Gradient`, a `Blur` or any linear function; the identity for None. If it
            returns a tuple, g is summed over its members.
        on: the part: "whole", "dominant", "coefficients" or "residual".
        value: g itself, for `Model.objective` alone. Those of `jaxtoss.prox` are known.
    """

    weight: Scalar
    prox: Prox | None
    operator: Any = None
    on: Part = eqx.field(static=True, default="whole")
    value: Callable[[Array], Array] | None = None


class Denoiser(Term):
    """A plug-and-play prior: `network(v)`, any function or Equinox module, in place of a prox.

    It has no τ, so its ADMM penalty decides the answer. That is held at `weight`: the more, the
    harder the denoiser pulls against the data. `operator` and `on` are those of `Penalty`.
    """

    weight: Scalar
    network: Callable[[Array], Array]
    operator: Any = None
    on: Part = eqx.field(static=True, default="whole")

    @property
    def prox(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.network

    @property
    def value(self) -> None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return None

    def shrink(self, v: Any, rho: Array) -> Any:
        return jax.tree.map(self.network, v)


class Data(Term):
    """weight · g(H X − Y), over the observed entries of Y. By default g is ½‖·‖².

    Attributes:
        observed: Y.
        operator: H, any linear function of X, such as a blur, a downsampling or a spectral
            response. Its adjoint comes by transposition.
        mask: True where Y was observed; it broadcasts to Y, or lacks only the last axis.
            A NumPy masked array brings its own.
        prox: the proximal map of another g, which must act entry by entry if there is a mask.
        value: as for `Penalty`.
    """

    observed: Any
    operator: Any
    mask: Any
    weight: Scalar
    prox: Prox | None
    value: Callable[[Array], Array] | None
    on: Part = eqx.field(static=True)

    def __init__(
        self,
        observed: Any,
        operator: Callable[[Array], Array] | None = None,
        *,
        mask: Any = None,
        weight: Scalar = 1.0,
        prox: Prox | None = None,
        value: Callable[[Array], Array] | None = None,
    ) -> None:
        self.observed, self.mask = check_observed(observed, mask, "the data")
        if not (self.observed.ndim and self.observed.size):
            raise ValueError(f"expected data with an axis and an entry, got {self.observed.shape}")
        self.operator, self.weight, self.prox, self.value = operator, weight, prox, value
        self.on = "whole"

    @property
    def is_split(self) -> bool:
        # In the linear step a mask would spoil the diagonal form. In a prox it costs nothing.
        return self.prox is not None or self.mask is not None

    def argument(self, part: Array) -> Array:
        return self.linear(part) - self._counted(jnp.asarray(self.observed).astype(part.dtype))

    def removed(self, whole: Array) -> Array:
        """Y − H X, and zero where Y was not observed."""
        return -self._counted(self.argument(whole))

    def shrink(self, v: Array, rho: Array) -> Array:
        tau = jnp.asarray(self.weight, rho.dtype) / rho
        shrunk = v / (1 + tau) if self.prox is None else self.prox(v, tau)
        return shrunk if self.mask is None else jnp.where(self.mask, shrunk, v)

    def _counted(self, argument: Array) -> Array:
        return argument if self.mask is None else jnp.where(self.mask, argument, 0)


def _half_square(x: Array) -> Array:
    return jnp.sum(x**2) / 2
