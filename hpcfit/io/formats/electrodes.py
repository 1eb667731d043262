"""Electrode tables in CSV, as a spreadsheet saves them.

Long: columns time, x, y[, z] and v, with one row a sample. Wide: one column an electrode, with
rows that begin x and y[, z] before those that begin with a time.
"""

import csv
import re
from pathlib import Path

import numpy as np

from hpcfit.errors import InputError, suggestion
from hpcfit.io.formats.stored import Coordinate, Scale, Stored
from hpcfit.text_files import read_text

MAX_BYTES = 2**28
MAX_VALUES = 2**27
TIMES = ("time", "t")
LABELS = ("", "electrode", "channel", "name", "label", "id")
MISSING = ("", "nan", "na", "n/a", "#n/a", "null")

Row = tuple[int, list[str]]


def read_electrodes(path: Path, var: str | None) -> Stored:
    lines = read_text(path, MAX_BYTES).split("\n")
    used = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.strip(" \t;,") and not re.match('"?(#|sep=)', line, re.IGNORECASE)
    ]
    delimiter = next((mark for mark in ";\t" if used and mark in used[-1][1]), ",")
    cells = csv.reader((line for _, line in used), delimiter=delimiter, skipinitialspace=True)
    rows = [(number, row) for (number, _), row in zip(used, cells, strict=False)]
    for index, (_, row) in enumerate(rows[:20]):
        titles = [_title(cell)[0] for cell in row]
        if "x" in titles[1:] or (titles[0] == "x" and set(titles) & set(TIMES)):
            return _long(path, rows[index:], var)
        if titles[0] in ("x", "y", "z"):
            return _wide(path, rows, index)
    raise InputError(f"{path}: it gives no positions; use columns time,x,y,v, or rows x and y")


def _title(cell: str) -> tuple[str, str]:
    """The name and the unit, from "Time (ms)", "x [mm]" or "x_mm"."""
    found = re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]]|_(ms|s|mm|cm|um))?", cell.strip(), re.DOTALL)
    assert found
    return found[1].lower(), found[2] or found[3] or ""


def _numbers(path: Path, rows: list[Row], columns: list[int], width: int) -> np.ndarray:
    def number(line: int, cell: str) -> float:
        text = cell.strip().replace(",", ".").replace("\N{MINUS SIGN}", "-")
        try:
            return np.nan if text.lower() in MISSING else float(text.replace("_", " "))
        except ValueError:
            raise InputError(f"{path}: line {line}: {cell!r:.40} is not a number") from None

    for line, cells in rows:
        if any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"{path}: line {line} has more cells than the first; with decimal commas, "
                "separate the columns by semicolons"
            )
        if not cells[min(width, max(columns) + 1) - 1 :]:
            raise InputError(f"{path}: line {line} has too few cells; is the file cut short?")
    values = [[number(line, cells[column]) for column in columns] for line, cells in rows]
    return np.array(values).reshape(len(rows), len(columns))


def _stored(path: Path, v: np.ndarray, times: np.ndarray, at: np.ndarray, *units: str) -> Stored:
    if not (np.isfinite(times).all() and np.isfinite(at).all()):
        raise InputError(f"{path}: a time or a position is missing")
    return Stored(
        values=v,
        axes=("time", "point"),
        coordinates={0: Coordinate(times, units[0], "its times")},
        scales={"x": Scale(1.0, units[1], "its positions")},
        points=at,
    )


def _long(path: Path, rows: list[Row], var: str | None) -> Stored:
    titles, units = zip(*map(_title, rows[0][1]), strict=True)
    axes = [titles.index(axis) for axis in "xyz" if axis in titles]
    signals = [title for title in titles if title not in (*TIMES, *"xyz", *LABELS)]
    if var and _title(var)[0] not in signals:
        raise InputError(f"{path}: no column '{var}' (--var); {suggestion(var, signals)}")
    if not var and "v" not in signals and len(signals) != 1:
        raise InputError(f"{path}: it holds {', '.join(titles)}; name the voltage with --var")
    if not (clocks := [titles.index(name) for name in TIMES if name in titles]):
        raise InputError(f"{path}: no column is named time")
    signal = titles.index(_title(var)[0] if var else "v" if "v" in signals else signals[0])
    table = _numbers(path, rows[1:], [clocks[0], signal, *axes], len(titles))
    times, frame = np.unique(table[:, 0], return_inverse=True)
    position, point = np.unique(table[:, 2:], axis=0, return_inverse=True)
    if len(times) * len(position) > MAX_VALUES:
        raise InputError(f"{path}: its electrodes do not share their sampling times")
    if len(np.unique(frame * len(position) + point.ravel())) < len(table):
        raise InputError(f"{path}: an electrode has two rows for one time")
    v = np.full((len(times), len(position)), np.nan)
    v[frame, point.ravel()] = table[:, 1]
    return _stored(path, v, times, position, units[clocks[0]], units[axes[0]])


def _wide(path: Path, rows: list[Row], first: int) -> Stored:
    heads = {_title(row[1][0])[0]: row for row in rows[: first + 5]}
    places = [heads[axis] for axis in "xyz" if axis in heads]
    clock = next((heads[name] for name in TIMES if name in heads), None)
    width = max(index for index, cell in enumerate(places[0][1]) if cell.strip()) + 1
    position = _numbers(path, places, list(range(1, width)), width).T
    last_head = max(line for line, _ in [*places, *filter(None, [clock])])
    table = _numbers(path, [row for row in rows if row[0] > last_head], list(range(width)), width)
    units = _title(clock[1][0])[1] if clock else "", _title(places[0][1][0])[1]
    return _stored(path, table[:, 1:], table[:, 0], position, *units)
