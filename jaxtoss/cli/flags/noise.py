"""The flags that override what `restore` estimates."""

import argparse
from pathlib import Path

from jaxtoss.cli import values
from jaxtoss.cli.flags.common import add_flag

STRIPES = {"both": True, "columns": "columns", "rows": "rows", "none": False}


def add_noise_flags(parser: argparse.ArgumentParser) -> None:
    title = "overrides of what auto estimates, in the input's units; 0 turns a part off"
    group = parser.add_argument_group(title)
    add_flag(group, "--sigma", "S", "the noise level: a number, one a band (S1,S2,...), or a file")
    add_flag(group, "--read-noise", "S", "the noise level at no signal, as --sigma")
    add_flag(group, "--gain", "G", "the input's units for each photon, as --sigma")
    add_flag(group, "--speckle", "S", "multiplicative noise as a share of the signal, as --sigma")
    lags = "the noise's correlation between {} 1, 2, ... apart"
    add_flag(group, "--band-correlation", "R1,R2", lags.format("bands"))
    add_flag(group, "--pixel-correlation", "R1,R2", lags.format("pixels") + "; or DOWN/ACROSS")
    stripes = f"where to look for detector stripes: {', '.join(STRIPES)}"
    add_flag(group, "--stripes", "WHERE", stripes, str.lower, choices=STRIPES)
    add_flag(group, "--impulse-density", "P", "the share of entries that are impulses, as --sigma")
    clipped = "where the sensor clips, or none"
    add_flag(group, "--saturation", "LOW:HIGH", clipped, values.saturation)
    add_flag(group, "--rank", "R", "the number of spectral directions", values.count)
    for name, meaning in (
        ("repeats", "treat equal neighbouring rows and columns as separate measurements"),
        ("regions", "restore areas of one value like any other"),
        ("check", "keep the result even where what was removed does not look like noise"),
        ("repair", "remove noise only: leave gaps, impulses, dead lines and stripes"),
    ):
        group.add_argument(
            f"--no-{name}", dest=name, action="store_const", const=False, help=meaning
        )
    group = parser.add_argument_group("one fit for a whole campaign").add_mutually_exclusive_group()
    add_flag(group, "--save-fit", "FILE", "also write the noise law and the subspace (.npz)", Path)
    add_flag(group, "--fit", "FILE", "use a saved fit in place of each cube's own", Path)
