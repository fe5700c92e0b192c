"""Reference cubes and clips, found by name under a data folder."""

from pathlib import Path

import numpy as np
from PIL import Image


def load_cube(data_dir: Path, name: str) -> np.ndarray:
    """A clean (height, width, bands) cube, float32 in [0, 1]."""
    return np.load(Path(data_dir) / "cubes" / f"{name}.npy").astype(np.float32) / 65535


def load_clip(data_dir: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The uint8 (frames, height, width, 3) clip and its true background."""
    folder = Path(data_dir) / "videos" / name
    paths = [folder / "GT.png", *sorted((folder / "input").iterdir())]
    images = np.stack([np.asarray(Image.open(path).convert("RGB")) for path in paths])
    return images[1:], images[0]
