"""What the benchmarks share: clocks, a memory gauge, the common peer and the row of the table."""

import dataclasses
import importlib
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from experiments.pipe_tables import table


@dataclasses.dataclass(frozen=True)
class Row:
    """One measured figure, and its target if it has one."""

    what: str
    value: float
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""
    """The raw measurements behind a ratio, and the compile time."""

    @property
    def target(self) -> str:
        if self.at_least is not None:
            return f"≥ {self.at_least:g}"
        return "" if self.at_most is None else f"≤ {self.at_most:g}"

    @property
    def verdict(self) -> str:
        if not self.target:
            return ""
        low = -np.inf if self.at_least is None else self.at_least
        high = np.inf if self.at_most is None else self.at_most
        return "met" if low <= self.value <= high else "MISSED"


def measure(name: str, data: Path, scratch: Path) -> dict[str, str]:
    """The table of experiments/bench/NAME.py, which yields rows or makes a table of its own."""
    benchmark = importlib.import_module(f"experiments.bench.{name}")
    if hasattr(benchmark, "tabulate"):
        return {name: benchmark.tabulate(data, scratch)}
    rows = (
        [row.what, f"{row.value:.3g} {row.unit}", row.target, row.verdict, row.detail]
        for row in benchmark.run(data)
    )
    return {name: table(["What", "Measured", "Target", "", "From"], rows)}


class Timing(NamedTuple):
    warm: float
    compile: float
    """What the first call took beyond a warm one."""

    def __str__(self) -> str:
        return f"{self.warm:.3g} s (compile {self.compile:.2g} s)"


def seconds(call: Callable[[], object], repeats: int = 1) -> float:
    """The shortest wall time of `repeats` calls, waiting for JAX to finish each."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return min(times)


def timed(call: Callable[[], object], repeats: int = 3) -> Timing:
    """Time a JAX call that has not been compiled yet."""
    first = seconds(call)
    warm = seconds(call, repeats)
    return Timing(warm, max(first - warm, 0.0))


def in_turns(*calls: Callable[[], object], turns: int) -> list[float]:
    """Each call's shortest time. They alternate, since a shared machine's speed drifts."""
    return np.min([[seconds(call) for call in calls] for _ in range(turns)], axis=0).tolist()


def svd_of(cube: np.ndarray) -> Callable[[], object]:
    """A call of `numpy.linalg.svd` on the cube's independent complex128 Fourier slices."""
    slices = np.moveaxis(np.fft.rfft(np.asarray(cube, np.float64), axis=2), 2, 0).copy()
    return lambda: np.linalg.svd(slices)


# A child's ru_maxrss starts from its parent's, so the child reads its own high-water mark.
_PRINT_PEAK = """
import re, pathlib
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""


class Cost(NamedTuple):
    """Of a whole process."""

    seconds: float
    peak: float
    """Resident memory, in GB."""

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.peak:.2g} GB"


def as_process(program: str, environment: dict[str, str] | None = None) -> Cost:
    """What a new Python process that runs `program` costs. Linux only."""
    began, words = time.perf_counter(), [sys.executable, "-c", program + _PRINT_PEAK]
    done = subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True, env=environment)
    return Cost(time.perf_counter() - began, int(done.stdout.split()[-1]) * 1024 / 1e9)


def peak_gb(program: str) -> float:
    """The peak of `as_process`."""
    return as_process(program).peak


def command(cache: Path, *arguments: object) -> Cost:
    """What `jaxtoss` costs, with its compilation cache under the folder `cache`."""
    words = [*map(str, arguments), "--overwrite"]
    program = f"import sys, jaxtoss.cli\nsys.argv[1:] = {words!r}\nassert jaxtoss.cli.main() == 0\n"
    environment = {name: value for name, value in os.environ.items() if "COMPIL" not in name}
    return as_process(program, environment | {"XDG_CACHE_HOME": str(cache)})
