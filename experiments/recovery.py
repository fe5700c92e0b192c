"""Plant small things in a cube, and measure how much of each `jaxtoss.restore` keeps.

python -m experiments.recovery --data DIR

The change that planting makes in the result is regressed on the things. That needs no truth, so it
also works on cubes with their own noise.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxtoss
from experiments import restore_quality as quality
from experiments.pipe_tables import table

_MARGIN, _SIGMA, _SIDE = 14, 0.02, 128


class Kept(NamedTuple):
    """The shares of one thing that came through, and that were flagged as repairs."""

    shape: str
    spectrum: str
    share: float
    flagged: float

    @property
    def excused(self) -> bool:
        """A line right across the image may be taken for a stripe, but not in silence."""
        return self.shape == "strip" and self.share < 0.9 and self.flagged > 0.5


def _shapes(size: tuple[int, ...], random: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    drawings = {
        "spot": lambda y, x: 2.0 ** (-(y * y + x * x) / 0.75**2),
        "pair": lambda y, x: (y == 0) & np.isin(x, (0, 1)),
        "square": lambda y, x: np.maximum(abs(y), abs(x)) <= 1,
        "road down": lambda y, x: (x == 0) & (abs(y) < 12),
        "road across": lambda y, x: (y == 0) & (abs(x) < 12),
        "slant": lambda y, x: x == y,
        "strip": lambda y, x: np.isin(x, (0, 1)),
    }
    for name, draw in drawings.items():
        centre = random.integers(_MARGIN, np.subtract(size, _MARGIN))
        yield name, np.asarray(draw(*(np.indices(size) - centre[:, None, None])), np.float32)


def _spectrum(name: str, bands: int, random: np.random.Generator) -> np.ndarray:
    if name == "edge":
        return np.maximum(1 - 4 * np.arange(bands) / bands, 0)
    distance = np.arange(bands) - random.integers(4, bands - 8)
    first, second = (2.0 ** -(((distance - shift) / 1.53) ** 2) for shift in (0, 5))
    return first - 0.7 * second * (name == "doublet")


def recovery(
    cube: np.ndarray, plain: jaxtoss.Restoration, strength: float, seed: int = 0
) -> list[Kept]:
    """Things of `strength` noise levels in a `cube` whose result without them is `plain`."""
    assert plain.noise is not None
    random, found = np.random.default_rng(seed), []
    level = strength * np.asarray(plain.noise.sigma)
    for spectrum in ("line", "doublet", "edge"):
        names, images = zip(*_shapes(cube.shape[:2], random), strict=True)
        spectra = [level * _spectrum(spectrum, cube.shape[2], random) for _ in names]
        things = np.einsum("nhw,nb->nhwb", images, np.array(spectra, np.float32))
        result = jaxtoss.restore(cube + things.sum(axis=0))
        things = things.reshape(len(names), -1)
        change = np.ravel(result.clean) - np.ravel(plain.clean)
        shares = np.linalg.solve(things @ things.T, things @ change)
        flagged = things**2 @ (np.asarray(result.repairs).ravel() > 0) / (things**2).sum(axis=1)
        found += map(Kept, names, [spectrum] * len(names), shares, flagged)
    return found


def scores(found: list[Kept]) -> tuple[float, float]:
    """The mean that was kept, and the percentage of the things under a half."""
    shares = np.array([thing.share for thing in found if not thing.excused])
    return float(shares.mean()), float(100 * np.mean(shares < 0.5))


def with_noise(cube: np.ndarray) -> np.ndarray:
    """A corner of a clean cube, with white noise."""
    return np.asarray(quality.gaussian(_SIGMA)(cube[:_SIDE, :_SIDE]))


def load_target(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A cube with its own noise, and where its labelled targets are."""
    with np.load(path) as file:
        return file["cube"].astype(np.float32), file["labels"] > 0


def tables(data: Path, cubes: quality.Cubes | None = None) -> dict[str, str]:
    """Of the reference cubes with white noise, and of the cubes with targets."""
    cubes = cubes or quality.reference_cubes(data)
    noisy = [with_noise(cube) for cube in cubes.values() if cube.shape[2] > 24]
    targets = [load_target(path)[0] for path in sorted(data.glob("targets/*.npz"))]
    rows = []
    for name, group, strengths in (("Scenes", noisy, (6, 10, 60)), ("Targets", targets, (20,))):
        plain = [(cube, jaxtoss.restore(cube)) for cube in group]
        for strength in strengths:
            found = [x for k, both in enumerate(plain) for x in recovery(*both, strength, k)]
            excused = sum(thing.excused for thing in found)
            rows.append([f"{name}, {strength} levels", len(found), excused, *scores(found)])
    header = ["Cubes", "Things", "Flagged strips", "Mean kept", "Under half, %"]
    return {"recovery": table(header, rows, (0, 0, 2, 1))}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure what jaxtoss.restore keeps.")
    arguments, cubes = quality.cubes_from(parser)
    print(*tables(arguments.data, cubes).values())


if __name__ == "__main__":
    main()
