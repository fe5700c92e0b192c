"""The commands and their flags."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxtoss import __version__
from jaxtoss.cli import console, values
from jaxtoss.cli.flags.background import add_background
from jaxtoss.cli.flags.common import (
    add_command,
    add_flag,
    add_frames,
    add_layout,
    add_running,
)
from jaxtoss.cli.flags.restore import add_restore
from jaxtoss.cli.flags.sweep import add_sweep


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
    for add in (add_restore, add_background, _split, _score, add_sweep, _demo):
        add(commands)
    return parser


def _split(commands: Any) -> None:
    parser = add_command(
        commands,
        "split",
        "split an array into its dominant part and the orthogonal residual",
        "scene.mat --axis 2 --rank 3 -o parts/",
        "street.mp4 --axis 0 --subspace uniform --downscale 4 -o parts/",
    )
    add_flag(parser, "input", "IN", "a cube, an image, a video, or a .npy array of any order", Path)
    output = "the folder for dominant, residual, coefficients, basis and a figure"
    add_flag(parser, "-o --output", "DIR", output, Path, required=True)
    add_flag(
        parser,
        "--axis",
        "N",
        "the axis to split along, from 0 (default: the last)",
        int,
        default=-1,
    )
    add_flag(parser, "--rank", "R", "the subspace's rank (default: 1)", values.count)
    subspace = "principal (the default), centered, uniform, or a file with an (n, r) basis"
    add_flag(parser, "--subspace", "KIND", subspace, default="principal")
    add_frames(add_layout(parser))
    group = parser.add_argument_group("output")
    add_flag(
        group, "--format", "SUFFIX", "the format of a cube's parts (default: npy)", default="npy"
    )
    add_running(group)


def _score(commands: Any) -> None:
    parser = add_command(
        commands,
        "score",
        "measure an estimate against a reference, for cubes or background images",
        "truth.npy clean.npy",
        "GT.png empty.png --json",
    )
    add_flag(parser, "reference", "REFERENCE", "the true cube or image", Path)
    add_flag(parser, "estimate", "ESTIMATE", "the cube or image to judge", Path)
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")
    kind = "which measures to use (default: image if either file is a picture)"
    add_flag(parser, "--kind", None, kind, choices=("cube", "image"))
    peak = "the value of white (default: 1, 255 or 65535 by the type, or the reference's largest)"
    add_flag(parser, "--peak", "V", peak, values.positive)
    add_layout(parser)


def _demo(commands: Any) -> None:
    summary = "restore Indian Pines, and extract the background of a synthetic clip"
    parser = add_command(commands, "demo", summary, "-o demo/")
    add_flag(
        parser, "-o --output", "DIR", "where to write (default: demo)", Path, default=Path("demo")
    )
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress or summary")
