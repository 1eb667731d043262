"""Numbers as spreadsheets write them: 1,200.25, 1.200,25, 1 200,25 or 1'200.25."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path

from hpcfit.errors import InputError

Cell = tuple[int, str]  # its line, and its text

MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null")
GAPS = " '\xa0\u2007\u2008\u2009\u200a\u202f\u2019\u02bc"  # these only ever part thousands
PLAIN = {ord("\N{MINUS SIGN}"): "-"} | dict.fromkeys(map(ord, GAPS), "")
OTHER = {".": ",", ",": "."}
FORMS = {
    mark: re.compile(
        rf"[-+\u2212]?(?:(?:[1-9]\d{{0,2}}([{other}{GAPS}])(?:\d{{2,3}}\1)*\d{{3}}|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+\u2212]?\d+)?|[-+]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in OTHER.items()
}


def marks_of(cell: str) -> str:
    """The decimal marks under which it is a number."""
    return "".join(mark for mark, form in FORMS.items() if form.fullmatch(cell.strip()))


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def proven_marks(cells: Iterable[Cell]) -> str:
    """The decimal marks that some cell needs: none, one, or both in a table typed by hand."""
    return "".join(sorted({marks for _, cell in cells if len(marks := marks_of(cell)) == 1}))


def decimal_marks(path: Path, cells: Collection[Cell]) -> str:
    """The proven ones, unless they leave a cell such as 1,200 in doubt."""
    proven = proven_marks(cells)
    # Where nothing speaks against it, 1.200 is what it is to every program.
    doubted = set() if proven else {","}
    if proven[1:]:
        sure = [(cell, OTHER[marks]) for _, cell in cells if (marks := marks_of(cell)) in OTHER]
        doubted = {thousands for cell, thousands in sure if thousands in cell}
    for line, cell in cells:
        if doubted.intersection(cell) and marks_of(cell)[1:]:
            raise ambiguous(path, line, cell)
    return proven


def ambiguous(path: Path, line: int, cell: str) -> InputError:
    small, large = (f"{number(cell, marks):.10g}" for marks in (".,", "," if "." in cell else "."))
    return InputError(
        f"{path}: line {line}: {cell.strip()!r} could be {small} or {large}, and the rest of the "
        "table does not tell; save it without thousands separators, and with decimal points "
        "or four decimals"
    )


def number(cell: str, marks: str) -> float:
    """`marks` is from `decimal_marks`."""
    if is_missing(cell):
        return float("nan")
    mark = next((mark for mark in reversed(cell) if mark in marks and mark in marks_of(cell)), "")
    mark = mark or marks[:1] or "."
    return float(cell.translate(PLAIN).replace(OTHER[mark], "").replace(mark, "."))
