"""One site's trace as text: a column of values, alone or beside a column of times."""

import itertools
import re
from pathlib import Path

import numpy as np

from hpcfit.errors import InputError, suggestion
from hpcfit.io import numerals, tables
from hpcfit.io.formats import electrodes
from hpcfit.io.formats.cameras import multirecorder
from hpcfit.io.formats.stored import Coordinate, Stored
from hpcfit.text_files import MARKS, read_text

LONGEST_ROW = 1000  # characters; a longer one holds many leads
GAPS = ("nan", "na", "n/a", "#n/a")


def read_dat(path: Path, var: str | None) -> Stored:
    """Text and MultiRecorder's movies share this suffix."""
    with path.open("rb") as file:
        head = file.read(multirecorder.HEADER_BYTES)
    is_text = head.startswith(tuple(MARKS)) or not re.search(rb"[\x00-\x08]", head)
    return read_table(path, var) if is_text else multirecorder.read_multirecorder(path, var)


def read_table(path: Path, var: str | None) -> Stored:
    """A trace, or else electrodes."""
    text = read_text(path, electrodes.MAX_BYTES)
    return _trace(path, text, var) or electrodes.read_electrodes(path, text, var)


def _trace(path: Path, text: str, var: str | None) -> Stored | None:
    head = list(itertools.islice(tables.lines_of(text), electrodes.HEAD))
    if not head or any(len(line) > LONGEST_ROW for _, line in head):
        return None
    first = next((n for n, (_, line) in enumerate(head) if _begins_with_a_number(line)), None)
    if first is None:
        return None
    samples = [line.strip() for _, line in head[first:]]
    header = head[first - 1][1].strip() if first else ""
    if not (delimiter := _delimiter(samples, header)):
        delimiter, text = "\t", re.sub(r"(?<=\S) +(?=\S)", "\t", text)
        samples, header = (
            ["\t".join(line.split()) for line in samples],
            re.sub(r"\s+(?![\s(\[])", "\t", header),
        )
    rows = [tables.split(line.rstrip(delimiter), delimiter) for line in samples]
    above = (re.split(r'[\s;,|"]+', line.lower()) for _, line in head[:first])
    if any(electrodes.column_title(cell)[0] == "x" for cells in above for cell in cells):
        return None
    width = len(rows[0])
    titles = [electrodes.column_title(cell) for cell in tables.split(header, delimiter)][:width]
    if len(titles) < width:
        titles = [("", "", "")] * width
    names = [name for name, _, _ in titles]
    if var and electrodes.column_title(var)[0] not in names:
        raise InputError(
            f"{path}: no column '{var}' (--var); {suggestion(var, filter(None, names))}"
        )
    if width > 2 and not var:
        return None
    signal = names.index(electrodes.column_title(var)[0]) if var else width - 1
    has_clock = signal > 0 and (width == 2 or names[0] in electrodes.TIMES)
    columns = [0, signal] if has_clock else [signal]
    table = tables.Body(path, text, delimiter, head[first][0] - 1, width, columns).read()[0]
    if has_clock and not (np.diff(table[:, 0]) > 0).all():
        raise InputError(
            f"{path}: its first column does not rise steadily, so it is not the time; save the "
            "trace as one column, or after a column of times"
        )
    unit = titles[signal][1]
    return Stored(
        values=table[:, -1],
        axes=("time",),
        coordinates={0: Coordinate(table[:, 0], titles[0][1], "its times")} if has_clock else {},
        notes=(f"its values are in {unit}",) if unit else (),
        variable=titles[signal][2],
    )


def _begins_with_a_number(line: str) -> bool:
    cell = re.split(r'[\s;,|"]+', line.strip(' \t"'))[0]
    return bool(numerals.marks_of(cell)) or cell.lower() in GAPS


def _delimiter(samples: list[str], header: str) -> str:
    """Nothing, where blanks part the columns."""
    if found := next((mark for mark in ";\t|" if mark in samples[0]), None):
        return found
    if re.search(r"[^\s,] +[^\s,]", samples[0]):
        return ""
    starts = [line.partition(",")[0] for line in samples]
    # The whole parts of numbers with decimal commas repeat, and times do not.
    has_columns = "," in header or "." in "".join(samples) or len(set(starts)) == len(starts)
    return "," if "," in samples[0] and has_columns else ";"
