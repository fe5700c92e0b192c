"""Reference cubes and clips for the scripts. `jaxtoss.plans.datasets` says where they are found."""

import numpy as np

from jaxtoss.plans.datasets import find_clip, find_cube, load_clip, load_cube

__all__ = ["find_clip", "find_cube", "load_clip", "load_cube", "with_bands"]


def with_bands(cube: np.ndarray, bands: int) -> np.ndarray:
    """The cube, interpolated linearly to so many bands."""
    places = np.linspace(0, cube.shape[2] - 1, bands)
    weights = np.maximum(1 - np.abs(places - np.arange(cube.shape[2])[:, None]), 0)
    return cube @ weights.astype(cube.dtype)
