"""Every table of quality in the manual, by the name of its measurement."""

from pathlib import Path

from experiments import (
    background_quality,
    camera_quality,
    held_out,
    inverse_problems,
    recording_quality,
    recovery,
    restore_quality,
)
from experiments.paper import recorded as paper
from experiments.sweep.recorded import splits

# These resume within themselves, from a folder of their own.
_LONG = {"cubes": paper.cubes, "splits": splits, "videos": paper.videos}
_SHORT = {
    "backgrounds": background_quality.backgrounds,
    "held-out": held_out.tables,
    "recordings": recording_quality.tables,
    "masks": background_quality.masks,
    "cameras": camera_quality.tables,
    "recovery": recovery.tables,
    "inverse-problems": inverse_problems.tables,
}
NAMES = (*_LONG, *_SHORT, *restore_quality.IN_THE_MANUAL)
"""The slowest come first, so that the workers end together."""


def measure(name: str, data: Path, scratch: Path) -> dict[str, str]:
    """The tables of one measurement, by their names in the manual."""
    if name in _LONG:
        return _LONG[name](data, scratch)
    return _SHORT[name](data) if name in _SHORT else {name: restore_quality.tabulate(name, data)}
