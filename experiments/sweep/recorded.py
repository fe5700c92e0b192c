"""The sweep of `splits.toml` as the manual has it."""

import collections
import csv
import itertools
import shutil
from pathlib import Path

import numpy as np

from experiments.pipe_tables import table, table_in
from jaxtoss.cli import main

HERE = Path(__file__).parent
FIRST = "rank-one"
CHANGES = {
    "rank-r": "The subspace has rank 3 or 5",
    "refitted": "The subspace is an unknown",
    "no-residual": "$R$ is dropped, which leaves RCTV's objective, and the derived ADMM solves it",
    "second-split": "In place of TV, the patches of the coefficient images are sparse in a second, "
    "refitted basis",
    "weighted": "Each band is divided by its estimated noise level, stripes are a component, and "
    "the penalty is a log-sum that weighs later images more",
}


def splits(data: Path, scratch: Path) -> dict[str, str]:
    """The summary, and what each model gains over the one before it."""
    if main(["sweep", str(HERE / "splits.toml"), "--data", str(data), "-o", str(scratch), "-q"]):
        raise RuntimeError("the sweep failed")
    shutil.copy(scratch / "summary.md", HERE / "measured/splits.md")
    return {"splits": table_in(scratch / "summary.md"), "gains": gains(scratch / "summary.csv")}


def gains(summary: Path) -> str:
    """From a sweep's summary.csv."""
    scores: dict[str, dict[tuple[str, str], float]] = collections.defaultdict(dict)
    for row in csv.DictReader(summary.read_text(encoding="utf-8").splitlines()):
        scores[row["method"]][row["scene"], row["case"]] = float(row["mpsnr_mean"])
    rows = []
    for before, after in itertools.pairwise([FIRST, *CHANGES]):
        gain = np.array([score - scores[before][pair] for pair, score in scores[after].items()])
        rows.append([after, CHANGES[after], gain.mean(), (gain > 0).sum()])
    pairs = f"Pairs of scene and case that gain, of {len(scores[FIRST])}"
    return table(["Row", "The change", "Mean gain, dB", pairs], rows, (1, 0))
