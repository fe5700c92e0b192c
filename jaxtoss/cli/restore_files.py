"""The files of `jaxtoss restore`: the scene that its inputs make, and its outputs."""

import dataclasses
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtoss import io, tiling
from jaxtoss.cli import destinations, laboratory, report
from jaxtoss.cli.flags.common import layout_of
from jaxtoss.io.cubes import writing
from jaxtoss.io.cubes.reading import open_mask
from jaxtoss.io.formats import DATA_SUFFIXES
from jaxtoss.tiling.engine import BY_BAND
from jaxtoss.tiling.references import Reflectance
from jaxtoss.tiling.sources import CUBE, FURTHER, TYPES, UNROUNDED

FILE_FLAGS = ("mask", *laboratory.FLAGS, "fit")
# A fit takes less than this for each band.
_FIT_BYTES = 1000


class RestoreOutputs(NamedTuple):
    """The checked paths of one input's results."""

    cube: Path
    dtype: np.dtype
    further: dict[str, Path]
    report: Path | None
    fit: Path | None
    resumable: bool
    """Whether the cube is a Zarr store, which grows tile by tile in a journal."""
    components: Path | None


def flag_inputs(arguments: Namespace) -> list[Path]:
    """Every file besides the cubes that is named to be read, by a flag or under --set."""
    texts = [str(getattr(arguments, name)) for name in (*BY_BAND, "panel")]
    texts += dict(arguments.set).values()
    listed = [Path(text) for text in texts if len(text) < 255 and Path(text).is_file()]
    named = (getattr(arguments, name) for name in FILE_FLAGS)
    return [*filter(None, named), *listed]


def open_input(path: Path, arguments: Namespace, stack: ExitStack) -> io.CubeReader:
    """The cube of a file, as the flags choose and orient it."""
    reader = stack.enter_context(io.open_cube(path, any_shape=True, **layout_of(arguments)))
    if reader.dtype == bool:
        raise ValueError("it holds the type bool, as a mask does, and so no noise to remove")
    if reader.folding and reader.folding.frames > 1 and arguments.method != "auto":
        raise ValueError(f"--method {arguments.method} takes one cube; use auto for a series")
    return reader


def open_scene(reader: io.CubeReader, arguments: Namespace, stack: ExitStack) -> tiling.Scene:
    """The cube with the nodata, bad bands, mask and references that the flags give it."""
    metadata, bands = reader.metadata, reader.shape[2]
    if arguments.nodata is not None:
        metadata = dataclasses.replace(metadata, nodata=arguments.nodata)
    if arguments.bad_bands:
        if (last := max(run[-1] for run in arguments.bad_bands)) >= bands:
            raise ValueError(f"--bad-bands names band {last}, but the bands are 0 to {bands - 1}")
        good = metadata.usable_bands(bands)
        good[[band for run in arguments.bad_bands for band in run]] = False
        metadata = dataclasses.replace(metadata, good_bands=tuple(good.tolist()))
    mask = arguments.mask and open_mask(arguments.mask, reader, stack)
    references = laboratory.references(reader, arguments, stack)
    if arguments.errors is False or arguments.method != "auto":
        reader = dataclasses.replace(reader, errors=None, flagged=None)
    return tiling.Scene(reader, mask, arguments.missing, metadata, references)


