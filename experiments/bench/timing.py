"""The run times of the paper's methods, at their tuned weights."""

from pathlib import Path

from experiments.paper.__main__ import main
from experiments.paper.recorded import MEASURED
from experiments.pipe_tables import table_in


def tabulate(data: Path, scratch: Path) -> str:
    places = ["--data", data, "--out", scratch, "--carry", MEASURED / "small"]
    main(["timing", "--crop", "64", *map(str, places)])
    return table_in(scratch / "timing.md")
