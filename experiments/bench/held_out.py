"""Both self-tuning solvers against their peers, on data that no default was chosen on."""

import functools
from pathlib import Path

import numpy as np

import jaxtoss
from experiments import background_quality, held_out
from experiments.bench.harness import in_turns
from experiments.datasets import find_clip
from experiments.pipe_tables import table


def tabulate(data: Path, scratch: Path) -> str:
    cubes = [held_out.noisy(held_out.load(data, name), "iid") for name in held_out.SCENES]
    folders = (f"{find_clip(data, name)}/input" for name in background_quality.HELD_OUT)
    clips = [jaxtoss.io.read_video(folder) for folder in folders]
    bm3d = functools.partial(held_out.subspace_bm3d, sigma=held_out.SIGMA)
    contests = (
        ("`restore`, the six scenes", cubes, jaxtoss.restore, bm3d, "Subspace + BM3D at rank 8"),
        (
            "`background` with masks, the nine clips",
            clips,
            jaxtoss.background,
            _knn,
            "OpenCV's KNN",
        ),
    )
    rows = []
    for what, inputs, ours, peer, name in contests:
        calls = (lambda f=f, inputs=inputs: [*map(f, inputs)] for f in (ours, peer))
        own, other = in_turns(*calls, turns=2)
        rows.append([what, own, other, own / other, name])
    return table(["Held-out data", "jaxtoss, s", "Peer, s", "Ratio", "The peer is"], rows)


def _knn(clip: np.ndarray) -> np.ndarray:
    return background_quality.opencv_masks(clip, "KNN")
