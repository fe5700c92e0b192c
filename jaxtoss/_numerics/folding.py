"""An array of spectra of any shape as a cube, with the images of a series one below the other.

(spectra, bands)                  ↦  (spectra, 1, bands)
(times, height, width, bands)     ↦  (times · height, width, bands)
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Folding(NamedTuple):
    """Which axes of an array of `shape` run through a series, across its images, and along bands.

    >>> folding = Folding.of((5, 13, 40, 30), band_axis=1)
    >>> folding.frames, folding.cube_shape
    (5, (200, 30, 13))
    """

    shape: tuple[int, ...]
    image: tuple[int, ...]
    """Down, then across. A table has only the first."""
    bands: int

    @classmethod
    def of(cls, shape: Sequence[int], band_axis: int, image: Sequence[int] = ()) -> "Folding":
        """By default the `image` is the last pair of neighbouring axes that is not thin."""
        rank = len(shape := tuple(shape))
        whole = isinstance(band_axis, int | np.integer) and not isinstance(band_axis, bool)
        if not (whole and -rank <= band_axis < rank) or 0 in shape:
            raise ValueError(f"an array of shape {shape} has no bands along axis {band_axis!r}")
        bands = int(band_axis) % rank
        spare = [a for a in range(rank) if shape[a] == 1 and a != bands][: max(rank - 3, 0)]
        axes = [a for a in range(rank) if a not in spare]
        if image or len(axes) <= 3:
            return cls(shape, tuple(image or (a for a in axes if a != bands)), bands)
        pairs = [pair for pair in itertools.pairwise(axes) if bands not in pair]
        sides = [min(shape[a] for a in pair) for pair in pairs]
        wide = [pair for pair, side in zip(pairs, sides, strict=True) if 2 * side >= max(sides)]
        return cls(shape, wide[-1], bands)

    @property
    def series(self) -> tuple[int, ...]:
        """The other axes."""
        return tuple(a for a in range(len(self.shape)) if a not in (*self.image, self.bands))

    @property
    def frames(self) -> int:
        """How many images the series has."""
        return math.prod(self.shape[a] for a in self.series)

    @property
    def cube_shape(self) -> tuple[int, int, int]:
        height, width = (*(self.shape[a] for a in self.image), 1, 1)[:2]
        return self.frames * height, width, self.shape[self.bands]

    @property
    def cube_axes(self) -> tuple[int | None, ...]:
        """The array's axis for each of one image's three, or None where it has none."""
        return (*(*self.image, None, None)[:2], self.bands)

    def with_bands(self, count: int) -> "Folding":
        """That of an array with another number of bands."""
        shape = tuple(count if a == self.bands else n for a, n in enumerate(self.shape))
        return self._replace(shape=shape)

    def fold(self, array: Any) -> Any:
        """The cube of a NumPy, JAX or Dask array."""
        return array.transpose(self._order).reshape(self.cube_shape)

    def unfold(self, cube: Any) -> Any:
        """The array of a cube, which may have another number of bands."""
        shape = self.with_bands(cube.shape[2]).shape
        ordered = cube.reshape(tuple(shape[a] for a in self._order))
        return ordered.transpose(tuple(np.argsort(self._order).tolist()))

    @property
    def _order(self) -> tuple[int, ...]:
        return (*self.series, *self.image, self.bands)
