"""`sweep`: its arguments read, its members run, and their outputs gathered."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtoss._numerics.arrays import is_traced
from jaxtoss.sweeping import datasets, members, scores
from jaxtoss.sweeping import devices as hardware
from jaxtoss.sweeping.grids import read_grid
from jaxtoss.sweeping.table import NOT_RUN, Sweep


def sweep(
    solver: Callable[..., Any],
    data: Any,
    grid: Any = None,
    score: scores.Score | None = None,
    *,
    reference: Any = None,
    where: ArrayLike | None = None,
    report: Callable[[Sweep], object] | None = None,
    devices: Sequence[Any] | None = None,
    memory: float | None = None,
    chunk: int | None = None,
    threads: int | None = None,
    data_axis: datasets.DataAxis = "guess",
    score_arguments: scores.Takes | None = None,
    minimize: bool | Mapping[str, bool] | None = None,
) -> Sweep:
    """`score(solver(one, weights))` for each data set and each point of a grid, on every device.

    It compiles once for each shape of data, and only the scores leave the device. With several
    hosts, each calls it with the same arguments and gets the whole result.

    Args:
        solver: `solver(data, weights)`, any function that `jit` and `vmap` accept.
        data: a list or dict of data sets, or a stack of them, or one; see `data_axis`.
        grid: a dict of name → values or a `Weights` of sequences, whose outer product is taken;
            or a list of weights, each any pytree. A name may also be a keyword of the solver or
            a field of its `Options`.
        score: a function that returns a number or a dict, such as `metrics.mpsnr`, or a dict of
            functions. For None it is the MPSNR (or PSNR) against the reference, and with no
            reference the results themselves are kept.
        reference: one for all the data sets, or one each, arranged like `data`.
        where: a boolean array of the sweep's shape, False at members to leave out.
        report: called with the sweep so far after each round.
        devices: which to use; all by default.
        memory: the bytes that may be taken of each device; half of what is free by default.
        chunk: how many members `vmap` runs together; by default what suits the back end.
        threads: how many chunks a lone CPU device runs at once; one a core by default.
        data_axis: the axis along which an array holds data sets, or None if `data` is one.
        score_arguments: what the score takes, in order, of "result", "estimate" (the result's
            clean cube or background), "reference" and "data"; a dict for a dict of scores.
        minimize: whether a lower score is better; a dict for a dict of scores.

    Where one of the last three is not stated and not evident, a `UserWarning` tells the guess.

    >>> data = {"low": np.full(3, 1.0), "high": np.full(3, 5.0)}
    >>> table = sweep(lambda x, w: x * w.gain, data, {"gain": [1, 2, 3]}, jnp.mean, minimize=False)
    >>> table.scores.tolist(), table.best().point
    ([[1.0, 2.0, 3.0], [5.0, 10.0, 15.0]], {'gain': 3})
    """
    resources = hardware.Resources(devices, memory, chunk, threads)
    _check(resources)
    if score is None and reference is not None:
        score = scores.fidelity
    judged = score is not None
    judge = scores.Judge.of(score, score_arguments, reference is not None) if judged else None
    axes, points = read_grid(solver, grid)
    if "data" in axes:
        raise ValueError("no weight can be named 'data', which is the axis of the data sets")
    trace = functools.partial(members.batches, solver, judge, points)
    understood, _, batches = datasets.read(data, data_axis, reference, trace)
    outputs = batches[0].program.outputs
    lower = scores.directions(score, outputs.scores, minimize)
    axes = axes if understood.names is None else {"data": understood.names, **axes}
    shape = tuple(map(len, axes.values()))
    wanted = _wanted(where, shape)

    def blank(output: jax.ShapeDtypeStruct) -> np.ndarray:
        fill = np.nan if jnp.issubdtype(output.dtype, jnp.inexact) else 0
        return np.full((math.prod(shape), *output.shape), fill, output.dtype)

    def table(flat: members.MemberResult) -> Sweep:
        values, status, steps = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), flat)
        return Sweep(axes, values, status, steps, points, scores.name_of(score), lower)

    flat = jax.tree.map(blank, outputs)
    flat.status[:] = NOT_RUN
    for batch in batches:
        chosen = batch._replace(members=batch.members[wanted[batch.members[:, 2]]])
        with contextlib.closing(hardware.run(chosen, resources)) as rounds:
            for places, found in rounds if len(chosen.members) else ():
                flat = jax.tree.map(functools.partial(_put, places), flat, found)
                if report is not None:
                    report(table(flat))
    return table(flat)


def _put(indices: np.ndarray, whole: Any, part: Any) -> Any:
    if is_traced(whole, part):
        return jnp.asarray(whole).at[indices].set(part)
    whole[indices] = part
    return whole


def _wanted(where: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.asarray(True if where is None else where, bool)
    try:
        return np.broadcast_to(mask, shape).ravel()
    except ValueError:
        raise ValueError(f"where must have the shape {shape}, got {mask.shape}") from None


def _check(resources: hardware.Resources) -> None:
    devices, memory, chunk, threads = resources
    if devices is not None and not (isinstance(devices, Sequence) and devices):
        raise ValueError(f"devices must be a list such as jax.devices(), got {devices!r}")
    if memory is not None and not (isinstance(memory, int | float) and 0 < memory < math.inf):
        raise ValueError(f"memory must be a positive number of bytes, got {memory!r}")
    for name, value in (("chunk", chunk), ("threads", threads)):
        if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
            raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}")
