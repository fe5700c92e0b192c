"""Running many members of one program: sharded over devices, in `vmap` chunks, within a budget."""

import contextlib
import functools
import math
import re
import zlib
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtoss._host import blas
from jaxtoss._host.memory import free_memory
from jaxtoss._host.threads import cores
from jaxtoss._numerics.arrays import is_traced
from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss._numerics.programs import Program

_SPLIT, _WHOLE = PartitionSpec("members"), PartitionSpec()
# A first guess at a member's memory, which the compiler's own figure then replaces.
_BYTES_AN_ENTRY = 100
# The entries of data in a chunk. A CPU is fastest when they stay in its cache, and since a chunk
# runs until its slowest member ends, no back end gains from more than will keep it busy.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**8, 2**26
_LAPACK_STACK = re.compile(r"@lapack_\w+\(.*: \(tensor<(?:1x)*(?:[2-9]|\d\d+)x\d+x\d+x")


class Batch(NamedTuple):
    """Members whose data sets have one shape, and whose points differ in numbers only."""

    program: Program
    """A member is `program(constants, its data set, its row of the points)`."""
    constants: list[Tensor]
    sets: Sequence[tuple]
    """Each data set with its reference."""
    points: list[Tensor]
    members: np.ndarray
    """(count, 3): each one's data set, its row of the points, and its place in the sweep."""


class Resources(NamedTuple):
    """What a sweep may use. None leaves the choice to the sweep."""

    devices: Sequence[Any] | None
    memory: float | None
    chunk: int | None
    threads: int | None


def run(batch: Batch, resources: Resources) -> Generator[tuple[np.ndarray, Any], None, None]:
    """Yield the places of some members with their stacked outputs, which every host receives."""
    mesh = Mesh(np.array(resources.devices or jax.devices()), ("members",))
    if is_traced(*jax.tree.leaves((batch.constants, batch.sets, batch.points))):
        yield batch.members[:, 2], _run_traced(batch, mesh, resources.chunk)
        return
    _check_hosts_agree(batch, mesh)
    compiled, mesh, chunk, threads = _plan(batch, mesh, resources)
    constants, size = _place(batch.constants, mesh, _WHOLE), mesh.size * chunk
    x64 = jax.config.read("jax_enable_x64")

    @functools.lru_cache(maxsize=1)
    def placed(chosen: tuple) -> Any:
        return _place(_stack([batch.sets[index] for index in chosen]), mesh, _SPLIT)

    def one_round(first: int) -> tuple[np.ndarray, Any]:
        with jax.enable_x64(x64):
            chosen, points = _take(batch, first, size)
            outputs = compiled(constants, placed(tuple(chosen)), _place(points, mesh, _SPLIT))
        places = batch.members[first : first + size, 2]
        return places, jax.tree.map(lambda x: x[: len(places)], jax.device_get(outputs))

    # With a solve on each core already, BLAS's own threads would only spin against them.
    crowded = _is_cpu(mesh) and mesh.size * threads > 1
    with (
        blas.one_thread() if crowded else contextlib.nullcontext(),
        ThreadPoolExecutor(threads) as pool,
    ):
        # On Ctrl-C the pool's `map` cancels the rounds that have not begun.
        yield from (pool.map if threads > 1 else map)(one_round, range(0, len(batch.members), size))


def _sharded(member: Callable[..., Any], mesh: Mesh, chunk: int) -> Callable[..., Any]:
    """Each device runs `member(shared, data, point)` for its own members, `chunk` at a time."""

    def on_device(shared: Any, *own: Any) -> Any:
        return lax.map(
            lambda one: member(shared, *one), own, batch_size=chunk if chunk > 1 else None
        )

    # No device talks to another, so a user's loops need not say what varies between them.
    specs = (_WHOLE, _SPLIT, _SPLIT)
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)


def _run_traced(batch: Batch, mesh: Mesh, chunk: int | None) -> Any:
    """Inside the caller's `jit` there is one round, of all the members."""
    count = len(batch.members)
    chunk = _even(math.ceil(count / mesh.size), chunk or _fastest_chunk(batch, mesh))
    if _is_cpu(mesh) and mesh.size > 1 and _may_hang(_round(batch, mesh, chunk)):
        mesh = _one_device_a_host(mesh)

    def member(shared: tuple, index: jax.Array, point: Any) -> Any:
        return batch.program(shared[0], jax.tree.map(lambda x: x[index], shared[1]), point)

    chosen, points = _take(batch, 0, mesh.size * chunk * math.ceil(count / mesh.size / chunk))
    distinct, indices = np.unique(chosen, return_inverse=True)
    shared = batch.constants, _stack([batch.sets[index] for index in distinct])
    return jax.tree.map(lambda x: x[:count], _sharded(member, mesh, chunk)(shared, indices, points))


