"""A whole scene from the command, against Spectral Python's MNF and against the untiled solve."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.bench.harness import Row, as_process, command
from experiments.datasets import load_cube, with_bands
from jaxtoss import io

SHAPE = (800, 800, 224)
_COUNTS, _SIGMA = 10_000, 0.05
# At the mean brightness, this share of the variance is shot noise and the rest read noise.
_SHOT = 0.8
_STRIP = 50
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

    def write(self, path: Path) -> Path:
        """Store it as int16 with read and shot noise."""
        random, mean = np.random.default_rng(0), self._small.mean()
        with io.create_cube(path, self.shape, np.int16) as cube:
            for rows, truth in self._strips():
                level = _SIGMA * np.sqrt(1 - _SHOT + _SHOT * truth / mean)
                noise = random.standard_normal(truth.shape, np.float32)
                cube.write(_COUNTS * (truth + level * noise), rows)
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
        peer = min(as_process(_MNF.format(str(noisy), str(clean))) for _ in range(2))
        peer_score = scene.score(clean)
        first, again = (command(folder, "restore", noisy, "-o", clean) for _ in range(2))
        tiled = scene.score(clean)
        what = "`jaxtoss restore` of 800×800×224"
        yield Row(
            f"{what}, empty cache: time over that of MNF",
            first.seconds / peer.seconds,
            at_most=2,
            detail=f"{first} against {peer}; {tiled:.2f} against {peer_score:.2f} dB",
        )
        yield Row("The same, repeated", again.seconds / peer.seconds, detail=str(again))
        yield Row("Its peak memory", max(first.peak, again.peak), "GB", at_most=2.5)
        whole = command(folder, "restore", noisy, "-o", clean, "--tile", SHAPE[0])
        loss = scene.score(clean) - tiled
        yield Row(
            "Its loss against one tile", loss, "dB", at_most=0.15, detail=f"one tile: {whole}"
        )
