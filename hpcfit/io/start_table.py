"""A table of starting guesses, one row a member, as a spreadsheet saves it."""

import csv
import math
import re
from collections.abc import Collection
from pathlib import Path

from hpcfit.errors import InputError, suggestion
from hpcfit.io import numerals, tables
from hpcfit.settings import MAX_MEMBERS
from hpcfit.text_files import read_text

LABELS = ("", "member", "name", "label", "note", "notes", "comment", "comments", "remarks")
UNIT = re.compile(r"[(\[].*[)\]]|[-\u2013\u2014]|(?:1/)?[a-zA-Z\xb5\u03bc][\w^/*. -]{0,15}")


def read_starts(path: Path, names: Collection[str]) -> list[dict[str, float]]:
    """Columns are named after parameters. An empty cell leaves that value to be drawn.

    A row of units is passed over: the values are taken to be in the recording's own.
    """
    lines = read_text(path).split("\n")
    known = {name.lower(): name for name in names}
    first, delimiter = _find_header(path, lines, known)
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(first + reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}: line {first + reader.line_num}: {error}") from None
    header = [title.lower() for title in rows[0][1]]
    for title in rows[0][1]:
        if title.lower() not in known and title.lower() not in LABELS:
            raise InputError(f"{path}: unknown column '{title}'; {suggestion(title, names)}")
        if title.lower() in known and header.count(title.lower()) > 1:
            raise InputError(f"{path}: the column '{title}' appears twice")

    rows = [
        (line, cells)
        for line, cells in rows[1:]
        if any(cells) and not cells[0].startswith("# ") and cells != rows[0][1]
    ]
    if not 0 < len(rows) <= MAX_MEMBERS:
        raise InputError(f"{path}: it has {len(rows)} rows of guesses; 1 to {MAX_MEMBERS:,} fit")
    columns = {index: known[title] for index, title in enumerate(header) if title in known}
    tables.check_rows(path, delimiter, len(header), max(columns, default=0) + 1, rows)
    guesses = [
        {columns[i]: (line, cell) for i, cell in enumerate(cells) if cell and i in columns}
        for line, cells in rows
    ]
    if guesses[1:] and guesses[0] and all(_is_unit(cell) for _, cell in guesses[0].values()):
        del guesses[0]
    marks = numerals.decimal_marks(path, [cell for row in guesses for cell in row.values()])
    return [{n: _number(path, n, *cell, marks) for n, cell in row.items()} for row in guesses]


def _find_header(path: Path, lines: list[str], known: Collection[str]) -> tuple[int, str]:
    """The first line that names a parameter, and the delimiter under which it names most."""
    for index, line in enumerate(lines[:50]):
        counts = {
            delimiter: sum(
                cell.strip().strip('"').strip().lower() in known for cell in line.split(delimiter)
            )
            for delimiter in tables.DELIMITERS
        }
        if any(counts.values()):
            return index, max(counts, key=counts.__getitem__)
    raise InputError(f"{path}: no header row names a parameter, as in D,k,a")


def _is_unit(cell: str) -> bool:
    return bool(UNIT.fullmatch(cell)) and not (numerals.is_missing(cell) or numerals.marks_of(cell))


def _number(path: Path, name: str, line: int, cell: str, marks: str) -> float:
    if numerals.marks_of(cell) and 0 < (value := numerals.number(cell, marks)) < math.inf:
        return value
    raise InputError(f"{path}: line {line}: {name} should be a positive number (got {cell!r:.40})")