def _plan(batch: Batch, mesh: Mesh, resources: Resources) -> tuple[Any, Mesh, int, int]:
    """The compiled round, its devices and its chunk, and how many rounds may run at once."""
    budget = resources.memory or _free_memory(mesh)
    fitting = max(1, int(budget // (_BYTES_AN_ENTRY * _entries(batch))))
    chunk = resources.chunk or min(_fastest_chunk(batch, mesh), fitting)
    # XLA spreads one small solve badly over the cores, so a lone CPU device runs a round on each.
    threads = (resources.threads or cores()) if _is_cpu(mesh) and mesh.size == 1 else 1
    threads = min(threads, fitting)
    while True:
        chunk = _even(math.ceil(len(batch.members) / mesh.size), chunk)
        lowered = _round(batch, mesh, chunk)
        concurrent = _is_cpu(mesh) and len(mesh.local_devices) * threads > 1
        if concurrent and _may_hang(lowered):
            mesh, threads = _one_device_a_host(mesh), 1
            continue
        compiled, needed = _compile(lowered, concurrent)
        if needed <= budget:
            return compiled, mesh, chunk, min(threads, int(budget // needed))
        if chunk == 1:
            raise ValueError(
                f"one member needs {needed / 1e6:,.1f} MB of a device, but the budget is "
                f"{budget / 1e6:,.1f} MB; raise memory= or use smaller data"
            )
        chunk = max(1, int(chunk * budget / needed))


def _round(batch: Batch, mesh: Mesh, chunk: int) -> Any:
    """The lowered program of one round."""
    chosen, points = _take(batch, 0, mesh.size * chunk)
    sets = jax.tree.map(lambda x: _outline(x, len(chosen)), batch.sets[chosen[0]])
    leaves, tree = jax.tree.flatten((batch.constants, sets, points))
    return _lower(batch.program, mesh, chunk, tree, tuple(map(_outline, leaves)))


def _outline(x: Any, *members: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*members, *np.shape(x)), jnp.result_type(x))


@functools.lru_cache(maxsize=32)
def _lower(program: Program, mesh: Mesh, chunk: int, tree: Any, shapes: tuple) -> Any:
    whole, split = NamedSharding(mesh, _WHOLE), NamedSharding(mesh, _SPLIT)
    function = jax.jit(
        _sharded(program, mesh, chunk),
        in_shardings=(whole, split, split),
        out_shardings=whole if mesh.is_multi_process else split,
    )
    return function.lower(*jax.tree.unflatten(tree, shapes))


@functools.lru_cache(maxsize=32)
def _may_hang(lowered: Any) -> bool:
    """Whether it decomposes a stack at once, which `platforms.each_matrix` explains and avoids."""
    return bool(_LAPACK_STACK.search(lowered.as_text()))


@functools.lru_cache(maxsize=32)
def _compile(lowered: Any, concurrent: bool) -> tuple[Any, int]:
    """The executable of a round, and the bytes that it takes of each device."""
    # XLA's threaded FFT can wait on its own pool for ever, as its decompositions can.
    compiled = lowered.compile({"xla_cpu_multi_thread_eigen": False} if concurrent else None)
    use = compiled.memory_analysis()
    parts = ("temp_size_in_bytes", "argument_size_in_bytes", "output_size_in_bytes")
    return compiled, max(1, sum(getattr(use, part, 0) for part in parts))


def _one_device_a_host(mesh: Mesh) -> Mesh:
    return Mesh(np.array([*{d.process_index: d for d in mesh.devices.flat}.values()]), ("members",))


def _take(batch: Batch, first: int, size: int) -> tuple[np.ndarray, Any]:
    """The data sets and points of `size` members. The last is repeated to fill the last round."""
    members = batch.members.take(first + np.arange(size), axis=0, mode="clip")
    return members[:, 0], [x[members[:, 1]] for x in batch.points]


def _stack(sets: list[Any]) -> Any:
    """Data that is on a device stays there."""
    xp = namespace(*jax.tree.leaves(sets))
    return jax.tree.map(lambda *parts: xp.stack(parts), *sets)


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
    return sum(np.size(leaf) for leaf in jax.tree.leaves(batch.sets[batch.members[0, 0]]))


def _fastest_chunk(batch: Batch, mesh: Mesh) -> int:
    return max(1, (_CPU_ENTRIES if _is_cpu(mesh) else _ACCELERATOR_ENTRIES) // _entries(batch))


def _is_cpu(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu"


def _free_memory(mesh: Mesh) -> float:
    """Half of what the fullest device has free."""
    if _is_cpu(mesh):
        free = free_memory() / len(mesh.local_devices)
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
    shapes = jax.tree.map(np.shape, (batch.points, batch.sets[batch.members[0, 0]]))
    numbers = b"".join(np.asarray(x).tobytes() for x in (batch.members, *batch.points))
    digest = zlib.crc32(str(shapes).encode() + numbers)
    if np.ptp(multihost_utils.process_allgather(np.uint32(digest))):
        raise ValueError("every host must call sweep with the same grid and shapes of data")
