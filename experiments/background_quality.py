"""Score video backgrounds and foreground masks on real sequences, as Markdown tables.

python -m experiments.background_quality backgrounds --data DIR [--methods auto median]
python -m experiments.background_quality masks --data DIR
python -m experiments.background_quality cameras --data DIR [--pictures DIR]
python -m experiments.background_quality recordings --data DIR
"""

import argparse
import functools
import importlib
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
from experiments.held_out import HEADLINE
from experiments.manual import add_data
from experiments.pipe_tables import QUOTED, table

METHODS: dict[str, Callable[[np.ndarray], jaxtoss.Background]] = {
    "auto": functools.partial(jaxtoss.background, masks=False),
    "paper": jaxtoss.video.solve,
    **{
        name: jaxtoss.baselines.VIDEO_METHODS[name].solve for name in ("labgen-p", "mean", "median")
    },
}
TITLES = {"auto": "`background`", "labgen-p": "LaBGen-P", "paper": "The paper's model"}
SUBTRACTORS = ("MOG2", "KNN")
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


def backgrounds(
    data: Path,
    names: Sequence[str] | None = None,
    methods: Sequence[str] = tuple(METHODS),
    pictures: Path | None = None,
) -> dict[str, str]:
    """Each sequence's AGE, and each method's means of all metrics."""
    names = names or sequences_with(data, "GT.png")
    scores: dict[str, list[dict[str, Any]]] = {method: [] for method in methods}
    for name in names:
        clip, truth = load_clip(data, name)
        for method in methods:
            picture = np.asarray(METHODS[method](clip).background)
            scores[method].append(jax.device_get(jaxtoss.metrics.score_background(truth, picture)))
            if pictures is not None:
                image = Image.fromarray(picture.round().clip(0, 255).astype(np.uint8))
                image.save(pictures / f"{name}-{method}.png")
    titles, metrics = [TITLES.get(x, x.title()) for x in methods], list(scores[methods[0]][0])
    found = np.array([[[*each.values()] for each in scores[method]] for method in methods])
    ages = found[..., metrics.index("age")].T
    rows = [[name, *row] for name, row in zip([*names, "Mean"], [*ages, ages.mean(0)], strict=True)]
    means = ([title, *row] for title, row in zip(titles, found.mean(1), strict=True))
    return {
        "backgrounds": table(["Sequence", *titles], rows, best=min),
        "background-metrics": table(["Mean", *metrics], means, 4),
    }


def masks(data: Path, names: Sequence[str] | None = None, ramp: bool = False) -> dict[str, str]:
    """The F-measure beside the peers', and that of the held-out clips for the README."""
    scores = {}
    for name in names or sequences_with(data, "masks"):
        clip = jaxtoss.io.read_video(f"{find_clip(data, name)}/input")
        clip, (frames, labels) = brightness_ramp(clip) if ramp else clip, load_labels(data, name)
        found = jaxtoss.background(clip).masks, *(opencv_masks(clip, x) for x in SUBTRACTORS)
        quoted = np.nan if ramp else QUOTED["subsense"].get(name, np.nan)
        scores[name] = [*(f_measure(np.asarray(x)[frames], labels) for x in found), quoted]
    rows = {f"{name}{' †' * (name in HELD_OUT)}": row for name, row in scores.items()}
    groups = {
        "with SuBSENSE": [name for name in scores if name in QUOTED["subsense"]],
        "without it": [name for name in scores if name not in QUOTED["subsense"]],
        "tuned on": [name for name in scores if name not in HELD_OUT],
        "held out": [name for name in scores if name in HELD_OUT],
    }
    for title, group in groups.items():
        if group:
            rows[f"Mean of the {len(group)} {title}"] = np.mean([scores[x] for x in group], 0)
    header = ["Clip", "`background`", *SUBTRACTORS, "SuBSENSE, quoted"]
    tables = {"masks": table(header, ([name, *row] for name, row in rows.items()), 3, max)}
    if unseen := [(scores[name][0], np.nanmax(scores[name][1:])) for name in groups["held out"]]:
        peer = "On each clip the best of MOG2, KNN and, where it is quoted, SuBSENSE"
        row = ["[Nine clips](docs/video.md#masks)", "F-measure", *np.mean(unseen, 0), peer]
        tables["headline-masks"] = table(HEADLINE, [row], best=max)
    return tables


def opencv_masks(clip: np.ndarray, name: str) -> np.ndarray:
    """Those of one of the `SUBTRACTORS`, without shadows and after the usual 5 × 5 median.

    It learns as it goes, so it watches the clip once before the pass that counts.
    """
    cv2: Any = importlib.import_module("cv2")
    cv2.setRNGSeed(0)
    subtractor = getattr(cv2, f"createBackgroundSubtractor{name}")()
    for frame in clip:
        subtractor.apply(frame)
    found = (np.uint8(subtractor.apply(frame) == 255) for frame in clip)
    return np.stack([cv2.medianBlur(mask, 5) > 0 for mask in found])


def sequences_with(data: Path, truth: str) -> list[str]:
    """The names of those that have a file or folder of that name."""
    return sorted((path.parent.name for path in data.glob(f"*/*/{truth}")), key=str.lower)


def _number(path: Path) -> int:
    return int(re.findall(r"\d+", path.stem)[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description="Score video backgrounds or foreground masks.")
    parser.add_argument(
        "what",
        choices=["backgrounds", "recordings", "masks", "cameras"],
        help="the last two need OpenCV",
    )
    add_data(parser)
    parser.add_argument("--sequences", nargs="+", help="default: all that have a truth")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--pictures", type=Path, help="folder to save the backgrounds in")
    parser.add_argument("--ramp", action="store_true", help="score masks under rising brightness")
    arguments = parser.parse_args()
    data, names, pictures = arguments.data, arguments.sequences, arguments.pictures
    truth = "masks" if arguments.what == "masks" else "GT.png"
    if not (known := sequences_with(data, truth)) or not set(names or ()) <= set(known):
        parser.error(f"the sequences with {truth} in {data} are: {known}")
    if pictures is not None:
        pictures.mkdir(parents=True, exist_ok=True)
        if arguments.what == "cameras":
            camera_quality.save_bursts(data, pictures)
    measures = {
        "backgrounds": lambda: backgrounds(data, names, arguments.methods, pictures),
        "recordings": lambda: recording_quality.tables(data),
        "masks": lambda: masks(data, names, arguments.ramp),
        "cameras": lambda: camera_quality.tables(data),
    }
    print(*measures[arguments.what]().values(), sep="\n\n")


if __name__ == "__main__":
    main()