def claim(
    path: Path, reader: io.CubeReader, arguments: Namespace, places: destinations.Destinations
) -> RestoreOutputs:
    """Find the outputs' paths, and check that all of them can be written."""
    usual = np.float32 if arguments.dark or arguments.white else reader.dtype
    dtype = np.dtype(arguments.dtype or usual)
    if arguments.white and dtype.kind != "f":
        raise ValueError(f"--white gives a reflectance near 0 to 1, which --dtype {dtype} loses")
    output = _output(path, reader, arguments)
    writing.kept_folding(output, reader.folding, reader)
    resumable = writing.output_format(output, reader) == "zarr" and not reader.folding
    places.claim(
        writing.output_files(output, reader),
        writing.room_needed(output, reader.shape, dtype, reader),
        resumable=resumable,
    )

    def claimed(given: Path | None, kind: np.dtype, like: io.CubeReader | None, copies: int) -> Any:
        if not (target := destinations.beside(arguments, given, output.name)):
            return None
        if len(arguments.inputs) > 1:
            target.parent.mkdir(parents=True, exist_ok=True)
            if not like and target.suffix.lower() not in writing.FORMATS:
                target = target.with_suffix(_suffix(reader))
        writing.kept_folding(target, reader.folding, like)
        size = copies * writing.room_needed(target, reader.shape, kind, like)
        places.claim(writing.output_files(target, like), size)
        return target

    further = {n: claimed(getattr(arguments, n), FURTHER[n], _template(reader), 1) for n in FURTHER}
    further = {name: target for name, target in further.items() if target}
    # The components wait for the last tile as a whole cube.
    components = claimed(arguments.components, TYPES[UNROUNDED], None, 2)
    if folder := destinations.beside(arguments, arguments.report, destinations.name_of(path)):
        files = [folder / file for file in report.RESTORATION_FILES]
        places.claim(files, report.RESTORATION_BYTES, new_folder=True)
    if fit := destinations.beside(
        arguments, arguments.save_fit, f"{destinations.name_of(path)}.npz"
    ):
        if len(arguments.inputs) > 1:
            fit.parent.mkdir(parents=True, exist_ok=True)
        places.claim([fit], _FIT_BYTES * reader.shape[2])
    return RestoreOutputs(output, dtype, further, folder, fit, resumable, components)


def _output(path: Path, reader: io.CubeReader, arguments: Namespace) -> Path:
    name = reader.files[0].name if reader.write_back else path.name
    own = reader.write_back or reader.format in writing.FORMATS.values()
    if not (reader.write_back or (own and path.suffix.lower() in writing.FORMATS)):
        name = destinations.name_of(path) + _suffix(reader)
    output = destinations.output_for(arguments, path, name, writing.FORMATS)
    if not output.suffix and (reader.files[0].suffix or not own) and reader.format != "envi":
        raise ValueError(f"{output} needs a suffix to choose its format, or a / to be a folder")
    if output.suffix.lower() == ".hdr" and output.name == path.name and not output.exists():
        kept_name = output.with_name(reader.files[0].name)
        return kept_name if kept_name.suffix.lower() in DATA_SUFFIXES else output
    return output


def _suffix(reader: io.CubeReader) -> str:
    """For an output whose input's own format cannot be written."""
    return ".h5" if reader.folding else ".hdr" if reader.format == "envi" else ".tif"


def _template(reader: io.CubeReader) -> io.CubeReader | None:
    """The input, if a cube of another type can be written in its form."""
    return (
        dataclasses.replace(reader, extras=(), errors=None)
        if reader.write_back and reader.write_back.flexible
        else None
    )


def create(
    outputs: RestoreOutputs,
    reader: io.CubeReader,
    scene: tiling.Scene,
    arguments: Namespace,
    stack: ExitStack,
) -> dict[str, Any]:
    """The sinks: the restored cube's as `CUBE`, and those of the further cubes by flag.

    All take the solver's units. When `stack` closes, what they lost joins the reader's notes.
    """

    def sink(path: Path, dtype: Any, metadata: io.Metadata, like: io.CubeReader | None) -> Any:
        if path.suffix.lower() == ".npy" and metadata.units != reader.metadata.units:
            metadata = dataclasses.replace(metadata, units=None)  # No loss of the input's.
        # The journal is in the way of its own store; `Destinations` guards all else there.
        overwrite = arguments.overwrite or (outputs.resumable and path == outputs.cube)
        options = {"overwrite": overwrite, "matlab73": arguments.mat73, "like": like}
        options |= {"folding": reader.folding}
        writer = stack.enter_context(
            io.create_cube(path, reader.shape, dtype, metadata, notes=reader.notes, **options)
        )
        # Integers come with a dark alone, which leaves nothing to divide out. The tiles round them.
        if scene.references and np.dtype(dtype).kind == "f":
            return Reflectance(writer, scene.references, metadata.nodata)
        return writer

    plain = dataclasses.replace(scene.metadata, nodata=None, offsets=None, colours=None)
    flags = dataclasses.replace(plain, scales=None, reflectance_scale=None, units=None)
    return {CUBE: sink(outputs.cube, outputs.dtype, scene.metadata, reader)} | {
        name: sink(path, FURTHER[name], flags if name == "repairs" else plain, _template(reader))
        for name, path in outputs.further.items()
    }
