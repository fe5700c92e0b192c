"""This machine's ceilings under XLA: memory bandwidth and the rate of matrix products."""

from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import Array, lax

from experiments.bench.harness import Row, timed
from jaxtoss.arrays import matmul

_ROUNDS = 20


@jax.jit
def _stream(x: Array, y: Array) -> Array:
    return lax.fori_loop(0, _ROUNDS, lambda _, x: 0.5 * x + y, x)


@jax.jit
def _multiply(x: Array, y: Array) -> Array:
    return lax.fori_loop(0, _ROUNDS, lambda _, x: matmul(x, y), x)


def run(data: Path) -> Iterator[Row]:
    long = jnp.ones(2**25)
    streamed = 3 * long.nbytes * _ROUNDS / timed(lambda: _stream(long, long)).warm
    yield Row("Memory bandwidth", streamed / 1e9, "GB/s", detail="x ← x/2 + y on 134 MB arrays")
    side = 1536
    square = jnp.full((side, side), 1 / side)
    rate = 2 * side**3 * _ROUNDS / timed(lambda: _multiply(square, square)).warm
    yield Row("Matrix products", rate / 1e9, "GFLOP/s", detail=f"float32, {side} × {side}")
