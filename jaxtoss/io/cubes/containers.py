"""A cube out of a file of named arrays or a TIFF stack, and back into a copy of that file."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from jaxtoss._numerics.folding import Folding
from jaxtoss.io.arrays.contents import Contents, Variable
from jaxtoss.io.cubes import attributes, band_folders, cf, choosing, companions, products, rasters
from jaxtoss.io.cubes.cube import PER_BAND, Companion, CubeReader, Metadata, WriteBack, completed
from jaxtoss.io.cubes.raster_arrays import still_true
from jaxtoss.io.errors import check_shape
from jaxtoss.io.series import Stacked
from jaxtoss.io.stored import Transposed, copy, scratch
from jaxtoss.io.unpacking import unpacking
from jaxtoss.io.windows import Stored

Viewer = Callable[[Stored], Stored]
# These have the shape of a lone spectrum.
_LISTS = ("wavelength", "fwhm", "bbl", "band", "bandnames")


def open_contents(
    path: Path, contents: Contents, stack: ExitStack, notes: list[str], **choice: Any
) -> CubeReader:
    """The cube that `choice`, the arguments of `read_cube`, leaves."""
    products.restate(contents)
    grid = choice["shape"] or choosing.pixel_grid(contents)
    chosen, folding = _chosen(contents, grid, notes, choice)
    arrays = {variable.name: unpacking(variable.open(), stack) for variable in chosen}
    parts, views = [], []
    for variable in chosen:
        check_shape(variable.shape)
        notes += variable.notes
        array, around = arrays[variable.name], contents.around(variable)
        if folding:
            view, axes = functools.partial(Stacked, folding=folding), None
        elif len(chosen) > 1 and choosing.is_plane(variable):
            view, axes = choosing.as_band(variable)
        else:
            view, axes = choosing.orient(variable, array, around, choice["band_axis"], grid, notes)
        named = folding.cube_axes if folding else axes
        metadata = attributes.to_metadata(variable, around, view(array).shape, named, notes)
        netcdf = contents.format == "netcdf"
        decode, nodata = cf.decoder(array, variable.attributes, metadata.nodata, netcdf)
        metadata = dataclasses.replace(metadata, nodata=nodata)
        flip, metadata = _ordered(variable, view(array).shape, metadata, len(chosen))
        views.append(lambda stored, f=flip, v=view, d=decode: f(v(d(stored))))
        parts.append(CubeReader(views[-1](array), metadata, (path,), contents.format, notes, axes))
        if len(chosen) == 1:
            _add_companions(parts[0], variable, contents, view, stack)
    join, metadata = (lambda arrays: arrays[0]), parts[0].metadata
    if len(parts) > 1:
        join, metadata = band_folders.joined(parts, list(arrays))
        metadata = dataclasses.replace(metadata, variable=None)
    elif len(axes := parts[0].stored_axes or ()) == 3:
        choice = choice | {"variable": chosen[0].name, "band_axis": axes[2]}
    elif folding:
        choice = choice | {"variable": chosen[0].name, "any_shape": folding}

    @contextlib.contextmanager
    def create(draft: Path, cube: Stored, changed: Metadata | None) -> Iterator[Stored]:
        """The new values wait in the layout of the old, over a copy of them."""
        with ExitStack() as stack:
            retyped, waiting = cube.dtype != reader.dtype, {}
            for name, old in arrays.items():
                dtype = cube.dtype if retyped else old.dtype.newbyteorder("=")
                waiting[name] = scratch(old.shape, dtype, stack, draft.parent)
                if not retyped:
                    copy(old, waiting[name])
            yield join([view(new) for view, new in zip(views, waiting.values(), strict=True)])
            stated = [attributes.from_metadata(changed or metadata)] * (contents.format == "fits")
            contents.rewrite(draft, waiting, *stated)  # pyright: ignore[reportOptionalCall]
        for file in side_files:
            content = still_true(file.read_bytes())
            Path(f"{draft}{file.name.removeprefix(path.name)}").write_bytes(content)

    side_files: list[Path] = []
    reader = dataclasses.replace(parts[0], array=join([p.array for p in parts]), metadata=metadata)
    reader.folding = folding
    reader.files, reader.notes = (path, *contents.files), list(dict.fromkeys(notes))
    if contents.format == "netcdf" and len(parts) == 1 and not folding:
        side, side_files = rasters.read_side_files(path, reader.array)
        # GDAL's mask runs from the north, and so against the rows of a south-up file.
        if side.footprint is not None and (metadata.transform or (0,) * 6)[4] > 0:
            side = dataclasses.replace(side, footprint=side.footprint[::-1])
        reader.metadata, reader.files = completed(metadata, side), (*reader.files, *side_files)
    reader.stored_axes = reader.stored_axes if len(parts) == 1 else None
    large = (v for v in contents.variables if v.size >= reader.shape[0] * reader.shape[1] > 1)
    left = (v for v in large if v not in chosen and len(v.shape) > 1 and v.name != "footprint")
    reader.extras = tuple(variable.name for variable in left)
    if contents.rewrite:
        reader.write_back = WriteBack(create, choice, contents.retypes)
    return reader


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
        a, b, c, d, e, f = metadata.transform or (0,) * 6
        by_gdal = not metadata.transform and "GDAL" in metadata.tags
        flipped = (0,) if by_gdal or (e > 0 and not (b or d)) else ()
        transform = (a, b, c, d, -e, f + e * shape[0]) if flipped and e else metadata.transform
        name = variable.name.rpartition("/")[2]
        metadata = dataclasses.replace(metadata, transform=transform, band_names=(name,))
    return (
        lambda cube: Transposed(cube, (0, 1, 2), flipped=flipped) if flipped else cube
    ), metadata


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
