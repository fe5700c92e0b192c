"""Score `jaxtoss.restore` on the reference cubes, as Markdown tables of MPSNR in dB.

python -m experiments.restore_quality --data DIR [--cubes pavia urban] [--tables paper harm]
"""

import argparse
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxtoss
from experiments.datasets import load_cube, with_bands
from experiments.manual import add_data
from experiments.pipe_tables import QUOTED, table
from jaxtoss import metrics, noise
from jaxtoss.baselines import CUBE_METHODS

Corruption = Callable[[np.ndarray], Array]
KEYS = jax.random.split(jax.random.key(0), 3)
LINE_DEPTH = 0.15
MOSAIC = ("reno", "jasper", "pavia", "cave")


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


@functools.cache
def _projections(method: str) -> Callable[[Array, Array], Array]:
    def best(truth: Array, noisy: Array) -> Array:
        def at(rank: Array) -> Array:
            return metrics.mpsnr(truth, CUBE_METHODS[method].solve(noisy, {"rank": rank}).clean)

        return jax.lax.map(at, jax.numpy.arange(1.0, 17.0)).max()

    return jax.jit(best)


def on_sensor(cube: np.ndarray, kind: str, strength: float = 1.0) -> list[float]:
    """The input, PCA and MNF at the rank that the truth likes best, `restore`, and its alarms."""
    truth, noisy = noise.sensor(KEYS[0], cube, kind, strength)
    result = jaxtoss.restore(np.asarray(noisy))
    assert result.check is not None
    scores = [metrics.mpsnr(truth, noisy), *(_projections(m)(truth, noisy) for m in ("pca", "mnf"))]
    return [
        *map(float, [*scores, metrics.mpsnr(truth, result.clean)]),
        float(not result.check.passed),
    ]


def photon_gain(path: Path) -> list[float]:
    """dB gained on real counts against an independent reference; the total and the least value."""
    with np.load(path) as file:
        noisy, reference = file["noisy"].astype(np.float32), file["reference"].astype(float)
        variance = float(file["variance"])
    clean = restored(noisy)
    before, after = (np.mean((z - reference) ** 2) - variance for z in (noisy, clean))
    return [10 * np.log10(before / after), 100 * clean.sum() / noisy.sum(), clean.min()]


def fewer_bands(cube: np.ndarray, bands: int) -> np.ndarray:
    return np.stack([part.mean(axis=2) for part in np.array_split(cube, bands, axis=2)], axis=2)


def gain_with(bands: int) -> Callable[[np.ndarray], float]:
    """The least gain over the input, over four noise levels, with the bands averaged down.

    It takes the first 100 × 80 pixels, which all scenes have.
    """

    def least(cube: np.ndarray) -> float:
        if bands > cube.shape[2]:
            return np.nan
        truth = fewer_bands(cube[:100, :80], bands)
        inputs = (gaussian(sigma)(truth) for sigma in (0.002, 0.005, 0.03, 0.1))
        return min(
            float(metrics.mpsnr(truth, restored(y)) - metrics.mpsnr(truth, y)) for y in inputs
        )

    return least


def best_pca(truth: np.ndarray, noisy: np.ndarray) -> float:
    """The MPSNR of PCA at the rank that the truth likes best."""
    mean, bands = noisy.mean(axis=(0, 1)), noisy.shape[2]
    vectors = np.linalg.eigh(np.cov((noisy - mean).reshape(-1, bands).T))[1].astype(np.float32)
    kept = (vectors[:, -rank:] for rank in range(1, min(bands, 32) + 1))
    return max(float(metrics.mpsnr(truth, mean + (noisy - mean) @ v @ v.T)) for v in kept)


def lead_over_pca(bands: int, sigma: float) -> Callable[[np.ndarray], float]:
    """dB over PCA at the rank that the truth likes best, on evenly chosen bands."""

    def lead(cube: np.ndarray) -> float:
        if bands > cube.shape[2]:
            return np.nan
        truth = cube[..., np.linspace(0, cube.shape[2] - 1, bands).round().astype(int)]
        noisy = np.asarray(gaussian(sigma)(truth))
        return float(metrics.mpsnr(truth, restored(noisy))) - best_pca(truth, noisy)

    return lead


def cost_of_a_band(bands: int) -> Callable[[np.ndarray], float]:
    """dB lost without the middle one of so many evenly chosen bands, at σ of 0.01 or 0.03."""

    def cost(cube: np.ndarray) -> float:
        if bands > cube.shape[2]:
            return np.nan
        truth = cube[:100, :80, np.linspace(0, cube.shape[2] - 1, bands).round().astype(int)]
        rest = np.arange(bands) != bands // 2
        inputs = (np.asarray(gaussian(sigma)(truth)) for sigma in (0.01, 0.03))
        pairs = ((restored(y)[..., rest], restored(y[..., rest])) for y in inputs)
        return max(
            -np.diff([metrics.mpsnr(truth[..., rest], x) for x in pair])[0] for pair in pairs
        )

    return cost


