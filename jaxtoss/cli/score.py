"""`jaxtoss score`."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from jaxtoss import io
from jaxtoss.cli import console
from jaxtoss.cli.flags.common import layout_of
from jaxtoss.io.images import IMAGE_SUFFIXES, TIFF_SUFFIXES, white_of
from jaxtoss.io.text import to_json

_LABELS = {
    "ergas_textbook": "ERGAS (textbook)", "peps": "pEPs", "pceps": "pCEPs", "ms_ssim": "MS-SSIM"
}  # fmt: skip
_UNITS = {"mpsnr": " dB", "psnr": " dB", "cqm": " dB", "sam": " degrees"}


def run(arguments: Namespace) -> int:
    """Print every measure of the estimate."""
    paths = (arguments.reference, arguments.estimate)
    pictures = set(IMAGE_SUFFIXES) - set(TIFF_SUFFIXES)
    usual = "image" if any(path.suffix.lower() in pictures for path in paths) else "cube"
    images = (arguments.kind or usual) == "image"
    reference, estimate = _images(*paths) if images else _cubes(arguments)
    for path, array in zip(paths, (reference, estimate), strict=True):
        if not np.isfinite(array).all():
            raise ValueError(f"{path} has NaN or infinite entries that are not declared as nodata")
    peak, estimate_peak = _peaks(reference, estimate, images, arguments)
    from jaxtoss import metrics

    top = 255 if images else 1
    pair = (np.float32(reference * (top / peak)), np.float32(estimate * (top / estimate_peak)))
    measured = (metrics.score_background if images else metrics.score_cube)(*pair)
    scores = {name: float(value) for name, value in measured.items()}
    if arguments.json:
        print(to_json(scores | {"peak": peak}))
        return 0
    for name, value in scores.items():
        print(f"{_LABELS.get(name, name.upper()):<17}{value:10.4f}{_UNITS.get(name, '')}")
    print(f"{'peak':<17}{peak:10g}")
    return 0


def _images(*paths: Path) -> list[np.ndarray]:
    images = [(io.read_array if p.suffix.lower() == ".npy" else io.read_image)(p) for p in paths]
    _check_shapes(*(image.shape[:2] for image in images))
    return list(np.broadcast_arrays(*map(np.atleast_3d, images)))


def _cubes(arguments: Namespace) -> list[np.ndarray]:
    """Both cubes, without the bands, rows and columns in which either has no data."""
    layout = layout_of(arguments)
    reference = io.read_cube(arguments.reference, **layout)
    estimate = _read_like(arguments.estimate, reference.data.shape, layout)
    console.warn(arguments.reference, reference.notes)
    _check_shapes(reference.data.shape, estimate.data.shape)
    excluded = reference.metadata.excluded(reference.data) | estimate.metadata.excluded(
        estimate.data
    )
    if excluded.all():
        raise ValueError("the cubes have no valid entry in common")
    if not excluded.any():
        return [reference.data, estimate.data]
    used = np.ix_(*(~excluded.all(axis=others) for others in ((1, 2), (0, 2), (0, 1))))
    note = f"scoring {excluded[used].shape} of it, without nodata and bad bands"
    if share := excluded[used].mean():
        note += f"; the {share:.1%} of that which is still nodata counts as exact"
    console.warn(arguments.reference, [note])
    return [np.where(excluded[used], 0, cube.data[used]) for cube in (reference, estimate)]


def _read_like(path: Path, shape: tuple[int, ...], layout: dict) -> io.Cube:
    """The estimate, which needs the reference's layout flags only if it shares its layout."""
    try:
        cube = io.read_cube(path)
    except ValueError:
        return io.read_cube(path, **layout)
    return cube if cube.data.shape == shape else io.read_cube(path, **layout)


def _check_shapes(reference: tuple[int, ...], estimate: tuple[int, ...]) -> None:
    if reference != estimate:
        raise ValueError(
            f"the shapes differ: the reference is {reference}, the estimate {estimate}"
        )


def _peaks(
    reference: np.ndarray, estimate: np.ndarray, images: bool, arguments: Namespace
) -> tuple[float, float]:
    """The value of white in each."""
    if arguments.peak:
        return arguments.peak, arguments.peak
    peak, own = white_of(reference.dtype, reference), white_of(estimate.dtype, estimate)
    if not images and reference.dtype not in (np.uint8, np.uint16) and peak != 1:
        peak = float(np.abs(reference, dtype=np.float64).max())
    typed = all(array.dtype in (np.uint8, np.uint16) for array in (reference, estimate))
    levels = [np.abs(array, dtype=np.float32).mean() for array in (reference, estimate)]
    apart = max(levels) > 16 * min(levels) > 0
    if peak != own and apart and (typed or 1 in (peak, own)):
        note = f"taking its white as {own:g}, and the reference's as {peak:g}; --peak sets both"
        console.warn(arguments.estimate, [note])
        return peak, own
    return peak, peak
