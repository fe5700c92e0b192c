"""`tune` against a 256-point grid, on jasper in noise case 3. It takes some minutes."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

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


class _Cost(NamedTuple):
    wall: float
    cores: float

    def __str__(self) -> str:
        return f"{self.cores:.3g} core-s in {self.wall:.3g} s"


def _clocked(call: Callable[[], Any]) -> tuple[Any, _Cost]:
    wall, cores = time.perf_counter(), time.process_time()
    return call(), _Cost(time.perf_counter() - wall, time.process_time() - cores)


def _brief(weights: hsi.Weights) -> str:
    return f"λ = ({', '.join(f'{value:.2g}' for value in jax.tree.leaves(weights))})"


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
        tuning.wall / searching.wall,
        at_most=1,
        detail=f"{tuning} ({len(tuned.history)} solves) and {searching}",
    )
    start, *_ = tuned.history
    yield Row(
        "MPSNR of `tune` less the grid's best",
        tuned.score - best.score,
        "dB",
        at_least=-0.1,
        detail=f"from {start:.2f} to {tuned.score:.2f} at {_brief(tuned.weights)}; "
        f"grid {best.score:.2f} at {_brief(best.weights)}",
    )
    blind, cost = _clocked(lambda: jaxtoss.tune(hsi.solve, [noisy]))
    reached = sweep([blind.weights]).best().score
    yield Row(
        "The same with no reference",
        reached - best.score,
        "dB",
        at_least=-0.5,
        detail=f"{reached:.2f} at {_brief(blind.weights)}, {cost}",
    )
