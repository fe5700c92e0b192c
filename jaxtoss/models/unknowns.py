"""The unknowns, the parts that terms act on, and the way back by transposition.

A *force* is minus a gradient in one term's argument, and a *pull* the same in a part or a `Point`.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss import differences, toss
from jaxtoss._numerics.namespace import Tensor
from jaxtoss.models.operators import Gradient
from jaxtoss.models.terms import Term

NamedParts = dict[str, Any]
"""Each part that the model has by name, and under `ADDED` the sum of its components."""
ADDED = ""


class Point(NamedTuple):
    """The unknowns, or a direction in them. A model with no split has R = X, and may lack either.

    A component has length one along the axes where it is constant, and the norm of its full form.
    """

    coefficients: Tensor
    residual: Tensor
    components: dict[str, Array]


class Frame(NamedTuple):
    """How a `Point` makes up X."""

    bases: tuple[Array, ...]
    axes: tuple[int, ...]
    orthogonal: bool = False
    observed: tuple[int, ...] = ()
    """The shape of the first data, to which the components are added."""

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(basis.shape[1] for basis in self.bases)

    def with_basis(self, mode: int, basis: Array) -> "Frame":
        return self._replace(bases=(*self.bases[:mode], basis, *self.bases[mode + 1 :]))

    def project(self, x: Array) -> Array:
        """X ×ₙ Uₙᵀ for each axis n of the split."""
        for basis, axis in zip(self.bases, self.axes, strict=True):
            x = toss.mode_product(x, basis.T, axis)
        return x

    def expand(self, coefficients: Array) -> Array:
        """A ×ₙ Uₙ for each axis n of the split."""
        for basis, axis in zip(self.bases, self.axes, strict=True):
            coefficients = toss.mode_product(coefficients, basis, axis)
        return coefficients

    def constant(self, point: Point, name: str) -> tuple[int, ...]:
        """The axes along which a component is constant."""
        lengths = zip(point.components[name].shape, self.observed, strict=True)
        return tuple(axis for axis, (own, full) in enumerate(lengths) if own < full)

    def copies(self, point: Point, name: str) -> int:
        """How often each entry of a part occurs in the data."""
        is_component = name in point.components
        return math.prod(self.observed) // point.components[name].size if is_component else 1

    def parts(self, point: Point) -> NamedParts:
        a, r, _ = point
        dominant = None if a is None else self.expand(a)
        parts = {"coefficients": a, "dominant": dominant, "residual": r, "whole": add(dominant, r)}
        components = {k: x * self.copies(point, k) ** -0.5 for k, x in point.components.items()}
        parts |= components | {ADDED: add(*components.values())}
        return {name: part for name, part in parts.items() if part is not None}

    def gather(self, pulls: NamedParts, like: Point) -> Point:
        """The adjoint of `parts`."""

        def on_component(name: str) -> Array:
            added = pulls[ADDED].sum(self.constant(like, name), keepdims=True)
            return add(pulls.get(name), added) * self.copies(like, name) ** -0.5

        a = r = None
        if like.coefficients is not None:
            on_dominant = self.project(add(pulls.get("dominant"), pulls["whole"]))
            a = add(pulls.get("coefficients"), on_dominant)
        if like.residual is not None:
            r = add(pulls.get("residual"), pulls["whole"])
        return Point(a, r, {name: on_component(name) for name in like.components})

    def allowed(self, point: Point) -> Point:
        """The nearest point that keeps R orthogonal to the subspace, if that is asked for."""
        r = point.residual
        return (
            point._replace(residual=r - self.expand(self.project(r))) if self.orthogonal else point
        )


def images(terms: Sequence[Term], parts: NamedParts) -> list[Any]:
    """Bⱼx of each term."""
    first, *rest = (term.linear(parts[term.on]) for term in terms)
    return [add(first, parts.get(ADDED)), *rest]


def arguments(terms: Sequence[Term], parts: NamedParts) -> list[Any]:
    """Bⱼx − bⱼ of each term."""
    first, *rest = (term.argument(parts[term.on]) for term in terms)
    return [add(first, parts.get(ADDED)), *rest]


def pull_back(terms: Sequence[Term], forces: Sequence[Any], parts: NamedParts) -> NamedParts:
    """Σ Lᵀ force over the terms on each part."""
    pulls = {ADDED: forces[0]} if ADDED in parts else {}
    for term, force in zip(terms, forces, strict=True):
        pulls[term.on] = add(pulls.get(term.on), _adjoint(term, parts[term.on], force))
    return pulls


def _adjoint(term: Term, part: Array, force: Any) -> Array:
    if isinstance(term.operator, Gradient):  # XLA fuses this form better than the transposed one.
        return differences.gradient_adjoint(
            force, term.operator.axes, periodic=term.operator.periodic
        )
    try:
        return jax.linear_transpose(term.linear, part)(force)[0]
    except (AssertionError, NotImplementedError) as error:
        raise ValueError(f"an operator on the {term.on} is not linear") from error


def add(*arrays: Any) -> Any:
    """The sum of those that are not None, or None."""
    present = [array for array in arrays if array is not None]
    return functools.reduce(jnp.add, present) if present else None


def energy(tree: Any) -> Array:
    """The sum of squares of a pytree."""
    return add(*(jnp.sum(leaf**2) for leaf in jax.tree.leaves(tree)))


def spread(x: Array) -> Array:
    """The sum of squares about each band's mean, where the bands lie along the last axis."""
    return energy(x - x.mean(tuple(range(x.ndim - 1)) if x.ndim > 1 else None, keepdims=True))


def inner(first: Any, second: Any) -> Array:
    """The inner product of two pytrees."""
    return add(*jax.tree.leaves(jax.tree.map(lambda x, y: jnp.sum(x * y), first, second)))


def positive(x: Array) -> Array:
    """`x`, or 1 where it is no use as a divisor."""
    return jnp.where(x > 0, x, 1)
