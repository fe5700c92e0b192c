"""The flags of `jaxtoss sweep`. `plans.plan` checks those that a plan's file can hold too."""

import argparse
import os
import re
from pathlib import Path
from typing import Any

from jaxtoss.cli import values
from jaxtoss.cli.flags.common import add_command, add_flag


def add_sweep(commands: Any) -> None:
    parser = add_command(
        commands,
        "sweep",
        "compare methods over scenes, noise cases, seeds and weights; run it again to resume",
        "--scenes jasper.mat --methods mine.py:solve rctv --cases mixture --seeds 0 1 2",
        "--scenes jasper.mat --methods mine.py --grid tv=0.01:1:5 -o runs/mine",
        "plan.toml --data DIR",
    )
    add_flag(
        parser, "file", "PLAN", "a TOML file of settings, which flags override", Path, nargs="?"
    )
    data = "where scenes and clips are found by name (default: JAXTOSS_DATA, or here)"
    add_flag(parser, "--data", "DIR", data, Path, default=os.environ.get("JAXTOSS_DATA") or ".")
    out = "the folder of results (default: runs/sweep)"
    add_flag(parser, "-o --out --output", "DIR", out, Path, default=Path("runs/sweep"))
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress or summary")

    group, many = parser.add_argument_group("settings"), {"nargs": "+", "action": "extend"}
    add_flag(group, "--scenes", "NAME", "clean cubes, by name or path", **many)
    add_flag(group, "--clips", "NAME", "folders with frames in input/ and a true GT.png", **many)
    choose = "other scenes or clips to choose the weights on (default: each for itself)"
    add_flag(group, "--choose-on", "NAME", choose, **many)
    methods = "paper (the default), auto, a baseline, FILE.py:FUNCTION or MODULE:FUNCTION"
    add_flag(group, "--methods", "[LABEL=]METHOD", methods, **many)
    add_flag(group, "--method", "METHOD", "one of them", dest="methods", action="append")
    grid = "a weight's values: 1,2,5, or LOW:HIGH:COUNT in equal ratios"
    add_flag(group, "--grid", "[LABEL.]NAME=VALUES", grid, _axes, **many)
    add_flag(group, "--metrics", "NAME", "the first picks the best (default: mpsnr or age)", **many)
    cases = "1 2 3 4 (the default), unclipped ones such as mixture, or sensors such as shot"
    add_flag(group, "--cases", "CASE", cases, **many)
    add_flag(group, "--seeds", "SEED", "one for each draw of noise (default: 0)", _seeds, **many)
    add_flag(group, "--seed", "SEED", "one of them", _seeds, dest="seeds", action="append")
    add_flag(group, "--crop", "SIDE", "use only the centre of each scene", values.count)
    add_flag(group, "--frames", "N", "evenly spaced frames of a clip (default: 60)", values.count)
    add_flag(group, "--size", "HxW", "shrink each clip to this", values.grid)

    group = parser.add_argument_group("devices and hosts")
    memory = "of each device, such as 8G (default: half of what is free)"
    add_flag(group, "--memory", "SIZE", memory, values.size)
    add_flag(group, "--chunk", "N", "members that run together under vmap", values.count)
    add_flag(group, "--threads", "N", "solves at once on a CPU (default: one a core)", values.count)
    hosts = "join the hosts of a TPU, Slurm or MPI job"
    group.add_argument("--distributed", action="store_true", help=hosts)
    add_flag(group, "--coordinator", "HOST:PORT", "join hosts by hand: where host 0 listens")
    add_flag(group, "--hosts", "N", "how many processes there are", values.count)
    add_flag(group, "--host-id", "N", "which of them this is, from 0", int)


def _seeds(text: str) -> list[int]:
    """From "3" or "0,1,2"."""
    if not re.fullmatch(r"[0-9]+(,[0-9]+)*,?", text):
        raise argparse.ArgumentTypeError(f"expected whole numbers such as 0 1 2, got {text!r}")
    return [int(part) for part in text.rstrip(",").split(",")]


def _axes(text: str) -> list[tuple[str, str]]:
    """Each name with the text of its values, from "a=1,2" or "a=1,2,b=3"."""
    before, *parts = re.split(r"(?:^|,)\s*([^,=]+?)\s*=", text)
    if before or not parts:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUES, such as tv=0.1,0.2, got {text!r}")
    return list(zip(parts[::2], parts[1::2], strict=True))
