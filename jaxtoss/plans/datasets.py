"""Reference cubes and clips, found by name under a data folder; the case of a name is ignored.

A cube is `cubes/NAME.npy` or `NAME.mat` (any cube format will do). A clip is a folder `NAME`, up to
three levels down, with its frames in `input/` and its true background in `GT*` or in a folder
`GT*/`. That covers `videos/NAME/` and SBMnet's `CATEGORY/NAME/`.
"""

from pathlib import Path

import numpy as np

from jaxtoss import io

_CUBE_SUFFIXES = (".npy", ".mat", ".hdr", ".tif", ".h5")
_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")


def find_cube(data_dir: Path, name: str) -> Path | None:
    """The cube's file, if there is one."""
    paths = sorted(Path(data_dir).glob("cubes/*")) + sorted(Path(data_dir).glob("*"))
    cubes = (path for path in paths if path.suffix.lower() in _CUBE_SUFFIXES)
    return next((path for path in cubes if path.stem.lower() == name.lower()), None)


def find_clip(data_dir: Path, name: str) -> Path | None:
    """The clip's folder, if there is one."""
    inputs = (sorted(Path(data_dir).glob("*/" * depth + "input")) for depth in (1, 2, 3))
    folders = (path.parent for level in inputs for path in level)
    return next((folder for folder in folders if folder.name.lower() == name.lower()), None)


def load_cube(data_dir: Path, name: str) -> np.ndarray:
    """`read_cube` of the cube of this name."""
    path = find_cube(data_dir, name)
    if path is None:
        raise ValueError(f"found no cube named {name} in {data_dir} or in its cubes/ folder")
    return read_cube(path)


def read_cube(path: Path) -> np.ndarray:
    """A clean (height, width, bands) cube, float32 in [0, 1].

    A uint16 .npy file spans 0..65535. Anything else outside [0, 1] is scaled band by band.
    """
    stored = io.read_cube(path).data
    cube = stored.astype(np.float32)
    if not np.isfinite(cube).all():
        raise ValueError(f"{path} has NaN or infinite entries, so it cannot be a reference")
    if path.suffix == ".npy" and stored.dtype == np.uint16:
        return cube / 65535
    if cube.min() >= 0 and cube.max() <= 1:
        return cube
    span = np.ptp(cube, axis=(0, 1))
    return (cube - cube.min(axis=(0, 1))) / np.where(span > 0, span, 1)


def load_clip(
    data_dir: Path, name: str, frames: slice | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`read_clip` of the clip of this name."""
    folder = find_clip(data_dir, name)
    if folder is None:
        raise ValueError(f"found no folder {name}/input under {data_dir}")
    return read_clip(folder, frames)


def read_clip(folder: Path, frames: slice | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The uint8 (frames, height, width, 3) clip and its true background (the first, of several)."""
    candidates = sorted(folder.glob("[Gg][Tt]*")) + sorted(folder.glob("[Gg][Tt]*/*"))
    truths = [path for path in candidates if path.suffix.lower() in _IMAGE_SUFFIXES]
    if not truths:
        raise ValueError(f"{folder} has no true background: expected GT.png or an image in GT/")
    video, truth = io.read_video(folder / "input", frames=frames), io.read_image(truths[0])
    if video.shape[1:3] != truth.shape[:2]:
        raise ValueError(f"{truths[0]} is {truth.shape[:2]}, but the frames are {video.shape[1:3]}")
    return _in_colour(video, 4), _in_colour(truth, 3)


def _in_colour(array: np.ndarray, ndim: int) -> np.ndarray:
    return array if array.ndim == ndim else np.repeat(array[..., None], 3, axis=-1)
