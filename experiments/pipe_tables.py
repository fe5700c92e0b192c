"""Markdown tables of measured figures. Their text is the project's own, and may hold Markdown."""

import math
import tomllib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

QUOTED = tomllib.loads(Path(__file__).with_name("quoted.toml").read_text(encoding="utf-8"))
"""Peers' figures that cannot be measured here."""


def table(
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    decimals: int | Sequence[int] = 2,
    best: Callable[[list[float]], float] | None = None,
    among: slice = slice(None),
) -> str:
    """A table whose cells are text or numbers. NaN leaves a cell empty.

    `decimals` and `among` count a row's numbers. The `best` of those `among` them is in bold.

    >>> print(table(["", "a", "b"], [["x", 1, 2.26]], (0, 1), max))
    |  | a | b |
    |---|--:|--:|
    | x | 1 | **2.3** |
    """
    rows = [list(row) for row in rows]
    lines = [
        _line(header),
        "".join("|---" if isinstance(x, str) else "|--:" for x in rows[0]) + "|",
    ]
    for row in rows:
        places = [k for k, cell in enumerate(row) if not isinstance(cell, str)]
        digits = [decimals] * len(places) if isinstance(decimals, int) else decimals
        for k, count in zip(places, digits, strict=True):
            row[k] = "" if math.isnan(row[k]) else f"{float(row[k]):z.{count}f}"
        rivals = [k for k in places[among] if row[k]] if best else []
        winner = best([float(row[k]) for k in rivals]) if best and rivals else None
        for k in rivals:
            row[k] = f"**{row[k]}**" if float(row[k]) == winner else row[k]
        lines.append(_line(row))
    return "\n".join(lines)


def table_in(path: Path) -> str:
    """The first table of a Markdown file."""
    return next(x for x in path.read_text(encoding="utf-8").split("\n\n") if x[:1] == "|").strip()


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"
