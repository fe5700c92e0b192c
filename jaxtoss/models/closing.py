"""Terms made into pytrees of arrays, so that what their functions close over is traced too."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxtoss import prox as proximal
from jaxtoss._numerics.arrays import as_real
from jaxtoss._numerics.programs import Closure
from jaxtoss.models.operators import Operator
from jaxtoss.models.structure import Shape, modes_of
from jaxtoss.models.terms import Data, Denoiser, Term, unbound

_SPECTRAL = (proximal.prox_nuclear, proximal.prox_tnn, proximal.prox_log_schatten)


def replaced(term: Any, **fields: Any) -> Any:
    """The module with these fields, unchecked."""
    return eqx.tree_at(
        lambda t: [getattr(t, name) for name in fields],
        term,
        [*fields.values()],
        is_leaf=lambda leaf: leaf is None,
    )


def closed(term: Any, shape: Shape, blank: Callable[..., Any]) -> tuple[Term, list[Shape]]:
    """The term on a part of this shape with each function traced to a `Closure`, and the shapes
    that its g is taken of. `blank(shape)` stands for an array.
    """
    part, changes = blank(shape), {}

    def real(x: Any) -> Array:
        return as_real(x, f"what a function on the {term.on} returns").astype(part.dtype)

    def in_type(function: Any) -> Any:
        return lambda *given: jax.tree.map(real, function(*given))

    if term.operator is not None and not isinstance(term.operator, Operator):
        changes["operator"] = Closure.of(in_type(term.operator), part)
    outputs = eqx.filter_eval_shape(_apply, changes.get("operator", term.operator), part)
    if isinstance(term, Data) and getattr(outputs, "shape", None) != term.observed.shape:
        raise ValueError(
            f"X of shape {shape} gives {jax.tree.map(np.shape, outputs)}, but the data has "
            f"{term.observed.shape}; give the model the shape of X as start="
        )
    shapes = [leaf.shape for leaf in jax.tree.leaves(outputs)]
    forms = list(
        dict.fromkeys(modes_of(term.inner_split, form)[0].reduced(form) for form in shapes)
    )
    if np.ndim(term.weight):
        changes["weight"] = real(term.weight)
    taus = [_weight_shape(term, form) for form in forms]
    if term.prox is not None:
        name, closures = "network" if isinstance(term, Denoiser) else "prox", []
        for form, tau in zip(forms, taus, strict=True):
            further = [blank(tau)]
            if isinstance(term, Denoiser):
                further = [blank((), np.int32)] if term.indexed else []
            _check_arity(term.prox, 1 + len(further))
            closures.append(Closure.of(in_type(term.prox), blank(form), *further))
            if (found := jax.tree.map(np.shape, closures[-1].program.outputs)) != form:
                raise ValueError(f"a {name} on the {term.on} turns shape {form} into {found}")
        changes[name] = _ByShape(tuple(forms), closures)
    if not isinstance(term, Denoiser):
        changes["value"] = None
    return replaced(term, **changes), forms


def _apply(operator: Any, part: Array) -> Any:
    return part if operator is None else operator(part)


def _weight_shape(term: Term, form: Shape) -> Shape:
    """The shape of τ beside an argument of this shape."""
    given = np.shape(term.weight)
    if not given:
        return ()
    shape = (1,) * (len(form) - len(given)) + given
    if len(shape) > len(form) or any(w not in (1, n) for w, n in zip(shape, form, strict=True)):
        raise ValueError(f"weights of shape {given} on the {term.on} do not broadcast to {form}")
    prox, keywords = unbound(term.prox)
    if any(prox is spectral for spectral in _SPECTRAL):
        raise ValueError(
            f"{prox.__name__} is no sum over entries, so its weight must be one number"
        )
    if prox is proximal.prox_l21 and shape[keywords.get("axis", 0)] > 1:
        raise ValueError("prox_l21 takes one weight a fibre, but these vary along its axis")
    return shape


def _check_arity(function: Any, count: int) -> None:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        raise ValueError(
            "a Penalty takes prox(v, tau) and a Denoiser network(v), or network(v, index) if "
            f"indexed; {function!r} does not take {count} arguments"
        ) from None
    except ValueError:  # It has no signature to read.
        return


class _ByShape(eqx.Module):
    """A function traced for each shape among an operator's outputs."""

    shapes: tuple[Shape, ...] = eqx.field(static=True)
    closures: list[Closure]

    def __call__(self, v: Array, *further: Array) -> Array:
        return self.closures[self.shapes.index(v.shape)](v, *further)
