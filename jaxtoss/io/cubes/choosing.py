"""Finding the cube among the arrays of a file, and which of its axes holds the bands."""

import fnmatch
import functools
import itertools
import math
import re
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

import numpy as np

from jaxtoss._numerics.folding import Folding
from jaxtoss.io.arrays.contents import Contents, Variable, listed, simplified
from jaxtoss.io.cubes.companions import is_ancillary
from jaxtoss.io.folders import natural_key
from jaxtoss.io.stored import Folded, Transposed
from jaxtoss.io.windows import Stored, load

Oriented = tuple[Callable[[Stored], Stored], tuple[int, ...] | None]
"""What shows a variable as (height, width, bands), and which of its axes those are, if any."""

# In these formats no order of the axes is the usual one.
_ANY_ORDER = ("hdf5", "netcdf", "zarr")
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
SPATIAL = re.compile(
    r"(.*_)?[xy]|[xy]_.*|lat.*|lon.*|easting|northing|rows?|col(umn)?s?|lines?|samples?|height"
    r"|width|(down|cross|along)_?track",
    re.IGNORECASE,
)


def pixel_grid(contents: Contents) -> tuple[int, int] | None:
    """The height and width that a file of bands × pixels states beside the matrix."""
    for names in _GRID_NAMES:
        height, width = (contents.find(name, size=1) for name in names)
        if height and width and height.numeric and width.numeric:
            return int(height.read().item()), int(width.read().item())
    return None


def choose(
    contents: Contents,
    name: str | None,
    grid: tuple[int, int] | None,
    notes: list[str],
    any_shape: bool,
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
    candidates = [v for v in cubes if not is_ancillary(v)] or cubes
    deep = [v for v in numeric if len(_without_spare_axes(v.shape)) > 3 and not is_ancillary(v)]
    if any_shape and deep:
        # Beside a series, a smaller array of fewer axes is a map of each of its images.
        candidates = deep + [v for v in candidates if v.size >= max(s.size for s in deep)]
        depths |= {v.name: math.prod(sorted(v.shape)[:-2]) for v in deep}
    if all(map(is_plane, candidates)) and (bands := _bands(contents, notes)):
        return bands
    if not candidates and len(numeric) == 1:
        return numeric
    if not candidates and any_shape and len(tables := _tables(numeric)) == 1:
        return tables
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


def _tables(numeric: list[Variable]) -> list[Variable]:
    """The large matrices, or else the lone spectra."""
    tables = [v for v in numeric if len(v.shape) == 2 and min(v.shape) > 1 and not is_ancillary(v)]
    large = [v for v in tables if 8 * v.size > max(table.size for table in tables)]
    return large or [
        v for v in numeric if v.dimensions == ("band",) and "wavelength" in v.attributes
    ]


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
    planes = [v for v in planes if not (v.companion or is_ancillary(v))]
    planes = [v for v in planes if not any(map(SPECTRAL.search, v.dimensions[-2:]))]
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
    return functools.partial(Transposed, axes=(*axes, None)), axes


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


def folding_of(
    variable: Variable, contents: Contents, band_axis: int | None, grid: tuple[int, int] | None
) -> Folding | None:
    """That of a table or a series. None for a cube, or for a matrix that stands for one."""
    shape, names = variable.shape, variable.dimensions or ("",) * len(variable.shape)
    rank = len(_without_spare_axes(shape))
    if rank == 3 or not rank or (rank == 2 and (grid or band_axis == 2)):
        return None
    band_axis = _labelled_band_axis(shape, names, contents) if band_axis is None else band_axis
    if band_axis is None:
        kind = "a series of cubes" if rank > 3 else "a table of spectra"
        more = ", --shape HEIGHTxWIDTH for bands × pixels, or --band-axis 2 for one band" * (
            rank == 2
        )
        raise ValueError(
            f"expected a cube of (height, width, bands), got shape {shape}; "
            f"pass --band-axis N for {kind}{more}"
        )
    return Folding.of(shape, band_axis, image_axes(names, band_axis % len(shape)))


def image_axes(names: Sequence[Hashable], bands: int) -> tuple[int, ...]:
    """Down, then across, if the names of the axes tell."""
    axes = [a for a, name in enumerate(names) if a != bands]
    axes = [a for a in axes if SPATIAL.fullmatch(str(names[a]))] if len(axes) > 2 else axes
    if len(axes) != 2:
        return ()
    return tuple(axes[::-1] if ACROSS.fullmatch(str(names[axes[0]])) else axes)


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
    array = Transposed(array, kept)
    names = [variable.dimensions[axis] if variable.dimensions else "" for axis in kept]
    if band_axis is None:
        bands = _stated_band_axis(array.shape, names, contents)
        bands = _usual_band_axis(array, contents.format, notes) if bands is None else bands
    else:
        bands = kept.index(band_axis)
    rows, columns = (axis for axis in range(3) if axis != bands)
    axes = (columns, rows, bands) if ACROSS.fullmatch(names[rows]) else (rows, columns, bands)
    axes = tuple(kept[axis] for axis in axes)
    return functools.partial(Transposed, axes=axes), axes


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
    """That of a cube, where it is also the one axis that is not named like an image's."""
    others = [axis for axis in range(3) if not SPATIAL.fullmatch(names[axis])]
    if len(others) == 1 and sum(bool(SPECTRAL.search(name)) for name in names) != 1:
        return others[0]
    return _labelled_band_axis(shape, names, contents)


def _labelled_band_axis(
    shape: tuple[int, ...], names: Sequence[str], contents: Contents
) -> int | None:
    """The axis that a dimension's name, or the length of the wavelengths, points to."""
    named = [axis for axis, name in enumerate(names) if SPECTRAL.search(name)]
    if len(named) == 1:
        return named[0]
    attributes = [contents.attributes, *(v.attributes for v in contents.variables)]
    known = set(map(simplified, WAVELENGTH_NAMES))
    lengths = {np.size(a[key]) for a in attributes for key in a if simplified(key) in known}
    lengths |= {math.prod(v.shape) for v in contents.variables if v.key in known}
    sized = [axis for axis, length in enumerate(shape) if length in lengths]
    if len(sized) == 1:
        return sized[0]
    if len(sized) > 1 and (2 not in sized or contents.format in _ANY_ORDER):
        raise ValueError(_ambiguous(shape, "its wavelengths fit several axes"))
    return None


def _usual_band_axis(array: Stored, format: str, notes: list[str]) -> int:
    """The last axis, as is the convention, unless the values speak against it."""
    shape = array.shape
    spread = np.ones(3) if shape[0] == shape[1] != shape[2] else _spread(array)
    likeliest = int(np.argmin(spread))
    if likeliest != 2 and 2 * spread[likeliest] < np.delete(spread, likeliest).min():
        raise ValueError(_ambiguous(shape, f"the values look like spectra along axis {likeliest}"))
    like_bands_first = shape[1] == shape[2] != shape[0] or 2 * shape[0] <= min(shape[1:])
    spectra_last = spread[2] < 0.8 * min(spread[:2])
    if format in _ANY_ORDER or (like_bands_first and not spectra_last):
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
