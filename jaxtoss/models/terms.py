"""The terms that a model is declared with: its data terms and its penalties."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss import prox as proximal
from jaxtoss._numerics.arrays import check_observed, is_traced, peek
from jaxtoss._numerics.namespace import Tensor
from jaxtoss.models.structure import Split, refits
from jaxtoss.problem import NonNegative, Scalar, is_number

Prox = Callable[[Array, Array], Array]
"""prox(v, τ) = argminₓ ½‖x − v‖² + τ g(x)."""

_VALUES: tuple[tuple[Callable, Callable], ...] = (
    (proximal.prox_l1, proximal.l1),
    (proximal.prox_l21, proximal.l21),
    (proximal.prox_huber, proximal.huber),
    (proximal.prox_log_sum, proximal.log_sum),
    (proximal.prox_poisson, proximal.poisson),
    (proximal.prox_tnn, proximal.tnn),
    (proximal.prox_log_schatten, proximal.log_schatten),
    (proximal.prox_nuclear, proximal.nuclear),
)


def unbound(prox: Any) -> tuple[Any, dict[str, Any]]:
    """A function, and the keywords that a `functools.partial` has given it."""
    is_bound = isinstance(prox, functools.partial) and not prox.args
    return (prox.func, prox.keywords) if is_bound else (prox, {})


class _Weight(NonNegative):
    weight: Scalar


class Term(eqx.Module):
    """weight · g(L part), as the iteration sees it. With no `prox`, g is ½‖·‖²."""

    weight: eqx.AbstractVar[Any]
    prox: eqx.AbstractVar[Any]
    operator: eqx.AbstractVar[Any]
    on: eqx.AbstractVar[str]
    value: eqx.AbstractVar[Any]

    def __check_init__(self) -> None:
        if not is_number(_Weight(self.weight).weight):
            raise ValueError(f"a term's weight must be one number or an array, got {self.weight!r}")
        for name in ("prox", "operator", "value"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise ValueError(f"{name} must be a function, got {type(getattr(self, name))}")

    @property
    def is_split(self) -> bool:
        """Whether it gets a variable z = L part and a multiplier, or joins the linear step."""
        return self.prox is not None or np.ndim(self.weight) > 0 or self.inner_split is not None

    @property
    def inner_split(self) -> Split | None:
        """The split of L part, of whose coefficients g is taken."""
        return getattr(self, "split", None)

    @property
    def refits(self) -> bool:
        """Whether that split has a basis among the unknowns."""
        return refits(self.inner_split)

    def linear(self, part: Array) -> Any:
        """L part: an array or a tuple of arrays."""
        return part if self.operator is None else self.operator(part)

    def tangent(self, part: Array) -> Any:
        """L part, less any offset that the operator adds."""
        return jax.jvp(self.linear, (part,), (part,))[1]

    def argument(self, part: Array) -> Any:
        """What g is taken of."""
        return self.linear(part)

    def shrink(self, v: Any, rho: Array, index: Any = 0) -> Any:
        """argmin over z of weight · g(z) + ρ/2 ‖z − v‖², in step `index`."""

        def one(leaf: Array) -> Array:
            tau = self._weight_for(leaf) / rho
            return leaf / (1 + tau) if self.prox is None else self.prox(leaf, tau)

        return jax.tree.map(one, v)

    def cost(self, argument: Any) -> Array:
        """weight · g(argument)."""
        value = self._value()

        def one(leaf: Array) -> Array:
            weight = self._weight_for(leaf)
            return value(leaf, weight=weight) if weight.ndim else weight * value(leaf)

        return functools.reduce(jnp.add, map(one, jax.tree.leaves(argument)))

    def _weight_for(self, like: Array) -> Array:
        weight = jnp.asarray(self.weight, like.dtype)
        return jnp.expand_dims(weight, range(like.ndim - weight.ndim)) if weight.ndim else weight

    def _value(self) -> Callable[..., Array]:
        if self.prox is None:
            return _half_square
        value, (prox, keywords) = self.value, unbound(self.prox)
        if value is None and (known := [g for p, g in _VALUES if p is prox]):
            value = functools.partial(
                known[0], **{k: v for k, v in keywords.items() if k != "gram"}
            )
        if value is None:
            raise ValueError(f"the objective needs the value= of the term with {self.prox!r}")
        if np.ndim(self.weight) and "weight" not in inspect.signature(value).parameters:
            raise ValueError(f"with an array of weights, {value!r} must take them as weight=")
        return value


class Penalty(Term):
    """weight · g(L part), where g is known by its proximal map.

    Attributes:
        weight: a number, which is traced. An array broadcasts against L part, and gives each band
            or entry its own; `prox` then gets an array as τ.
        prox: `prox(v, τ)`, such as `prox.prox_l1`, or None for g = ½‖·‖². A denoiser that takes
            the noise's variance as τ may stand in.
        operator: L: a `Gradient`, a `Blur` or any linear function; the identity for None. If it
            returns a tuple, g is summed over its members.
        on: the part: "whole", "dominant", "coefficients", "residual", or a `Component`'s name.
        value: g itself, for `Model.objective` alone. Those of `jaxtoss.prox` are known, also
            under a `functools.partial`.
        split: a `Split` with no residual, inside the operator: L part = C ×ₙ V, and g is taken of
            the coefficients C. Each member of a tuple has its own V.
    """

    weight: Any
    prox: Prox | None
    operator: Any = None
    on: str = eqx.field(static=True, default="whole")
    value: Callable[..., Array] | None = None
    split: Split | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.split is not None and (not isinstance(self.split, Split) or self.split.residual):
            raise ValueError("a penalty's own split must be a Split with residual=False")


class Denoiser(Term):
    """A plug-and-play prior: `network(v)`, any function or Equinox module, in place of a prox.

    It has no τ, so its ADMM penalty decides the answer. That is held at `weight`: the more, the
    harder the denoiser pulls against the data. `operator` and `on` are those of `Penalty`.
    If `indexed`, it is called as `network(v, index)`, with the step's number from 0 as an int32.
    """

    weight: Scalar
    network: Callable[..., Array]
    operator: Any = None
    on: str = eqx.field(static=True, default="whole")
    indexed: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if np.ndim(self.weight):
            raise ValueError("a Denoiser's weight is its ADMM penalty, and must be one number")

    @property
    def prox(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.network

    @property
    def value(self) -> None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return None

    def shrink(self, v: Any, rho: Array, index: Any = 0) -> Any:
        step = (jnp.asarray(index, jnp.int32),) if self.indexed else ()
        return jax.tree.map(lambda leaf: self.network(leaf, *step), v)


class Data(Term):
    """weight · g(H X − Y), over the observed entries of Y. By default g is ½‖·‖².

    Attributes:
        observed: Y.
        operator: H, any linear function of X, such as a blur, a downsampling or a spectral
            response. Its adjoint comes by transposition.
        mask: True where Y was observed; it broadcasts to Y, or lacks only the last axis.
            A NumPy masked array brings its own.
        weight: a number, or an array that broadcasts to Y, such as 1/σ² by band.
        prox: the proximal map of another g, which must act entry by entry if there is a mask.
        value: as for `Penalty`.
    """

    observed: Tensor
    operator: Any
    mask: Tensor
    weight: Any
    prox: Prox | None
    value: Callable[..., Array] | None
    on: str = eqx.field(static=True)

    def __init__(
        self,
        observed: Any,
        operator: Callable[[Array], Array] | None = None,
        *,
        mask: Any = None,
        weight: Any = 1.0,
        prox: Prox | None = None,
        value: Callable[..., Array] | None = None,
    ) -> None:
        self.observed, self.mask = check_observed(observed, mask, "the data")
        if not (self.observed.ndim and self.observed.size):
            raise ValueError(f"expected data with an axis and an entry, got {self.observed.shape}")
        self.operator, self.weight, self.prox, self.value = operator, weight, prox, value
        self.on = "whole"

    @property
    def is_split(self) -> bool:
        # In the linear step a mask would spoil the diagonal form. In a prox it costs nothing.
        return super().is_split or self.mask is not None

    def argument(self, part: Array) -> Array:
        return self.linear(part) - self._seen(part)

    def removed(self, whole: Array) -> Array:
        """Y − H X, and zero where Y was not observed."""
        return -self._counted(self.argument(whole))

    def shrink(self, v: Array, rho: Array, index: Any = 0) -> Array:
        shrunk = self._shrunk(v, rho)
        return shrunk if self.mask is None else jnp.where(self.mask, shrunk, v)

    def cost(self, argument: Array) -> Array:
        """weight · g(argument), of a misfit H X − Y."""
        return super().cost(self._counted(argument))

    def _shrunk(self, v: Array, rho: Array) -> Array:
        return super().shrink(v, rho)

    def _seen(self, like: Array) -> Array:
        return self._counted(jnp.asarray(self.observed).astype(like.dtype))

    def _counted(self, argument: Array) -> Array:
        return argument if self.mask is None else jnp.where(self.mask, argument, 0)


class Poisson(Data):
    """weight · Σ (H X − Y + Y log(Y / H X)): the loss for counts Y whose means are H X ≥ 0.

    The arguments are those of `Data`.
    """

    def __init__(
        self,
        counts: Any,
        operator: Callable[[Array], Array] | None = None,
        *,
        mask: Any = None,
        weight: Any = 1.0,
    ) -> None:
        super().__init__(counts, operator, mask=mask, weight=weight)
        if not is_traced(self.observed, self.mask) and peek(_negative, self.observed, self.mask):
            raise ValueError("the counts of a Poisson term must not be negative")

    @property
    def is_split(self) -> bool:
        return True

    def cost(self, argument: Array) -> Array:
        """The loss at a misfit H X − Y. H X ≥ 0 holds only to the tolerance, so it is clipped."""
        counts = self._seen(argument)
        means = jnp.maximum(self._counted(argument) + counts, 0)
        return proximal.poisson(means, counts, weight=self._weight_for(argument))

    def _shrunk(self, v: Array, rho: Array) -> Array:
        counts = self._seen(v)
        return proximal.prox_poisson(v + counts, self._weight_for(v) / rho, counts) - counts


def _negative(xp: Any, counts: Any, mask: Any) -> Any:
    return xp.any(counts < 0 if mask is None else (counts < 0) & mask)


def _half_square(x: Array, weight: Any = 1) -> Array:
    return jnp.sum(weight * x**2) / 2
