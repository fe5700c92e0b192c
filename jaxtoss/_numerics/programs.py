"""A traced function as a value, which is compared by what it computes."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend import core
from jax.extend.core import primitives

from jaxtoss._numerics.arrays import full_precision, is_traced
from jaxtoss._numerics.sharding import varying_along, varying_axes

# Newer versions of JAX have merged the two classes.
_JAXPRS = (core.Jaxpr, getattr(core, "ClosedJaxpr", core.Jaxpr))
_CUSTOM_DERIVATIVES = (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)
# A derivative rule mostly calls its own function, so rules are compared only up to this order.
_ORDERS = 2


@dataclasses.dataclass(frozen=True)
class Program:
    """A function whose closed-over arrays have become its first argument.

    Programs are equal if they compute the same, and have the same custom derivatives. So a new
    `lambda` with the old text does not compile again, and an old function whose globals have
    changed does not go stale.

    >>> first, _ = Program.trace(lambda x: x + np.ones(2), np.ones(2))
    >>> second, constants = Program.trace(lambda x: x + np.full(2, 5.0), np.ones(2))
    >>> first == second, first(constants, np.ones(2)).tolist()
    (True, [6.0, 6.0])
    """

    key: Hashable
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)
    outputs: Any = dataclasses.field(compare=False)
    """The shapes and types of what it returns."""

    @classmethod
    def trace(cls, function: Callable[..., Any], *arguments: Any) -> tuple["Program", list[Any]]:
        """The program for arguments of these shapes, at full precision, and its constants."""
        with full_precision():
            closed, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
            key = (_fingerprint(_bare(closed)), jax.tree.structure((arguments, outputs)))
        return cls(key, _bare(closed), outputs), list(closed.consts)

    def __call__(self, constants: list[Any], *arguments: Any) -> Any:
        flat = eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)


class Closure(eqx.Module):
    """A `Program` with its constants: a function as a pytree, which `jit` and `grad` see into."""

    program: Program = eqx.field(static=True)
    constants: list[Any]
    """Each has an axis, since a driver would change the type of a scalar."""

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Closure":
        """`function`, for arguments of these shapes."""
        program, constants = Program.trace(function, *arguments)
        return cls(program, [x if x.ndim else jnp.reshape(x, 1) for x in constants])

    def __call__(self, *arguments: Any) -> Any:
        jaxpr = self.program.jaxpr
        shapes = [jnp.shape(variable.aval) for variable in jaxpr.constvars]  # pyright: ignore[reportArgumentType]
        constants = [x if shape else x[0] for x, shape in zip(self.constants, shapes, strict=True)]
        axes = varying_axes([variable.aval for variable in jaxpr.invars])
        return self.program(constants, *varying_along(arguments, axes))


def _setting(value: Any, orders: int) -> Hashable:
    if isinstance(value, tuple):
        return tuple(_setting(member, orders) for member in value)
    # A nested program that holds arrays of its own is equal only to itself.
    is_open = isinstance(value, _JAXPRS) and not getattr(value, "consts", ())
    return _fingerprint(_bare(value), orders) if is_open else value


def _derivative(equation: core.JaxprEqn, orders: int) -> Hashable:
    """What the custom rule of this call computes, with the values that it closes over."""
    inputs, held = [atom.aval for atom in equation.invars], equation.params.get("num_consts", 0)
    free = [k for k in range(held, len(inputs)) if _is_inexact(inputs[k])]
    body = _bare(equation.params["call_jaxpr"])
    alone = equation.replace(invars=list(body.invars))
    call = body.replace(constvars=[], eqns=[alone], outvars=list(equation.outvars))

    def pulled_back(*values: Any) -> Any:
        def of_free(*chosen: Any) -> list[Any]:
            given = dict(enumerate(values)) | dict(zip(free, chosen, strict=True))
            return [y for y in eval_jaxpr(call, [], *given.values()) if _is_inexact(y)]

        outputs, pull_back = jax.vjp(of_free, *(values[k] for k in free))
        return pull_back(outputs)

    try:
        rule = jax.make_jaxpr(pulled_back)(*inputs)
        values = [object() if is_traced(x) else np.asarray(x).tobytes() for x in rule.consts]
    except Exception as error:  # Whatever a rule raises matters only to whoever differentiates.
        return type(error), str(error)
    return _fingerprint(_bare(rule), orders - 1), *values


def _is_inexact(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _fingerprint(jaxpr: core.Jaxpr, orders: int = _ORDERS) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def settings(equation: core.JaxprEqn) -> Hashable:
        if equation.primitive is primitives.jit_p:
            # JAX caches these, so identity will do, and the walk stays short.
            return equation.params["jaxpr"]
        if equation.primitive in _CUSTOM_DERIVATIVES:
            rule = _derivative(equation, orders) if orders else None
            return _setting(equation.params["call_jaxpr"], 0), rule
        return _setting(tuple(equation.params.items()), orders)

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    body = [(e.primitive, settings(e), *map(name, (*e.invars, *e.outvars))) for e in jaxpr.eqns]
    return inputs, tuple(body), tuple(map(name, jaxpr.outvars))


def _bare(jaxpr: Any) -> core.Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)
