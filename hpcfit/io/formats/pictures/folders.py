"""Folders of images, whose names say where each belongs."""

import collections
import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats.pictures.images import TIFFS, Opener, naming, opener
from hpcfit.io.formats.pictures.planes import (
    AXES,
    CHANNEL,
    FILE,
    POSITION,
    TIME,
    Planes,
    Z,
    arranged,
    with_time,
)
from hpcfit.io.formats.pictures.tiffs import CONTINUED, describe
from hpcfit.io.formats.stored import MOST_CHANNELS, Stored

IMAGES = (".png", ".jpg", ".jpeg", ".bmp", *TIFFS)
DIGITS = re.compile("([0-9]+)")
WORDS = {  # before a number
    TIME: "t|tp|time|timepoint|f|frame",
    CHANNEL: "c|ch|chn|chan|channel|cam|camera|w|wave|wavelength",
    POSITION: "p|pos|position|s|site|stage|xy|well|fov",
    Z: "z|slice|plane",
}
# Numbers that are one time: 12-59-59.998, 125959_998 or 0.998.
CLOCKS = (r"\d\d\D\d\d\D\d\d\D\d{3,6}", r"\d{6}\D\d{3}(\d{3})?", r"\d+\.\d+")
IN_ORDER = "in-order"  # as --var: the names give the order of the files, and nothing else
FEW_FILES, MOST_OPENED, SAMPLE = 50, 1000, 16


def images_in(folder: Path) -> list[Path]:
    """In natural order: 2.png comes before 10.png."""

    def natural(name: str) -> list[Any]:
        parts: list[Any] = DIGITS.split(name.lower())
        parts[1::2] = map(int, parts[1::2])
        return parts

    names = (entry.name for entry in os.scandir(folder) if not entry.is_dir())
    found = (name for name in names if name.lower().endswith(IMAGES) and name[0] != ".")
    return [folder / name for name in sorted(found, key=natural)]


