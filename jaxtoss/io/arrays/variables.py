"""Finding the cube among the arrays of a MATLAB, HDF5, netCDF or NumPy file."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtoss.io.stored import Folded, Reshaped, Transposed
from jaxtoss.io.windows import Stored, load

_GRID_NAMES = (
    ("nrow", "ncol"), ("nrows", "ncols"), ("lines", "cols"), ("lines", "samples"),
    ("rows", "cols"), ("rows", "columns"), ("height", "width"), ("h", "w"), ("nl", "nc"),
)  # fmt: skip
WAVELENGTH_NAMES = (
    "wavelength", "wavelengths", "wavelength_nm", "wl", "wvl", "wave", "waves", "lambda",
    "centralwavelength", "centerwavelength", "bandcenters",
)  # fmt: skip
_SPECTRAL = re.compile(r"band|wave|spectr|channel|lambda|^wv?l$", re.IGNORECASE)
_ACROSS = re.compile(r"x|lon|longitude|easting", re.IGNORECASE)


@dataclasses.dataclass
class Variable:
    """One array of a file, not yet read."""

    name: str
    shape: tuple[int, ...]
    numeric: bool
    open: Callable[[], Stored]
    dimensions: tuple[str, ...] = ()
    attributes: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def key(self) -> str:
        """The last part of the name, as `simplified`."""
        return simplified(self.name.rpartition("/")[2])

    def read(self) -> np.ndarray:
        """The whole array."""
        return load(self.open())

    def __str__(self) -> str:
        return f"{self.name} ({'×'.join(map(str, self.shape))})"


@dataclasses.dataclass
class Contents:
    """All that a file of named arrays holds."""

    format: str
    variables: list[Variable]
    attributes: dict[str, Any] = dataclasses.field(default_factory=dict)

    def find(self, *names: str, size: int | None = None, near: str = "") -> Variable | None:
        """The variable of the first of `names` there is; of several, the closest to `near`."""

        def distance(variable: Variable) -> int:
            return -len({*enumerate(variable.name.split("/"))} & {*enumerate(near.split("/"))})

        sized = [v for v in self.variables if size in (None, math.prod(v.shape))]
        matches = ([v for v in sized if v.key == simplified(name)] for name in names)
        return next((min(found, key=distance) for found in matches if found), None)

    def named(self, name: str) -> Variable:
        """The variable that the user asked for, by its path or the end of it."""
        exact = [v for v in self.variables if v.name == name.strip("/")]
        found = exact or [v for v in self.variables if v.name.endswith("/" + name.strip("/"))]
        if len(found) != 1:
            problem = "several variables are" if found else "no variable is"
            raise ValueError(
                f"{problem} named {name!r}; there are {listed(found or self.variables)}"
            )
        if not found[0].numeric:
            raise ValueError(f"{found[0]} does not hold real numbers")
        return found[0]


def in_memory(name: str, value: Any) -> Variable:
    """A variable that has been read already."""
    array = np.asarray(value)
    return Variable(name, array.shape, array.dtype.kind in "biuf", lambda: array)


def simplified(name: str) -> str:
    """A name without letter case, spaces and underscores."""
    return re.sub(r"[\s_]", "", name.lower())


def listed(variables: list[Variable]) -> str:
    """The largest variables with their shapes, for a message."""
    largest = sorted(variables, key=lambda variable: -math.prod(variable.shape))
    return ", ".join(map(str, largest[:12])) + (", ..." if len(largest) > 12 else "") or "none"


def pixel_grid(contents: Contents) -> tuple[int, int] | None:
    """The height and width that a file of bands × pixels states beside the matrix."""
    for names in _GRID_NAMES:
        height, width = (contents.find(name, size=1) for name in names)
        if height and width and height.numeric and width.numeric:
            return int(height.read().item()), int(width.read().item())
    return None


def choose_cube(contents: Contents, grid: tuple[int, int] | None, notes: list[str]) -> Variable:
    """The one variable that can be the cube. Previews and abundance maps do not count."""
    numeric = [v for v in contents.variables if v.numeric]
    depths = {v.name: depth for v in numeric if (depth := _depth(v.shape, grid))}
    candidates = [v for v in numeric if v.name in depths]
    if not candidates and len(numeric) == 1:
        return numeric[0]
    if not candidates:
        raise ValueError(
            f"found no cube among {listed(contents.variables)}; for a matrix of bands × pixels "
            "pass --variable and --shape HEIGHTxWIDTH"
        )
    largest = max(candidates, key=lambda variable: math.prod(variable.shape))
    size = math.prod(largest.shape)
    minor = [v for v in candidates if depths[v.name] <= 8 and 8 * math.prod(v.shape) <= size]
    if len(candidates) - len(minor) > 1:
        raise ValueError(f"it holds several cubes: {listed(candidates)}; choose with --variable")
    if minor:
        notes.append(f"reading {largest}, not the small {listed(minor)}; --variable chooses")
    return largest


def _depth(shape: tuple[int, ...], grid: tuple[int, int] | None) -> int:
    """A lower bound on the bands of a cube of this shape, or 0 if it is none."""
    if len(shape) == 2 and grid and math.prod(grid) in shape and shape != grid:
        return math.prod(shape) // math.prod(grid)
    cubic = _without_spare_axes(shape)
    return min(shape[axis] for axis in cubic) if len(cubic) == 3 else 0


def _without_spare_axes(shape: tuple[int, ...]) -> list[int]:
    """The axes, less those of length one (such as a single time) that make them more than three."""
    spare = [axis for axis, n in enumerate(shape) if n == 1][: max(0, len(shape) - 3)]
    return [axis for axis in range(len(shape)) if axis not in spare]


def orient(
    variable: Variable,
    contents: Contents,
    band_axis: int | None,
    grid: tuple[int, int] | None,
    notes: list[str],
) -> tuple[Stored, tuple[int, ...] | None]:
    """The variable as (height, width, bands), and which of its axes those are, if it has them."""
    array, ndim = variable.open(), len(variable.shape)
    if ndim == 2 and band_axis == 2:
        return Reshaped(array, (*array.shape, 1)), None
    if band_axis is not None and not -ndim <= band_axis < ndim:
        raise ValueError(f"--band-axis {band_axis} does not exist in {variable}")
    band_axis = None if band_axis is None else band_axis % ndim
    if ndim == 2 and grid:
        return _fold(array, band_axis, grid, by_column=contents.format == "matlab"), None
    kept = _without_spare_axes(variable.shape)
    if len(kept) != 3 or 0 in variable.shape or band_axis not in (None, *kept):
        hint = "; pass --shape HEIGHTxWIDTH for bands × pixels, or --band-axis 2 for one band"
        raise ValueError(
            f"expected a cube of (height, width, bands), got shape {variable.shape}"
            + (hint if ndim == 2 else "")
        )
    if ndim > 3:
        array = Reshaped(array, tuple(variable.shape[axis] for axis in kept))
    names = [variable.dimensions[axis] if variable.dimensions else "" for axis in kept]
    if band_axis is None:
        bands = _stated_band_axis(array.shape, names, contents)
        bands = _usual_band_axis(array, contents.format, notes) if bands is None else bands
    else:
        bands = kept.index(band_axis)
    rows, columns = (axis for axis in range(3) if axis != bands)
    axes = (columns, rows, bands) if _ACROSS.fullmatch(names[rows]) else (rows, columns, bands)
    return Transposed(array, axes), tuple(kept[axis] for axis in axes)


def _fold(matrix: Stored, band_axis: int | None, grid: tuple[int, int], by_column: bool) -> Stored:
    fits = [axis for axis in (0, 1) if matrix.shape[1 - axis] == math.prod(grid)]
    fits = [axis for axis in fits if band_axis in (None, axis)]
    if not fits:
        raise ValueError(f"a matrix of {matrix.shape} does not hold {grid[0]}×{grid[1]} pixels")
    if len(fits) > 1:
        raise ValueError(f"either axis of {matrix.shape} may be the bands; pass --band-axis 0 or 1")
    matrix = Transposed(matrix) if fits == [0] else matrix
    if by_column:
        return Transposed(Folded(matrix, grid[1], grid[0]), (1, 0, 2))
    return Folded(matrix, *grid)


def _stated_band_axis(shape: tuple[int, ...], names: list[str], contents: Contents) -> int | None:
    """The axis that a dimension's name, or the length of the wavelengths, points to."""
    named = [axis for axis in range(3) if _SPECTRAL.search(names[axis])]
    if len(named) == 1:
        return named[0]
    spatial = re.compile(r"[xy]|lat.*|lon.*|northing|easting", re.IGNORECASE)
    others = [axis for axis in range(3) if not spatial.fullmatch(names[axis])]
    if len(others) == 1:
        return others[0]
    attributes = [contents.attributes, *(v.attributes for v in contents.variables)]
    known = set(map(simplified, WAVELENGTH_NAMES))
    lengths = {np.size(a[key]) for a in attributes for key in a if simplified(key) in known}
    lengths |= {math.prod(v.shape) for v in contents.variables if v.key in known}
    sized = [axis for axis in range(3) if shape[axis] in lengths]
    if len(sized) == 1:
        return sized[0]
    if len(sized) > 1 and (2 not in sized or contents.format in ("hdf5", "netcdf")):
        raise ValueError(_ambiguous(shape, "its wavelengths fit several axes"))
    return None


