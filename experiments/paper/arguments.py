"""The command line of the paper's experiments."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

from experiments import datasets
from experiments.paper import methods
from jaxtoss import noise

PARTS = ("cubes", "videos", "splits", "timing")
# The paper's own data where the folder has it, and otherwise ours.
_SCENES = (("Pavia", "DCMall", "RemoteImage"), ("pavia", "jasper", "urban"))
_CLIPS = (
    ("511", "Blurred", "boulevardJam", "boulevard", "badminton", "busStation"),
    ("badminton", "busStation", "HighwayI", "HallAndMonitor", "CaVignal", "Board"),
)
_METHODS = sorted({*methods.CUBE_KNOBS, *methods.VIDEO_KNOBS})
_FULL = {"crop": methods.PAPER_SIDE, "size": None, "frames": 200, "consecutive": True}
_QUICK = {
    "data": None,
    "size": None,
    "cases": [1, 3],
    "effort": 0.2,
    "methods": ["input", "lrtv", "median", "dmd", "paper-weights", "paper"],
}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The checked arguments, with the scenes and clips filled in."""
    parser = _parser()
    presets = parser.parse_args(argv)
    parser.set_defaults(**(_FULL if presets.full else {}) | (_QUICK if presets.quick else {}))
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    args.parts = args.parts or list(PARTS if args.quick else PARTS[:-1])
    if args.debias and args.unclipped:
        parser.error("--debias undoes the effect of clipping, so it does not go with --unclipped")
    usual = [name for name in _METHODS if args.debias or name not in methods.LATER]
    args.methods = args.methods or usual
    if args.data is None and not args.quick:
        parser.error("give --data DIR, or set JAXTOSS_DATA, or try --quick")
    if min(args.crop, args.bands, args.frames, *(args.size or ())) < 2:
        parser.error("--crop, --bands, --frames and --size must be at least 2")
    if not (0 <= args.effort < 1e6 and 0 <= args.tolerance < 1):
        parser.error("--effort must be a number from 0 up, and --tolerance one from 0 to 1")
    args.out = args.out or Path(
        "runs/paper", "quick" if args.quick else "full" if args.full else "small"
    )

    needs = {
        "scenes": (datasets.find_cube, _SCENES, {"cubes", "splits", "timing"}),
        "clips": (datasets.find_clip, _CLIPS, {"videos", "splits"}),
    }
    for kind, (find, choices, parts) in needs.items():
        if args.data is None:
            setattr(args, kind, ["made-up"])
        elif parts & set(args.parts):
            found = ([name for name in names if find(args.data, name)] for names in choices)
            names = getattr(args, kind) or max(found, key=len) or choices[0]
            if missing := [name for name in names if not find(args.data, name)]:
                parser.error(f"{args.data} has no {kind} named {', '.join(missing)}")
            setattr(args, kind, list(dict.fromkeys(names)))
    return args


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.paper",
        description="The paper's tables and figures. Run it again to resume.",
    )
    add, names = parser.add_argument, _METHODS
    add(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all but timing"
    )
    add("--data", type=Path, default=os.environ.get("JAXTOSS_DATA") or None, help="the data folder")
    add("--out", type=Path, help="where runs, tables and figures go; by default under runs/paper")
    add("--quick", action="store_true", help="a few methods on tiny made-up data")
    add("--full", action="store_true", help="as the paper: 200 x 200 x 80; 200 consecutive frames")
    add("--scenes", nargs="+", metavar="NAME", help="the cubes")
    add("--clips", nargs="+", metavar="NAME", help="the videos")
    add("--methods", nargs="+", choices=names, metavar="NAME", help=", ".join(names))
    add(
        "--redo",
        nargs="+",
        choices=names,
        default=[],
        metavar="NAME",
        help="ignore their saved runs",
    )
    add("--cases", nargs="+", type=int, choices=noise.CASES, default=list(noise.CASES))
    add("--order", choices=get_args(noise.Order), default="impulses-first", help="of the noise")
    add("--unclipped", action="store_true", help="do not clip the noisy cube to [0, 1]")
    add("--debias", action="store_true", help="undo the bias that clipping leaves in each result")
    add("--seed", type=int, default=0, help="of the noise")
    add("--crop", type=int, default=48, help="the side of a cube's central crop (%(default)s)")
    add("--bands", type=int, default=80, help="at most this many, evenly spaced (%(default)s)")
    add("--size", type=int, nargs=2, default=[64, 48], metavar=("W", "H"), help="of frames (64 48)")
    add("--frames", type=int, default=40, help="at most this many (%(default)s)")
    add(
        "--consecutive",
        action=argparse.BooleanOptionalAction,
        default=False,
        help="take the frames from a clip's middle, and do not space them evenly over it",
    )
    add("--effort", type=float, default=1.0, help="scales the search; 0 is none (%(default)s)")
    add("--walk", action="store_true", help="first move each rank by ones while that helps")
    add(
        "--carry",
        type=Path,
        action="append",
        default=[],
        metavar="DIR",
        help="start from the best weights of that output; of several, the first that has them",
    )
    add("--tolerance", type=float, default=3e-3, help="of SNN, TNN and TCTV (%(default)s)")
    return parser
