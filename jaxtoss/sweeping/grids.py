"""A grid, in any of its forms, as named axes and a flat list of solver calls."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtoss._numerics.arrays import is_traced
from jaxtoss.sweeping.calls import Arguments, Signature, field_names

Axes = dict[str, tuple]


class Grid(NamedTuple):
    axes: Axes
    points: list[Arguments]
    """In row-major order of the axes."""


def read_grid(solver: Callable[..., Any], grid: Any) -> Grid:
    """A dict or a `Weights` of sequences is an outer product; a list is its own points.

    >>> from jaxtoss import hsi
    >>> grid = read_grid(hsi.solve, {"low_rank": [100, 300], "sparse": 0.2})
    >>> grid.axes, grid.points[1].weights.low_rank, grid.points[1].weights.sparse
    ({'low_rank': (100, 300)}, 300, 0.2)
    """
    signature = Signature(solver)
    if grid is None:
        return Grid({}, [Arguments()])
    if isinstance(grid, Mapping):
        return _product(grid, signature.arguments)
    if names := field_names(type(grid)):
        fields = {name: getattr(grid, name) for name in names}
        return _product(fields, lambda values: Arguments(type(grid)(**values)))
    points = _as_sequence(grid)
    if not points:
        raise ValueError(
            "the grid must be a dict of name → values, a Weights whose fields are sequences, "
            f"or a list of at least one Weights; got {grid!r}"
        )
    calls = [signature.arguments(p) if isinstance(p, Mapping) else Arguments(p) for p in points]
    return Grid({"weights": points}, calls)


def _product(values: Mapping[str, Any], build: Callable[[dict[str, Any]], Arguments]) -> Grid:
    axes = {}
    for name, given in values.items():
        if not isinstance(name, str):
            raise ValueError(f"the grid's keys must be names of weights, got {name!r}")
        if (axis := _as_sequence(given)) == ():
            raise ValueError(f"the grid has no values for {name}")
        if axis is not None:
            axes[name] = axis
    combinations = itertools.product(*axes.values())
    return Grid(axes, [build({**values, **dict(zip(axes, c, strict=True))}) for c in combinations])


def _as_sequence(value: Any) -> tuple | None:
    if is_traced(value):
        return tuple(value) if value.ndim else None
    if isinstance(value, np.ndarray | jax.Array):
        host = np.asarray(value)
        return tuple(map(plain, host)) if host.ndim else None
    if isinstance(value, str | Mapping) or field_names(type(value)):
        return None
    return tuple(map(plain, value)) if hasattr(value, "__iter__") else None


def plain(value: Any) -> Any:
    """A 0-d array as the Python number that it prints as; anything else as it is.

    >>> plain(np.float32(0.1))
    0.1
    """
    if is_traced(value) or not isinstance(value, np.generic | np.ndarray | jax.Array) or value.ndim:
        return value
    scalar = np.asarray(value)[()]
    return float(str(scalar)) if scalar.dtype.kind == "f" else scalar.item()


def columns(point: Any, name: str) -> dict[str, Any]:
    """One label of an axis as table cells: a cell a field if it has fields.

    >>> columns({"a": 1, "b": (2, 3)}, "weights"), columns(0.5, "sparse")
    ({'a': 1, 'b.0': 2, 'b.1': 3}, {'sparse': 0.5})
    """
    if dataclasses.is_dataclass(point) or field_names(type(point)):
        point = {field: getattr(point, field) for field in field_names(type(point))}
    if isinstance(point, Mapping):
        parts = {str(key): value for key, value in point.items()}
    elif isinstance(point, list | tuple):
        parts = {f"{name}.{index}": value for index, value in enumerate(point)}
    else:
        return {name: plain(point)}
    return {key: cell for part in parts for key, cell in columns(parts[part], part).items()}
