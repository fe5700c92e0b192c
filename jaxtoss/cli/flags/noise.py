"""The flags that override what `restore` estimates."""

import argparse

from jaxtoss.cli import values
from jaxtoss.cli.flags.common import (
    add_flag,
)


def add_noise_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("overrides of what auto estimates, in the input's units")
    add_flag(group, "--sigma", "S", "the noise level: a number, one a band (S1,S2,...), or a file")
    add_flag(group, "--impulse-density", "P", "the share of entries that are impulses, as --sigma")
    clipped = "where the sensor clips, or none"
    add_flag(group, "--saturation", "LOW:HIGH", clipped, values.saturation)
    add_flag(group, "--rank", "R", "the number of spectral directions", values.count)
