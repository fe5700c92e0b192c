"""One member of a sweep as a traced program, and the members that can share one."""

import collections
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxtoss import admm
from jaxtoss._numerics.arrays import float_type, is_traced
from jaxtoss._numerics.namespace import Tensor
from jaxtoss._numerics.programs import Program
from jaxtoss.results import Background
from jaxtoss.sweeping.calls import Arguments, Named
from jaxtoss.sweeping.devices import Batch
from jaxtoss.sweeping.scores import Judge


class MemberResult(NamedTuple):
    scores: PyTree[Tensor]
    status: Tensor
    steps: Tensor


def batches(
    solver: Callable, judge: Judge | None, points: list[Arguments], sets: list[tuple], sliced: bool
) -> list[Batch]:
    """Trace the solver and the score once for each kind of member. Nothing is compiled or run.

    `sliced` says that the data sets were cut from one array by a guess.
    """
    found = []
    for own, chosen in itertools.product(_alike(map(_shapes, sets)), _alike(map(_form, points))):
        example = sets[own[0]]
        stacked = _stack([points[index] for index in chosen], float_type(*jax.tree.leaves(example)))
        member = _member(solver, judge, points[chosen[0]], sliced)
        program, constants = Program.trace(member, example, [x[0] for x in stacked])
        rows = [(one, row, one * len(points) + at) for one in own for row, at in enumerate(chosen)]
        found.append(Batch(program, constants, sets, stacked, np.array(rows)))
    if len({_shapes(batch.program.outputs) for batch in found}) > 1:
        raise ValueError(
            "the members' outputs differ in shape, so they cannot be stacked; "
            "pass a score= that reduces each to numbers"
        )
    return found


def _member(solver: Callable, judge: Judge | None, example: Arguments, sliced: bool) -> Callable:
    leaves, tree = jax.tree.flatten(example[:2])

    def member(pair: tuple, numbers: list[jax.Array]) -> MemberResult:
        given = iter(numbers)
        weights, keywords = tree.unflatten(next(given) if _varies(x) else x for x in leaves)
        result = Arguments(weights, keywords, example.static).given_to(solver, pair[0])
        if sliced and isinstance(result, Background) and _is_colour_frame(pair[0]):
            raise ValueError("these look like the frames of one colour clip; pass data_axis=")
        scores = result if judge is None else judge(result, *pair)
        if isinstance(scores, Mapping):
            scores = Named(scores)  # A plain dict would come back sorted.
        if not jax.tree.leaves(scores):
            raise ValueError(f"expected a number or a dict of numbers, but got {scores!r}")
        solution = isinstance(result, admm.Solution)
        status = result.status if solution else admm.Status.CONVERGED.value
        for leaf in [] if solution and judge is None else jax.tree.leaves(scores):
            status = jnp.where(jnp.isnan(leaf).any(), admm.Status.NON_FINITE.value, status)
        return MemberResult(scores, jnp.int32(status), jnp.int32(result.steps if solution else 0))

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


def _alike(forms: Iterable[Hashable]) -> Iterable[list[int]]:
    indices = collections.defaultdict(list)
    for index, form in enumerate(forms):
        indices[form].append(index)
    return indices.values()


def _stack(points: list[Arguments], dtype: np.dtype) -> list[Any]:
    """Each number of the points along a first axis, in the data's float type unless it counts."""

    def numbers(point: Arguments) -> Iterator[tuple[Any, bool]]:
        for node in jax.tree.leaves(point[:2], lambda x: isinstance(x, admm.NonNegative)):
            real = isinstance(node, admm.NonNegative)
            yield from ((x, real) for x in jax.tree.leaves(node) if _varies(x))

    stacked = []
    for column in zip(*map(numbers, points), strict=True):
        values = [value for value, _ in column]
        on_device = any(isinstance(x, jax.Array) and (x.ndim or is_traced(x)) for x in values)
        array = (jnp if on_device else np).stack(values)
        is_float = array.dtype.kind == "f" or (column[0][1] and array.dtype.kind in "iu")
        stacked.append(array.astype(dtype) if is_float else array)
    return stacked
