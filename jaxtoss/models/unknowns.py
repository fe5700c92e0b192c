"""The unknowns (A, R), the parts that terms act on, and the way back by transposition."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss import differences, toss
from jaxtoss.models.operators import Gradient
from jaxtoss.models.terms import Part, Term


class Point(NamedTuple):
    """A and R, or a direction in them. A model with no split has R = X, and may lack either."""

    coefficients: Any
    residual: Any


class Frame(NamedTuple):
    """How a `Point` makes up X."""

    basis: Any
    axis: int
    orthogonal: bool

    def project(self, x: Array) -> Array:
        """X ×ₙ Uᵀ."""
        return toss.mode_product(x, self.basis.T, self.axis)

    def expand(self, coefficients: Array) -> Array:
        """A ×ₙ U."""
        return toss.mode_product(coefficients, self.basis, self.axis)

    def parts(self, point: Point) -> dict[Part, Any]:
        """Each part by name; None for one that the model lacks."""
        a, r = point
        dominant = None if a is None else self.expand(a)
        return {"coefficients": a, "dominant": dominant, "residual": r, "whole": add(dominant, r)}

    def gather(self, pulls: dict[Part, Any], like: Point) -> Point:
        """The adjoint of `parts`."""
        a = r = None
        if like.coefficients is not None:
            on_dominant = self.project(add(pulls["dominant"], pulls["whole"]))
            a = add(pulls["coefficients"], on_dominant)
        if like.residual is not None:
            r = add(pulls["residual"], pulls["whole"])
        return Point(a, r)

    def allowed(self, point: Point) -> Point:
        """The nearest point that keeps to R ⟂ U, if that is asked for."""
        a, r = point
        return Point(a, r - self.expand(self.project(r))) if self.orthogonal else point


def pull_back(
    terms: Sequence[Term], forces: Sequence[Any], parts: dict[Part, Any]
) -> dict[Part, Any]:
    """Σ Lᵀ force over the terms on each part."""
    pulls = dict.fromkeys(parts)
    for term, force in zip(terms, forces, strict=True):
        pulls[term.on] = add(pulls[term.on], _adjoint(term, parts[term.on], force))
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
