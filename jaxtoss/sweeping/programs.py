"""A traced solve as a value: compared by what it computes, and made safe to run side by side."""

import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any, cast

import jax
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.extend import core
from jax.extend.core import primitives

_DECOMPOSITIONS = frozenset(
    {"cholesky", "eig", "eigh", "geqrf", "geqp3", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)
# Newer versions of JAX have merged the two classes.
_JAXPRS = (core.Jaxpr, getattr(core, "ClosedJaxpr", core.Jaxpr))
_CUSTOM_DERIVATIVES = (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)


@dataclasses.dataclass(frozen=True)
class Program:
    """A function whose closed-over arrays have become its first argument.

    Programs are equal if they compute the same. So a new `lambda` with the old text does not
    compile again, and an old function whose globals have changed does not go stale.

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
        """The program for arguments of these shapes, and its constants."""
        closed, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        key = (_fingerprint(_bare(closed)), jax.tree.structure((arguments, outputs)))
        return cls(key, _bare(closed), outputs), list(closed.consts)

    def __call__(self, constants: list[Any], *arguments: Any) -> Any:
        flat = eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)


def _setting(value: Any) -> Hashable:
    if isinstance(value, tuple):
        return tuple(map(_setting, value))
    # A nested program that holds arrays of its own is equal only to itself.
    is_open = isinstance(value, _JAXPRS) and not getattr(value, "consts", ())
    return _fingerprint(_bare(value)) if is_open else value


def _fingerprint(jaxpr: core.Jaxpr) -> Hashable:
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
            return _setting(equation.params["call_jaxpr"])
        return _setting(tuple(equation.params.items()))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    body = [(e.primitive, settings(e), *map(name, (*e.invars, *e.outvars))) for e in jaxpr.eqns]
    return inputs, tuple(body), tuple(map(name, jaxpr.outvars))


def one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with each decomposition of a stack of matrices turned into a loop.

    On a CPU, jaxlib spreads a stack over XLA's thread pool and waits for it on a thread of that
    same pool. Once as many solves do so as there are threads, none of them ever returns.
    """

    def looped(*arguments: Any) -> Any:
        program, constants = Program.trace(function, *arguments)
        return dataclasses.replace(program, jaxpr=_looped(program.jaxpr, {}))(constants, *arguments)

    return looped


def _looped(value: Any, seen: dict[Any, Any]) -> Any:
    if isinstance(value, tuple) and any(isinstance(part, _JAXPRS) for part in value):
        parts = [_looped(part, seen) for part in value]
        return tuple(parts) if type(value) is tuple else type(value)(*parts)
    if not isinstance(value, _JAXPRS):
        return value
    if value not in seen:
        whole, bare = cast(Any, value), _bare(value)
        new = bare.replace(eqns=[_looped_equation(equation, seen) for equation in bare.eqns])
        seen[value] = new if bare is whole else whole.replace(jaxpr=new)
    return seen[value]


def _looped_equation(equation: core.JaxprEqn, seen: dict[Any, Any]) -> core.JaxprEqn:
    if equation.primitive.name not in _DECOMPOSITIONS:
        return equation.replace(params={k: _looped(v, seen) for k, v in equation.params.items()})
    inputs: list[Any] = [atom.aval for atom in equation.invars]
    stack = inputs[0].shape[: -1 if equation.primitive.name == "tridiagonal_solve" else -2]
    if math.prod(stack) <= 1:
        return equation

    @jax.jit
    def loop(*stacks: jax.Array) -> Any:
        flat = [x.reshape(math.prod(stack), *x.shape[len(stack) :]) for x in stacks]
        parts = lax.map(lambda one: equation.primitive.bind(*one, **equation.params), flat)
        return jax.tree.map(lambda x: x.reshape(*stack, *x.shape[1:]), parts)

    (call,) = jax.make_jaxpr(loop)(*inputs).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _bare(jaxpr: Any) -> core.Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)
