"""A cube out of a file of named arrays or a TIFF stack, and back into a copy of that file."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from jaxtoss._numerics.folding import Folding
from jaxtoss.io.arrays.contents import Contents, Variable
from jaxtoss.io.cubes import attributes, band_folders, cf, choosing, companions, products, rasters
from jaxtoss.io.cubes.cube import PER_BAND, Companion, CubeReader, Metadata, WriteBack, completed
from jaxtoss.io.cubes.georeference import upside_down
from jaxtoss.io.cubes.raster_arrays import still_true
from jaxtoss.io.errors import check_shape
from jaxtoss.io.series import Stacked
from jaxtoss.io.stored import Transposed, copy, scratch
from jaxtoss.io.unpacking import unpacking
from jaxtoss.io.windows import Stored

Viewer = Callable[[Stored], Stored]
# These have the shape of a lone spectrum.
_LISTS = ("wavelength", "fwhm", "bbl", "band", "bandnames")


class _Part(NamedTuple):
    """One of the variables that make up a cube."""

    stored: Stored
    view: Viewer
    """From an array like `stored` to its values as (height, width, bands)."""
    reader: CubeReader


def open_contents(
    path: Path, contents: Contents, stack: ExitStack, notes: list[str], **choice: Any
) -> CubeReader:
    """The cube that `choice`, the arguments of `read_cube`, leaves."""
    products.restate(contents)
    grid = choice["shape"] or choosing.pixel_grid(contents)
    chosen, folding = _chosen(contents, grid, notes, choice)

    def opened(variable: Variable) -> _Part:
        array, around = unpacking(variable.open(), stack), contents.around(variable)
        check_shape(variable.shape)
        notes.extend(variable.notes)
        if folding:
            view, axes = functools.partial(Stacked, folding=folding), None
        elif len(chosen) > 1 and choosing.is_plane(variable):
            view, axes = choosing.as_band(variable)
        else:
            view, axes = choosing.orient(variable, array, around, choice["band_axis"], grid, notes)
        shape, named = view(array).shape, folding.cube_axes if folding else axes
        metadata = attributes.to_metadata(variable, around, shape, named, notes)
        netcdf = contents.format == "netcdf"
        decode, nodata = cf.decoder(array, variable.attributes, metadata.nodata, netcdf)
        metadata = dataclasses.replace(metadata, nodata=nodata)
        flip, metadata = _ordered(variable, shape, metadata, len(chosen))

        def as_cube(stored: Stored) -> Stored:
            return flip(view(decode(stored)))

        reader = CubeReader(as_cube(array), metadata, (path,), contents.format, notes, axes)
        if len(chosen) == 1:
            _add_companions(reader, variable, contents, view, stack)
        return _Part(array, as_cube, reader)

    parts = [opened(variable) for variable in chosen]
    names, reader, join = [v.name for v in chosen], parts[0].reader, operator.itemgetter(0)
    if len(parts) > 1:
        join, metadata = band_folders.joined([part.reader for part in parts], names)
        array = join([part.reader.array for part in parts])
        metadata = dataclasses.replace(metadata, variable=None)
        reader = dataclasses.replace(reader, array=array, metadata=metadata, stored_axes=None)
    elif len(axes := reader.stored_axes or ()) == 3:
        choice = choice | {"variable": names[0], "band_axis": axes[2]}
    elif folding:
        choice = choice | {"variable": names[0], "any_shape": folding}
    reader.folding = folding
    reader.files, reader.notes = (path, *contents.files), list(dict.fromkeys(notes))
    lone_netcdf = contents.format == "netcdf" and len(parts) == 1 and not folding
    side_files = _add_side_files(reader) if lone_netcdf else []
    large = (v for v in contents.variables if v.size >= reader.shape[0] * reader.shape[1] > 1)
    left = (v for v in large if v not in chosen and len(v.shape) > 1 and v.name != "footprint")
    reader.extras = tuple(variable.name for variable in left)
    if contents.rewrite:
        named = dict(zip(names, parts, strict=True))
        create = functools.partial(_create_copy, reader, contents, named, join, side_files)
        reader.write_back = WriteBack(create, choice, contents.retypes)
    return reader


@contextlib.contextmanager
def _create_copy(
    source: CubeReader,
    contents: Contents,
    parts: dict[str, _Part],
    join: Callable[[list[Stored]], Stored],
    side_files: list[Path],
    draft: Path,
    cube: Stored,
    changed: Metadata | None,
) -> Iterator[Stored]:
    """A `WriteBack`'s: the new values wait in the layout of the old, over a copy of them."""
    assert contents.rewrite is not None
    with ExitStack() as stack:
        retyped, waiting = cube.dtype != source.dtype, {}
        for name, (old, _, _) in parts.items():
            dtype = cube.dtype if retyped else old.dtype.newbyteorder("=")
            waiting[name] = scratch(old.shape, dtype, stack, draft.parent)
            if not retyped:
                copy(old, waiting[name])
        yield join([part.view(waiting[name]) for name, part in parts.items()])
        if contents.format == "fits":
            contents.rewrite(draft, waiting, attributes.from_metadata(changed or source.metadata))
        else:
            contents.rewrite(draft, waiting)
    for file in side_files:
        ending = file.name.removeprefix(source.files[0].name)
        Path(f"{draft}{ending}").write_bytes(still_true(file.read_bytes()))


