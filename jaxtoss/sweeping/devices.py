"""Running many members of one program: sharded over devices, in `vmap` chunks, within a budget."""

import collections
import contextlib
import functools
import math
import os
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtoss._numerics import blas
from jaxtoss._numerics.arrays import is_traced
from jaxtoss.sweeping.programs import Program, one_matrix_at_a_time

_SPLIT, _WHOLE = PartitionSpec("members"), PartitionSpec()
# A first guess at a member's memory, which the compiler's own figure then replaces.
_BYTES_AN_ENTRY = 100
# The entries of data in a chunk. A CPU is fastest when they stay in its cache, and since a chunk
# runs until its slowest member ends, no back end gains from more than will keep it busy.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**8, 2**26


class Batch(NamedTuple):
    """Member i is `program(constants, sets[set_of[i]], points[i])`."""

    program: Program
    constants: list[Any]
    sets: Sequence[Any]
    set_of: np.ndarray
    points: Any
    """A pytree whose leaves have the members along their first axis."""


class Resources(NamedTuple):
    """What a sweep may use. None leaves the choice to the sweep."""

    devices: Sequence[Any] | None = None
    memory: float | None = None
    chunk: int | None = None
    threads: int | None = None


def run(batch: Batch, resources: Resources) -> Generator[tuple[slice, Any], None, None]:
    """Yield runs of members with their stacked outputs, which every host receives."""
    mesh = Mesh(np.array(resources.devices or jax.devices()), ("members",))
    count = len(batch.set_of)
    if not count:
        return
    if is_traced(*jax.tree.leaves((batch.constants, batch.sets, batch.points))):
        yield slice(0, count), _run_traced(batch, mesh, resources.chunk)
        return
    _check_hosts_agree(batch, mesh)
    compiled, chunk, threads = _plan(batch, mesh, resources)
    constants = _place(batch.constants, mesh, _WHOLE)
    size, room = mesh.size * chunk, _room(batch, chunk)

    @functools.lru_cache(maxsize=1)
    def placed(held: tuple) -> Any:
        return _place(_gather(batch.sets, held, np), mesh, _SPLIT)

    def one_round(first: int) -> tuple[slice, Any]:
        held, *members = _deal(batch, first, mesh.size, chunk, room)
        outputs = compiled(constants, placed(held), *_place(members, mesh, _SPLIT))
        kept = min(size, count - first)
        return slice(first, first + kept), jax.tree.map(lambda x: np.asarray(x)[:kept], outputs)

    # With a solve on each core already, BLAS's own threads would only spin against them.
    crowded = _is_cpu(mesh) and mesh.size * threads > 1
    with blas.one_thread() if crowded else contextlib.nullcontext():
        yield from _in_order(one_round, range(0, count, size), threads)


def _in_order(task: Callable[[int], Any], items: range, threads: int) -> Iterator[Any]:
    """`map` on threads, which holds few results and abandons its queue on Ctrl-C."""
    if threads == 1:
        yield from map(task, items)
        return
    x64, pool = jax.config.read("jax_enable_x64"), ThreadPoolExecutor(threads)

    def in_thread(item: int) -> Any:
        with jax.enable_x64(x64):
            return task(item)

    queue: collections.deque[Future] = collections.deque()
    try:
        for item in items:
            queue.append(pool.submit(in_thread, item))
            if len(queue) >= 4 * threads:
                yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _sharded(program: Program, mesh: Mesh, chunk: int, concurrent: bool) -> Callable[..., Any]:
    """Each device runs its own members, `chunk` at a time, and talks to no other."""

    def on_device(constants: list[Any], sets: Any, slots: jax.Array, points: Any) -> Any:
        def member(given: tuple) -> Any:
            data = jax.tree.map(lambda x: x[0] if len(x) == 1 else x[given[0]], sets)
            return program(constants, data, given[1])

        return lax.map(member, (slots, points), batch_size=chunk if chunk > 1 else None)

    return jax.shard_map(
        one_matrix_at_a_time(on_device) if concurrent else on_device,
        mesh=mesh,
        in_specs=(_WHOLE, _SPLIT, _SPLIT, _SPLIT),
        out_specs=_SPLIT,
        check_vma=False,
    )


def _run_traced(batch: Batch, mesh: Mesh, chunk: int | None) -> Any:
    """Inside the caller's `jit` there is one round, of all the members."""
    count = len(batch.set_of)
    share = math.ceil(count / mesh.size)
    chunk = _even(share, chunk or _fastest_chunk(batch, mesh))
    share = chunk * math.ceil(share / chunk)
    held, *members = _deal(batch, 0, mesh.size, share, _room(batch, share))
    function = _sharded(batch.program, mesh, chunk, _is_cpu(mesh) and mesh.size > 1)
    outputs = function(batch.constants, _gather(batch.sets, held, jnp), *members)
    return jax.tree.map(lambda x: x[:count], outputs)