def read_folder(path: Path, var: str | None) -> Stored:
    files, opened = images_in(path), opener()
    if not files:
        inner = sorted(entry.name for entry in path.iterdir() if entry.is_dir())
        remedy = f"; name a folder inside it, such as {inner[0]}" if inner else ""
        raise InputError(f"{path}: this folder holds no {', '.join(IMAGES)} images{remedy}")
    stacks = [file for file in files if _is_stack(file, opened)] if len(files) <= FEW_FILES else []
    sample = next((f for f in stacks or files if ".ome." in f.name), files[len(files) // 2])
    sample = stacks[0] if stacks and sample not in stacks else sample
    if len((planes := _described(sample, opened)).files) > 1:
        planes, parts = with_time(planes), set(planes.files)
        if other := next((file for file in stacks if file not in parts), None):
            raise InputError(
                f"{path}: {other.name} is no part of the series of {sample.name}; name one of them"
            )
    else:
        planes = _joined(path, _by_pattern(path, files, stacks), opened, var == IN_ORDER)
    kept = set(planes.files)
    stored = arranged(path, planes, opened, var)
    if strays := [file.name for file in files if file not in kept]:
        more = f" and {len(strays) - 1} more" * (len(strays) > 1)
        doubt = f"it leaves out {strays[0]}{more}, as not named like the frames; rename any frame"
        stored = dataclasses.replace(stored, warnings=(*stored.warnings, doubt))
    in_order = [file for file in files if file in kept]
    return dataclasses.replace(stored, files=(*in_order, *kept.difference(in_order)))


def _is_stack(file: Path, opened: Opener) -> bool:
    try:
        return opened(file).count > 1
    except Exception as error:  # it is reported if it is no stray
        return isinstance(error, EOFError) and file.stat().st_size > 2**12


def _described(file: Path, opened: Opener) -> Planes:
    with naming(file):
        return describe(file, opened)


def _by_pattern(path: Path, files: list[Path], stacks: list[Path]) -> list[dict[Path, str]]:
    """The names that differ only in their numbers, a channel's at a time, without the strays."""
    names = {file: file.name for file in files}
    for file in reversed(stacks):  # the first of NAME, NAME_X2 and NAME_X3 becomes NAME_X1
        if found := CONTINUED.fullmatch(file.stem.removesuffix(".ome")):
            first = file.with_name(found[1] + file.name[found.end() :])
            if found[1] and first in stacks:
                number = 0 if found[2] == "@" else int(found[3]) - 1
                names[first] = f"{found[1]}{found[2]}{number}{file.name[found.end(3) :]}"
    groups: dict[str, dict[Path, str]] = collections.defaultdict(dict)
    for file, name in names.items():
        groups[DIGITS.sub("#", name).lower()][file] = name
    of_stacks = [group for group in groups.values() if any(file in group for file in stacks)]
    most = max(map(len, groups.values()))
    has_stacks = of_stacks and most <= max(MOST_CHANNELS, *map(len, of_stacks))
    movies = of_stacks if has_stacks else list(groups.values())  # else the stacks are the strays
    usual = max(movies, key=len)
    movies = [group for group in movies if 2 * len(group) > len(usual)]
    strays = len(stacks if has_stacks else files) - sum(map(len, movies))
    if len(movies) > 2 * MOST_CHANNELS or strays > max(len(files) / 10, MOST_CHANNELS):
        odd = next(file for file in files if file not in usual)
        raise InputError(
            f"{path}: {odd.name} is not named like {next(iter(usual)).name}; keep one movie here"
        )
    return movies


def _joined(path: Path, groups: list[dict[Path, str]], opened: Opener, in_order: bool) -> Planes:
    files = [file for group in groups for file in group]
    found = _sampled(files, [len(group) for group in groups], opened)
    first, has_stacks = found[0], any(len(part.table) > 1 for part in found.values())
    in_turn = np.outer(np.arange(len(files)), np.arange(FILE) == TIME)
    places, labels, is_timed = (
        (in_turn, {}, False) if in_order else _places(path, groups, has_stacks)
    )
    if not (is_timed and len(files) > len(first.table)):  # else each file is a time's slices
        found = {number: with_time(part) for number, part in found.items()}
        first = found[0]
    for part in found.values():
        shared = part.scales.keys() & first.scales.keys()
        ratios = [part.scales[axis].step / first.scales[axis].step for axis in shared]
        if len(part.files) > 1 or any(abs(ratio - 1) > 0.01 for ratio in ratios):
            raise InputError(
                f"{path}: {part.files[0].name} differs from {files[0].name} in its scales, or is "
                "of another series; keep one movie here, or name one file"
            )
    unopened = dataclasses.replace(first, stamps=np.full(len(first.table), np.nan))
    parts = [found.get(number, unopened) for number in range(len(files))]
    spans = {id(part): np.ptp(part.table[:, TIME]) + 1 for part in (unopened, *found.values())}
    lengths = np.array([spans[id(part)] for part in parts])
    table = np.concatenate([part.table for part in parts])
    stamps = np.concatenate([part.stamps for part in parts])
    table[:, FILE] = owner = np.repeat(np.arange(len(files)), [len(part.table) for part in parts])
    starts, warnings = _starts(path, files, places, lengths)
    table[:, TIME] += starts[owner] - np.array([part.table[0, TIME] for part in parts])[owner]
    for column in (POSITION, CHANNEL, Z):
        if np.ptp(places[:, column]):
            if np.ptp(table[:, column]):
                raise InputError(f"{path}: each of its files has {AXES[column]}s; name one file")
            table[:, column] = places[owner, column]
    if has_stacks and (restarted := _restarts(table, stamps)) is not None:
        stamps = restarted
        warnings.append(
            "each stack's time stamps start afresh; if they are not one recording, name one file"
        )
    warnings += [warning for part in found.values() for warning in part.warnings][:1]
    words = {label.rstrip("0123456789") for named in labels.values() for label in named.values()}
    if len(groups) == 1 and not all(re.search(f"({'|'.join(WORDS.values())})$", x) for x in words):
        warnings.append(f"if the names count blocks of one movie, pass --var {IN_ORDER}")
    joined = has_stacks and np.ptp(starts) > 0
    return dataclasses.replace(
        first,
        files=files,
        table=table,
        stamps=stamps,
        labels=first.labels | labels,
        pages={n: opened(files[0]).count for n in range(len(files)) if n not in found},
        notes=first.notes + (f"its {len(files)} stacks are joined in time",) * bool(joined),
        warnings=tuple(warnings),
    )


def _sampled(files: list[Path], sizes: list[int], opened: Opener) -> dict[int, Planes]:
    """Of very many files, or of frames with no time stamps, a sample stands for the rest."""

    def described(count: int) -> dict[int, Planes]:
        starts, each = np.cumsum([0, *sizes]), max(count // len(sizes), 2)
        numbers = np.unique(np.linspace(starts[:-1], starts[1:] - 1, each).round().astype(int))
        return {number: _described(files[number], opened) for number in numbers.tolist()}

    found = described(SAMPLE)
    lengths = [len(part.table) for part in found.values()]
    if len(files) <= SAMPLE or (max(lengths) == 1 and np.isnan(found[0].stamps).all()):
        return found if len(files) > SAMPLE else described(SAMPLE * len(sizes))
    is_regular = len(set(lengths[:-1])) == 1 and len(files) > MOST_OPENED
    return described(MOST_OPENED // 2 if is_regular else len(files) * len(sizes))


def _places(
    path: Path, groups: list[dict[Path, str]], has_stacks: bool
) -> tuple[np.ndarray, dict[str, dict[int, str]], bool]:
    """Each file's time, position, channel and z; their labels; and whether a word marks time."""
    tables, names, is_timed = [], dict[str, dict[int, str]](channel={}, position={}), False
    words = [re.findall(r"[^\W_]+", DIGITS.sub("", next(iter(g.values())))) for g in groups]
    for group, own in zip(groups, words, strict=True):
        fields, is_timed = _fields(path, list(group.values()), has_stacks)
        table = np.zeros((len(group), 4), int)
        for column, (_, values) in fields.items():
            table[:, column] = values
        for column in (POSITION, CHANNEL):
            word, known = fields.get(column, ("", None))[0], names[AXES[column]]
            numbers, table[:, column] = np.unique(table[:, column], return_inverse=True)
            labels = [f"{word}{number}" * (column in fields) for number in numbers]
            if column == CHANNEL:
                mark = "_".join(w for w in own if not all(w in other for other in words))
                labels = ["_".join(filter(None, (mark, label))) for label in labels]
                table[:, column] += len(known)
            known |= dict(enumerate(labels, len(known) * (column == CHANNEL)))
        tables.append(table)
    return np.concatenate(tables), {a: n for a, n in names.items() if len(n) > 1}, is_timed


def _fields(
    path: Path, names: list[str], has_stacks: bool
) -> tuple[dict[int, tuple[str, np.ndarray]], bool]:
    """The word before and the values of the number that gives each axis, among names alike."""
    digits = list(zip(*map(DIGITS.findall, names), strict=True))
    texts = DIGITS.split(names[0])[::2]
    words = ["".join(re.findall(r"([a-z]+)[-_ =]?$", text.lower())) for text in texts]
    numbers = {
        field: np.array([int(text[-18:]) for text in column])
        for field, column in enumerate(digits)
        if column.count(column[0]) < len(column)
    }
    _merge_clock(names[0], digits, numbers)
    counts = {field: len(np.unique(values)) for field, values in numbers.items()}
    marked = {f: c for f in numbers for c, word in WORDS.items() if re.fullmatch(word, words[f])}
    roles: dict[int, int] = {}
    for field, column in marked.items():
        is_counter = counts[field] == len(names) > MOST_CHANNELS  # cam0001.png
        if column != TIME and (not is_counter or (has_stacks and column == POSITION)):
            roles.setdefault(column, field)
    free = [field for field in numbers if field not in roles.values()]
    if not free and Z in roles and not has_stacks:
        free = [roles.pop(Z)]

    def is_whole(*fields: int) -> bool:
        keys = [numbers[field].tolist() for field in (*roles.values(), *fields)]
        return len(set(zip(*keys, strict=True))) == len(names) or len(names) == 1

    def counts_frames(field: int) -> tuple[bool, bool, float, int]:
        """A time stamp may vary beside the counter, which is the one that goes up in ones."""
        is_long = counts[field] > MOST_CHANNELS or has_stacks
        ones = np.mean(np.diff(np.unique(numbers[field])) == 1)
        is_usable = is_long and (is_whole(field) or counts[field] >= 0.1 * len(names))
        return is_usable and marked.get(field) == TIME, is_usable, bool(ones > 0.5), counts[field]

    if free and not (has_stacks and roles and is_whole()):
        roles[TIME] = time = max(free, key=counts_frames)
        order = np.argsort(numbers[time], kind="stable")
        for field in sorted(set(free) - {time}, key=counts.__getitem__):
            is_few = counts[field] <= MOST_CHANNELS < counts[time]
            alternates = is_few and np.mean(np.diff(numbers[field][order]) != 0) > 0.4
            if not is_whole() and is_whole(field) and (is_few or marked.get(time) == TIME):
                roles.setdefault(CHANNEL if is_few and CHANNEL not in roles else POSITION, field)
            elif alternates and is_whole() and CHANNEL not in roles and len(roles) == 1:
                roles[CHANNEL] = field
    if not is_whole():
        raise InputError(
            f"{path}: the names from {names[0]} to {names[-1]} do not tell which number is time; "
            f"name them like t001_ch0_pos0, or pass --var {IN_ORDER} to join them as they sort"
        )
    fields = {column: (words[field] or "#", numbers[field]) for column, field in roles.items()}
    return fields, TIME in roles and marked.get(roles[TIME]) == TIME


def _merge_clock(name: str, digits: list[tuple[str, ...]], numbers: dict[int, np.ndarray]) -> None:
    """Makes one number of a time whose fraction of a second starts again."""
    for clock in CLOCKS:
        for found in re.finditer(rf"(?<!\d)(?=({clock})(?!\d))", name):
            start = len(DIGITS.findall(name[: found.start()]))
            *whole, last = range(start, start + len(DIGITS.findall(found[1])))
            if last not in numbers or not set(whole) & set(numbers):
                continue
            seconds = np.zeros(len(digits[0]), int)
            for field in whole:
                values = np.array([int(text[-12:]) for text in digits[field]])
                if clock == CLOCKS[1]:
                    values = values // 10000 * 3600 + values // 100 % 100 * 60 + values % 100
                seconds = 60 * seconds + values
                numbers.pop(field, None)
            if (np.diff(numbers[last][np.lexsort((numbers[last], seconds))]) < 0).any():
                fraction = [int(text.ljust(6, "0")[:6]) for text in digits[last]]
                numbers[last] = seconds * 10**6 + fraction
            return


def _starts(
    path: Path, files: list[Path], places: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The number of each file's first frame."""
    _, series = np.unique(places[:, 1:] @ [2**40, 2**20, 1], return_inverse=True)
    groups = [np.flatnonzero(series == number) for number in range(series.max() + 1)]
    # Frames of different channels that bear one number are of one time.
    if lengths.max() == 1 and len(np.unique(places[:, TIME])) < 0.75 * len(files):
        groups = [np.arange(len(files))]
    starts, warnings = np.zeros(len(files), int), []
    for rows in groups:
        numbers, firsts, inverse = np.unique(places[rows, TIME], True, True)
        gaps, steps = np.diff(numbers), lengths[rows[firsts[:-1]]]
        if not gaps.size:
            continue
        worst = int(gaps.argmax())
        skip = " is followed by ".join(files[row].name for row in rows[firsts[worst : worst + 2]])
        if lengths.max() == 1:
            # A count begins near zero, and a clock that jitters may also step by one.
            is_a_count = np.mean(gaps == gaps.min()) >= (0.2 if numbers[0] < 10 else 0.5)
            if is_a_count and not (gaps % gaps.min()).any():
                steps = gaps // gaps.min()
            elif gaps.max() > 2 * np.quantile(gaps, 0.3) or gaps.max() > 1.75 * np.median(gaps):
                warnings = [
                    f"its names are not evenly numbered ({skip}), and are read as adjacent "
                    "frames; if some were lost, number the files by frame"
                ]
        elif steps.min() > 1 and (gaps >= steps).all() and (gaps == steps).any():
            steps = gaps  # named after their first frames
        elif gaps.max() > 1:
            if gaps.max() > len(numbers) and gaps.min() > 1:
                remedy = "they are joined with no gap; if they are not one recording, name one file"
            elif np.ptp(steps) == 0:
                steps, remedy = steps * gaps, "so there is a gap; copy any stack that is missing"
            else:
                raise InputError(
                    f"{path}: {skip}, and the missing stack's length cannot be known; copy it here"
                )
            warnings = [f"{skip}: {remedy}"]
        starts[rows] = np.append(0, np.cumsum(steps))[inverse]
        if lengths.max() > 1 and gaps.min() == 1 and (np.ptp(steps) == 0 or gaps.max() > 1):
            late = numbers[0] - places[:, TIME].min()  # this channel lacks its first stacks
            starts[rows] += late * steps.min() * (late < len(numbers))
    return starts, warnings


def _restarts(table: np.ndarray, stamps: np.ndarray) -> np.ndarray | None:
    """Stamps that run on, if each stack's count from its own start."""
    stamps, has_restarted = stamps.copy(), False
    _, series = np.unique(table[:, POSITION:FILE] @ [2**40, 2**20, 1], return_inverse=True)
    for number in range(series.max() + 1):
        rows = np.flatnonzero((series == number) & np.isfinite(stamps))
        rows = rows[np.argsort(table[rows, TIME])]
        gaps, frames = np.diff(stamps[rows]), np.diff(table[rows, TIME])
        if (back := (gaps < 0) & (np.diff(table[rows, FILE]) != 0)).any() and not back.all():
            gaps[back] = np.median((gaps / frames)[~back]) * frames[back]
            stamps[rows[1:]], has_restarted = stamps[rows[0]] + np.cumsum(gaps), True
    return stamps if has_restarted else None
