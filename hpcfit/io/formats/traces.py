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
COUNTS = ("", "x", "frame", "slice", "index", "sample", "n")  # titles of a column that is no time
# A spreadsheet's errors would pass for comments, and move every later sample.
ERRORS = "DIV/0|VALUE|WERT|VALEUR|VALOR|NUM|ZAHL|NOMBRE|REF|BEZUG|NAME|NULL"
ERROR_CELL = re.compile(
    rf'(?m)#(?<![^\n"]#)(?:n/a|N/[ABD]|NV|[\xa1\xbf]?(?:{ERRORS})[!?])(?=[ \t",;]*$)'
)
RUN = 8  # so many rows of numbers in succession are samples, and no longer a header


def read_dat(path: Path, var: str | None) -> Stored:
    """Text and MultiRecorder's movies share this suffix."""
    with path.open("rb") as file:
        head = file.read(multirecorder.HEADER_BYTES)
    is_text = head.startswith(tuple(MARKS)) or not re.search(rb"[\x00-\x08]", head)
    return read_table(path, var) if is_text else multirecorder.read_multirecorder(path, var)


def read_table(path: Path, var: str | None) -> Stored:
    """A trace, or else electrodes."""
    text = read_text(path, electrodes.MAX_BYTES)
    trace = _trace(path, ERROR_CELL.sub("nan", text), var)
    return trace or electrodes.read_electrodes(path, text, var)


def _trace(path: Path, text: str, var: str | None) -> Stored | None:
    head = list(itertools.islice(tables.lines_of(text), electrodes.HEAD))
    if not head or any(len(line) > LONGEST_ROW for _, line in head):
        return None
    first = _first_sample([line for _, line in head])
    if not _begins_with_a_number(head[first][1]):
        return None
    above = [line[0] for line in itertools.islice(re.finditer("(?m)^.*", text), head[first][0] - 1)]
    header = next((line.lstrip("# ").rstrip() for line in reversed(above) if line.strip()), "")
    samples = [line.strip() for _, line in head[first:]]
    mark = _delimiter(samples, header)
    delimiter = mark or "\t"
    if not mark:
        samples[0], header = "\t".join(samples[0].split()), re.sub(r"\s+(?![\s(\[])", "\t", header)
    width = len(tables.split(samples[0].rstrip(delimiter), delimiter))
    titles = [electrodes.column_title(cell) for cell in tables.split(header, delimiter)][:width]
    titles = titles if len(titles) == width else [("", "", "")] * width
    if _has_positions(above, [name for name, _, _ in titles]):
        return None
    if not (columns := _columns(path, titles, var)):
        return None
    rest = text.split("\n", len(above))[-1]
    rest = rest if mark else re.sub(r"(?<=\S) +(?=\S)", "\t", rest)
    if width == 1:
        rest = re.sub(r"(?m)^[ \t]*(-?[Nn]\S+)[ \t]*$", r"\1", rest)  # no padded nan is parsed
    if width == 1 and 2 * (rest := rest.rstrip()).count("\n\n") < rest.count("\n") - 1:
        rest = re.sub(r'(?m)^[ "]*$', "nan", rest)  # as a spreadsheet saves an empty cell
    text = "\n" * len(above) + rest
    table = tables.Body(path, text, delimiter, len(above), width, columns).read()[0]
    if len(columns) > 1 and not np.isfinite(table[:, 0]).all():
        raise InputError(f"{path}: a time is missing; fill it in, or remove its row")
    if len(columns) > 1 and not (np.diff(table[:, 0]) >= 0).all():
        raise InputError(
            f"{path}: its first column does not rise steadily, so it is not the time; save the "
            "trace as one column, or after a column of times"
        )
    times = Coordinate(table[:, 0], titles[columns[0]][1], "its times")
    _, unit, name = titles[columns[-1]]
    notes = [f"its values are in {unit}"] if unit else []
    if numerals.marks_of(name) or any(_is_numbers(line) for _, line in head[:first]):
        notes.append(f"the numbers above line {head[first][0]} are taken for part of its header")
    if len(columns) == 1 and (comments := len(re.findall(r'\n"?#', rest))):
        notes.append(f"{comments} line(s) among its samples begin with #, and take no time")
    return Stored(
        values=table[:, -1],
        axes=("time",),
        coordinates={0: times} if len(columns) > 1 else {},
        notes=tuple(notes),
        variable=name,
    )


def _first_sample(lines: list[str]) -> int:
    """A word after it is a broken sample, and no title."""
    runs = (n for n in range(len(lines)) if sum(map(_is_numbers, lines[n:][:RUN])) == RUN)
    opening = lines[: next(runs, len(lines) - 2)]
    return max((n + 1 for n, x in enumerate(opening) if not _begins_with_a_number(x)), default=0)


def _has_positions(above: list[str], names: list[str]) -> bool:
    """Two columns under X and Y are a plot's, as ImageJ saves it."""
    cells = (cell for line in above for cell in re.split(r'[\s;,|"]+', line) if line[:1] != "#")
    return names != ["x", "y"] and any(electrodes.column_title(x)[0] == "x" for x in cells)


def _columns(path: Path, titles: list[tuple[str, str, str]], var: str | None) -> list[int]:
    """That of any times, and that of the signal. A matrix of leads has neither."""
    names = [name for name, _, _ in titles]
    clocks = [n for n, name in enumerate(names) if name in electrodes.TIMES][:1]
    counts = any(names) and len(names) > 1 and names[0] in COUNTS
    if not (clocks or counts) and len(names) == 2:
        clocks = [0]
    signals = {x[2]: n for n, x in enumerate(titles) if n not in clocks and (n or not counts)}
    if var and any(names):
        chosen = [n for n in signals.values() if names[n] == electrodes.column_title(var)[0]]
        if not chosen:
            raise InputError(f"{path}: no column '{var}' (--var); {suggestion(var, signals)}")
        return clocks + chosen[:1]
    if var:
        raise InputError(f"{path}: its columns have no titles, so --var cannot name one")
    return [*clocks, *signals.values()] if len(names) - len(clocks) - counts == 1 else []


def _begins_with_a_number(line: str) -> bool:
    first = _cells(line)[0]
    return bool(first) and _is_numbers(first)


def _is_numbers(line: str) -> bool:
    return all(numerals.marks_of(cell) or numerals.is_missing(cell) for cell in _cells(line))


def _cells(line: str) -> list[str]:
    return re.split(r'[\s;,|"]+', line.strip(' \t"'))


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
