"""The data of a sweep, in any of its forms, as a list of data sets with their references."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtoss._numerics.arrays import as_real
from jaxtoss.sweeping.scores import warn_of_guess

Traced = TypeVar("Traced")
DataAxis = int | Literal["guess"] | None
_OF_A_WRONG_GUESS = (ValueError, TypeError, IndexError, KeyError, AttributeError)
_NOT_TRACEABLE = (
    "the solver and the score are traced as by jax.jit, so they must use jax.numpy, "
    "and not NumPy, float() or an `if` on a value"
)


class Interpretation(NamedTuple):
    """One way to understand `data`."""

    description: str
    names: tuple | None
    """The labels of the data axis; None for a single data set, which has no such axis."""
    sets: list[Any]
    axis: int | None = None
    """The axis along which the data sets were cut from one array."""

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
            if self.axis and len(shape) == len(first) + 1:
                return self._one_each(_slices(reference, self.axis))
            # A shared reference is shaped like a data set, or like one frame of a clip.
            stacked = shape[:1] == (len(self.sets),) or len(shape) > len(first) > 0
            if shape in (first, first[1:]) or not stacked:
                if stacked and len(self.sets) > 1:
                    warn_of_guess("all data sets share the reference", "a list, one a data set")
                return None
        if len(reference) != len(self.sets):
            raise ValueError(f"got {len(self.sets)} data sets but {len(reference)} references")
        return list(reference)


def read(
    data: Any, axis: DataAxis, reference: Any, trace: Callable[[list[tuple], bool], Traced]
) -> tuple[Interpretation, list[tuple], Traced]:
    """The likeliest interpretation that `trace` accepts, its (data, reference) pairs and trace."""
    failures: dict[str, Exception] = {}
    accepted = []
    for way in _interpretations(data, axis):
        try:
            pairs = way.paired_with(reference)
            accepted.append((way, pairs, trace(pairs, axis == "guess" and way.axis == 0)))
        except jax.errors.JAXTypeError as error:
            failures[way.description] = ValueError(_NOT_TRACEABLE)
            failures[way.description].__cause__ = error
        except Exception as error:
            # Once one works, whatever another raises only shows that it is no rival.
            if not accepted and not isinstance(error, _OF_A_WRONG_GUESS):
                raise
            failures[way.description] = error
    if len(accepted) > 1:
        chosen, rival = (way.description for way, *_ in accepted[:2])
        warn_of_guess(f"the data is {chosen}, and not {rival}", "data_axis=0 or data_axis=None")
    if accepted:
        return accepted[0]
    errors = list(failures.values())
    if len({str(error) for error in errors}) == 1:
        raise errors[0]
    reasons = [f"- as {how}: {type(e).__name__}: {e}" for how, e in failures.items()]
    raise ValueError("\n".join(["the solver or the score fails", *reasons])) from errors[0]


def _interpretations(data: Any, axis: DataAxis) -> Iterator[Interpretation]:
    """The ways to understand `data`, the likeliest first. A stated `axis` leaves one."""
    leaves = jax.tree.leaves(data)
    if not leaves or not all(np.size(leaf) for leaf in leaves):
        raise ValueError("there is no data to sweep over")
    if isinstance(axis, bool) or not (axis in ("guess", None) or isinstance(axis, int)):
        raise ValueError(f"data_axis must be an axis, or None for one data set; got {axis!r}")
    guessing = axis == "guess"
    if axis is not None and isinstance(data, list | Mapping):
        names = tuple(data) if isinstance(data, Mapping) else tuple(range(len(data)))
        if not guessing and axis != 0:
            raise ValueError(f"a list or dict of data sets has data_axis=0, not {axis}")
        yield Interpretation(f"{len(data)} data sets", names, [data[name] for name in names])
        if isinstance(data, list) or not guessing:
            return
    cut = axis if isinstance(axis, int) else 0
    lengths = {np.shape(x)[cut] if -np.ndim(x) <= cut < np.ndim(x) else 0 for x in leaves}
    if axis is not None and len(lengths) == 1 and (count := lengths.pop()):
        yield Interpretation(
            f"a stack of {count} data sets", tuple(range(count)), _slices(data, cut), cut
        )
    elif isinstance(axis, int):
        raise ValueError(f"data_axis={axis} needs arrays of one length along that axis")
    # Only now, because a solver that indexes (noisy, clean) would also index either stack.
    if guessing and type(data) is tuple:
        yield Interpretation(
            f"a tuple of {len(data)} data sets", tuple(range(len(data))), list(data)
        )
    if guessing or axis is None:
        yield Interpretation("one data set", None, [data])


def _slices(tree: Any, axis: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(tree)
    xp: Any = jnp if any(isinstance(x, jax.Array) for x in leaves) else np
    moved = [xp.moveaxis(x, axis, 0) for x in leaves]
    return [structure.unflatten(parts) for parts in zip(*moved, strict=True)]


def _checked(tree: Any, name: str) -> Any:
    return jax.tree.map(lambda leaf: as_real(leaf, name), tree)
