"""The four TOSS solvers against this machine's memory bandwidth and rate of matrix products."""

import functools
from collections.abc import Iterator
from pathlib import Path

import jax

import jaxtoss
from experiments.bench import machine
from experiments.bench.harness import Row, timed
from experiments.bench.paper_cube import noisy_pavia
from experiments.bench.work import work_of
from experiments.datasets import load_clip


def run(data: Path) -> Iterator[Row]:
    bandwidth, rate = machine.bytes_a_second(), machine.flops_a_second()
    yield Row("Memory bandwidth", bandwidth / 1e9, "GB/s", detail="x ← x/2 + y on 134 MB arrays")
    yield Row("Matrix products", rate / 1e9, "GFLOP/s", detail="float32, 1536 × 1536")
    cube, green = noisy_pavia(data), load_clip(data, "HighwayI")[0][..., 1]
    ten_rounds = functools.partial(jaxtoss.video.solve, options=jaxtoss.Options(10, tolerance=0))
    cases = {
        "`hsi.solve`, pavia": (jaxtoss.hsi.solve, cube),
        "`restore`, pavia": (jaxtoss.restore, cube),
        "`video.solve`, one channel of HighwayI": (ten_rounds, green),
        "`background`, busStation": (jaxtoss.background, load_clip(data, "busStation")[0]),
    }
    for name, (solver, given) in cases.items():
        given = jax.device_put(given)
        program = jax.jit(solver).lower(given).compile()
        took, work = timed(functools.partial(program, given)).warm, work_of(program, given)
        streaming, multiplying = work.moved / bandwidth, work.flops / rate
        yield Row(
            f"{name}: time over that of its passes and products",
            took / (streaming + multiplying),
            detail=f"{took:.2f} s for {int(program(given).steps)} steps; "
            f"{work.moved / (4 * given.size):.0f} passes in {streaming:.2f} s, "
            f"{work.flops / 1e9:.1f} GFLOP in {multiplying:.2f} s",
        )
