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
        "part*.mp4 -o arena.png --objects paths.csv --masks masks.mkv --report report/",
        "IMG_*.jpg -o empty.jpg",
        "frames/ -o empty.png --method median --frames 0:600:3 --downscale 2",
    )
    add_flag(
        parser,
        "inputs",
        "IN",
        "a video, a TIFF stack, a .npy file, a folder of frames, or photos",
        Path,
        nargs="+",
    )
    output = "an image or .npy file, which makes several inputs one recording; or a folder"
    add_flag(parser, "-o --output", "OUT", output, required=True)
    add_method(parser, [*VIDEO_METHODS], scale=False)
    group = parser.add_argument_group("input")
    add_frames(group)
    variable = "the array in a file; a folder's pattern; Z=0 for a stack; stream=1 for a video"
    add_flag(group, "--variable", "NAME", variable)
    rate = "frames a second, in place of the file's: 30, or 1/300 for one in five minutes"
    add_flag(group, "--rate --fps", "RATE", rate, values.rate)
    group = parser.add_argument_group("the scene and the masks, for --method auto")
    group.add_argument("--no-align", action="store_true", help="do not undo the camera's motion")
    add_flag(group, "--known", "IMAGE", "a picture of the empty scene, to be the background", Path)
    add_flag(group, "--sensitivity", "X", "2 finds objects of half the contrast", values.positive)
    add_flag(
        group, "--min-area", "PIXELS", "leave smaller objects out of the masks", values.positive
    )
    group.add_argument("--keep-shadows", action="store_true", help="count shadows as foreground")
    add_flag(group, "--region", "IMAGE", "masks stay empty where this picture is black", Path)
    rest = "what has lain still this long joins the background, such as moved bedding"
    add_flag(group, "--rest", "SECONDS", rest, values.positive)
    add_flag(group, "--save-fit", "FILE", "write the fitted model of the scene", Path)
    add_flag(group, "--fit", "FILE", "use a saved model, and fit nothing", Path)
    group = parser.add_argument_group("output")
    add_flag(group, "--foreground", "OUT", "also write it: .mp4, .mkv, .webm, .gif or .npy", Path)
    masks = "write the masks: a folder of PNGs, or one lossless .mkv, .tif or .zarr file"
    add_flag(group, "--masks --mask", "OUT", masks, Path)
    objects = (
        "write each object's time, position, area and box in each frame, with a number that "
        "follows it; identities do not survive crossings"
    )
    add_flag(group, "--objects", "CSV", objects, Path)
    add_flag(
        group, "--panorama", "OUT", "also write all that the camera saw, and its coverage", Path
    )
    add_flag(
        group, "--report", "DIR", "write figures of frames, paths and activity, and a summary", Path
    )
    add_flag(group, "--format", "SUFFIX", "the format of backgrounds in a folder (default: png)")
    each = "with a folder as -o, one file of this format for each input's masks"
    add_flag(group, "--mask-format", "SUFFIX", each)
    add_running(group)
