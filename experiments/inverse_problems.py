"""The manual's three declared models, each against its natural baseline.

    python -m experiments.inverse_problems --data DIR [SCENE ...]

Each baseline gets its best setting, chosen against the truth. The models keep one set of weights.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import interpolate, ndimage

from experiments import datasets
from experiments.manual import add_data
from experiments.pipe_tables import table
from jaxtoss import metrics, principal_subspace, prox
from jaxtoss.models import Blur, Data, Gradient, Model, Penalty, Split

SEEN_SHARE, NOISE, FACTOR, BROAD_BANDS = 0.1, 0.02, 4, 4
BLUR_SIDE, BLUR_SIGMA = 7, 1.0


def inpaint(cube: Any, mask: Any, flat: float = 0.003) -> Any:
    edges = Penalty(flat, prox.prox_l21, Gradient((0, 1), stacked=True), on="coefficients")
    split = Split(rank=5, residual=False, refit=True)
    return Model(Data(cube, mask=mask), [edges], split).solve()


def deblur(cube: Any, kernel: Any, flat: float = 0.0015) -> Any:
    edges = Penalty(
        flat, prox.prox_l21, Gradient((0, 1), periodic=True, stacked=True), on="coefficients"
    )
    data = Data(cube, Blur(kernel, periodic=True))
    return Model(data, [edges], Split(rank=6, residual=False)).solve()


def fuse(coarse: Any, broad: Any, shrink: Any, response: Any, flat: float = 0.002) -> Any:
    data = [Data(coarse, shrink), Data(broad, lambda x: x @ response)]
    edges = Penalty(flat, prox.prox_l21, Gradient((0, 1), stacked=True), on="coefficients")
    split = Split(principal_subspace(coarse, rank=6), residual=False)
    return Model(data, [edges], split, start=(*broad.shape[:2], coarse.shape[2])).solve()


def inpainting(clean: np.ndarray, **weights: float) -> tuple[Any, list[Any]]:
    """Against linear interpolation, within each band or along each spectrum."""
    seen, noisy = np.random.default_rng(1).random(clean.shape) < SEEN_SHARE, _noisy(clean)
    pixels, bands = np.indices(clean.shape[:2]), np.arange(clean.shape[2])
    spatial, spectral = np.empty_like(clean), np.empty_like(clean)
    for band in bands:
        known = (np.argwhere(seen[..., band]), noisy[..., band][seen[..., band]], tuple(pixels))
        inside, nearest = (interpolate.griddata(*known, how) for how in ("linear", "nearest"))
        spatial[..., band] = np.where(np.isnan(inside), nearest, inside)
    for pixel in np.ndindex(clean.shape[:2]):
        known = bands[seen[pixel]], noisy[pixel][seen[pixel]]
        spectral[pixel] = np.interp(bands, *known) if seen[pixel].any() else spatial[pixel]
    return inpaint(np.where(seen, noisy, np.nan), seen, **weights), [spatial, spectral]


def deblurring(clean: np.ndarray, **weights: float) -> tuple[Any, list[Any]]:
    """Against the Wiener filter of each band, for a flat and for two falling power spectra."""
    taps = np.exp(-((np.arange(BLUR_SIDE) - BLUR_SIDE // 2) ** 2) / (2 * BLUR_SIGMA**2))
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    blurred = _noisy(ndimage.convolve(clean, kernel[..., None], mode="wrap"))
    impulse = np.zeros(clean.shape[:2])
    impulse[0, 0] = 1
    response = np.fft.fft2(ndimage.convolve(impulse, kernel, mode="wrap"))[..., None]
    roughness = np.abs(np.fft.fft2(ndimage.laplace(impulse, mode="wrap")))[..., None]
    spectrum = np.fft.fft2(blurred, axes=(0, 1)) * response.conj()
    ratios = (level * roughness**power for power in range(3) for level in np.geomspace(1e-4, 1, 17))
    filtered = (spectrum / (np.abs(response) ** 2 + ratio) for ratio in ratios)
    return deblur(blurred, kernel, **weights), [np.fft.ifft2(f, axes=(0, 1)).real for f in filtered]


def fusion(clean: np.ndarray, **weights: float) -> tuple[Any, list[Any]]:
    """Against linear and cubic upsampling."""
    height, width, bands = clean.shape

    def shrink(x: Any) -> Any:
        return x.reshape(height // FACTOR, FACTOR, width // FACTOR, FACTOR, -1).mean(axis=(1, 3))

    groups = np.eye(BROAD_BANDS, dtype=np.float32)[np.arange(bands) * BROAD_BANDS // bands]
    response = groups / groups.sum(axis=0)
    coarse, broad = _noisy(shrink(clean)), _noisy(clean @ response, seed=2)
    zoom = {"zoom": (FACTOR, FACTOR, 1), "mode": "reflect", "grid_mode": True}
    upsampled = [ndimage.zoom(coarse, order=order, **zoom) for order in (1, 3)]
    return fuse(coarse, broad, shrink, response, **weights), upsampled


def _noisy(x: np.ndarray, seed: int = 0) -> np.ndarray:
    return np.asarray(np.random.default_rng(seed).normal(x, NOISE), np.float32)


def compare(task: Callable, clean: np.ndarray) -> tuple[float, float]:
    """The MPSNR of the model and of the best baseline, on a cube cut to whole coarse pixels."""
    clean = clean[: len(clean) // FACTOR * FACTOR, : clean.shape[1] // FACTOR * FACTOR]
    result, baselines = task(clean)
    scores = [float(metrics.mpsnr(clean, estimate)) for estimate in (result.clean, *baselines)]
    return scores[0], max(scores[1:])


TASKS = {
    inpainting: (
        "Inpainting from 10% of the entries",
        "Linear interpolation, in space or along the bands",
    ),
    deblurring: ("Deblurring a Gaussian of σ = 1 pixel", "Wiener filtering of each band"),
    fusion: ("Fusing 4 × 4 block means with four broad bands", "Linear or cubic upsampling"),
}


def tables(data: Path, scenes: Sequence[str] = ("jasper", "urban")) -> dict[str, str]:
    """Each task's model and baseline on each scene."""
    cubes = [datasets.load_cube(data, name) for name in scenes]
    rows = ([*words, *np.ravel([compare(task, x) for x in cubes])] for task, words in TASKS.items())
    header = [title for name in scenes for title in (f"{name}: model", "baseline")]
    return {"inverse-problems": table(["Task", "Baseline", *header], rows)}


def main() -> None:
    parser = argparse.ArgumentParser(description="Score the manual's three declared models.")
    parser.add_argument("scenes", nargs="*", default=["jasper", "urban", "reno"])
    add_data(parser)
    arguments = parser.parse_args()
    try:
        print(*tables(arguments.data, arguments.scenes).values())
    except ValueError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
