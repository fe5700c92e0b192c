"""Score `jaxtoss.restore` on the reference cubes, as Markdown tables of MPSNR in dB.

python -m experiments.restore_quality --data DIR [--cubes pavia urban] [--tables paper harm]
"""

import argparse
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
import numpy as np
from jax import Array

import jaxtoss
from experiments.datasets import load_cube
from jaxtoss import metrics, noise

Corruption = Callable[[np.ndarray], Array]
KEYS = jax.random.split(jax.random.key(0), 3)
LINE_DEPTH = 0.15


def paper_case(case: int) -> Corruption:
    return lambda cube: noise.corrupt(KEYS[0], cube, case)


def gaussian(sigma: float) -> Corruption:
    return lambda cube: noise.gaussian(KEYS[0], cube, sigma)


def bandwise(cube: np.ndarray) -> Array:
    return noise.bandwise_gaussian(KEYS[0], cube)


def striped(cube: np.ndarray) -> Array:
    return noise.dead_lines(KEYS[2], noise.stripes(KEYS[1], bandwise(cube)))


def restored(cube: np.ndarray | Array) -> np.ndarray:
    return np.asarray(jaxtoss.restore(np.asarray(cube)).clean)


def score(corrupt: Corruption) -> Callable[[np.ndarray], float]:
    return lambda cube: float(metrics.mpsnr(cube, restored(corrupt(cube))))


def paper_model(case: int) -> Callable[[np.ndarray], float]:
    """The score of the paper's own model, at the paper's weights."""
    weights = jaxtoss.hsi.Weights(low_rank=100.0 if case == 3 else 300.0)
    return lambda cube: float(
        metrics.mpsnr(cube, jaxtoss.hsi.solve(paper_case(case)(cube), weights).clean)
    )


def line_kept(cube: np.ndarray, restore: Callable[[Array], np.ndarray] = restored) -> float:
    """The percentage kept of an absorption line one band wide, in nine pixels, at σ = 0.01."""
    row, column, band = (size // 2 for size in cube.shape)
    line = np.s_[row : row + 3, column : column + 3, band]
    noisy = gaussian(0.01)(cube).at[line].add(-LINE_DEPTH)
    return float(100 * (cube - restore(noisy))[line].mean() / LINE_DEPTH)


def scale_agreement(cube: np.ndarray) -> float:
    """How well the results for a cube and for 10,000 times that cube agree."""
    noisy = paper_case(3)(cube)
    return float(metrics.mpsnr(restored(noisy), restored(1e4 * noisy) / np.float32(1e4)))


TABLES: dict[str, dict[str, Callable[[np.ndarray], float]]] = {
    "paper": {f"Case {case}": score(paper_case(case)) for case in noise.CASES},
    "paper-model": {f"Case {case}": paper_model(case) for case in noise.CASES},
    "gaussian": {f"σ = {sigma}": score(gaussian(sigma)) for sigma in (0.1, 0.316)},
    "stripes": {"σ by band": score(bandwise), "and stripes, dead lines": score(striped)},
    "harm": {
        "Clean": score(jax.numpy.asarray),
        "Line kept, %": line_kept,
        "Scaled against not": scale_agreement,
    },
}


def print_table(
    corner: str, columns: Iterable[str], rows: Iterable[tuple[str, list[float]]]
) -> None:
    columns = [corner, *columns]
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for name, values in rows:
        print(f"| {name} | {' | '.join(f'{value:.2f}' for value in values)} |", flush=True)


def cubes_from(parser: argparse.ArgumentParser) -> tuple[argparse.Namespace, dict[str, np.ndarray]]:
    """The arguments, with `--data` and `--cubes` added, and the cubes that they name."""
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("JAXTOSS_DATA"), help="folder of real data"
    )
    parser.add_argument("--cubes", nargs="+", help="default: all in the folder's cubes/")
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error("name the folder of real data with --data or JAXTOSS_DATA")
    known = sorted(path.stem for path in arguments.data.glob("cubes/*.npy"))
    names = arguments.cubes or known
    if not known or not set(names) <= set(known):
        parser.error(f"the cubes in {arguments.data / 'cubes'} are: {known}")
    return arguments, {name: load_cube(arguments.data, name) for name in names}


def main() -> None:
    parser = argparse.ArgumentParser(description="Score jaxtoss.restore on the reference cubes.")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES), help="to run")
    arguments, cubes = cubes_from(parser)
    for table in arguments.tables:
        measures = TABLES[table]
        rows = {name: [f(cube) for f in measures.values()] for name, cube in cubes.items()}
        print_table("Scene", measures, [*rows.items(), ("mean", np.mean([*rows.values()], axis=0))])
        if table.startswith("paper"):
            print(f"\nMean of all: {np.mean([*rows.values()]):.2f}")


if __name__ == "__main__":
    main()
