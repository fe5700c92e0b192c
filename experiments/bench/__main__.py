"""Run benchmarks and print their figures as one Markdown table.

python -m experiments.bench [NAME ...] --data DIR
"""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from experiments.bench.harness import measure

DEFAULT = (
    "paper_cube",
    "paper_video",
    "declared",
    "restore",
    "background",
    "recording",
    "sweep",
    "command",
    "scene",
)
ON_REQUEST = ("profile", "tune", "large")


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure speed and memory against the peers.")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(DEFAULT + ON_REQUEST)}")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("JAXTOSS_DATA"), help="folder of real data"
    )
    arguments = parser.parse_args()
    for name in set(arguments.names) - {*DEFAULT, *ON_REQUEST}:
        parser.error(f"there is no benchmark {name!r}")
    if arguments.data is None or not arguments.data.is_dir():
        parser.error("name the folder of real data with --data or JAXTOSS_DATA; see docs/speed.md")

    print("| What | Measured | Target | | From |\n|---|---|---|---|---|")
    for name in arguments.names or DEFAULT:
        # A process each, so that none inherits another's compilations or memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows = pool.submit(measure, name, arguments.data.resolve()).result()
        for row in rows:
            cells = (row.what, f"{row.value:.3g} {row.unit}", row.target, row.verdict, row.detail)
            print(f"| {' | '.join(cells)} |")
        sys.stdout.flush()


if __name__ == "__main__":
    main()
