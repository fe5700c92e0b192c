"""A whole scene from the command, against Spectral Python's MNF."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from experiments.bench.harness import Row, as_process, command
from experiments.datasets import load_cube, with_bands
from jaxtoss import io

SHAPE = (800, 800, 224)
_COUNTS, _SIGMA = 10_000, 0.05
# At the mean brightness, this share of the variance is shot noise and the rest read noise.
_SHOT = 0.8
# The second scene: `noise.stripes`' defaults, and a share of entries anywhere in the range.
_STRIPED_BANDS, _STRIPED_COLUMNS, _STRIPE, _IMPULSES = 0.3, 0.2, 0.25, 0.01
_STRIP, _TURNS = 50, 2
# It reads and writes the same files as the command does.
_MNF = """
import numpy, spectral
cube = spectral.open_image({0!r}).load()
found = spectral.mnf(spectral.calc_stats(cube), spectral.noise_from_diffs(cube))
spectral.envi.save_image({1!r}, found.denoise(cube, num=5), dtype=numpy.int16, force=True)
"""


class Mirrored:
    """pavia, mirrored out to a shape and interpolated to its bands."""

    def __init__(self, data: Path, shape: tuple[int, int, int]) -> None:
        self.shape, self._small = shape, with_bands(load_cube(data, "pavia"), shape[2])
        self._rows, self._columns = (
            np.pad(np.arange(have), (0, want - have), "symmetric")
            for have, want in zip(self._small.shape[:2], shape, strict=False)
        )

    def _strips(self) -> Iterator[tuple[slice, np.ndarray]]:
        for top in range(0, self.shape[0], _STRIP):
            rows = slice(top, top + _STRIP)
            yield rows, self._small[self._rows[rows]][:, self._columns]

    def write(self, path: Path, faulty: bool = False) -> Path:
        """Store it as int16 with read and shot noise; if `faulty`, also stripes and impulses."""
        random, mean, lines = np.random.default_rng(0), self._small.mean(), self.shape[1:]
        faults = np.random.default_rng(1)
        striped = (faults.random(lines) < _STRIPED_COLUMNS) & (
            faults.random(lines[1]) < _STRIPED_BANDS
        )
        offsets = striped * faults.uniform(-_STRIPE, _STRIPE, lines)
        with io.create_cube(path, self.shape, np.int16) as cube:
            for rows, truth in self._strips():
                level = _SIGMA * np.sqrt(1 - _SHOT + _SHOT * truth / mean)
                noisy = truth + level * random.standard_normal(truth.shape, np.float32)
                if faulty:
                    draw = faults.random(truth.shape, np.float32)
                    noisy = np.where(draw < _IMPULSES, draw / _IMPULSES, noisy + offsets)
                cube.write(_COUNTS * noisy, rows)
        return path

    def score(self, path: Path) -> float:
        """The MPSNR of a file."""
        with io.open_cube(path) as cube:
            errors = [
                ((cube.read(r) / _COUNTS - x) ** 2).mean(axis=(0, 1)) for r, x in self._strips()
            ]
        return float(-10 * np.log10(np.mean(errors, axis=0)).mean())


def run(data: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder, scene = Path(name), Mirrored(data, SHAPE)
        noisy, clean = scene.write(folder / "noisy.hdr"), folder / "clean.hdr"
        faulty = scene.write(folder / "faulty.hdr", faulty=True)
        # They take turns, since a shared machine's speed drifts. Each has its shortest time.
        costs, scores = {}, {}
        for turn in range(_TURNS):
            calls = {
                "MNF": partial(as_process, _MNF.format(str(noisy), str(clean))),
                "first": partial(command, folder / str(turn), "restore", noisy, "-o", clean),
                "again": partial(command, folder / str(turn), "restore", noisy, "-o", clean),
                "faulty": partial(command, folder / str(turn), "restore", faulty, "-o", clean),
            }
            for which, call in calls.items():
                costs.setdefault(which, []).append(call())
                scores[which] = scores.get(which) or scene.score(clean)
    peer, first, again, faults = (min(each) for each in costs.values())
    yield Row(
        "`jaxtoss restore` of 800×800×224, empty cache: time over that of MNF",
        first.seconds / peer.seconds,
        at_most=1.5,
        detail=f"{first} against {peer}; {scores['first']:.2f} against {scores['MNF']:.2f} dB",
    )
    yield Row("The same, repeated", again.seconds / peer.seconds, at_most=1, detail=str(again))
    peak = max(cost.peak for which in ("first", "again", "faulty") for cost in costs[which])
    yield Row("Its peak memory, in either scene", peak, "GB", at_most=1.5)
    yield Row(
        "With stripes and impulses: time over that without",
        faults.seconds / again.seconds,
        at_most=2,
        detail=f"{faults}; {scores['faulty']:.2f} dB",
    )
