"""The folder that `background --report` writes."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxtoss import __version__, io

BACKGROUND_FILES = ("background.png", "summary.json")


def write_background(
    folder: Path, samples: list[tuple], background: np.ndarray, facts: dict[str, Any]
) -> None:
    """A figure of a few (index, frame, foreground, mask), all in 0..1, and the summary."""
    from jaxtoss import plot

    with io.atomic_folder(folder) as draft:
        figure, summary = (draft / name for name in BACKGROUND_FILES)
        plot.save(plot.background(samples, background, title=facts["input"].name), figure)
        io.write_json(summary, facts | {"jaxtoss": __version__})
