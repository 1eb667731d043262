"""Electrode tables in CSV, as a spreadsheet saves them.

Long: columns time, x, y[, z] and v, with one row a sample. Wide: one column an electrode, with
rows that begin x and y[, z] before those that begin with a time. Either may have a row of units.
"""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcfit.errors import InputError, suggestion
from hpcfit.io import numerals, tables
from hpcfit.io.formats.stored import Coordinate, Scale, Stored
from hpcfit.io.tables import Body, Row
from hpcfit.io.units import MILLIMETRES, MILLISECONDS, MILLIVOLTS

MAX_BYTES = 2**28
MAX_VALUES = 2**27
MAX_LINE = 2**24
HEAD = 50  # lines, among which the header is
AXES = ("x", "y", "z")
TIMES = ("time", "t")
LABELS = ("", "electrode", "channel", "name", "label", "id")
SIZES = {
    "time": {unit: MILLISECONDS[unit] for unit in ("us", "ms", "s", "min")},
    "length": {unit: MILLIMETRES[unit] for unit in ("um", "mm", "cm", "m")},
    "voltage": MILLIVOLTS,
}
SPELLINGS = {
    **{unit.lower(): unit for sizes in SIZES.values() for unit in sizes},
    **dict.fromkeys(("msec", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("sec", "second", "seconds"), "s"),
    **dict.fromkeys(("micron", "microns"), "um"),
    **dict.fromkeys(("-", "--", "\N{EN DASH}", "\N{EM DASH}", "unit", "units"), ""),
}


def read_electrodes(path: Path, text: str, var: str | None) -> Stored:
    head = list(itertools.islice(tables.lines_of(text), HEAD))
    if any(len(line) > MAX_LINE for _, line in head):
        raise InputError(f"{path}: a line is over {MAX_LINE:,} characters; save one row a time")
    for (index, (_, line)), delimiter in itertools.product(enumerate(head), tables.DELIMITERS):
        titles = [column_title(cell)[0] for cell in tables.split(line[:5000], delimiter)]
        is_long = "x" in titles[1:] or (titles[0] == "x" and set(titles) & set(TIMES))
        if is_long or (titles[0] in AXES and titles[1:]):
            lines = head[index if is_long else 0 : index + 8]
            rows = [(number, tables.split(line, delimiter)) for number, line in lines]
            if is_long:
                return _long(path, text, delimiter, rows, var)
            return _wide(path, text, delimiter, rows)
    raise InputError(f"{path}: {_without_positions(head)}")


def _without_positions(head: list[tuple[int, str]]) -> str:
    cells = re.split(r'[\s;,|"]+', head[-1][1][:5000].strip()) if head else []
    if sum(bool(numerals.marks_of(cell)) for cell in cells) < max(2, 0.7 * len(cells)):
        return "it gives no positions; use columns time,x,y,v, or rows x and y"
    return (
        "it looks like a matrix of leads without positions. To fit one titled column as a trace, "
        "name it with --var. Or save one column a lead after a column of times, under rows that "
        "begin x, y and z and hold each lead's position; or one row a sample, under the header "
        "time,x,y,z,v"
    )


def column_title(cell: str) -> tuple[str, str, str]:
    """The name in lower case, the unit, and the name, from "Time (ms)", "x [mm]" or "x_mm"."""
    pattern = r"(.*?)\s*(?:[(\[](.*)[)\]]|[_/ ]\s*(ms|s|mm|cm|[u\xb5\u03bc]m))?"
    found = re.fullmatch(pattern, cell.strip()[:200], re.DOTALL)
    assert found
    return found[1].lower(), _unit(found[2] or found[3] or ""), found[1]


def _unit(cell: str) -> str:
    # In a legacy code page the micro sign is undecodable.
    unit = re.sub("^[\xb5\u03bc\ufffd]", "u", cell.strip().strip("()[] "))
    return SPELLINGS.get(unit.lower(), unit)


def _is_words(cells: Sequence[str]) -> bool:
    return not any(numerals.marks_of(cell) or cell.strip()[:1].isdigit() for cell in cells)


def _in_one_unit(path: Path, values: np.ndarray, units: Sequence[str], kind: str) -> str:
    """Converts the columns, in place, to the first unit that is given, and returns that."""
    given, sizes = list(dict.fromkeys(filter(None, units))), SIZES[kind]
    if given[1:]:
        if not set(units) <= set(sizes):
            listed = ", ".join(repr(unit or "none") for unit in dict.fromkeys(units))
            raise InputError(
                f"{path}: its {kind}s are in different units ({listed:.80}); give each as one of "
                f"{', '.join(sizes)}"
            )
        values *= [sizes[unit] / sizes[given[0]] for unit in units]
    return given[0] if given else ""


def _stored(
    path: Path, v: np.ndarray, times: np.ndarray, at: np.ndarray, *units: str, variable: str = ""
) -> Stored:
    """`units` are those of time, length and the signal."""
    if not len(times):
        raise InputError(f"{path}: it has a header, and no samples; is the file cut short?")
    if not (np.isfinite(times).all() and np.isfinite(at).all()):
        raise InputError(f"{path}: a time or a position is missing; fill it in, or remove its row")
    return Stored(
        values=v,
        axes=("time", "point"),
        coordinates={0: Coordinate(times, units[0], "its times")},
        scales={"x": Scale(1.0, units[1], "its positions")},
        points=at,
        notes=(f"its values are in {units[2]}",) if units[2] else (),
        variable=variable,
    )


def _long(path: Path, text: str, delimiter: str, rows: list[Row], var: str | None) -> Stored:
    last, header = rows[0]
    titles, titled_units, names = zip(*map(column_title, header), strict=True)
    signals = [title for title in titles if title not in (*TIMES, *AXES, *LABELS)]
    if var and column_title(var)[0] not in signals:
        raise InputError(f"{path}: no column '{var}' (--var); {suggestion(var, signals)}")
    if not var and "v" not in signals and len(signals) != 1:
        raise InputError(f"{path}: it holds {', '.join(titles):.200}; name the voltage with --var")
    if not (clocks := [titles.index(name) for name in TIMES if name in titles]):
        raise InputError(f"{path}: no column is named time")
    signal = titles.index(column_title(var)[0] if var else "v" if "v" in signals else signals[0])
    columns = [clocks[0], signal, *(titles.index(axis) for axis in AXES if axis in titles)]
    units = [titled_units[column] for column in columns]
    for line, cells in rows[1:2]:
        under = [(cells[column:] or [""])[0] for column in columns]
        if _is_words([under[0], *under[2:]]):
            last = line
            units = [_agreed(path, line, *pair) for pair in zip(units, under, strict=True)]

    table = Body(path, text, delimiter, last, len(header), columns).read()[0]
    v, times, position = _pivoted(path, table)
    length = _in_one_unit(path, position, units[2:], "length")
    return _stored(path, v, times, position, units[0], length, units[1], variable=names[signal])


def _agreed(path: Path, line: int, titled: str, cell: str) -> str:
    if (unit := _unit(cell)) and titled and unit != titled:
        raise InputError(
            f"{path}: line {line} says {unit} where the header says {titled}; mend one"
        )
    return unit or titled


def _pivoted(path: Path, table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From rows of time, v and position: v(time, point), the times and the positions, sorted."""
    from pandas import factorize  # it hashes, where numpy.unique would sort every row

    point = np.zeros(len(table), int)
    for axis in table.T[2:]:
        codes, places = factorize(axis, sort=True, use_na_sentinel=False)
        point = factorize(point * len(places) + codes, sort=True)[0]
    position = np.empty((point.max(initial=-1) + 1, table.shape[1] - 2))
    position[point] = table[:, 2:]
    frame, times = factorize(table[:, 0], sort=True, use_na_sentinel=False)
    if len(times) * len(position) > min(MAX_VALUES, max(2**24, 100 * len(table))):
        raise InputError(f"{path}: its electrodes do not share their sampling times; resample them")
    is_given = np.zeros((len(times), len(position)), bool)
    is_given[frame, point] = True
    if is_given.sum() < len(table) and np.isfinite(times).all() and np.isfinite(position).all():
        twice = np.bincount(frame) > is_given.sum(1)
        raise InputError(
            f"{path}: an electrode has two rows for one time, {times[twice][0]:g}; remove one"
        )
    v = np.full(is_given.shape, np.nan)
    v[frame, point] = table[:, 1]
    return v, times, position


def _wide(path: Path, text: str, delimiter: str, rows: list[Row]) -> Stored:
    heads = {column_title(row[1][0])[0]: row for row in rows}
    places = [heads[axis] for axis in AXES if axis in heads]
    clock = next((heads[name] for name in TIMES if name in heads), None)
    width = max(index for index, cell in enumerate(places[0][1]) if cell.strip()) + 1
    padding = len(places[0][1]) - width
    tables.check_rows(path, delimiter, width, width, places, padding)
    if width < 2 or any(len(cells) < width for _, cells in places):
        raise InputError(f"{path}: its rows x, y and z have too few cells; give every position")
    last = max(line for line, _ in [*places, *filter(None, [clock])])
    time, voltages = column_title(clock[1][0])[1] if clock else "", [""] * (width - 1)
    for line, cells in rows:
        units = [_unit(cell) for cell in cells[:width]] + [""] * (width - len(cells))
        is_units = units[0] in SIZES["time"] or not SIZES["voltage"].keys().isdisjoint(units[1:])
        if line > last and not _is_words(cells):
            break
        if is_units and _is_words(cells):
            time = _agreed(path, line, time, cells[0] if units[0] in SIZES["time"] else "")
            voltages = units[1:]
        last = max(last, line)

    beside = [(line, cell) for line, cells in places for cell in cells[1:width]]
    table, numbers = Body(path, text, delimiter, last, width, range(width), padding).read(beside)
    position = np.reshape(numbers, (len(places), -1)).T
    length = _in_one_unit(
        path, position, [column_title(cells[0])[1] for _, cells in places], "length"
    )
    voltage = _in_one_unit(path, table[:, 1:], voltages, "voltage")
    return _stored(path, table[:, 1:], table[:, 0], position, time, length, voltage)
