"""`restore` on six scenes that no default was chosen on, beside peers that are tuned on each.

Keep it so: a change to the solver is judged on the reference cubes, and never on these.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxtoss
from experiments.pipe_tables import table
from jaxtoss import metrics, noise
from jaxtoss.baselines import CUBE_METHODS

SCENES = {
    "Moffett Field (AVIRIS)": "moffett.mat",
    "Potsdam (DLR's EnMAP)": "enmap_potsdam_tile_128_96.tif",
    "A tile from NEON": "ex.h5",
    "A tile from AVIRIS-NG": "ang20160910t185702_2rdn_img",
    "A corn kernel (PlantCV)": "corn-kernel-hyperspectral.hdr",
    "Leaves (Degraux and others)": "VIS_leaves_FD1_FN0_original.hdr",
}
SIGMA, SIDE, BANDS = 0.1, 128, 80
CLEAN = 0.95
"""A band that correlates less with both its neighbours may be mostly noise, and is no truth."""
GRIDS = {
    "E-3DTV": ("e3dtv", {"rank": [2, 3, 4, 6], "tv": np.geomspace(0.002, 0.032, 9).tolist()}),
    "RCTV": (
        "rctv",
        {"rank": [2, 3, 4, 6], "tv": [0.07, 0.15, 0.3, 0.6, 1.2], "gaussian": [1, 3, 10]},
    ),
}
HEADLINE = ["Held-out data", "Measure", "jaxtoss", "Peer", "The peer is"]


def load(data: Path, name: str) -> np.ndarray:
    """The middle of a scene in its clean bands, thinned and scaled as the reference cubes are."""
    stored = jaxtoss.io.read_cube(data / "files" / SCENES[name])
    middle = tuple(slice(max(n - SIDE, 0) // 2, (n + SIDE) // 2) for n in stored.data.shape[:2])
    cube = stored.data[middle].astype(np.float32)
    cube = cube[..., stored.observed[middle].all((0, 1)) & (np.ptp(cube, (0, 1)) > 0)]
    alike = np.diag(np.corrcoef(cube.reshape(-1, cube.shape[2]).T), 1) > CLEAN
    clean = np.flatnonzero(np.append(alike, False) | np.append(False, alike))
    cube = cube[..., clean[np.linspace(0, len(clean) - 1, min(len(clean), BANDS)).astype(int)]]
    return (cube - cube.min((0, 1))) / np.ptp(cube, (0, 1))


def noisy(truth: np.ndarray, case: str) -> np.ndarray:
    return np.asarray(noise.unclipped(jax.random.key(0), truth, case))


def subspace_bm3d(cube: np.ndarray, sigma: float, rank: int = 8) -> np.ndarray:
    """The recipe of FastHyDe: BM3D on each image of the leading principal directions."""
    return sum(_bm3d_terms(cube, sigma, rank), np.zeros_like(cube))


def scores(truth: np.ndarray) -> list[float]:
    """MPSNR of `restore` and BM3D under Gaussian noise; then of it and `GRIDS` under a mixture."""
    white, mixed = noisy(truth, "iid"), noisy(truth, "mixture")
    ours = [float(metrics.mpsnr(truth, jaxtoss.restore(y).clean)) for y in (white, mixed)]
    by_rank = itertools.accumulate(_bm3d_terms(white, SIGMA, min(12, truth.shape[2])))
    sweeps = (
        jaxtoss.sweep(CUBE_METHODS[method].solve, [mixed], grid, metrics.mpsnr, reference=truth)
        for method, grid in GRIDS.values()
    )
    bm3d = max(float(metrics.mpsnr(truth, x)) for x in by_rank)
    return [ours[0], bm3d, ours[1], *(float(each.best().score) for each in sweeps)]


def tables(data: Path) -> dict[str, str]:
    """Every scene's scores, and their means for the README."""
    truths = {name: load(data, name) for name in SCENES}
    found = np.array([scores(truth) for truth in truths.values()])
    shapes = (" × ".join(map(str, truth.shape)) for truth in truths.values())
    rows = [[*cells, *row] for *cells, row in zip(SCENES, shapes, found, strict=True)]
    header = ["Scene", "Size", "Gaussian: `restore`", "BM3D", "Mixture: `restore`", *GRIDS]
    scenes, mean = "[Six scenes](docs/restoring.md#held-out-scenes)", found.mean(0)
    bm3d = "Subspace + BM3D, told the noise level, at each scene's best rank"
    tuned = f"The better of {' and '.join(GRIDS)}, tuned against each scene's truth"
    headline = [
        [f"{scenes}, Gaussian noise", "MPSNR, dB", *mean[:2], bm3d],
        [f"{scenes}, mixed noise", "MPSNR, dB", mean[2], found[:, 3:].max(1).mean(), tuned],
    ]
    return {
        "held-out": table(header, [*rows, ["Mean", "", *mean]]),
        "headline-cubes": table(HEADLINE, headline, best=max),
    }


def _bm3d_terms(cube: np.ndarray, sigma: float, rank: int) -> Iterator[np.ndarray]:
    import bm3d  # pyright: ignore[reportMissingImports]

    rows = cube.reshape(-1, cube.shape[2])
    for spectrum in np.linalg.eigh(rows.T @ rows)[1].T[::-1][:rank]:
        yield np.multiply.outer(np.asarray(bm3d.bm3d(cube @ spectrum, sigma), cube.dtype), spectrum)
