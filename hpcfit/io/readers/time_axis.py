"""Finds time among unnamed axes."""

from pathlib import Path

from hpcfit.errors import InputError
from hpcfit.io.formats.stored import Stored


def find_time_axis(
    path: Path, stored: Stored, axes: list[str], by_values: bool
) -> tuple[int, Stored]:
    if stored.axes or len(stored.values.shape) != 3:
        return 0, stored
    first, middle, last = stored.values.shape
    if first == middle and last > 4 * first:
        return -1, stored
    if path.suffix.lower() != ".mat" or min(first, middle, last) == 1:
        return 0, stored
    if first != last and middle in (first, last):
        return 0 if middle == last else -1, stored
    if first >= max(middle, last) or last >= 2 * max(first, middle):
        return 0 if first >= last else -1, stored
    raise InputError(
        f"{path}: either end of {first, middle, last} could be time; "
        "pass --time-axis 0 or --time-axis -1"
    )
