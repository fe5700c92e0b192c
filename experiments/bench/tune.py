"""`tune` against a 256-point grid, on jasper in noise case 3. It takes some minutes."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

import jaxtoss
from experiments import datasets
from experiments.bench.harness import Row
from jaxtoss import hsi, metrics, noise

# Each axis holds the paper's value, and reaches to the side on which better ones lie.
_GRID = {
    "dominant_tv": [0.003, 0.01, 0.03, 0.1],
    "low_rank": [10, 30, 100, 300],
    "residual_tv": [0.0003, 0.001, 0.003, 0.01],
    "sparse": [0.025, 0.05, 0.1, 0.2],
}


def _clocked(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def run(data: Path) -> Iterator[Row]:
    clean = datasets.load_cube(data, "jasper")
    noisy = noise.corrupt(jax.random.key(0), clean, 3)

    def sweep(grid: Any) -> Any:
        return jaxtoss.sweep(hsi.solve, [noisy], grid, metrics.mpsnr, reference=clean)

    # Tuning goes first, and so pays for whatever compiling the two share.
    tuned, tuning = _clocked(lambda: jaxtoss.tune(hsi.solve, [noisy], reference=clean))
    best, searching = _clocked(lambda: sweep(_GRID).best())
    yield Row(
        "Time of `tune` over that of a 256-point grid (jasper, case 3)",
        tuning / searching,
        at_most=1,
        detail=f"{tuning:.3g} s ({len(tuned.history)} solves) and {searching:.3g} s",
    )
    start, *_ = tuned.history
    yield Row(
        "MPSNR of `tune` less the grid's best",
        tuned.score - best.score,
        "dB",
        at_least=-0.1,
        detail=f"from {start:.2f} to {tuned.score:.2f} at {tuned.weights}; "
        f"grid {best.score:.2f} at {best.weights}",
    )
    blind, seconds = _clocked(lambda: jaxtoss.tune(hsi.solve, [noisy]))
    reached = sweep([blind.weights]).best().score
    yield Row(
        "The same with no reference",
        reached - best.score,
        "dB",
        at_least=-0.5,
        detail=f"{reached:.2f} at {blind.weights}, in {seconds:.3g} s",
    )
