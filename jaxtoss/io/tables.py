"""A list of numbers from a text file, which a spreadsheet may have saved in any locale."""

import csv
import re

from jaxtoss.io.staging import PathLike
from jaxtoss.io.text import read_text

_TITLE = re.compile(r"\s*[\"']?(?!nan|inf)[a-zσ]", re.IGNORECASE)


def read_numbers(path: PathLike, column: str) -> list[float]:
    """The numbers of a text file, under any title, or those of a table's `column`.

    Cells are parted by semicolons, tabs, commas or spaces: the first of these that the titles have.
    With any but commas, a comma is the decimal mark. An empty cell reads as NaN.
    """
    lines = enumerate(read_text(path).split("\n"), start=1)
    rows = [(n, line) for n, line in lines if line.strip()[:1] not in "#" and line[:4] != "sep="]
    heading = rows.pop(0)[1] if rows and _TITLE.match(rows[0][1]) else ""
    marks = (mark for mark in ";\t," if mark in (heading or "".join(line for _, line in rows)))
    delimiter = next(marks, " ")
    titles = [title.strip("'").lower() for title in _cells(heading, delimiter)]
    # A title of several words may also stand over a plain list.
    if len(titles) > 1 and (delimiter != " " or _is_table(rows, len(titles))):
        if column not in titles:
            raise ValueError(f"{path} has no column {column}, only {', '.join(titles)}")
        picked = [(n, [_cell(path, n, line, delimiter, titles, column)]) for n, line in rows]
    else:
        marks = (mark for mark in ";\t," if any(mark in line.strip() for _, line in rows))
        delimiter = next(marks, " ")
        picked = [(n, " ".join(_cells(line, delimiter)).split()) for n, line in rows]
    numbers = []
    for n, cells in picked:
        try:
            numbers += (float(cell.replace(",", ".")) for cell in cells)
        except ValueError:
            raise ValueError(f"{path}: line {n} is not numbers: {' '.join(cells)[:40]!r}") from None
    return numbers


def read_curve(path: PathLike) -> tuple[list[float], list[float]]:
    """The first two columns of a table, by rising first. Lines of text are passed over."""
    lines = [line.strip() for line in read_text(path).split("\n")]
    points = []
    for line in (line for line in lines if line[:1].isdigit()):
        delimiter = next((mark for mark in (";", "\t", ", ", " ") if mark in line), ",")[0]
        cells = [cell.replace(",", ".") for cell in _cells(line, delimiter)]
        try:
            points.append((float(cells[0]), float(cells[1])))
        except (ValueError, IndexError):
            raise ValueError(f"{path}: expected two numbers a line, got {line[:40]!r}") from None
    if not points:
        raise ValueError(f"{path} has no lines of numbers")
    return [x for x, _ in sorted(points)], [y for _, y in sorted(points)]


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _is_table(rows: list[tuple[int, str]], titles: int) -> bool:
    return any(len(line.split()) == titles for _, line in rows)


def _cell(path: PathLike, n: int, line: str, delimiter: str, titles: list[str], column: str) -> str:
    cells = _cells(line, delimiter)
    # Between spaces an empty cell cannot be seen, and the later ones would move up.
    if any(cells[len(titles) :]) or (delimiter == " " and len(cells) < len(titles)):
        raise ValueError(f"{path}: line {n} has {len(cells)} cells under {len(titles)} titles")
    return (*cells, *[""] * len(titles))[titles.index(column)] or "nan"
