"""A table of spectra as text: one in each row under wavelengths, or in each column beside them."""

import csv
import functools
import io
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from jaxtoss.io.arrays.contents import Contents, in_memory
from jaxtoss.io.text import read_text
from jaxtoss.io.windows import Stored, load

_NAME = "spectra"
_GAPS = ("", "na", "n/a", "nan", "#n/a")
# R writes X450. A number under a hundred after a letter is as likely a sample's.
_TITLED = re.compile(r"(?:[A-Za-z_]{1,3}(?=\d{3}))?(\d+(?:[.,]\d+)?) ?(?:nm|cm-1|eV)?")
# Noise does not keep one direction for so many steps, so such a line is an axis.
_STEADY = 8


def open_contents(path: Path, stack: ExitStack) -> Contents:
    """The numbers as one array. Titles, names and other columns stay in a copy."""
    text = read_text(path)
    delimiter = next((mark for mark in ";\t" if mark in text.partition("\n")[0]), ",")
    cells = [row for row in csv.reader(io.StringIO(text), delimiter=delimiter) if any(row)]
    if uneven := [n for n, row in enumerate(cells, 1) if len(row) != len(cells[0])]:
        raise ValueError(f"its row {uneven[0]} has another number of cells than the first")
    numbers = [[_number(cell) for cell in row] for row in cells]
    table = np.array([[np.inf if x is None else x for x in row] for row in numbers])  # Text.
    titles = np.array([_wavelength(cell) for cell in cells[0]])
    listed = titles[np.isfinite(titles)]
    across = _is_axis(listed) and 2 * len(listed) > len(titles)
    counted = across and _counts(listed)  # As pandas titles columns that have no name.
    top = int(across or (np.isinf(table[0]) & ~np.isinf(table[1:]).any(axis=0)).any())
    columns = np.asarray(np.isfinite(titles) if across else ~np.isinf(table[top:]).any(axis=0))
    if (wrong := np.argwhere(np.isinf(table[top:]) & columns)).size:
        row, column = wrong[0]
        raise ValueError(
            f"its row {top + row + 1} has {cells[top + row][column][:20]!r} for a number"
        )
    axis, beside = None, ~np.isinf(table[top:]).any(axis=0)
    first, notes = table[top:, beside.argmax()], []
    if across and not counted:
        axis = listed
        if _is_axis(first) and not (_counts(first) or columns[beside.argmax()]):
            notes.append("its titles are read as the wavelengths; --band-axis 0 says otherwise")
    elif _is_axis(first):
        columns[beside.argmax()], across = False, False
        axis = None if _counts(first) else first
    variable = in_memory(_NAME, table[top:, columns], nodata=np.nan)
    variable.notes = notes
    if axis is not None:
        variable.attributes["wavelength"] = axis
        variable.dimensions = ("spectrum", "band") if across else ("band", "spectrum")
    rewrite = functools.partial(_rewrite, cells, top, np.flatnonzero(columns), delimiter)
    return Contents("csv", [variable], rewrite=rewrite)


def _number(cell: str) -> float | None:
    try:
        return np.nan if cell.strip().lower() in _GAPS else float(cell.replace(",", "."))
    except ValueError:
        return None


def _wavelength(title: str) -> float:
    """That of a title such as 450.5, X450 or 450 nm; or NaN."""
    found = _TITLED.fullmatch(title.strip())
    number = _number(found[1] if found else title)
    return np.nan if number is None else number


def _is_axis(values: np.ndarray) -> bool:
    return len(values) >= _STEADY and abs(np.sign(np.diff(values)).sum()) == len(values) - 1


def _counts(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _rewrite(
    cells: list[list[str]],
    top: int,
    columns: np.ndarray,
    delimiter: str,
    draft: Path,
    arrays: dict[str, Stored],
) -> None:
    commas = delimiter != "," and any("," in row[c] for row in cells[top:] for c in columns)
    rows: Any = np.array(cells, object)
    for row, values in zip(rows[top:], load(arrays[_NAME]), strict=True):
        texts = [f"{value:.9g}".replace(".", "," if commas else ".") for value in values]
        row[columns] = np.where(np.isnan(values), row[columns], texts)
    with draft.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(rows)