def borrowed_fit(kind: str) -> Callable[[np.ndarray], float]:
    """The most dB that a half of a scene loses under the fit of the other half."""

    def loss(cube: np.ndarray) -> float:
        truth, noisy = (np.array_split(np.asarray(x), 2) for x in noise.sensor(KEYS[0], cube, kind))
        fits = [jaxtoss.fit(half) for half in noisy]
        scores = [
            [float(metrics.mpsnr(x, jaxtoss.restore(y, fit=fit).clean)) for fit in fits]
            for x, y in zip(truth, noisy, strict=True)
        ]
        return max(scores[0][0] - scores[0][1], scores[1][1] - scores[1][0])

    return loss


def colour_bm3d(cube: np.ndarray) -> float:
    import bm3d  # pyright: ignore[reportMissingImports]

    truth = fewer_bands(cube, 3)
    clean: Any = bm3d.bm3d_rgb(np.asarray(gaussian(0.1)(truth)), 0.1)
    return float(metrics.mpsnr(truth, clean.astype(np.float32)))


def error_bars(kind: str) -> Callable[[np.ndarray], list[float]]:
    """The percentage of the truth within ±1.645 bars, and how well the bars rank the errors."""

    def measure(cube: np.ndarray) -> list[float]:
        truth, noisy = noise.sensor(KEYS[0], cube, kind)
        result = jaxtoss.restore(np.asarray(noisy), uncertainty=True)
        errors, bars = np.abs(result.clean - truth).ravel(), np.asarray(result.uncertainty).ravel()
        fifths = np.array_split(np.asarray(errors)[np.argsort(bars)], 5)
        return [100 * float(np.mean(errors <= 1.645 * bars)), fifths[-1].mean() / fifths[0].mean()]

    return measure


def mosaic_scores(parts: list[np.ndarray], sigma: float) -> list[float]:
    """MPSNR of four square scenes restored apart and as one image, and what joining them loses.

    The loss is of the whole image and then the parts' mean.
    """
    side = len(parts[0])
    places = [np.s_[y : y + side, x : x + side] for y in (0, side) for x in (0, side)]
    truth = np.zeros((2 * side, 2 * side, parts[0].shape[2]), np.float32)
    apart = truth.copy()
    for place, part in zip(places, parts, strict=True):
        truth[place] = part
    noisy = np.asarray(gaussian(sigma)(truth))
    for place in places:
        apart[place] = restored(noisy[place])
    joined = restored(noisy)
    losses = [
        metrics.mpsnr(truth[p], apart[p]) - metrics.mpsnr(truth[p], joined[p]) for p in places
    ]
    scores = [float(metrics.mpsnr(truth, x)) for x in (apart, joined)]
    return [*scores, scores[0] - scores[1], float(np.mean(losses))]


Cubes = dict[str, np.ndarray]
Columns = dict[str, Callable[[np.ndarray], Any]]
_SOME_BANDS = (8, 13, 15, 16, 23, 24)
_STRIPES = {"σ by band": score(bandwise), "With stripes and dead lines": score(striped)}
BY_SCENE: dict[str, Columns] = {
    "paper": {f"Case {case}": score(paper_case(case)) for case in noise.CASES},
    "paper-model": {f"Case {case}": paper_model(case) for case in noise.CASES},
    "stripes": _STRIPES,
    "harm": _STRIPES | {"No noise added": score(jax.numpy.asarray), "Line kept, %": line_kept},
    "few-bands": {f"{n} band{'s' * (n > 1)}": gain_with(n) for n in (1, 3, 4, 6, 9, 13)},
    "halves": {kind: borrowed_fit(kind) for kind in ("white", "shot", "spikes", "chain")},
    "colour": {"restore": lambda x: score(gaussian(0.1))(fewer_bands(x, 3)), "BM3D": colour_bm3d},
    "error-bars": {f"{kind}: held, % | Ratio": error_bars(kind) for kind in ("white", "shot")},
}
BY_BANDS = {
    "bands-0.01": ("Lead at σ = 0.01", functools.partial(lead_over_pca, sigma=0.01), np.nanmin),
    "bands-0.03": ("Lead at σ = 0.03", functools.partial(lead_over_pca, sigma=0.03), np.nanmin),
    "one-fewer": ("Loss with one fewer", cost_of_a_band, np.nanmax),
}
IN_THE_MANUAL = (
    *("sensors", "photons", "paper", "gaussian", "harm", "mosaic", "error-bars", "few-bands"),
    *(*BY_BANDS, "halves"),
)


