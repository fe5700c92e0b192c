"""The data of a sweep, in any of its forms, as a list of data sets with their references."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxtoss._numerics.arrays import as_real, is_traced

Traced = TypeVar("Traced")
_NOT_TRACEABLE = (
    "the solver and the score are traced as by jax.jit, so they must use jax.numpy, "
    "and not NumPy, float() or an `if` on a value"
)


class Reading(NamedTuple):
    """One way to understand `data`."""

    description: str
    names: tuple | None
    """The labels of the data axis; None for a single data set, which has no such axis."""
    sets: list[Any]
    sliced: bool = False

    def paired_with(self, reference: Any) -> list[tuple[Any, Any]]:
        """Each data set with its own reference, or with the one that all share."""
        references = [reference] * len(self.sets)
        if self.names is not None and reference is not None:
            references = self._one_each(reference) or references
        return [
            (_checked(one, "the data"), _checked(its, "the reference"))
            for one, its in zip(self.sets, references, strict=True)
        ]

    def _one_each(self, reference: Any) -> list[Any] | None:
        assert self.names is not None
        if isinstance(reference, Mapping):
            if missing := [name for name in self.names if name not in reference]:
                raise ValueError(f"there is no reference for the data set {missing[0]!r}")
            return [reference[name] for name in self.names]
        if not isinstance(reference, list | tuple):
            shape, first = np.shape(reference), np.shape(jax.tree.leaves(self.sets[0])[0])
            # A shared reference is shaped like a data set, or like one frame of a clip.
            stacked = shape[:1] == (len(self.sets),) or len(shape) > len(first) > 0
            if shape in (first, first[1:]) or not stacked:
                return None
        if len(reference) != len(self.sets):
            raise ValueError(
                f"there are {len(self.sets)} data sets but {len(reference)} references"
            )
        return list(reference)


def first_that_works(
    data: Any, reference: Any, trace: Callable[[list[tuple], bool], Traced]
) -> tuple[Reading, Traced]:
    """The likeliest reading whose (data set, reference) pairs `trace` accepts, and its answer."""
    failures: dict[str, Exception] = {}
    for reading in readings(data):
        try:
            return reading, trace(reading.paired_with(reference), reading.sliced)
        except jax.errors.JAXTypeError as error:
            failures[reading.description] = ValueError(_NOT_TRACEABLE)
            failures[reading.description].__cause__ = error
        except (ValueError, TypeError, IndexError, KeyError, AttributeError) as error:
            failures[reading.description] = error
    errors = list(failures.values())
    if len({str(error) for error in errors}) == 1:
        raise errors[0]
    reasons = [f"- as {how}: {type(e).__name__}: {e}" for how, e in failures.items()]
    raise ValueError(
        "\n".join(["the solver or the score fails on the data", *reasons])
    ) from errors[0]


def readings(data: Any) -> Iterator[Reading]:
    """The ways to understand `data`, the likeliest first.

    >>> [reading.description for reading in readings(np.ones((2, 8, 8, 5)))]
    ['a stack of 2 data sets', 'one data set']
    """
    leaves = jax.tree.leaves(data)
    if not leaves or not all(np.size(leaf) for leaf in leaves):
        raise ValueError("there is no data to sweep over")
    if isinstance(data, list):
        yield _listed(data)
        return
    if isinstance(data, Mapping):
        yield Reading(f"a dict of {len(data)} data sets", tuple(data), list(data.values()))
    lengths = {np.shape(leaf)[:1] for leaf in leaves}
    if len(lengths) == 1 and (length := lengths.pop()):
        indices = tuple(range(length[0]))
        host = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asanyarray(leaf), data)
        sets = [jax.tree.map(lambda leaf, i=i: leaf[i], host) for i in indices]
        yield Reading(f"a stack of {len(sets)} data sets", indices, sets, sliced=True)
    # Only now, because a solver that indexes (noisy, clean) would also index either stack.
    if type(data) is tuple:
        yield _listed(data)
    yield Reading("one data set", None, [data])


def _listed(data: list | tuple) -> Reading:
    return Reading(f"a list of {len(data)} data sets", tuple(range(len(data))), list(data))


def _checked(tree: Any, name: str) -> Any:
    return jax.tree.map(lambda leaf: as_real(leaf, name), tree)
