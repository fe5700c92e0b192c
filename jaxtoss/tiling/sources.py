"""What tiling needs of a reader or a writer. Those of `jaxtoss.io` have it."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxtoss.io.cubes.cube import Metadata
from jaxtoss.io.windows import ALL

CUBE = "cube"
"""The restored cube among the outputs."""
UNROUNDED = "unrounded"
"""The restored values as floats, also where one band has no data; NaN where all have none."""
FURTHER = {"removed": np.dtype("f4"), "uncertainty": np.dtype("f4"), "repairs": np.dtype("u1")}
"""The other outputs, with their types."""
TYPES = FURTHER | {UNROUNDED: np.dtype("f4")}


class CubeSource(Protocol):
    """A cube of (height, width, bands) to read, such as a `jaxtoss.io.CubeReader`."""

    metadata: Metadata

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def read(self, rows: slice = ALL, columns: slice = ALL) -> np.ndarray: ...


class CubeSink(Protocol):
    """A cube to write, such as `jaxtoss.io.create_cube` yields."""

    dtype: np.dtype

    def write(self, block: ArrayLike, rows: slice = ALL, columns: slice = ALL) -> None: ...


class VideoSource(Protocol):
    """Frames that can be read more than once, such as a `jaxtoss.io.VideoReader`."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def __iter__(self) -> Iterator[np.ndarray]: ...
    def read(self, positions: Iterable[int] | None = None, rows: slice = ALL) -> np.ndarray: ...
