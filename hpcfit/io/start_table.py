"""A table of starting guesses, one row a member, as a spreadsheet saves it."""

import csv
import math
import re
from collections.abc import Collection
from pathlib import Path

from hpcfit.errors import InputError, suggestion
from hpcfit.settings import MAX_MEMBERS
from hpcfit.text_files import read_text

LABELS = ("", "member", "name", "label", "note", "notes", "comment", "comments", "remarks")


def read_starts(path: Path, names: Collection[str]) -> list[dict[str, float]]:
    """Columns are named after parameters. An empty cell leaves that value to be drawn."""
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

    starts = []
    for line, cells in rows[1:]:
        if not any(cells) or cells[0].startswith("# "):
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}: line {line} has more cells than the header; with decimal commas, "
                "separate the columns by semicolons"
            )
        filled = {
            known[t]: cell for t, cell in zip(header, cells, strict=False) if cell and t in known
        }
        starts.append({n: _number(f"{path}: line {line}: {n}", cell) for n, cell in filled.items()})
    if not 0 < len(starts) <= MAX_MEMBERS:
        raise InputError(f"{path}: it has {len(starts)} rows of guesses; 1 to {MAX_MEMBERS:,} fit")
    return starts


def _find_header(path: Path, lines: list[str], known: Collection[str]) -> tuple[int, str]:
    """The first line that names a parameter, and the delimiter under which it names most."""
    for index, line in enumerate(lines[:50]):
        counts = {
            delimiter: sum(
                cell.strip().strip('"').strip().lower() in known for cell in line.split(delimiter)
            )
            for delimiter in ";\t,|"
        }
        if any(counts.values()):
            return index, max(counts, key=counts.__getitem__)
    raise InputError(f"{path}: no header row names a parameter, as in D,k,a")


def _number(where: str, cell: str) -> float:
    # No parameter is in the thousands, so a comma is a decimal mark.
    text = cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) and 0 < float(text) < math.inf:
        return float(text)
    raise InputError(f"{where} should be a positive number (got {cell!r:.40})")
