"""What a method is made of: weights, options, three pure functions, and its diagnostics."""

import abc
import dataclasses
import enum
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxtoss._numerics.arrays import as_float, extremes, is_traced, peek

State = TypeVar("State")
Result = TypeVar("Result")
Weights = TypeVar("Weights", bound=eqx.Module)
Scalar = Any
"""A Python number or a 0-d array. It is traced, so a new value never recompiles."""


class Status(enum.IntEnum):
    """How a solve ended. Results hold it as an integer array, one entry a `vmap` member."""

    CONVERGED = 0
    STEP_LIMIT = 1
    NON_FINITE = 2
    """A step gave NaN or infinity. The result is the last finite iterate."""


class Solution(eqx.Module):
    """The diagnostics that every result carries."""

    status: Int[Array, ""]
    """A `Status`."""
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]
    """The residual of each step; zero from `steps` on."""

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The three fields by name, to build a result: `Restoration(..., **end.diagnostics)`."""
        return {"status": self.status, "steps": self.steps, "history": self.history}


class NonNegative(eqx.Module):
    """A base for weights: a number that is negative or not finite is refused by name."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, str) and not field.metadata.get("static"):
                raise ValueError(f"{field.name} must be a number, got {value!r}")
            for leaf in jax.tree.leaves(value):
                if is_number(leaf) and not is_traced(leaf) and np.size(leaf):
                    least, greatest = peek(extremes, leaf)
                    if not 0 <= least <= greatest < np.inf:
                        raise ValueError(
                            f"{field.name} must be finite and not negative, got {value}"
                        )


class Options(NonNegative):
    """How long to iterate, and the ADMM penalty. None stands for the method's own default.

    The penalty of step k is ρₖ = min(penalty · growthᵏ, max_penalty). Only `max_steps` is static.

    >>> Options(max_steps=5).over(Options(max_steps=30, tolerance=0.1)).tolerance
    0.1
    """

    max_steps: Any = eqx.field(default=None, static=True)
    tolerance: Scalar = None
    penalty: Scalar = None
    growth: Scalar = None
    max_penalty: Scalar = None

    def __check_init__(self) -> None:
        steps = self.max_steps
        if steps is not None and not (isinstance(steps, int | np.integer) and steps >= 1):
            raise ValueError(f"max_steps must be a whole number of at least 1, got {steps}")
        for name in ("penalty", "growth", "max_penalty"):
            value = getattr(self, name)
            if isinstance(value, int | float) and value == 0:
                raise ValueError(f"{name} must be above zero")

    def over(self, defaults: "Options") -> "Options":
        """These options, with `defaults` wherever they say None."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return dataclasses.replace(defaults, **given)

    def penalty_at(self, index: ArrayLike) -> Array:
        """ρ of step `index`, counted from 0."""
        penalty = jnp.asarray(self.penalty)
        if not jnp.issubdtype(penalty.dtype, jnp.floating):  # Whole numbers would overflow.
            penalty = as_float(penalty)
        if self.growth is not None:
            penalty = penalty * self.growth ** jnp.asarray(index).astype(penalty.dtype)
        return penalty if self.max_penalty is None else jnp.minimum(penalty, self.max_penalty)


def with_defaults(options: Options | None, defaults: Options) -> Options:
    """A caller's `options=` argument over a method's defaults.

    >>> with_defaults(None, Options(max_steps=5)).max_steps
    5
    """
    if options is not None and not isinstance(options, Options):
        raise ValueError(f"expected jaxtoss.Options, got {type(options).__name__}")
    return defaults if options is None else options.over(defaults)


def weights_or_default(weights: Weights | Mapping | None, kind: type[Weights]) -> Weights:
    """A caller's `weights` argument: the method's own type, a mapping of names, or None.

    >>> weights_or_default({"tolerance": 0.1}, Options).tolerance
    0.1
    """
    if isinstance(weights, Mapping):
        known = [field.name for field in dataclasses.fields(kind)]
        for name in set(weights) - set(known):
            raise ValueError(f"there is no weight {name!r}; expected one of {', '.join(known)}")
        return kind(**weights)
    if weights is not None and not isinstance(weights, kind):
        given = type(weights)
        raise ValueError(
            f"expected {kind.__module__}.{kind.__name__}, got {given.__module__}.{given.__name__}"
        )
    return kind() if weights is None else weights


def relative(squared_error: Array, squared_size: Array) -> Array:
    """√(squared_error / squared_size) as a residual: zero for 0 / 0, and NaN if either is.

    >>> relative(jnp.float32(1), jnp.float32(4)).item()
    0.5
    """
    ratio = squared_error / jnp.maximum(squared_size, jnp.finfo(squared_size.dtype).tiny)
    return jnp.sqrt(lax.stop_gradient(ratio))


class Problem(eqx.Module, Generic[State, Result]):
    """A method together with its data. Subclass it, and add the data and weights as fields.

    Drivers turn each Python number in it into a traced scalar of the data's float type, so
    declare whatever must stay a Python value with `eqx.field(static=True)`. An Equinox network
    is left as it is. `options` needs `max_steps` and `tolerance`.
    """

    options: Options

    @abc.abstractmethod
    def init(self) -> State:
        """The first iterate: any pytree of arrays."""

    @abc.abstractmethod
    def step(self, state: State, index: Array) -> tuple[State, Array]:
        """The next iterate, and a scalar residual that shrinks as the solve settles."""

    @abc.abstractmethod
    def finish(self, state: State, end: Solution) -> Result:
        """The result, from the last iterate and the diagnostics."""

    def settled(self, state: State, residual: Array, index: Array) -> Array:
        """Whether step `index` ends the solve as converged."""
        return residual <= self.options.tolerance


def is_number(leaf: Any) -> bool:
    """Whether a pytree leaf is an array or a Python number."""
    return eqx.is_array(leaf) or (isinstance(leaf, int | float) and not isinstance(leaf, bool))


def is_network(node: Any) -> bool:
    """Whether it is one of Equinox's layers, or a callable module with arrays of its own.

    By Equinox's convention the Python numbers in these are sizes and switches, and stay static.
    """
    if not isinstance(node, eqx.Module) or isinstance(node, NonNegative | Problem):
        return False
    if type(node).__module__.startswith("equinox.nn"):
        return True
    return callable(node) and any(eqx.is_array(x) and x.ndim for x in jax.tree.leaves(node))
