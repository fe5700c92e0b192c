"""Finding the cube among the arrays of a file, and which of its axes holds the bands."""

import fnmatch
import functools
import itertools
import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxtoss.io.arrays.contents import Contents, Variable, listed, simplified
from jaxtoss.io.images import natural_key
from jaxtoss.io.stored import Folded, View
from jaxtoss.io.windows import Stored, load

Oriented = tuple[Callable[[Stored], Stored], tuple[int, ...] | None]
"""What shows a variable as (height, width, bands), and which of its axes those are, if any."""

_GRID_NAMES = (
    ("nrow", "ncol"), ("nrows", "ncols"), ("lines", "cols"), ("lines", "samples"),
    ("rows", "cols"), ("rows", "columns"), ("height", "width"), ("h", "w"), ("nl", "nc"),
)  # fmt: skip
WAVELENGTH_NAMES = (
    "wavelength", "wavelengths", "wavelength_nm", "wl", "wvl", "wave", "waves", "lambda",
    "centralwavelength", "centerwavelength", "bandcenters",
)  # fmt: skip
SPECTRAL = re.compile(r"band|wave|spectr|channel|lambda|energy|freq|raman|^wv?l$", re.IGNORECASE)
ACROSS = re.compile(r"x|lon|longitude|easting", re.IGNORECASE)
_ANCILLARY = re.compile(
    r"err(or|matrix|$)|uncert|quality|mask(?!ed)|flags?$|footprint|bnds|bounds|(lat|long)itude"
    r"|^(stat|i?var(iance)?|dq|qa|lat|lon|wmap|weights?)$"
)


def pixel_grid(contents: Contents) -> tuple[int, int] | None:
    """The height and width that a file of bands × pixels states beside the matrix."""
    for names in _GRID_NAMES:
        height, width = (contents.find(name, size=1) for name in names)
        if height and width and height.numeric and width.numeric:
            return int(height.read().item()), int(width.read().item())
    return None


def choose(
    contents: Contents, name: str | None, grid: tuple[int, int] | None, notes: list[str]
) -> list[Variable]:
    """The cube's variable, or its parts: one a band, or one a spectrometer.

    `name` may list several, with commas or as a pattern. Previews and error maps do not count.
    """
    numeric = [v for v in contents.variables if v.numeric]
    if name and contents.format != "npy":
        names = [name] if any(v.name.endswith(name) for v in numeric) else name.split(",")
        chosen = [found for part in names for found in _matching(contents, part.strip())]
        notes += [
            f"{v} goes with another array, which a copy leaves as it is"
            for v in chosen
            if v.companion
        ]
        return chosen
    numeric = [v for v in numeric if not v.companion] or numeric
    depths = {v.name: depth for v in numeric if (depth := _depth(v.shape, grid))}
    cubes = [v for v in numeric if v.name in depths]
    candidates = [v for v in cubes if not _ANCILLARY.search(v.key)] or cubes
    if all(map(is_plane, candidates)) and (bands := _bands(contents, notes)):
        return bands
    if not candidates and len(numeric) == 1:
        return numeric
    if not candidates:
        raise ValueError(
            f"found no cube among {listed(contents.variables)}; for a matrix of bands × pixels "
            "pass --variable and --shape HEIGHTxWIDTH"
        )
    if pair := _spectrometers(candidates, notes):
        return pair
    largest = max(candidates, key=lambda variable: variable.size)
    minor = [v for v in candidates if depths[v.name] <= 8 and 8 * v.size <= largest.size]
    if len(candidates) - len(minor) > 1:
        raise ValueError(f"it holds several cubes: {listed(candidates)}; choose with --variable")
    if minor:
        notes.append(f"reading {largest}, not the small {listed(minor)}; --variable chooses")
    return [largest]


def _matching(contents: Contents, pattern: str) -> list[Variable]:
    found = [v for v in contents.variables if fnmatch.fnmatch(f"/{v.name}", f"*/{pattern}")]
    found = _in_order([v for v in found if v.numeric and len(v.shape) > 1])
    return found if found and re.search(r"[*?[]", pattern) else [contents.named(pattern)]


def _in_order(variables: list[Variable]) -> list[Variable]:
    return sorted(variables, key=lambda variable: natural_key(Path(f"{variable.key}.x")))


def is_plane(variable: Variable) -> bool:
    """Whether it is one image, perhaps at a single time."""
    return len(variable.shape) > 1 and math.prod(variable.shape[:-2]) == 1


