"""Flags that several commands share."""

import argparse
from typing import Any

from jaxtoss.cli import values


def add_command(commands: Any, name: str, summary: str, *examples: str) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog="examples:\n" + "\n".join(f"  jaxtoss {name} {example}" for example in examples),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def add_flag(
    group: Any, name: str, metavar: str | None, help: str, kind: Any = str, **more: Any
) -> None:
    group.add_argument(*name.split(), metavar=metavar, help=help, type=kind, **more)


def add_method(parser: argparse.ArgumentParser, baselines: list[str], scale: bool = True) -> None:
    group, names = parser.add_argument_group("method"), ["auto", "paper", *baselines]
    choices = f"{', '.join(names)} (default: auto, which tunes itself)"
    add_flag(group, "--method", "NAME", choices, str.lower, choices=names, default="auto")
    setting = "a weight or option of the method, such as max_steps=50; repeatable"
    add_flag(group, "--set", "NAME=VALUE", setting, values.settings, action="extend", default=[])
    if scale:
        how = "how to reach [0, 1] for fixed weights; auto leaves floats in it, and else is band"
        add_flag(
            group, "--scale", None, how, choices=("auto", "band", "global", "none"), default="auto"
        )


def add_layout(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("input")
    add_flag(
        group, "--variable", "NAME", "the array in a file; a pattern for bands; Z=0 for a stack"
    )
    add_flag(group, "--band-axis", "N", "which of the array's axes, from 0, holds the bands", int)
    add_flag(group, "--shape", "HxW", "the image size of a matrix of bands x pixels", values.grid)
    return group


def layout_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags of `add_layout`, as keywords of `io.open_cube`."""
    return {name: getattr(arguments, name) for name in ("variable", "band_axis", "shape")}


def add_frames(group: Any) -> None:
    add_flag(group, "--frames", "START:STOP:STEP", "the frames to use, as a slice", values.frames)
    add_flag(
        group, "--downscale", "N", "divide each side of a frame by N", values.positive, default=1
    )


def add_running(group: Any) -> None:
    memory = "a limit for the whole process, such as 2G (default: 60%% of what is free)"
    add_flag(group, "--memory", "SIZE", memory, values.size)
    group.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    group.add_argument("-q", "--quiet", action="store_true", help="show no progress or summary")
