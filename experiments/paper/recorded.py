"""The paper's tables as the manual has them: at the weights that were tuned on small inputs."""

import shutil
from pathlib import Path

from experiments.paper import ablations, methods
from experiments.paper.__main__ import main
from experiments.pipe_tables import table_in

MEASURED = Path(__file__).with_name("measured")


def cubes(data: Path, scratch: Path) -> dict[str, str]:
    """With the bias of clipping undone, and without. The first saves most solves of the second."""
    left_out = {"input", "paper-weights", *ablations.NAMES}
    rivals = [name for name in methods.CUBE_KNOBS if name not in left_out]
    flags = ["--debias", "--carry", str(MEASURED / "debiased-small"), "--methods", *rivals]
    return {
        "cubes-debiased": _unquoted(_run("cubes", data, scratch, "fair", flags)),
        "cubes": _run("cubes", data, scratch, "full", []),
    }


def videos(data: Path, scratch: Path) -> dict[str, str]:
    return {"videos": _run("videos", data, scratch, "full", ["--size", "80", "60"])}


def _run(part: str, data: Path, scratch: Path, kept: str, flags: list[str]) -> str:
    """The summary. Each scene's scores and the weights go to `measured/kept`."""
    places = ["--data", data, "--out", scratch, "--carry", MEASURED / "small"]
    main([part, "--full", "--effort", "0", *flags, *map(str, places)])
    summary = scratch / f"{part}-summary.md"
    for path in {scratch / f"{part}.json", *scratch.glob(f"{part}-*.md")} - {summary}:
        shutil.copy(path, MEASURED / kept)
    return table_in(summary)


def _unquoted(table: str) -> str:
    """Without the columns of the paper's figures."""
    rows = [line.split("|") for line in table.splitlines()]
    kept = [k for k, title in enumerate(rows[0]) if "quoted" not in title]
    return "\n".join("|".join(row[k] for k in kept) for row in rows)
