"""`sweep`: its arguments read, its members run, and their outputs gathered."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtoss import metrics
from jaxtoss._numerics.arrays import is_traced
from jaxtoss.sweeping import datasets, members
from jaxtoss.sweeping import devices as hardware
from jaxtoss.sweeping.calls import Score, fidelity
from jaxtoss.sweeping.grids import read_grid
from jaxtoss.sweeping.table import NOT_RUN, Sweep, lower_is_better


def sweep(
    solver: Callable[..., Any],
    data: Any,
    grid: Any = None,
    score: Score | None = None,
    *,
    reference: Any = None,
    where: ArrayLike | None = None,
    report: Callable[[Sweep], object] | None = None,
    devices: Sequence[Any] | None = None,
    memory: float | None = None,
    chunk: int | None = None,
    threads: int | None = None,
) -> Sweep:
    """`score(solver(one, weights))` for each data set and each point of a grid, on every device.

    It compiles once for each shape of data, and only the scores leave the device. With several
    hosts, each calls it with the same arguments and gets the whole result.

    Args:
        solver: `solver(data, weights)`, any function that `jit` and `vmap` accept.
        data: a list or dict of data sets, or a stack of them. An array whose slices the solver
            cannot take is a single data set.
        grid: a dict of name → values or a `Weights` of sequences, whose outer product is taken;
            or a list of weights, each any pytree. A name may also be a keyword of the solver or
            a field of its `Options`.
        score: `score(result)`; `score(result, reference)`, which gets the data set if there is no
            reference; a metric such as `metrics.mpsnr`; or a dict of these. It returns a number
            or a dict. For None it is the MPSNR (or PSNR) against the reference, and with no
            reference the results themselves are kept.
        reference: one for all the data sets, or one each, arranged like `data`.
        where: a boolean array of the sweep's shape, False at members to leave out.
        report: called with the sweep so far after each round.
        devices: which to use; all by default.
        memory: the bytes that may be taken of each device; half of what is free by default.
        chunk: how many members `vmap` runs together; by default what suits the back end.
        threads: how many chunks a lone CPU device runs at once; one a core by default.

    >>> data = {"low": np.full(3, 1.0), "high": np.full(3, 5.0)}
    >>> table = sweep(lambda x, w: x * w.gain, data, {"gain": [1, 2, 3]}, lambda y: y.mean())
    >>> table.scores.tolist(), table.best().point
    ([[1.0, 2.0, 3.0], [5.0, 10.0, 15.0]], {'gain': 3})
    """
    resources = hardware.Resources(devices, memory, chunk, threads)
    _check(resources)
    if score is None and reference is not None:
        score = fidelity
    axes, points = read_grid(solver, grid)
    if "data" in axes:
        raise ValueError("no weight can be named 'data', which is the axis of the data sets")
    reading, groups = datasets.first_that_works(
        data, reference, functools.partial(members.groups, solver, score, points)
    )
    axes = axes if reading.names is None else {"data": reading.names, **axes}
    shape = tuple(map(len, axes.values()))
    wanted = _wanted(where, shape)

    def blank(output: jax.ShapeDtypeStruct) -> np.ndarray:
        fill = np.nan if jnp.issubdtype(output.dtype, jnp.inexact) else 0
        return np.full((math.prod(shape), *output.shape), fill, output.dtype)

    def table(flat: members.Outcome) -> Sweep:
        scores, status, steps = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), flat)
        return Sweep(axes, scores, status, steps, points, score_name(score))

    flat = jax.tree.map(blank, groups[0].batch.program.outputs)
    flat.status[:] = NOT_RUN
    for indices, batch in (members.only(group, wanted) for group in groups):
        with contextlib.closing(hardware.run(batch, resources)) as rounds:
            for part, outputs in rounds:
                flat = jax.tree.map(functools.partial(_put, indices[part]), flat, outputs)
                if report is not None:
                    report(table(flat))
    return table(flat)


def score_name(score: Any) -> str:
    """A metric's own name, which tells whether it is an error; "score" for any other."""
    name = getattr(getattr(score, "func", score), "__name__", "")
    return name if name in metrics.__all__ or lower_is_better(name) else "score"


def _put(indices: np.ndarray, whole: Any, part: Any) -> Any:
    if is_traced(whole, part):
        return jnp.asarray(whole).at[indices].set(part)
    whole[indices] = part
    return whole


def _wanted(where: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(True if where is None else where, bool), shape).ravel()
    except ValueError:
        raise ValueError(
            f"where must have the shape {shape}, got {np.asarray(where).shape}"
        ) from None


def _check(resources: hardware.Resources) -> None:
    devices, memory, chunk, threads = resources
    if devices is not None and not (isinstance(devices, Sequence) and devices):
        raise ValueError(f"devices must be a list such as jax.devices(), got {devices!r}")
    if memory is not None and not (isinstance(memory, int | float) and 0 < memory < math.inf):
        raise ValueError(f"memory must be a positive number of bytes, got {memory!r}")
    for name, value in (("chunk", chunk), ("threads", threads)):
        if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
            raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}")
