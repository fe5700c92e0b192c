"""The flags of `jaxtoss background`."""

from pathlib import Path
from typing import Any

from jaxtoss.baselines import VIDEO_METHODS
from jaxtoss.cli import values
from jaxtoss.cli.flags.common import (
    add_command,
    add_flag,
    add_frames,
    add_method,
    add_running,
)


def add_background(commands: Any) -> None:
    parser = add_command(
        commands,
        "background",
        "extract the background of a video or a burst of photos",
        "street.mp4 -o empty.png --foreground moving.mp4 --masks masks/",
        "IMG_*.jpg -o empty.jpg",
        "frames/ -o empty.png --method median --frames 0:600:3 --downscale 2",
    )
    add_flag(
        parser,
        "inputs",
        "IN",
        "a video, a GIF, a .npy file, a folder of frames, or photos",
        Path,
        nargs="+",
    )
    output = "a .png, .jpg, .tif, .bmp or .npy file; a folder for several inputs"
    add_flag(parser, "-o --output", "OUT", output, required=True)
    add_method(parser, [*VIDEO_METHODS], scale=False)
    group = parser.add_argument_group("input")
    add_frames(group)
    add_flag(
        group, "--variable", "NAME", "the array in a .mat, .npz or HDF5 file; a folder's pattern"
    )
    group = parser.add_argument_group("the scene and the masks, for --method auto")
    group.add_argument("--no-align", action="store_true", help="do not undo the camera's motion")
    add_flag(group, "--known", "IMAGE", "a picture of the empty scene, to be the background", Path)
    add_flag(group, "--sensitivity", "X", "2 finds objects of half the contrast", values.positive)
    add_flag(
        group, "--min-area", "PIXELS", "leave smaller objects out of the masks", values.positive
    )
    group.add_argument("--keep-shadows", action="store_true", help="count shadows as foreground")
    add_flag(group, "--region", "IMAGE", "masks stay empty where this picture is black", Path)
    group = parser.add_argument_group("output")
    add_flag(group, "--foreground", "OUT", "also write it: .mp4, .mkv, .webm, .gif or .npy", Path)
    add_flag(group, "--masks", "DIR", "write each frame's foreground mask as a PNG", Path)
    add_flag(
        group, "--panorama", "OUT", "also write all that the camera saw, and its coverage", Path
    )
    add_flag(group, "--report", "DIR", "write a figure and a JSON summary", Path)
    add_flag(group, "--format", "SUFFIX", "the format of backgrounds in a folder (default: png)")
    add_running(group)
