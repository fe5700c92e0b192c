"""A laboratory camera's dark and white references, and the reflectance that they give.

    reflectance = panel · (raw − dark) / (white − dark) · the white's exposure / the scan's
    white − dark = light(y, x) · spectrum(band) · pattern(y, x, band)

The solver sees (raw − dark) / pattern. That is in counts, where the noise follows the signal
simply, yet free of the detector's fixed pattern, which it would take for stripes. The smooth
`light` and the `spectrum` are divided out of its result.
"""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxtoss.io.cubes.cube import Metadata
from jaxtoss.io.values import cast, holds
from jaxtoss.io.windows import ALL, strips
from jaxtoss.tiling.sources import CubeSink, CubeSource

_DEAD = 0.05
"""An element with less than this share of its neighbours' response holds only noise."""
_SMOOTHING = 4.0
"""In pixels. The lamp's fall-off is wider than this, and the detector's pattern finer."""


class References:
    """The references of a cube of `shape`; either may be None.

    One with the cube's height and width applies pixel by pixel. Any other holds the frames of a
    line camera, (frames, width or 1, bands), which are averaged.

    Args:
        white_dark: The dark at the white's exposure, if that is not `dark`.
        panel: The white's own reflectance: a number, or one for each band.
        exposure_ratio: The cube's exposure over the white's.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        dark: CubeSource | None,
        white: CubeSource | None,
        *,
        white_dark: CubeSource | None = None,
        panel: ArrayLike = 1,
        exposure_ratio: float = 1,
    ) -> None:
        self.shape, self.has_white = shape, white is not None
        self._dark, self._white = _Reference("dark", dark, shape), _Reference("white", white, shape)
        self._white_dark = (
            _Reference("white's dark", white_dark, shape) if white_dark else self._dark
        )
        panel = np.asarray(panel, np.float32)
        if panel.shape not in ((), shape[2:]) or not np.all((panel > 0) & np.isfinite(panel)):
            raise ValueError(f"expected a panel's reflectance above 0, for all or {shape[2]} bands")
        self._to_unity = np.float32(exposure_ratio) / panel
        self._light, self._spectrum = np.ones((1, 1, 1), np.float32), np.ones(shape[2], np.float32)
        self.lit_bands = np.ones(shape[2], bool)
        """(bands,), False where the white is nowhere above the dark."""
        if self.has_white:
            self._separate()

    def _separate(self) -> None:
        from scipy import ndimage

        height = max(self._white_dark.height, self._white.height)
        parts = [window[0] for window in strips((height, *self.shape[1:]), whole=2)]
        total, count = np.zeros((2, self.shape[2]))
        for span in map(self._span, parts):
            total, count = total + span.sum(axis=(0, 1)), count + (span > 0).sum(axis=(0, 1))
        self.lit_bands = count > 0
        if not self.lit_bands.any():
            raise ValueError("the white reference is nowhere above the dark; are they swapped?")
        self._spectrum[self.lit_bands] = total[self.lit_bands] / count[self.lit_bands]
        spans = map(self._span, parts)
        light = np.concatenate(
            [s.sum(2) / np.maximum((s > 0) @ self._spectrum, 1e-30) for s in spans]
        )
        unlit = light <= _DEAD**2 * light.max()
        nearest: Any = ndimage.distance_transform_edt(unlit, None, False, True)
        light = ndimage.median_filter(light[*nearest], 5, mode="nearest")
        self._light = ndimage.gaussian_filter(light, _SMOOTHING, mode="nearest")[..., None]

    def _span(self, rows: slice, columns: slice = ALL) -> np.ndarray:
        """white − dark, and zero where that is not positive or not known."""
        return np.fmax(self._white.read(rows, columns) - self._white_dark.read(rows, columns), 0)

    def full_scale(self, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        """The counts that stand for a reflectance of one."""
        return _part(self._light, rows, columns) * (self._spectrum * self._to_unity)

    def pattern(self, rows: slice, columns: slice) -> np.ndarray:
        """Each element's response beside its neighbours', and that of a dead one at the least."""
        scale = _part(self._light, rows, columns) * self._spectrum
        response = self._span(rows, columns) / scale if self.has_white else np.ones_like(scale)
        return np.maximum(response, np.float32(_DEAD))

    def counts(self, raw: np.ndarray, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        """What the solver sees of a window, and where the references make a gap."""
        dark, pattern = self._dark.read(rows, columns), self.pattern(rows, columns)
        gaps = np.isnan(dark) | (pattern <= np.float32(_DEAD))
        counts = np.where(gaps, 0, (raw - dark) / pattern).astype(np.float32)
        return counts, np.broadcast_to(gaps, raw.shape)

    def describe(self, metadata: Metadata) -> Metadata:
        """The metadata of the result, from that of the raw cube."""
        changes: dict[str, Any] = {"offsets": None}
        if self.has_white:
            changes |= {"scales": None, "reflectance_scale": None, "units": "reflectance"}
        if not self.lit_bands.all():
            good = metadata.usable_bands(self.shape[2]) & self.lit_bands
            changes["good_bands"] = tuple(good.tolist())
            changes["nodata"] = np.nan if metadata.nodata is None else metadata.nodata
        return dataclasses.replace(metadata, **changes)


class _Reference:
    """One reference as float32, with NaN where it has no data; zero if there is none."""

    def __init__(self, name: str, source: CubeSource | None, shape: tuple[int, ...]) -> None:
        self._source, self._mean = source, np.zeros((1, 1, 1), np.float32)
        self.height = 1
        if source is None:
            return
        if source.shape[2] != shape[2] or source.shape[1] not in (1, shape[1]):
            raise ValueError(
                f"the {name} reference is {source.shape}; expected (frames, {shape[1]}, {shape[2]})"
                ", or a cropped scan whose header has its x start and wavelengths"
            )
        if source.shape == shape and shape[0] > 1:
            self.height = shape[0]
            return
        total, count = np.zeros((2, *source.shape[1:]))
        for window in strips(source.shape, whole=2):
            frames = self._known(window[0], ALL)
            total, count = total + np.nansum(frames, 0, float), count + (~np.isnan(frames)).sum(0)
        self._mean = (total / np.where(count, count, np.nan)).astype(np.float32)[None]

    def _known(self, rows: slice, columns: slice) -> np.ndarray:
        source: Any = self._source
        values = source.read(rows, columns)
        unknown = holds(values, source.metadata.nodata) | ~np.isfinite(values)
        return np.where(unknown, np.nan, values).astype(np.float32)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self._known(rows, columns) if self.height > 1 else _part(self._mean, rows, columns)


def _part(array: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """A window of an array that may stand for all rows or all columns with one."""
    return array[rows if array.shape[0] > 1 else ALL, columns if array.shape[1] > 1 else ALL]


class Reflectance:
    """A sink that takes the solver's counts, and passes reflectance on to `output`."""

    dtype = np.dtype(np.float32)

    def __init__(self, output: CubeSink, references: References, nodata: float | None) -> None:
        self.output, self.references, self.nodata = output, references, nodata
        self.shape = references.shape

    def write(self, block: ArrayLike, rows: slice = ALL, columns: slice = ALL) -> None:
        """Store all the bands of a window. Nodata stays as it is."""
        block, scale = np.asarray(block, np.float32), self.references.full_scale(rows, columns)
        kept = holds(block, self.nodata)
        scaled = cast(np.where(kept, 0, block) / scale, np.float32, avoid=self.nodata)
        self.output.write(np.where(kept, block, scaled), rows, columns)
