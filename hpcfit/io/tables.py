"""The cells of a CSV table, and its columns of numbers."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io import numerals
from hpcfit.io.numerals import Cell

Row = tuple[int, list[str]]  # its line, and its cells

DELIMITERS = ";\t,|"
BLOCK = 2**22  # characters
NO_ROW = r'(?:[ \t;,|"]*|"?(?:#|[Ss][Ee][Pp]=).*)'  # an empty one, or a comment
QUOTED = re.compile(r'(?<![^\n;,\t|])"[^"]*(?:""[^"]*)*"')
STRAY = (
    r"{0}(?:(?<!\d{0})|(?<=\d{{4}}{0})|(?<=(?<!\d)0{0})|(?!\d{{3}}(?!\d)))"  # parts no thousands
)
MISSING = [
    "".join(letters)
    for word in numerals.MISSING
    for letters in itertools.product(*({letter, letter.upper()} for letter in word))
]
SPLIT_NUMBER = re.compile(r"(?:^|,) ?[-+]?[1-9]\d{0,2},\d{3}(?:\.\d*)?(?=,|$)")


def lines_of(text: str) -> Iterator[tuple[int, str]]:
    """With their numbers, and without empty rows and comments."""
    line, last = 1, 0
    for found in re.finditer(rf"(?m)^(?!{NO_ROW}$).+", text):
        line, last = line + text.count("\n", last, found.start()), found.start()
        yield line, found[0]


def split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def check_rows(
    path: Path, delimiter: str, header: int, used: int, rows: Sequence[Row], padding: int = 0
) -> None:
    """Refuses a row in which a comma has split a number.

    The header has `header` cells and then `padding` empty ones, and the first `used` are read.
    """

    def may_be_split(cells: list[str]) -> bool:
        return delimiter == "," and bool(SPLIT_NUMBER.search(",".join(cells[: used + 1])))

    # An empty cell at the end, or a column of notes, can take up the extra cell.
    usual = min([header, *(len(cells) for _, cells in rows if used < header)]) + padding
    longer = [cells for _, cells in rows if len(cells) > usual]
    padded = {len(cells) for cells in longer if not (cells[-1].strip() or may_be_split(cells))}
    for line, cells in rows:
        last = cells[-1].strip()
        is_spare = numerals.marks_of(last) if last else len(cells) not in padded
        if any(map(str.strip, cells[header:])) or (
            len(cells) > usual and is_spare and may_be_split(cells)
        ):
            raise InputError(
                f"{path}: line {line} has more cells than the others, or than the header; if its "
                "numbers hold commas, put them in quotes or separate the columns by semicolons"
            )


@dataclass(frozen=True)
class Body:
    """The rows of `text` that follow the line `after`, under a header of `width` cells."""

    path: Path
    text: str
    delimiter: str
    after: int
    width: int
    columns: Sequence[int]
    padding: int = 0

    def read(self, beside: Sequence[Cell] = ()) -> tuple[np.ndarray, list[float]]:
        """Its (row, column) numbers, and those of cells from the header, with one decimal mark."""
        for cell in beside:
            self._check_number(*cell)
        blocks, examples = (
            list(self._blocks()),
            {_without_digits(c): (n, c) for n, c in beside if c},
        )
        gappy: set[int] = set()  # the blocks with empty rows or comments
        plain: dict[int, str] = {}  # the decimal mark under which a block needs no survey
        proven = numerals.proven_marks(examples.values())
        for line, block, _ in blocks:
            plain[line] = self._plain_mark(block, proven) if plain else ""
            if not plain[line]:
                if self._survey(line, block, examples):
                    gappy.add(line)
                proven = numerals.proven_marks(examples.values())
        for line, block, _ in blocks:
            if plain[line] and plain[line] != (proven or "."):
                self._survey(line, block, examples)
        marks = numerals.decimal_marks(self.path, examples.values())

        rows = sum(min(count, len(block) // len(self.columns) + 1) for _, block, count in blocks)
        values, done = np.empty((rows, len(self.columns)), order="F"), 0

        def parse(line: int, block: str, _: int) -> np.ndarray:
            if line in gappy:
                block = re.sub(rf"\n{NO_ROW}(?=\n)", "", f"\n{block}")[1:]
            return self._parse(block, marks, bool(plain[line]))

        with ThreadPoolExecutor(2) as pool:  # pandas parses without the interpreter's lock
            parts = pool.map(parse, *zip(*blocks, strict=True)) if blocks else iter(())
            for line, block, _ in blocks:
                try:
                    part = next(parts)
                except ValueError:
                    self._survey(line, block, examples)
                    raise InputError(
                        f"{self.path}: from line {line} on, a quote is not closed, or a cell holds "
                        "unprintable characters; save it again from a spreadsheet"
                    ) from None
                values[done : done + len(part)], done = part, done + len(part)
        if not marks and self.delimiter != ",":
            self._check_points(values[:done], list(examples.values()))
        return values[:done], [numerals.number(cell, marks) for _, cell in beside]

    def _blocks(self) -> Iterator[tuple[int, str, int]]:
        """Runs of whole rows, one to a line, with their first line's number and their count."""
        text, start, line = self.text, 0, self.after + 1
        for _ in range(self.after):
            start = text.find("\n", start) + 1 or len(text)
        while start < len(text):
            end = text.find("\n", start + BLOCK) + 1 or len(text)
            if '"' in (block := text[start:end]):
                if block.count('"') % 2 and (closing := text.find('"', end, end + 9999)) > 0:
                    end = text.find("\n", closing) + 1 or len(text)
                block = _unquoted(text[start:end], self.delimiter)
            block = block if block.endswith("\n") else block + "\n"
            yield line, block, (count := block.count("\n"))
            start, line = end, line + count

    def _plain_mark(self, block: str, proven: str) -> str:
        """The decimal mark, if the rows are whole and hold nothing that pandas could misread."""
        mark, delimiter = proven or ".", self.delimiter
        if proven[1:] or (not proven and delimiter != "," and "." in block):
            return ""
        frame = _only(block, f'{delimiter}\n"#')
        row = f"{delimiter * (self.width - 1)}\n".encode()
        if frame != row * (len(frame) // len(row)) or f"\n{delimiter}" in f"\n{block}":
            return ""
        for gap in set(numerals.GAPS + (numerals.OTHER[mark] if proven else ",")) - {delimiter}:
            if gap in block and (not proven or re.search(STRAY.format(re.escape(gap)), block)):
                return ""
        return mark

    def _survey(self, first: int, block: str, examples: dict[str, Cell]) -> bool:
        """Checks every row, adds a cell of each new form to `examples`, and says if any is no row.

        Without their digits most rows are alike, and one of each form stands for the rest.
        """

        def pick(cells: list[str]) -> list[str]:
            return [cells[column] for column in self.columns]

        used = max(self.columns) + 1
        forms, rows, index = _without_digits(block).split("\n"), [], 0
        forms.pop()  # what follows the last line break
        for form in (distinct := dict.fromkeys(forms)):
            index = forms.index(form, index)
            if not re.fullmatch(NO_ROW, form):
                rows.append((first + index, split(form, self.delimiter)))
        check_rows(self.path, self.delimiter, self.width, used, rows, self.padding)
        lines = functools.cache(lambda: block.split("\n"))
        for line, cells in rows:
            if len(cells) < used:
                raise InputError(
                    f"{self.path}: line {line} has too few cells; is the file cut short?"
                )
            if set(pick(cells)).difference(examples):
                real = pick(split(lines()[line - first], self.delimiter))
                for form, cell in zip(pick(cells), real, strict=True):
                    if form not in examples:
                        self._check_number(line, cell)
                        examples[form] = line, cell
        return len(rows) < len(distinct)

    def _check_number(self, line: int, cell: str) -> None:
        if not (numerals.marks_of(cell) or numerals.is_missing(cell)):
            raise InputError(
                f"{self.path}: line {line}: {cell!r:.40} is not a number; correct it, empty it "
                "if it is missing, or begin the line with # to leave it out"
            )

    def _parse(self, block: str, marks: str, is_plain: bool) -> np.ndarray:
        import pandas as pd

        columns, thousands = list(self.columns), "." if marks == "," else ","
        if is_plain and columns == list(range(self.width)):  # pandas is slow by the column
            block, columns = block.replace(self.delimiter, "\n"), [0]
        if not block:
            return np.empty((0, len(columns)))
        for odd, instead in numerals.PLAIN.items():
            block = block.replace(chr(odd), instead)
        is_grouped = thousands in block and (thousands != self.delimiter or '"' in block)
        notation: dict[str, Any] = dict(dtype=float, decimal=marks or ".", na_values=MISSING)
        if marks[1:]:
            convert = functools.partial(numerals.number, marks=marks)
            notation = dict(converters=dict.fromkeys(columns, convert))
        table = pd.read_csv(
            io.BytesIO(block.encode()),
            sep=self.delimiter,
            names=range(max(columns) + 1),
            usecols=columns,
            index_col=False,
            skip_blank_lines=False,
            keep_default_na=False,
            thousands=thousands if is_grouped else None,
            **notation,
        )
        return table[columns].to_numpy(float).reshape(-1, len(self.columns))

    def _check_points(self, values: np.ndarray, examples: list[Cell]) -> None:
        """Where 999 is followed by 1.000, and no point is surely decimal, these may not be."""
        dotted = [cell for cell in examples if "." in cell[1]]
        if dotted and any(re.fullmatch(r"\D?\d{3}", cell.strip()) for _, cell in examples):
            hundreds = ((values % 1 == 0) & (abs(values) >= 100)).any(0)
            if (hundreds & (values % 1 > 0).any(0)).any():
                raise numerals.ambiguous(self.path, *dotted[0])


def _only(block: str, kept: str) -> bytes:
    return block.encode().translate(None, bytes(set(range(256)) - set(kept.encode())))


def _unquoted(block: str, delimiter: str) -> str:
    """Some programs quote every cell. If none needs it, that is undone, as bare rows are quick."""
    joints = f'"{delimiter}"', '"\n"'
    if block.startswith('"') and block.endswith('"\n'):
        bare = block[1:-2].replace(joints[0], delimiter).replace(joints[1], "\n")
        breaks = bare.count(delimiter) + bare.count("\n")
        if '"' not in bare and len(block) - 3 - len(bare) == 2 * breaks:
            return bare + "\n"
    return _unwrapped(block)


def _unwrapped(block: str) -> str:
    """A quoted cell's line breaks move to the end of its row, which keeps the lines' numbers."""
    if b'"' not in _only(block, '"\n').replace(b'""', b""):
        return block
    block = QUOTED.sub(lambda cell: cell[0].replace("\n", "\v"), block)
    return "\n".join(row + "\n" * row.count("\v") for row in block.split("\n"))


def _without_digits(block: str) -> str:
    """Each digit becomes 1, but for a leading 0, which tells 0,125 from 1,125."""
    codes = np.frombuffer(block.encode(), np.uint8)
    is_digit = codes - np.uint8(ord("0")) < 10
    is_digit[1:] &= is_digit[:-1] | (codes[1:] != ord("0"))
    is_digit[0] &= codes[0] != ord("0")
    return (codes + is_digit * (np.uint8(ord("1")) - codes)).tobytes().decode()
