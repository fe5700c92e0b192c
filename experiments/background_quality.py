"""Score video backgrounds and foreground masks on real sequences, as Markdown tables.

python -m experiments.background_quality backgrounds --data DIR [--methods auto median]
python -m experiments.background_quality masks --data DIR
python -m experiments.background_quality cameras --data DIR [--pictures DIR]
python -m experiments.background_quality recordings --data DIR
"""

import argparse
import functools
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from PIL import Image

import jaxtoss
import jaxtoss.io
from experiments import camera_quality, recording_quality
from experiments.datasets import find_clip, load_clip

METHODS: dict[str, Callable[[np.ndarray], jaxtoss.Background]] = {
    "auto": functools.partial(jaxtoss.background, masks=False),
    "paper": jaxtoss.video.solve,
    **{
        name: jaxtoss.baselines.VIDEO_METHODS[name].solve for name in ("labgen-p", "mean", "median")
    },
}
HELD_OUT = ("traffic", "freeway", "hockey", "jump", "ocean", "skiing", "surf", "surfers", "zodiac")
"""The half of the labelled clips that no default is to be chosen on."""


def load_labels(data: Path, name: str) -> tuple[list[int], np.ndarray]:
    """The indices of the frames that are labelled, and their labels."""
    folder = find_clip(data, name)
    assert folder is not None
    numbers = [_number(path) for path in sorted((folder / "input").iterdir())]
    paths = sorted((folder / "masks").iterdir())
    labels = np.stack([np.asarray(Image.open(path).convert("L")) for path in paths])
    return [numbers.index(_number(path)) for path in paths], labels


def f_measure(masks: np.ndarray, labels: np.ndarray) -> float:
    """CDnet's F-measure: 255 is foreground, 0 and 50 (shadow) are not, the rest is not scored."""
    hits = (masks & (labels == 255)).sum()
    errors = (masks & (labels <= 50)).sum() + (~masks & (labels == 255)).sum()
    return float(2 * hits / (2 * hits + errors))


def brightness_ramp(clip: np.ndarray) -> np.ndarray:
    """The clip, going from 25% darker to 25% brighter."""
    gains = np.linspace(0.75, 1.25, len(clip), dtype=np.float32)
    return (clip.T * gains).T.round().clip(0, 255).astype(np.uint8)


def score_backgrounds(
    data: Path, names: Sequence[str], methods: Sequence[str], pictures: Path | None
) -> None:
    """Print each sequence's AGE as it is known, and then each method's means of all metrics."""
    scores: dict[str, list[dict[str, Any]]] = {method: [] for method in methods}
    _print_header("AGE", *methods)
    for name in names:
        clip, truth = load_clip(data, name)
        cells = []
        for method in methods:
            picture, ending = _solve(method, clip)
            scores[method].append(jax.device_get(jaxtoss.metrics.score_background(truth, picture)))
            cells.append(f"{scores[method][-1]['age']:.2f}{ending}")
            if pictures is not None:
                image = Image.fromarray(picture.round().clip(0, 255).astype(np.uint8))
                image.save(pictures / f"{name}-{method}.png")
        _print_row(name, *cells)
    metrics = list(scores[methods[0]][0])
    _print_header("Mean", *metrics)
    for method, rows in scores.items():
        _print_row(method, *(f"{np.mean([row[key] for row in rows]):.4f}" for key in metrics))


def score_masks(data: Path, names: Sequence[str], ramp: bool) -> None:
    """Print the F-measure beside OpenCV's subtractors, as they come and with the usual clean-up."""
    _print_header("F-measure", "auto", "MOG2", "KNN", "MOG2, filtered", "KNN, filtered")
    rows = {}
    for name in names:
        clip = jaxtoss.io.read_video(f"{find_clip(data, name)}/input")
        clip, (frames, labels) = brightness_ramp(clip) if ramp else clip, load_labels(data, name)
        found = np.asarray(jaxtoss.background(clip).masks)[frames], *_opencv(clip, frames)
        rows[name] = [f_measure(masks, labels) for masks in found]
        _print_row(name, *(f"{score:.3f}" for score in rows[name]))
    for title, held_out in (("mean, tuned on", False), ("mean, held out", True)):
        if half := [row for name, row in rows.items() if (name in HELD_OUT) == held_out]:
            _print_row(title, *(f"{score:.3f}" for score in np.mean(half, 0)))


def _solve(method: str, clip: np.ndarray) -> tuple[np.ndarray, str]:
    """The background, and how the solve ended. The rest of the result is large, and is let go."""
    result = METHODS[method](clip)
    status = jaxtoss.Status(int(result.status)).name.lower()
    ending = f" ({result.steps} steps, {status})" if method in ("auto", "paper") else ""
    return np.asarray(result.background), ending


def _opencv(clip: np.ndarray, frames: list[int]) -> list[np.ndarray]:
    """Masks of MOG2 and KNN without their shadows, and the same after a 5×5 median.

    They learn as they go, so each watches the clip once before the pass that is scored.
    """
    import cv2  # pyright: ignore[reportMissingImports]

    cv2.setRNGSeed(0)
    found = []
    for subtractor in (cv2.createBackgroundSubtractorMOG2(), cv2.createBackgroundSubtractorKNN()):
        for frame in clip:
            subtractor.apply(frame)
        found.append(np.stack([subtractor.apply(frame) == 255 for frame in clip])[frames])
    filtered = [np.stack([cv2.medianBlur(m.astype(np.uint8), 5) > 0 for m in x]) for x in found]
    return found + filtered


def _number(path: Path) -> int:
    return int(re.findall(r"\d+", path.stem)[-1])


def _print_header(*titles: str) -> None:
    print()
    _print_row(*titles)
    _print_row(*["---"] * len(titles))


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Score video backgrounds or foreground masks.")
    parser.add_argument(
        "what",
        choices=["backgrounds", "recordings", "masks", "cameras"],
        help="the last two need OpenCV",
    )
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("JAXTOSS_DATA"), help="folder of real data"
    )
    parser.add_argument("--sequences", nargs="+", help="default: all that have a truth")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--pictures", type=Path, help="folder to save the backgrounds in")
    parser.add_argument("--ramp", action="store_true", help="score masks under rising brightness")
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error("name the folder of real data with --data or JAXTOSS_DATA")
    if arguments.pictures is not None:
        arguments.pictures.mkdir(parents=True, exist_ok=True)
    if arguments.what == "cameras":
        camera_quality.report(arguments.data, arguments.pictures)
        return
    if arguments.what == "recordings":
        recording_quality.report(arguments.data / "recordings")
        return
    truth = "masks" if arguments.what == "masks" else "GT.png"
    known = sorted(path.parent.name for path in arguments.data.glob(f"*/*/{truth}"))
    names = arguments.sequences or known
    if not known or not set(names) <= set(known):
        parser.error(f"the sequences with {truth} in {arguments.data} are: {known}")
    if arguments.what == "masks":
        score_masks(arguments.data, names, arguments.ramp)
        return
    score_backgrounds(arguments.data, names, arguments.methods, arguments.pictures)


if __name__ == "__main__":
    main()
