"""A table as CSV, Markdown and LaTeX. Text stays text in each."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from jaxtoss.io import atomic

_LATEX_WORDS = {
    "\\": "textbackslash",
    "~": "textasciitilde",
    "^": "textasciicircum",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
}


class Metric(NamedTuple):
    """How a score is headed and rounded."""

    label: str
    decimals: int

    def text(self, value: float) -> str:
        """The value as tables and figures show it."""
        return f"{value:.{self.decimals}f}"


METRICS = {
    "mpsnr": Metric("MPSNR", 2),
    "mssim": Metric("MSSIM", 3),
    "fsim": Metric("FSIM", 3),
    "ergas": Metric("ERGAS", 1),
    "ergas_textbook": Metric("ERGAS (Wald)", 2),
    "sam": Metric("SAM", 2),
    "age": Metric("AGE", 2),
    "peps": Metric("pEPs", 4),
    "pceps": Metric("pCEPs", 4),
    "ms_ssim": Metric("MS-SSIM", 4),
    "psnr": Metric("PSNR", 2),
    "cqm": Metric("CQM", 2),
}


class Number(NamedTuple):
    """A formatted figure, in bold if it is the best of its group."""

    text: str
    best: bool = False


Cell = str | Number


class Table(NamedTuple):
    """Rows come in groups, which LaTeX rules off."""

    caption: str
    header: list[str]
    groups: list[list[list[Cell]]]

    @property
    def rows(self) -> list[list[Cell]]:
        """Those of all groups."""
        return [row for group in self.groups for row in group]

    @property
    def numeric(self) -> list[bool]:
        """Which columns hold figures."""
        columns = range(len(self.header))
        return [any(isinstance(row[k], Number) for row in self.rows) for k in columns]


def to_csv(table: Table) -> str:
    """Text that a spreadsheet would run as a formula gets a leading quote."""

    def show(cell: Cell) -> str:
        return cell.text if isinstance(cell, Number) else re.sub(r"^(?=\s*[=+\-@])", "'", cell)

    text = io.StringIO()
    rows = ([show(cell) for cell in row] for row in (table.header, *table.rows))
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def to_markdown(table: Table) -> str:
    """The caption, then a pipe table."""

    def show(cell: Cell) -> str:
        if isinstance(cell, Number):
            return f"**{cell.text}**" if cell.best else cell.text
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(cell.split()))

    header, *rows = (f"| {' | '.join(map(show, row))} |" for row in (table.header, *table.rows))
    rule = "".join("|--:" if numeric else "|---" for numeric in table.numeric) + "|"
    return "\n".join([show(table.caption), "", header, rule, *rows, ""])


def to_latex(table: Table) -> str:
    """A `table*` that needs no package."""

    def escape(match: re.Match[str]) -> str:
        word = _LATEX_WORDS.get(match[0])
        return (
            f"\\{word}{{}}" if word else f"{{{match[0]}}}" if match[0] in "[*" else f"\\{match[0]}"
        )

    def show(cell: Cell) -> str:
        if isinstance(cell, Number):
            text = cell.text.replace("±", r"$\pm$")
            return f"\\textbf{{{text}}}" if cell.best else text
        return re.sub(r"[\\~^<>|&%$#_{}\[*]", escape, " ".join(cell.split()))

    alignment = "".join("r" if numeric else "l" for numeric in table.numeric)
    lines = [r"\begin{table*}", r"\centering\scriptsize", f"\\caption{{{show(table.caption)}}}"]
    lines += [f"\\begin{{tabular}}{{{alignment}}}", r"\hline"]
    for group in ([table.header], *table.groups):
        lines += [" & ".join(map(show, row)) + r" \\" for row in group] + [r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", r"\end{table*}", ""])


_WRITERS = {"csv": to_csv, "md": to_markdown, "tex": to_latex}


def write(table: Table, stem: Path, suffixes: tuple[str, ...] = tuple(_WRITERS)) -> None:
    """Write STEM.csv, STEM.md and STEM.tex."""
    for suffix in suffixes:
        with atomic(f"{stem}.{suffix}") as draft:
            draft.write_text(_WRITERS[suffix](table), encoding="utf-8")
