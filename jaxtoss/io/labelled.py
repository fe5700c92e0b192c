"""What the attributes of an `xarray.DataArray` say of its values, and those of a result like it.

When xarray unpacks a variable, the packing moves to its `encoding`, but a valid range stays among
the attributes in packed units:  value = packed · scale_factor + add_offset.
"""

import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtoss.io.arrays.contents import STATISTICS
from jaxtoss.io.cubes.choosing import SPECTRAL
from jaxtoss.io.cubes.companions import names_ancillary
from jaxtoss.io.values import holds

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_NODATA = ("_FillValue", "missing_value", "nodata")
# The scene classes and the bit fields of Sentinel-2 and Landsat.
_CLASSES = re.compile(r"scl|qa[_\d].*|.*_qa", re.IGNORECASE)
_RANGE = ("valid_range", "valid_min", "valid_max")
# The rest of an encoding tells how the old values were packed, which the new need not fit.
_LASTING_ENCODING = ("grid_mapping", "coordinates")
# So much of a lazy clip is computed at a time: 128 MB as float32.
_ENTRIES_AT_ONCE = 1 << 25


def _numbers(array: "DataArray", name: str) -> list[float]:
    stated = np.ravel(array.attrs.get(name, ()))
    if stated.dtype.kind == "i" and str(array.encoding.get("_Unsigned")).lower() == "true":
        stated = stated.view(stated.dtype.str.replace("i", "u"))
    return [float(v) for v in stated if v == v] if stated.dtype.kind in "iuf" else []


def _fill_values(array: "DataArray") -> list[float]:
    return [value for name in _NODATA for value in _numbers(array, name)]


def _valid_range(array: "DataArray") -> tuple[float, float, float] | None:
    """Its two ends in the array's own units, and half a step of the packing."""
    ends = _numbers(array, "valid_range") or [
        (*_numbers(array, name), end)[0]
        for name, end in zip(_RANGE[1:], (-np.inf, np.inf), strict=True)
    ]
    if len(ends) != 2 or np.isinf(ends).all():
        return None
    scale, offset = array.encoding.get("scale_factor", 1), array.encoding.get("add_offset", 0)
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    stated = next(np.asarray(array.attrs[name]).dtype for name in _RANGE if name in array.attrs)
    if stored.kind in "iu" and stated.kind == "f":  # Then it is in unpacked units already.
        return ends[0], ends[1], abs(scale) / 2
    low, high = sorted(end * float(scale) + float(offset) for end in ends)
    return low, high, abs(scale) / 2 * (stored.kind in "iu")


def band_variables(dataset: "Dataset") -> list[Any]:
    """The names of the largest variables on one grid, but for errors, flags and classes."""
    found = {}
    for name, values in dataset.data_vars.items():
        listed = {"flag_values", "flag_masks"} & set(values.attrs) or _CLASSES.fullmatch(str(name))
        if values.dtype.kind in "iuf" and not (listed or names_ancillary(str(name))):
            found[name] = values
    grid = set(max(found.values(), key=lambda values: values.size).dims) if found else set()
    names = [name for name, values in found.items() if set(values.dims) == grid]
    if len(names) < 2 or not grid or any(SPECTRAL.search(str(name)) for name in grid):
        raise ValueError(
            "expected an xarray.DataArray, or a Dataset with one band in each variable; "
            f"choose one of its variables {[*dataset.data_vars]}"
        )
    return names


def _has_marks(array: "DataArray") -> bool:
    """Whether it has other marks for missing entries than NaN."""
    return bool(_fill_values(array) or _valid_range(array))


def with_nan(stored: Any, array: "DataArray") -> tuple[Any, Any]:
    """`stored` as floats with NaN where `array` marks it as missing, and where that was."""
    values = stored.astype(np.promote_types(stored.dtype, np.float32), copy=False)
    marks = [holds(stored, value) for value in _fill_values(array)]
    if valid := _valid_range(array):
        low, high, slack = valid
        marks += [values < values.dtype.type(low - slack), values > values.dtype.type(high + slack)]
    if not marks:
        return values, None
    marked = functools.reduce(np.logical_or, marks)
    return np.where(marked, values.dtype.type("nan"), values), marked


def within_range(values: Any, array: "DataArray") -> Any:
    """New `values` for `array`, which must not come to count as missing."""
    valid = _valid_range(array)
    return values.clip(*map(values.dtype.type, valid[:2])) if valid else values


def like(template: "DataArray", values: Any) -> "DataArray":
    """`template` with other `values`, which are floats, and with attributes that hold for them."""
    result, number = template.copy(deep=False, data=values), values.dtype.type
    stale = (*_RANGE, "_Unsigned")
    result.attrs = {
        k: v for k, v in template.attrs.items() if not (k in stale or STATISTICS.match(str(k)))
    }
    for name in _NODATA[:2]:  # netCDF wants them in the variable's own type.
        if marks := _numbers(template, name):
            result.attrs[name] = np.array(marks, number) if marks[1:] else number(marks[0])
    if valid := _valid_range(template):
        ends = np.array(valid[:2], number)
        stated = (
            {_RANGE[0]: ends}
            if _RANGE[0] in template.attrs
            else dict(zip(_RANGE[1:], ends, strict=True))
        )
        result.attrs |= {name: end for name, end in stated.items() if np.isfinite(end).all()}
    result.encoding = {k: v for k, v in template.encoding.items() if k in _LASTING_ENCODING}
    if any(template.encoding.get(name) is not None for name in _NODATA[:2]):
        result.encoding |= {} if "_FillValue" in result.attrs else {"_FillValue": number("nan")}
    return result


class LabelledClip:
    """A clip with time first as a `VideoSource`, with each pixel's median in its gaps."""

    def __init__(self, clip: "DataArray") -> None:
        self._clip, self.shape = clip, clip.shape
        self._may_have_gaps = clip.dtype.kind == "f" or _has_marks(clip)
        self.dtype = np.promote_types(clip.dtype, np.float32) if self._may_have_gaps else clip.dtype
        self.empty: Any = False
        """The pixels with nothing but gaps. It is known once any frame has been read."""

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.frames_at(range(self.shape[0]))

    def frames_at(self, positions: Sequence[int]) -> Iterator[np.ndarray]:
        step = max(1, _ENTRIES_AT_ONCE * self.shape[0] // self._clip.size)
        for first in range(0, len(positions), step):
            yield from self.read(positions[first : first + step])

    def read(self, positions: Iterable[int] | None = None, rows: slice = slice(None)) -> np.ndarray:
        frames = self._clip[slice(None) if positions is None else [*positions], rows].to_numpy()
        if not self._may_have_gaps:
            return frames
        known = np.isfinite(frames := with_nan(frames, self._clip)[0])
        return frames if known.all() else np.where(known, frames, self._medians[rows])

    @functools.cached_property
    def _medians(self) -> np.ndarray:
        medians = np.full(self.shape[1:], np.nan, self.dtype)
        step = max(1, _ENTRIES_AT_ONCE * self.shape[1] // self._clip.size)
        for top in range(0, self.shape[1], step):
            strip = with_nan(self._clip[:, top : top + step].to_numpy(), self._clip)[0]
            seen = (known := np.isfinite(strip)).any(axis=0)
            medians[top : top + step][seen] = np.nanmedian(
                np.where(known, strip, np.nan)[:, seen], 0
            )
        if (empty := np.isnan(medians)).all():
            raise ValueError("the clip has no valid data: every entry is NaN or a fill value")
        self.empty = empty
        return np.where(empty, np.median(medians[~empty]), medians)
