"""Warnings for declarations that are valid, but nearly always mean something else."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from jaxtoss import prox as proximal
from jaxtoss.models.operators import Gradient
from jaxtoss.models.structure import Component, Modes, Shape, Split, from_front
from jaxtoss.models.terms import Data, Term, unbound


def warn_of_slips(
    terms: Sequence[Term],
    forms: Sequence[Sequence[Shape]],
    split: Split | None,
    modes: Modes,
    components: Sequence[Component],
) -> None:
    """`forms` holds the shapes that each term's g is taken of."""
    found = [slip for pair in zip(terms, forms, strict=True) for slip in _of_term(*pair, modes)]
    for slip in (*found, *_of_unknowns(terms, split, components)):
        warnings.warn(slip, stacklevel=4)


def _of_term(term: Any, forms: Sequence[Shape], modes: Modes) -> Iterator[str]:
    (prox, keywords), operator, shape = unbound(term.prox), term.operator, forms[0]
    stacked = isinstance(operator, Gradient) and operator.stacked
    if "axis" not in keywords:
        if prox is proximal.prox_nuclear and len(shape) > 2:
            yield (
                f"prox_nuclear takes shape {shape} as a stack of {shape[-2:]} matrices. For the "
                "unfolding along the bands use partial(prox_nuclear, axis=-1); to keep the stack, "
                "say axis=None"
            )
        if prox is proximal.prox_l21 and isinstance(operator, Gradient) and not stacked:
            yield (
                "prox_l21 on an unstacked Gradient groups each difference along the first axis. "
                "The isotropic TV needs stacked=True; to keep these groups, use "
                "partial(prox_l21, axis=0)"
            )
        if stacked and (prox is proximal.prox_tnn or prox is proximal.prox_log_schatten):
            yield (
                f"{prox.__name__} takes the directions of a stacked Gradient as the rows of its "
                "matrices. Leave the Gradient unstacked, or name the tubes' axis with a partial"
            )
    if term.on == "coefficients" and isinstance(operator, Gradient):
        for axis in set(modes.axes) & set(from_front(operator.axes, len(shape) - stacked)):
            yield (
                f"a Gradient of the coefficients along axis {axis} compares those of different "
                'basis vectors. For smooth fibres, put it on the "dominant" part'
            )


def _of_unknowns(
    terms: Sequence[Term], split: Split | None, components: Sequence[Component]
) -> Iterator[str]:
    penalised = {term.on for term in terms if not isinstance(term, Data)}
    is_free = split is not None and split.residual and not split.orthogonal
    if (
        is_free
        and penalised & {"coefficients", "dominant"}
        and not penalised & {"residual", "whole"}
    ):
        yield (
            "the residual has no penalty, so it takes over whatever the dominant part's penalties "
            "remove. Give it one, or declare the Split with residual=False or orthogonal=True"
        )
    for component in components:
        if not component.constant and component.name not in penalised:
            yield f"the component {component.name!r} has no penalty, so it can explain all the data"
