"""The commands and their flags."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxtoss import __version__
from jaxtoss.baselines import CUBE_METHODS, VIDEO_METHODS
from jaxtoss.cli import console, values

_TYPES = ("uint8", "int16", "uint16", "int32", "uint32", "float32", "float64")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        console.say(f"error: {message} (see {self.prog} --help)")
        self.exit(2)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments. Help and wrong arguments end in a SystemExit."""
    words: list[str] = []
    for word in argv:
        # argparse would take "-3.4e38" or "-50:" for a flag.
        if words and re.fullmatch(r"--[a-z-]+", words[-1]) and re.match(r"-(\.?\d|inf)", word):
            words[-1] += "=" + word
        else:
            words.append(word)
    parser = build()
    if not words:
        parser.print_help()
        parser.exit(2)
    return parser.parse_args(words)


def build() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(
        prog="jaxtoss",
        description="Restore hyperspectral cubes and extract video backgrounds, with no tuning.",
        epilog="example: jaxtoss demo",
    )
    parser.add_argument("--version", action="version", version=f"jaxtoss {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_restore, _background, _split, _score, _demo):
        add(commands)
    return parser


def _command(commands: Any, name: str, summary: str, *examples: str) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog="examples:\n" + "\n".join(f"  jaxtoss {name} {example}" for example in examples),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def _flag(
    group: Any, name: str, metavar: str | None, help: str, kind: Any = str, **more: Any
) -> None:
    group.add_argument(*name.split(), metavar=metavar, help=help, type=kind, **more)


def _restore(commands: Any) -> None:
    parser = _command(
        commands,
        "restore",
        "remove noise, impulses, stripes and gaps from hyperspectral cubes",
        "scene.hdr -o clean.hdr --report report/",
        "scene.mat -o clean.tif --method paper --set low_rank=100",
        "flight/*.tif -o clean/ --memory 2G",
    )
    inputs = "ENVI, GeoTIFF, .mat, HDF5, netCDF, .npy, .npz, or a folder of band images"
    _flag(parser, "inputs", "IN", inputs, Path, nargs="+")
    output = "a .hdr, .img, .tif, .mat, .h5, .nc, .npy or .npz file; a folder for several inputs"
    _flag(parser, "-o --output", "OUT", output, required=True)
    _method(parser, [*CUBE_METHODS])
    group = parser.add_argument_group("overrides of what auto estimates, in the input's units")
    _flag(group, "--sigma", "S", "the noise level: a number, one a band (S1,S2,...), or a file")
    _flag(group, "--impulse-density", "P", "the share of entries that are impulses, as --sigma")
    clipped = "where the sensor clips, or none"
    _flag(group, "--saturation", "LOW:HIGH", clipped, values.saturation)
    _flag(group, "--rank", "R", "the number of spectral directions", values.count)
    group = _layout(parser)
    _flag(group, "--nodata", "V", "the value that marks no data: left out, and kept", float)
    _flag(group, "--bad-bands", "LIST", "more bands to leave out, from 0: 0-3,107", values.bands)
    _flag(group, "--missing", "V", "the value that marks gaps to fill in, such as 0 or nan", float)
    _flag(group, "--mask", "FILE", "1 where observed, 0 at gaps to fill in; 2-D or 3-D", Path)
    group = parser.add_argument_group("output")
    _flag(group, "--dtype", "TYPE", f"{', '.join(_TYPES)} (default: the input's)", choices=_TYPES)
    _flag(group, "--removed", "OUT", "also write what was removed, as a float32 cube", Path)
    _flag(group, "--report", "DIR", "write figures, each band's noise and a JSON summary", Path)
    _flag(group, "--format", "SUFFIX", "the format of outputs in a folder (default: each input's)")
    group.add_argument("--mat73", action="store_true", help="write .mat as v7.3 instead of v5")
    _flag(group, "--tile", "SIDE", "the tiles' size in pixels (default: by --memory)", values.grid)
    _running(group)


def _background(commands: Any) -> None:
    parser = _command(
        commands,
        "background",
        "extract the background of a video from a fixed camera",
        "street.mp4 -o empty.png --foreground moving.mp4 --masks masks/",
        "frames/ -o empty.png --method median --frames 0:600:3 --downscale 2",
    )
    _flag(
        parser, "inputs", "IN", "a video, a GIF, a folder of frames or a .npy file", Path, nargs="+"
    )
    output = "a .png, .jpg, .tif, .bmp or .npy file; a folder for several inputs"
    _flag(parser, "-o --output", "OUT", output, required=True)
    _method(parser, [*VIDEO_METHODS], scale=False)
    group = parser.add_argument_group("input")
    _frames(group)
    _flag(group, "--variable", "NAME", "the array in a .mat, .npz or HDF5 file; a folder's pattern")
    group = parser.add_argument_group("output")
    _flag(group, "--foreground", "OUT", "also write it: .mp4, .mkv, .webm, .gif or .npy", Path)
    _flag(group, "--masks", "DIR", "write each frame's foreground mask as a PNG", Path)
    _flag(group, "--report", "DIR", "write a figure and a JSON summary", Path)
    _flag(group, "--format", "SUFFIX", "the format of backgrounds in a folder (default: png)")
    _running(group)


def _split(commands: Any) -> None:
    parser = _command(
        commands,
        "split",
        "split an array into its dominant part and the orthogonal residual",
        "scene.mat --axis 2 --rank 3 -o parts/",
        "street.mp4 --axis 0 --subspace uniform --downscale 4 -o parts/",
    )
    _flag(parser, "input", "IN", "a cube, an image, a video, or a .npy array of any order", Path)
    output = "the folder for dominant, residual, coefficients, basis and a figure"
    _flag(parser, "-o --output", "DIR", output, Path, required=True)
    _flag(
        parser,
        "--axis",
        "N",
        "the axis to split along, from 0 (default: the last)",
        int,
        default=-1,
    )
    _flag(parser, "--rank", "R", "the subspace's rank (default: 1)", values.count)
    subspace = "principal (the default), centered, uniform, or a file with an (n, r) basis"
    _flag(parser, "--subspace", "KIND", subspace, default="principal")
    _frames(_layout(parser))
    group = parser.add_argument_group("output")
    _flag(group, "--format", "SUFFIX", "the format of a cube's parts (default: npy)", default="npy")
    _running(group)


def _score(commands: Any) -> None:
    parser = _command(
        commands,
        "score",
        "measure an estimate against a reference, for cubes or background images",
        "truth.npy clean.npy",
        "GT.png empty.png --json",
    )
    _flag(parser, "reference", "REFERENCE", "the true cube or image", Path)
    _flag(parser, "estimate", "ESTIMATE", "the cube or image to judge", Path)
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")
    kind = "which measures to use (default: image if either file is a picture)"
    _flag(parser, "--kind", None, kind, choices=("cube", "image"))
    peak = "the value of white (default: 1, 255 or 65535 by the type, or the reference's largest)"
    _flag(parser, "--peak", "V", peak, values.positive)
    _layout(parser)


def _demo(commands: Any) -> None:
    summary = "restore Indian Pines, and extract the background of a synthetic clip"
    parser = _command(commands, "demo", summary, "-o demo/")
    _flag(
        parser, "-o --output", "DIR", "where to write (default: demo)", Path, default=Path("demo")
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress or summary")


def _method(parser: argparse.ArgumentParser, baselines: list[str], scale: bool = True) -> None:
    group, names = parser.add_argument_group("method"), ["auto", "paper", *baselines]
    choices = f"{', '.join(names)} (default: auto, which tunes itself)"
    _flag(group, "--method", "NAME", choices, str.lower, choices=names, default="auto")
    setting = "a weight or option of the method, such as max_steps=50; repeatable"
    _flag(group, "--set", "NAME=VALUE", setting, values.settings, action="extend", default=[])
    if scale:
        how = "how to reach [0, 1] for fixed weights; auto leaves floats in it, and else is band"
        _flag(
            group, "--scale", None, how, choices=("auto", "band", "global", "none"), default="auto"
        )


def _layout(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("input")
    _flag(group, "--variable", "NAME", "the array in a file of several; a pattern for a folder")
    _flag(group, "--band-axis", "N", "which of the array's axes, from 0, holds the bands", int)
    _flag(group, "--shape", "HxW", "the image size of a matrix of bands x pixels", values.grid)
    return group


def _frames(group: Any) -> None:
    _flag(group, "--frames", "START:STOP:STEP", "the frames to use, as a slice", values.frames)
    _flag(group, "--downscale", "N", "divide each side of a frame by N", values.positive, default=1)


def _running(group: Any) -> None:
    memory = "a limit for the whole process, such as 2G (default: 60%% of what is free)"
    _flag(group, "--memory", "SIZE", memory, values.size)
    group.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    group.add_argument("-q", "--quiet", action="store_true", help="show no progress or summary")