def _usual_band_axis(array: Stored, format: str, notes: list[str]) -> int:
    """The last axis, as is the convention, unless the values speak against it."""
    shape = array.shape
    spread = np.ones(3) if shape[0] == shape[1] != shape[2] else _spread(array)
    likeliest = int(np.argmin(spread))
    if likeliest != 2 and 2 * spread[likeliest] < np.delete(spread, likeliest).min():
        raise ValueError(_ambiguous(shape, f"the values look like spectra along axis {likeliest}"))
    doubtful = shape[1] == shape[2] != shape[0] or 2 * shape[0] <= min(shape[1:])
    if format in ("hdf5", "netcdf") or (doubtful and not spread[2] < 0.8 * min(spread[:2])):
        notes.append(f"reading {shape} as (height, width, bands); --band-axis says otherwise")
    return 2


def _spread(array: Stored) -> np.ndarray:
    """For each axis of a central block, the energy above noise outside three directions.

    Spectra span few directions, and the rows or columns of a scene span many.
    """
    side = min(48, *array.shape)
    if side < 16:
        return np.ones(3)
    block = load(array, tuple(slice((n - side) // 2, (n + side) // 2) for n in array.shape))
    block = np.nan_to_num(block.astype(np.float64), posinf=0, neginf=0)
    block /= np.abs(block).max() or 1
    floor = 1e-9 * np.square(block).sum()
    for axis in range(3):  # Stripes are constant along one axis, which would look spectral.
        block -= block.mean(axis, keepdims=True)
    fibres = [np.moveaxis(block, axis, 0).reshape(side, -1) for axis in range(3)]
    values = np.linalg.eigvalsh(np.stack([f @ f.T for f in fibres]))
    noise = np.median(values, axis=1).min()
    return np.maximum(values[:, :-3] - noise, 0).sum(axis=1) + floor + 1e-3 * values.sum(axis=1)


def _ambiguous(shape: tuple[int, ...], reason: str) -> str:
    choices = ", ".join(f"--band-axis {axis} for {n} bands" for axis, n in enumerate(shape))
    return f"the axes of {shape} are ambiguous ({reason}); pass {choices}"