def _add_side_files(reader: CubeReader) -> list[Path]:
    """Give a netCDF cube what GDAL's files beside it state, and return those files."""
    side, files = rasters.read_side_files(reader.files[0], reader.array)
    # GDAL's mask runs from the north, and so against the rows of a south-up file.
    if side.footprint is not None and (reader.metadata.transform or (0,) * 6)[4] > 0:
        side = dataclasses.replace(side, footprint=side.footprint[::-1])
    reader.metadata, reader.files = completed(reader.metadata, side), (*reader.files, *files)
    return files


def _chosen(
    contents: Contents, grid: tuple[int, int] | None, notes: list[str], choice: dict[str, Any]
) -> tuple[list[Variable], Folding | None]:
    """The cube's variables, and the folding of one that is a table or a series."""
    name, any_shape = choice["variable"], choice["any_shape"]
    if isinstance(any_shape, Folding):
        fitting = [contents.named(name)] if name else contents.variables
        fitting = [v for v in fitting if v.shape == any_shape.shape and v.key not in _LISTS]
        if not fitting:
            raise ValueError(f"it holds no array of the shape {any_shape.shape}")
        return fitting[:1], any_shape
    chosen = choosing.choose(contents, name, grid, notes, any_shape)
    if not any_shape or len(chosen) > 1:
        return chosen, None
    around = contents.around(chosen[0])
    return chosen, choosing.folding_of(chosen[0], around, choice["band_axis"], grid)


def _add_companions(
    reader: CubeReader, cube: Variable, contents: Contents, view: Viewer, stack: ExitStack
) -> None:
    for field, find in (("errors", companions.find_errors), ("flagged", companions.find_flags)):
        if found := find(cube, contents):
            variable, decoded = found
            array = view(decoded(unpacking(variable.open(), stack)))
            setattr(reader, field, Companion(companions.title(variable), array))


def _ordered(
    variable: Variable, shape: tuple[int, ...], metadata: Metadata, parts: int
) -> tuple[Viewer, Metadata]:
    """One of several parts with its wavelengths rising, and a band north up, as GDAL has it."""
    flipped, known = (), [w for w in metadata.wavelengths or () if w > 0]
    if parts > 1 and known and known[0] > known[-1]:
        lists = {name: (v := getattr(metadata, name)) and v[::-1] for name in PER_BAND}
        flipped, metadata = (2,), dataclasses.replace(metadata, **lists)
    if parts > 1 and choosing.is_plane(variable):
        transform = metadata.transform
        flipped = (0,) if not transform and "GDAL" in metadata.tags else ()
        if transform and transform[4] > 0 and not (transform[1] or transform[3]):
            flipped, transform = (0,), upside_down(transform, shape[0])
        name = variable.name.rpartition("/")[2]
        metadata = dataclasses.replace(metadata, transform=transform, band_names=(name,))

    def ordered(cube: Stored) -> Stored:
        return Transposed(cube, (0, 1, 2), flipped=flipped) if flipped else cube

    return ordered, metadata


def open_tiff(path: Path, stack: ExitStack, **choice: Any) -> CubeReader:
    """One image through GDAL, and a stack of them through tifffile."""
    from jaxtoss.io.arrays.tiff import Stack, is_stack

    if not is_stack(path):
        return rasters.open_raster(path, stack)
    tiff = Stack(path, stack, choice["variable"], notes := [])
    lengths = tiff.kept()
    along = [axis for axis in lengths if axis not in "YX"]
    series = choice["any_shape"] and ("C" in along or choice["band_axis"] is not None)
    if len(along) > 1 and not series:
        raise tiff.which(min(along, key=lambda axis: axis in "CS"))
    along = ["C"] if len(along) > 1 and "C" in along else along
    # tifffile labels the last two axes of a bare array as the image, whatever they are.
    bare = tiff.series[0].kind == "shaped" and along[:1] != ["I"] and set(tiff.axes) & {"Q", "Q0"}
    names = () if bare else tuple("band" if a in along else a.lower() for a in lengths)
    array = tiff.view(tiff)
    cube = Variable("cube", array.shape, True, lambda: array, names, tiff.channels(along))

    def rewrite(draft: Path, arrays: dict[str, Stored]) -> None:
        with ExitStack() as own:
            whole = copy(tiff, scratch(tiff.shape, tiff.dtype, own, draft.parent))
            copy(arrays["cube"], tiff.view(whole))
            tiff.rewrite(draft, whole)

    contents = Contents("geotiff", [cube], {}, rewrite if tiff.rewritable else None)
    within = choice | {"variable": None} | ({} if along else {"band_axis": 2})
    reader = open_contents(path, contents, stack, notes, **within)
    reader.files, reader.extras = tiff.files, ("the stack's axes and description",)
    if tiff.file.is_geotiff:
        first = rasters.open_raster(path, stack).metadata
        place = {name: getattr(first, name) for name in ("crs", "transform", "nodata")}
        reader.metadata = dataclasses.replace(reader.metadata, **place)
    if reader.write_back:
        found = reader.write_back.choice | {"variable": choice["variable"]}
        reader.write_back = reader.write_back._replace(choice=found)
    return reader
