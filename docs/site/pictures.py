"""Make the manual's pictures, from data that may be shown.

python -m docs.site.pictures [NAME ...]
"""

import argparse
import contextlib
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from skimage import data, transform

import jaxtoss
from docs.site import examples
from jaxtoss import cli, plot

DOCS = Path(__file__).parents[1]
WIDEST = 1400


def indian_pines() -> str:
    if cli.main(["demo"]):
        raise RuntimeError("the demo failed")
    return "demo/indian_pines.png"


def walk(page: str, picture: str) -> str:
    examples.run(DOCS / page)
    return picture


def video() -> str:
    clip, shown = rendered_clip(), 30
    result = jaxtoss.background(clip)
    pictures = {
        f"Frame {shown} of {len(clip)}": clip[shown],
        "Its mask": 255 * np.asarray(result.masks)[shown],
        "Median of the frames": np.median(clip, axis=0),
        "jaxtoss background": np.asarray(result.background),
    }
    figure = Figure((12, 2.4), layout="compressed")
    for panel, (title, picture) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
        panel.imshow(picture.astype(np.uint8), cmap="gray")
        panel.set(title=title, xticks=[], yticks=[])
    plot.save(figure, "video.png")
    return "video.png"


def rendered_clip(frames: int = 60) -> np.ndarray:
    """Horses cross a photograph, filmed by a shaking camera whose exposure drifts.

    Both pictures come with scikit-image: SpaceX's is in the public domain, and the horse is CC0.
    """
    random = np.random.default_rng(0)
    scene = 255 * transform.rescale(data.rocket(), 0.55, channel_axis=2, anti_aliasing=True) ** 0.8
    # Each horse: its scale, its top row, its first column, its pixels a frame and its colour.
    horses = [
        (0.20, 120, 20, 2.5, (215, 205, 190)),
        (0.24, 125, 260, -3.5, (150, 95, 50)),
        (0.30, 118, -40, 4.5, (190, 140, 80)),
    ]
    clip = []
    for time in range(frames):
        frame = scene
        for scale, top, first, speed, colour in horses:
            shape = transform.rescale(1.0 - np.asarray(data.horse()), scale)[
                :, :: int(np.sign(speed))
            ]
            place = transform.EuclideanTransform(translation=(first + speed * time, top))
            cover = transform.warp(shape, place.inverse, output_shape=scene.shape[:2])[..., None]
            frame = frame + cover * (np.array(colour) - frame)
        frame = ndimage.shift(frame, (*random.normal(0, 3, 2), 0), order=1, mode="nearest")
        exposure = 1 + 0.1 * np.sin(time / 8)
        clip.append(random.normal(exposure * frame[10:-10, 12:-12], 3))
    return np.clip(clip, 0, 255).astype(np.uint8)


PICTURES = {
    "indian-pines.jpg": indian_pines,
    "video.jpg": video,
    "report.jpg": partial(walk, "first-cube.md", "report/before_after.png"),
    "microscopy.png": partial(walk, "microscopy.md", "cells.png"),
    "paths.png": partial(walk, "tracking.md", "report/paths.png"),
    "sweep.png": partial(walk, "first-model.md", "sweep.png"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Make the pictures in docs/pictures.")
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PICTURES)}; all by default")
    names = parser.parse_args().names or list(PICTURES)
    for name in set(names) - set(PICTURES):
        parser.error(f"there is no picture {name!r}")
    for name in names:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            picture = Image.open(PICTURES[name]()).convert("RGB")
        picture.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
        picture.save(DOCS / "pictures" / name, quality=85, optimize=True)


if __name__ == "__main__":
    main()