def _bands(contents: Contents, notes: list[str]) -> list[Variable]:
    """Images on one grid: the longest numbered series, such as Band1 to Band9, or else all."""
    planes = [v for v in contents.variables if v.numeric and is_plane(v) and any(v.dimensions)]
    planes = [v for v in planes if not (v.companion or _ANCILLARY.search(v.key))]
    planes = [v for v in planes if v.shape == max(planes, key=lambda v: v.size).shape]

    def series(variable: Variable) -> str:
        return re.sub(r"\d+a?", "", variable.name, flags=re.IGNORECASE)

    groups = (list(group) for _, group in itertools.groupby(sorted(planes, key=series), series))
    longest = max(groups, key=len, default=[])
    chosen = _in_order(longest) if len(longest) > 1 else planes
    if len(chosen) > 1 and (len(longest) == 1 or len(chosen) < len(planes)):
        notes.append(f"reading {listed(chosen)} as the bands; --variable 'A,B*' chooses")
    return chosen if len(chosen) > 1 else []


def _spectrometers(cubes: list[Variable], notes: list[str]) -> list[Variable]:
    """The two cubes whose names differ in VNIR and SWIR alone."""
    named = {cube.name.lower(): cube for cube in cubes}
    twins = ((cube, name.replace("vnir", "swir")) for name, cube in named.items() if "vnir" in name)
    pairs = [[cube, named[twin]] for cube, twin in twins if twin in named]
    # PRISMA L1 holds each cube twice; HCO is the pair that lies on one grid.
    chosen = [pair for pair in pairs if "_HCO/" in pair[0].name] or pairs
    if len(chosen) == 1 and len(cubes) > 2:
        notes.append(f"reading {listed(chosen[0])} as one cube; --variable chooses")
    return chosen[0] if len(chosen) == 1 else []


def as_band(variable: Variable) -> Oriented:
    """An image as a cube of one band."""
    rank = len(variable.shape)
    across_first = variable.dimensions and ACROSS.fullmatch(variable.dimensions[-2])
    axes = (rank - 1, rank - 2) if across_first else (rank - 2, rank - 1)
    return functools.partial(View, axes=(*axes, None)), axes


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
    array: Stored,
    contents: Contents,
    band_axis: int | None,
    grid: tuple[int, int] | None,
    notes: list[str],
) -> Oriented:
    """How the variable's `array` lies: as the user or the file says, or as is usual."""
    ndim = len(variable.shape)
    if ndim == 2 and band_axis == 2:
        return as_band(variable)
    if band_axis is not None and not -ndim <= band_axis < ndim:
        raise ValueError(f"--band-axis {band_axis} does not exist in {variable}")
    band_axis = None if band_axis is None else band_axis % ndim
    if ndim == 2 and grid:
        return (lambda matrix: _fold(matrix, band_axis, grid, contents.format == "matlab")), None
    kept = _without_spare_axes(variable.shape)
    if len(kept) != 3 or 0 in variable.shape or band_axis not in (None, *kept):
        hint = "; pass --shape HEIGHTxWIDTH for bands × pixels, or --band-axis 2 for one band"
        raise ValueError(
            f"expected a cube of (height, width, bands), got shape {variable.shape}"
            + (hint if ndim == 2 else "")
        )
    array = View(array, kept)
    names = [variable.dimensions[axis] if variable.dimensions else "" for axis in kept]
    if band_axis is None:
        bands = _stated_band_axis(array.shape, names, contents)
        bands = _usual_band_axis(array, contents.format, notes) if bands is None else bands
    else:
        bands = kept.index(band_axis)
    rows, columns = (axis for axis in range(3) if axis != bands)
    axes = (columns, rows, bands) if ACROSS.fullmatch(names[rows]) else (rows, columns, bands)
    axes = tuple(kept[axis] for axis in axes)
    return functools.partial(View, axes=axes), axes


def _fold(matrix: Stored, band_axis: int | None, grid: tuple[int, int], by_column: bool) -> Stored:
    fits = [axis for axis in (0, 1) if matrix.shape[1 - axis] == math.prod(grid)]
    fits = [axis for axis in fits if band_axis in (None, axis)]
    if not fits:
        raise ValueError(f"a matrix of {matrix.shape} does not hold {grid[0]}×{grid[1]} pixels")
    if len(fits) > 1:
        raise ValueError(f"either axis of {matrix.shape} may be the bands; pass --band-axis 0 or 1")
    matrix = View(matrix) if fits == [0] else matrix
    if by_column:
        return View(Folded(matrix, grid[1], grid[0]), (1, 0, 2))
    return Folded(matrix, *grid)


def _stated_band_axis(shape: tuple[int, ...], names: list[str], contents: Contents) -> int | None:
    """The axis that a dimension's name, or the length of the wavelengths, points to."""
    named = [axis for axis in range(3) if SPECTRAL.search(names[axis])]
    if len(named) == 1:
        return named[0]
    spatial = re.compile(r"(.*_)?[xy]|[xy]_.*|lat.*|lon.*|northing|easting", re.IGNORECASE)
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
    if len(sized) > 1 and (2 not in sized or contents.format in ("hdf5", "netcdf", "zarr")):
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
    if format in ("hdf5", "netcdf", "zarr") or (doubtful and not spread[2] < 0.8 * min(spread[:2])):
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
