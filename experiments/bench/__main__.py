"""Run benchmarks one at a time, and write their tables into the manual.

python -m experiments.bench [NAME ...] --data DIR [--again]
"""

from experiments import manual
from experiments.bench.harness import measure

IN_THE_MANUAL = (
    *("machine", "held_out", "scene", "large", "recording", "command", "restore", "background"),
    *("paper_cube", "paper_video", "declared", "sweep", "tune", "timing"),
)

if __name__ == "__main__":
    manual.main(measure, IN_THE_MANUAL, workers=1, others=["profile"])