def tabulate(name: str, data: Path, cubes: Cubes | None = None, strength: float = 1.0) -> str:
    """The table of that name, by default on all the reference cubes."""
    cubes = cubes or reference_cubes(data)
    if name in BY_SCENE:
        columns = BY_SCENE[name]
        rows = {key: np.hstack([f(x) for f in columns.values()]) for key, x in cubes.items()}
        return table(["Scene", *" | ".join(columns).split(" | ")], _with_mean(rows))
    if name in BY_BANDS:
        title, measure, worst = BY_BANDS[name]
        found = [[measure(bands)(cube) for bands in _SOME_BANDS] for cube in cubes.values()]
        summary = [f"{title}, mean", *np.nanmean(found, 0)], ["worst scene", *worst(found, 0)]
        return table(["dB", *(f"{bands} bands" for bands in _SOME_BANDS)], summary)
    if name in ("photons", "mosaic"):
        return _photons(data) if name == "photons" else _mosaic(data)
    return _sensors(cubes, strength) if name == "sensors" else _gaussian(cubes)


def _sensors(cubes: Cubes, strength: float) -> str:
    """Means over the scenes that have enough bands to be hyperspectral."""
    scenes = [cube for cube in cubes.values() if cube.shape[2] > 16] or [*cubes.values()]
    rows = {}
    for kind in noise.SENSORS:
        *scores, alarms = np.transpose([on_sensor(cube, kind, strength) for cube in scenes])
        oracle = QUOTED["oracle"][kind] if strength == 1 else np.nan
        rows[kind] = [*np.mean(scores, 1), oracle, alarms.sum()]
    others = np.array([row for kind, row in rows.items() if kind != "white"])
    rows["Mean without white"] = [*others[:, :-1].mean(0), np.nan]
    header = ["Kind", "Noisy", "PCA", "MNF", "`restore`", "Oracle, quoted", "Alarms"]
    return table(header, ([k, *x] for k, x in rows.items()), (2, 2, 2, 2, 2, 0), max, slice(4))


def _photons(data: Path) -> str:
    rows = {}
    for path in sorted(data.glob("photons/*.npz")):
        gain, *others = photon_gain(path)
        rows[path.stem] = [gain, QUOTED["photons"].get(path.stem, np.nan), *others]
    header = ["Set", "`restore`", "Best tuned peer, quoted", "Total, %", "Least value"]
    return table(header, _with_mean(rows), best=max, among=slice(2))


def _gaussian(cubes: Cubes) -> str:
    rows, header = [[name] for name in cubes], ["Scene"]
    for place, sigma in enumerate((0.1, 0.316)):
        header += [f"σ = {sigma}", "BM3D, quoted", "NGMeet, quoted"]
        for row, (name, cube) in zip(rows, cubes.items(), strict=True):
            peers = (QUOTED[peer].get(name, [np.nan] * 2)[place] for peer in ("bm3d", "ngmeet"))
            row += [score(gaussian(sigma))(cube), *peers]
    return table(header, rows)


def _mosaic(data: Path) -> str:
    """The fourth scene is cave, interpolated to the others' bands."""
    parts = [with_bands(load_cube(data, name), 80)[:96, :96] for name in MOSAIC]
    rows = ([f"σ = {sigma}", *mosaic_scores(parts, sigma)] for sigma in (0.02, 0.1))
    return table(["Noise", "Apart", "Joined", "Loss", "Mean loss of the four parts"], rows)


def _with_mean(rows: dict[str, Any]) -> list[list[Any]]:
    return [
        [name, *row] for name, row in (rows | {"Mean": np.nanmean([*rows.values()], 0)}).items()
    ]


def reference_cubes(data: Path, names: Sequence[str] | None = None) -> Cubes:
    """Those of the `names`, or all in the folder's cubes/."""
    known = sorted(path.stem for path in data.glob("cubes/*.npy"))
    if not known or not set(names or ()) <= set(known):
        raise ValueError(f"the cubes in {data / 'cubes'} are: {known}")
    return {name: load_cube(data, name) for name in names or known}


def cubes_from(parser: argparse.ArgumentParser) -> tuple[argparse.Namespace, Cubes]:
    """The arguments, with `--data` and `--cubes` added, and the cubes that they name."""
    add_data(parser)
    parser.add_argument("--cubes", nargs="+", help="default: all in the folder's cubes/")
    arguments = parser.parse_args()
    try:
        return arguments, reference_cubes(arguments.data, arguments.cubes)
    except ValueError as error:
        parser.error(str(error))


def main() -> None:
    parser = argparse.ArgumentParser(description="Score jaxtoss.restore on the reference cubes.")
    names = sorted({*IN_THE_MANUAL, *BY_SCENE})
    parser.add_argument(
        "--tables", nargs="+", choices=names, default=IN_THE_MANUAL, help="colour needs bm3d"
    )
    parser.add_argument("--strength", type=float, default=1.0, help="of the sensors' noise (1)")
    arguments, cubes = cubes_from(parser)
    for name in arguments.tables:
        print(tabulate(name, arguments.data, cubes, arguments.strength), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