def _plan(batch: Batch, mesh: Mesh, resources: Resources) -> tuple[Any, int, int]:
    """The compiled round, its chunk, and how many rounds may run at once."""
    budget = resources.memory or _free_memory(mesh)
    share = math.ceil(len(batch.set_of) / mesh.size)
    fitting = max(1, int(budget // (_BYTES_AN_ENTRY * _entries(batch))))
    chunk = resources.chunk or min(_fastest_chunk(batch, mesh), fitting)
    # XLA spreads one small solve badly over the cores, so a lone CPU device runs a round on each.
    threads = (resources.threads or _cores()) if _is_cpu(mesh) and mesh.size == 1 else 1
    threads = min(threads, fitting)
    concurrent = _is_cpu(mesh) and mesh.size * threads > 1
    while True:
        chunk = _even(share, chunk)
        held, *members = _deal(batch, 0, mesh.size, chunk, _room(batch, chunk))
        leaves, tree = jax.tree.flatten((batch.constants, _outline(batch.sets, held), *members))
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
        compiled, needed = _compile(batch.program, mesh, chunk, concurrent, tree, shapes)
        if needed <= budget:
            return compiled, chunk, min(threads, int(budget // needed))
        if chunk == 1:
            raise ValueError(
                f"one member needs {needed / 1e6:,.1f} MB of a device, but the budget is "
                f"{budget / 1e6:,.1f} MB; raise memory= or use smaller data"
            )
        chunk = max(1, int(chunk * budget / needed))


@functools.lru_cache(maxsize=32)
def _compile(
    program: Program, mesh: Mesh, chunk: int, concurrent: bool, tree: Any, shapes: tuple
) -> tuple[Any, int]:
    """The executable of a round, and the bytes that it takes of each device."""
    whole, split = NamedSharding(mesh, _WHOLE), NamedSharding(mesh, _SPLIT)
    function = jax.jit(
        _sharded(program, mesh, chunk, concurrent),
        in_shardings=(whole, split, split, split),
        out_shardings=whole if mesh.is_multi_process else split,
        # XLA's threaded FFT can wait on its own pool for ever, as its decompositions can.
        compiler_options={"xla_cpu_multi_thread_eigen": False} if concurrent else None,
    )
    compiled = function.lower(*jax.tree.unflatten(tree, shapes)).compile()
    use = compiled.memory_analysis()
    parts = ("temp_size_in_bytes", "argument_size_in_bytes", "output_size_in_bytes")
    return compiled, max(1, sum(getattr(use, part, 0) for part in parts))


def _deal(batch: Batch, first: int, devices: int, share: int, room: int) -> tuple:
    """A round: the `room` data sets of each device, each member's slot in them, and its point.

    The last member is repeated to fill the last round.
    """
    members = np.minimum(first + np.arange(devices * share), len(batch.set_of) - 1)
    held, slots = [], []
    for wanted in batch.set_of[members].reshape(devices, share):
        distinct, slot = np.unique(wanted, return_inverse=True)
        held += [*distinct, *[distinct[-1]] * (room - len(distinct))]
        slots += list(slot)
    return tuple(held), np.array(slots, np.int32), jax.tree.map(lambda x: x[members], batch.points)


def _room(batch: Batch, share: int) -> int:
    """The most data sets that a device needs in any round."""
    starts = range(0, len(batch.set_of), share)
    return max(len(set(batch.set_of[first : first + share])) for first in starts)


def _gather(sets: Sequence[Any], held: tuple, xp: Any) -> Any:
    return jax.tree.map(lambda *parts: xp.stack(parts), *(sets[index] for index in held))


def _outline(sets: Sequence[Any], held: tuple) -> Any:
    """The shapes that `_gather` would give."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((len(held), *x.shape), x.dtype), sets[held[0]]
    )


def _place(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """Every host holds the whole of `tree`, and hands its own devices their parts."""
    sharding = NamedSharding(mesh, spec)
    if not mesh.is_multi_process:
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(np.shape(x), sharding, lambda part: x[part]), tree
    )


def _even(count: int, chunk: int) -> int:
    """The smallest chunk that takes no more rounds than `chunk`, and so the least padding."""
    return math.ceil(count / math.ceil(count / chunk))


def _entries(batch: Batch) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(batch.sets[batch.set_of[0]]))


def _fastest_chunk(batch: Batch, mesh: Mesh) -> int:
    return max(1, (_CPU_ENTRIES if _is_cpu(mesh) else _ACCELERATOR_ENTRIES) // _entries(batch))


def _is_cpu(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _free_memory(mesh: Mesh) -> float:
    """Half of what the fullest device has free."""
    if _is_cpu(mesh):
        free = psutil.virtual_memory().available / len(mesh.local_devices)
    else:
        reports = [device.memory_stats() or {} for device in mesh.local_devices]
        free = min(r.get("bytes_limit", 2**33) - r.get("bytes_in_use", 0) for r in reports)
    if mesh.is_multi_process:
        free = multihost_utils.process_allgather(np.float32(free)).min()
    return float(free) / 2


def _check_hosts_agree(batch: Batch, mesh: Mesh) -> None:
    """Hosts that disagree on the members would wait for each other for ever, or mix their rows."""
    if not mesh.is_multi_process:
        return
    digest = 0
    for leaf in jax.tree.leaves((batch.set_of, batch.points, batch.sets[batch.set_of[0]])):
        digest = zlib.crc32(str(np.shape(leaf)).encode(), digest)
    for leaf in jax.tree.leaves((batch.set_of, batch.points)):
        digest = zlib.crc32(np.asarray(leaf).tobytes(), digest)
    if np.ptp(multihost_utils.process_allgather(np.uint32(digest))):
        raise ValueError("every host must call sweep with the same grid and shapes of data")
