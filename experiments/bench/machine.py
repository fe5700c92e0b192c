"""What the benchmarks ran on, and its ceilings under XLA."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import Array, lax

from experiments.bench.harness import timed
from experiments.pipe_tables import table
from jaxtoss._numerics.arrays import matmul

_ROUNDS = 20


@jax.jit
def _stream(x: Array, y: Array) -> Array:
    return lax.fori_loop(0, _ROUNDS, lambda _, x: 0.5 * x + y, x)


@jax.jit
def _multiply(x: Array, y: Array) -> Array:
    return lax.fori_loop(0, _ROUNDS, lambda _, x: matmul(x, y), x)


def bytes_a_second() -> float:
    """Read and written by x ← x/2 + y, on arrays of 134 MB."""
    long = jnp.ones(2**25)
    return 3 * long.nbytes * _ROUNDS / timed(lambda: _stream(long, long)).warm


def flops_a_second(side: int = 1536) -> float:
    """Of products of square float32 matrices."""
    square = jnp.full((side, side), 1 / side)
    return 2 * side**3 * _ROUNDS / timed(lambda: _multiply(square, square)).warm


def tabulate(data: Path, scratch: Path) -> str:
    named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    facts = {
        "Processor": named[1] if named else platform.machine(),
        "Cores": len(os.sched_getaffinity(0)),
        "JAX's device": jax.devices()[0].device_kind,
        "Memory, GB/s": bytes_a_second() / 1e9,
        "Products, GFLOP/s": flops_a_second() / 1e9,
        "Python": platform.python_version(),
        "JAX": version("jax"),
        "NumPy": version("numpy"),
    }
    return table([*facts], [[*facts.values()]], 0)
