"""A sweep against a loop of single solves, and its memory against the size of its grid."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxtoss
from experiments import datasets
from experiments.bench.harness import Row, Timing, peak_gb, seconds
from jaxtoss import hsi, metrics, noise

_GRID = {
    "dominant_tv": np.geomspace(0.005, 0.04, 4),
    "low_rank": np.geomspace(60, 300, 4),
    "sparse": np.geomspace(0.04, 0.12, 4),
}

# With a compilation cache, the first child would compile and the second would not.
_SWEEP_OF = """
import jax, numpy as np, jaxtoss
jax.config.update("jax_enable_compilation_cache", False)
from jaxtoss import hsi, metrics
clean = np.random.default_rng(0).random((16, 16, 8), np.float32)
grid = dict(sparse=np.geomspace(0.01, 1, {points}))
jaxtoss.sweep(hsi.solve, [clean], grid, metrics.mpsnr, reference=clean)
"""


def run(data: Path) -> Iterator[Row]:
    clean = datasets.load_cube(data, "jasper")[:64, :64, ::2]
    noisy = noise.corrupt(jax.random.key(0), clean, 3)

    def sweep() -> jaxtoss.sweeping.Sweep:
        return jaxtoss.sweep(hsi.solve, [noisy], _GRID, metrics.mpsnr, reference=clean)

    first = seconds(sweep)
    points = [point.weights for point in sweep().points]
    jax.block_until_ready(hsi.solve(noisy, points[0]))
    looped = sum(seconds(lambda weights=weights: hsi.solve(noisy, weights)) for weights in points)
    swept = seconds(sweep)
    yield Row(
        "Time a point of a 64-point sweep, scored, over a warm single solve (64×64×40)",
        swept / looped,
        at_most=1,
        detail=f"{Timing(swept / 64, max(first - swept, 0))} and {looped / 64:.3g} s",
    )

    few, many = (peak_gb(_SWEEP_OF.format(points=points)) for points in (100, 1000))
    yield Row(
        "Peak memory of a 1,000-point sweep over a 100-point one (16×16×8)",
        many / few,
        at_most=1.05,
        detail=f"{many:.3f} GB and {few:.3f} GB",
    )
