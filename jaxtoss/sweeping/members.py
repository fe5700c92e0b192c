"""One member of a sweep as a traced program, and the members that can share one."""

import collections
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtoss import admm
from jaxtoss._numerics.arrays import float_type, is_traced
from jaxtoss.results import Background
from jaxtoss.sweeping.calls import Arguments, Named, Score, apply_score
from jaxtoss.sweeping.devices import Batch
from jaxtoss.sweeping.programs import Program


class Outcome(NamedTuple):
    scores: Any
    status: Any
    steps: Any


class Group(NamedTuple):
    """Members whose data sets have one shape, and whose points differ in numbers only."""

    members: np.ndarray
    """Their indices into the flattened (data sets, points)."""
    batch: Batch


def groups(
    solver: Callable[..., Any],
    score: Score | None,
    points: list[Arguments],
    sets: list[tuple],
    sliced: bool,
) -> list[Group]:
    """Trace the solver and the score once for each kind of member. Nothing is compiled or run.

    `sliced` says that the data sets were cut from one array.
    """
    found = []
    kinds = list(_alike([_form(point) for point in points]))
    for chosen_sets in _alike([_shapes(one) for one in sets]):
        example = sets[chosen_sets[0]]
        dtype = float_type(*jax.tree.leaves(example))
        for chosen in kinds:
            stacked = _stack([points[index] for index in chosen], dtype)
            member = _member(solver, score, points[chosen[0]], sliced)
            program, constants = Program.trace(member, example, [x[0] for x in stacked])
            set_of = np.repeat(chosen_sets, len(chosen))
            point_of = np.tile(np.arange(len(chosen)), len(chosen_sets))
            batch = Batch(program, constants, sets, set_of, [x[point_of] for x in stacked])
            found.append(Group(set_of * len(points) + chosen[point_of], batch))
    if len({_shapes(group.batch.program.outputs) for group in found}) > 1:
        raise ValueError(
            "the members' outputs differ in shape, so they cannot be stacked; "
            "pass a score= that reduces each to numbers"
        )
    return found


def only(group: Group, wanted: np.ndarray) -> Group:
    """The members of the group at which the flat mask `wanted` is True."""
    keep = np.flatnonzero(wanted[group.members])
    points = [x[keep] for x in group.batch.points]
    batch = group.batch._replace(set_of=group.batch.set_of[keep], points=points)
    return Group(group.members[keep], batch)


def _member(
    solver: Callable[..., Any], score: Score | None, example: Arguments, sliced: bool
) -> Callable:
    leaves, tree = jax.tree.flatten(example[:2])

    def member(pair: tuple, numbers: list[jax.Array]) -> Outcome:
        given = iter(numbers)
        weights, keywords = jax.tree.unflatten(
            tree, [next(given) if _varies(x) else x for x in leaves]
        )
        result = Arguments(weights, keywords, example.static).given_to(solver, pair[0])
        if sliced and isinstance(result, Background) and _is_colour_frame(pair[0]):
            raise ValueError("these look like the frames of one colour clip; pass clips in a list")
        scores = result if score is None else apply_score(score, result, *pair)
        if isinstance(scores, Mapping):
            scores = Named(scores)  # A plain dict would come back sorted.
        if not jax.tree.leaves(scores):
            raise ValueError(f"expected a number or a dict of numbers, but got {scores!r}")
        solution = isinstance(result, admm.Solution)
        status = result.status if solution else admm.Status.CONVERGED.value
        for leaf in [] if solution and score is None else jax.tree.leaves(scores):
            status = jnp.where(jnp.isnan(leaf).any(), admm.Status.NON_FINITE.value, status)
        return Outcome(scores, jnp.int32(status), jnp.int32(result.steps if solution else 0))

    return member


def _is_colour_frame(data: Any) -> bool:
    """A video solver would take it for a grey clip that is a few pixels wide."""
    return eqx.is_array(data) and data.ndim == 3 and data.shape[2] <= 4


def _varies(leaf: Any) -> bool:
    return eqx.is_array_like(leaf) and not isinstance(leaf, bool)


def _form(point: Arguments) -> Hashable:
    leaves, tree = jax.tree.flatten(point[:2])
    return tree, point.static, tuple(np.shape(x) if _varies(x) else x for x in leaves)


def _shapes(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves)


def _alike(forms: list[Hashable]) -> Iterator[np.ndarray]:
    indices = collections.defaultdict(list)
    for index, form in enumerate(forms):
        indices[form].append(index)
    return map(np.array, indices.values())


def _stack(points: list[Arguments], dtype: np.dtype) -> list[Any]:
    """Each number of the points along a first axis, in the data's float type unless it counts."""
    rows = [[x for x in jax.tree.leaves(point[:2]) if _varies(x)] for point in points]
    never_whole = isinstance(points[0].weights, admm.NonNegative)
    stacked = []
    for column in zip(*rows, strict=True):
        array = jnp.stack(column) if is_traced(*column) else np.stack(column)
        is_float = array.dtype.kind == "f" or (never_whole and array.dtype.kind in "iu")
        stacked.append(array.astype(dtype) if is_float else array)
    return stacked
