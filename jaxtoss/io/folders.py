"""The images of a folder, in natural order."""

import collections
import fnmatch
import re
from pathlib import Path

from jaxtoss.io.images import IMAGE_SUFFIXES

STILL_SUFFIXES = (*IMAGE_SUFFIXES, ".jp2")
"""Those of the images that can be read."""


def frames_folder(folder: Path) -> Path:
    """Where its frames are: background data sets keep them in input/, beside the truth."""
    return folder / "input" if (folder / "input").is_dir() else folder


def natural_key(path: Path) -> list:
    """A sort key that puts band_2 before band_10, and 450.25nm before 450.5nm."""
    decimals = len(re.findall(r"\d\.\d", path.stem)) == 1 and re.search(r"\d ?[nuµ]m", path.stem)
    parts = re.split(r"(\d+(?:\.\d+)?)" if decimals else r"(\d+)", path.stem.lower())
    return [float(p) if i % 2 and "." in p else int(p) if i % 2 else p for i, p in enumerate(parts)]


def images_in(folder: Path, notes: list[str], pattern: str | None = None) -> list[Path]:
    """The folder's images of its most common format, or those that match `pattern`."""
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    images = [path for path in visible if path.suffix.lower() in STILL_SUFFIXES]
    images = [path for path in images if fnmatch.fnmatch(path.name, pattern or "*")]
    if not images:
        raise ValueError("the folder holds no images" + (f" named {pattern}" if pattern else ""))
    (common, count), *rest = collections.Counter(p.suffix.lower() for p in images).most_common()
    # A stray preview is left out; a true mixture of formats is one series.
    if rest and not pattern and count >= 3 * (len(images) - count):
        series = {_series(path) for path in images if path.suffix.lower() == common}
        strays = [p for p in images if p.suffix.lower() != common and _series(p) not in series]
        if strays:
            notes.append(f"leaving out {', '.join(sorted(path.name for path in strays)[:5])}")
        images = [path for path in images if path not in strays]
    return sorted(images, key=lambda path: (natural_key(path), path.name))


def _series(path: Path) -> str:
    return re.sub(r"\d+", "", path.stem)
