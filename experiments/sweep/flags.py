"""The sweep command's flags. `plan.py` checks those that a sweep file can hold too."""

import argparse
import os
import re
from pathlib import Path


def parser(description: str | None) -> argparse.ArgumentParser:
    """The command's flags."""
    whole = argparse.ArgumentParser(
        "python -m experiments.sweep",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = whole.add_argument
    add("file", nargs="?", type=Path, help="a TOML file of the settings below")
    add("--data", type=Path, default=os.environ.get("JAXTOSS_DATA"), help="folder of real data")
    add("--out", type=Path, default=Path("runs/sweep"), help="folder of results (runs/sweep)")

    add = whole.add_argument_group("settings").add_argument
    add("--scenes", nargs="+", metavar="NAME", help="reference cubes")
    add("--clips", nargs="+", metavar="NAME", help="videos with a true background")
    add("--method", help="paper (the default), auto, or the name of a baseline")
    add("--metrics", nargs="+", metavar="NAME", help="the first picks the best (mpsnr, or age)")
    add(
        "--grid",
        type=axes,
        action="extend",
        nargs="+",
        metavar="NAME=VALUES",
        help="a weight's values: 1,2,5 or LOW:HIGH:COUNT in equal ratios",
    )
    add("--cases", nargs="+", metavar="CASE", help="1 2 3 4 (the default), or kinds such as shot")
    add("--seed", type=int, help="of the noise (0)")
    add("--crop", type=int, metavar="SIDE", help="use only the centre of each scene")
    add("--frames", type=int, metavar="N", help="evenly spaced frames of each clip (60)")
    add("--size", type=sides, metavar="HxW", help="shrink each clip to this")

    add = whole.add_argument_group("devices and hosts").add_argument
    add("--memory", type=memory, help="of each device, such as 8G (half of what is free)")
    add("--chunk", type=count, help="members that run together under vmap")
    add("--threads", type=count, help="solves at once on a CPU (one a core)")
    add("--distributed", action="store_true", help="join the hosts of a TPU, Slurm or MPI job")
    add("--coordinator", metavar="HOST:PORT", help="join hosts by hand: where host 0 listens")
    add("--hosts", type=count, help="how many processes there are")
    add("--host-id", type=int, help="which of them this is, from 0")
    return whole


def axes(text: str) -> list[tuple[str, str]]:
    """Each name with the text of its values, from "a=1,2" or "a=1,2,b=3"."""
    before, *parts = re.split(r"(?:^|,)\s*([^,=]+?)\s*=", text)
    if before or not parts:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUES, such as tv=0.1,0.2, got {text!r}")
    names = [name.replace("-", "_") for name in parts[::2]]
    return list(zip(names, parts[1::2], strict=True))


def sides(text: str) -> list[int]:
    """Height and width, from "48x64", or from "48" for a square."""
    numbers = [count(side) for side in re.split("[xX×,]", text)]
    return numbers * 2 if len(numbers) == 1 else numbers


def memory(text: str) -> float:
    """Bytes, from "8G", "500MB" or "1.5GiB"."""
    found = re.fullmatch(r"([\d.e]+) ?([kmgt]?)(i?)b?", text.strip().lower())
    if not found or not float(found[1]):
        raise argparse.ArgumentTypeError(f"expected an amount such as 8G, got {text!r}")
    return float(found[1]) * (1024 if found[3] else 1000) ** ["", *"kmgt"].index(found[2])


def count(text: str) -> int:
    """A whole number from 1. argparse words the refusal."""
    if int(text) < 1:
        raise ValueError(text)
    return int(text)
