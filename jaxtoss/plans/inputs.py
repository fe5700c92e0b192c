"""What the methods are run on: noisy cubes and shrunken clips, each with its truth."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from PIL import Image, ImageOps

from jaxtoss import noise
from jaxtoss.plans import datasets
from jaxtoss.plans.plan import CaseName, Plan


class Dataset(NamedTuple):
    """A clean cube, which is its own truth, or a clip with its true background."""

    name: str
    data: np.ndarray
    truth: np.ndarray


def load(plan: Plan, folder: Path, given: str) -> Dataset:
    """The scene or clip of this name in `folder`, or else at this path, cut as the plan says."""
    path = (datasets.find_cube if plan.scenes else datasets.find_clip)(folder, given)
    name = given.lower()
    if path is None:
        path = Path(given).expanduser()
        name = path.stem if plan.scenes else path.resolve().name
        if not (path if plan.scenes else path / "input").exists():
            raise ValueError(
                f"found no {'scene' if plan.scenes else 'clip'} {given!r} in {folder.absolute()}; "
                "give its path, or name the folder of data with --data or JAXTOSS_DATA"
            )
    if plan.scenes:
        cube = datasets.read_cube(path)
        cube = centre(cube, plan.crop or max(cube.shape))
        return Dataset(name, cube, cube)
    video, truth = datasets.read_clip(path)
    video = video[evenly(len(video), plan.frames)]
    return Dataset(name, *(shrunk(video, truth, *plan.size) if plan.size else (video, truth)))


def draw(scene: Dataset, case: CaseName, seed: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The input and its truth. A clip has no case and no seed, and stays as it is."""
    if case is None or seed is None:
        return scene.data, scene.truth
    if isinstance(case, int):
        return paper_noise(scene.data, case, seed), scene.truth
    if case in noise.UNCLIPPED:
        return np.asarray(noise.unclipped(jax.random.key(seed), scene.data, case)), scene.truth
    truth, noisy = noise.sensor(jax.random.key(seed), scene.data, case)
    return np.asarray(noisy), np.asarray(truth)


def paper_noise(
    clean: np.ndarray,
    case: int,
    seed: int,
    order: noise.Order = "impulses-first",
    clip: bool = True,
) -> np.ndarray:
    """`clean` under one of the paper's noise cases, each of which has draws of its own."""
    key = jax.random.fold_in(jax.random.key(seed), case)
    return np.asarray(noise.corrupt(key, clean, case, order=order, clip=clip))


def identity(scene: str, case: CaseName, data: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
    """All that tells this input from another, for the record of a run."""
    digest = hashlib.sha256(data.tobytes() + truth.tobytes()).hexdigest()[:16]
    return {"scene": scene, "case": case, "shape": list(data.shape), "digest": digest}


def centre(cube: np.ndarray, side: int) -> np.ndarray:
    """The central crop of at most `side` × `side` pixels."""
    return cube[middle(cube.shape[0], side), middle(cube.shape[1], side)]


def shrunk(
    video: np.ndarray, truth: np.ndarray, height: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """A clip and its background, cut to the shape of this size and averaged down to it."""
    pictures = (Image.fromarray(image) for image in (truth, *video))
    small = np.array([ImageOps.fit(one, (width, height), Image.Resampling.BOX) for one in pictures])
    return small[1:], small[0]


def middle(available: int, wanted: int) -> slice:
    """At most `wanted` consecutive indices."""
    first = max(0, (available - wanted) // 2)
    return slice(first, first + wanted)


def evenly(available: int, wanted: int) -> np.ndarray:
    """At most `wanted` indices, from the first to the last."""
    return np.linspace(0, available - 1, min(available, wanted)).round().astype(int)
