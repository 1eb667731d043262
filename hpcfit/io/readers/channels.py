"""Leaves one movie of a file that holds several: a stage position, and a channel or a ratio."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats.lazy import Index, Lazy
from hpcfit.io.formats.stored import Stored

COLOURS = ("red", "green", "blue")
DARK = 0.08  # of the bright pixels
OPENING = 16  # frames between those that show the light
Choice = int | str | None


def choose(path: Path, stored: Stored, channel: Choice, position: Choice) -> tuple[Stored, Choice]:
    """The axes that were chosen from keep a length of one. Also returns a choice that is left.

    Frames that alternate may yet explain that one, which only their values can show.
    """
    sizes = dict(zip(stored.axes, stored.values.shape, strict=False))
    several = [name for name in ("channel", "position", "colour") if sizes.get(name, 1) > 1]
    if position is None and channel is not None and several[:1] == ["position"]:
        channel, position = None, channel
    stored = _picked(path, stored, "position", position, "--position")
    if "channel" in several or (channel is not None and "colour" in several):
        name = "channel" if "channel" in several else "colour"
        return _picked(path, stored, name, channel, "--channel"), None
    return stored, None if str(channel) in stored.labels.get("channel", ()) else channel


def numbers_in(name: str, choice: int | str, labels: Sequence[str], flag: str) -> list[int]:
    """One, or the two of a ratio "A/B". Each is a label, or a number counted from 0."""
    known = {label.casefold(): index for index, label in enumerate(labels) if label}
    known |= {str(index): index for index in range(len(labels))}
    text = str(choice).strip().casefold()
    parts = [text] if text in known or flag != "--channel" else text.split("/", 1)
    if not all(part.strip() in known for part in parts):
        raise InputError(
            f"{name}: {flag} {choice} is none of those that it holds: {listed(labels)}"
        )
    return [known[part.strip()] for part in parts]


def listed(labels: Sequence[str]) -> str:
    named = [f"{index} ({label})" if label else str(index) for index, label in enumerate(labels)]
    return ", ".join(named if len(named) <= 8 else [*named[:6], "...", named[-1]])


def dark_level(opening: np.ndarray) -> float:
    """Below it, a channel is background, and dividing by it gives only noise."""
    light = np.abs(np.ma.filled(opening.astype(np.float32), np.nan))
    light = light[np.isfinite(light)]
    return DARK * float(np.quantile(light, 0.95)) if light.size else 0.0


def ratio(above: np.ndarray, below: np.ndarray, dark: float) -> np.ndarray:
    above, below = (np.ma.filled(x.astype(np.float32), np.nan) for x in (above, below))
    return above / np.where(np.abs(below) <= dark, np.float32(np.nan), below)


def _picked(path: Path, stored: Stored, name: str, choice: Choice, flag: str) -> Stored:
    axis = stored.axes.index(name) if name in stored.axes else None
    size = 1 if axis is None else stored.values.shape[axis]
    labels = COLOURS if name == "colour" else stored.labels.get(name, ())
    labels = labels if len(labels) == size else ("",) * size
    if choice is None and size > 1:
        ratios = ", or give a ratio as 0/1" * (name == "channel")
        either = flag if name == "channel" or "channel" in stored.axes else f"{flag} or --channel"
        raise InputError(
            f"{path}: it holds {size} {name}s: {listed(labels)}; choose one with {either}{ratios}"
            + "".join(f"; {warning}" for warning in stored.warnings)
        )
    numbers = numbers_in(str(path), choice or 0, labels, flag)
    if axis is None or size == 1:
        return stored
    values = stored.values

    def part(index: Index, number: int) -> np.ndarray:
        return values[(*index[:axis], slice(number, number + 1), *index[axis + 1 :])]

    sample = tuple(
        slice(0, 8 * OPENING, OPENING) if name == "time" else slice(0, n, 1 + n // 64)
        for name, n in zip(stored.axes, values.shape, strict=True)
    )
    dark = dark_level(part(sample, numbers[1])) if len(numbers) > 1 else 0.0

    def read(index: Index) -> np.ndarray:
        above, *below = (part(index, number) for number in numbers)
        return ratio(above, below[0], dark) if below else above

    chosen = " over ".join(f"{n} ({labels[n]})" if labels[n] else str(n) for n in numbers)
    return dataclasses.replace(
        stored,
        values=Lazy(read, (*values.shape[:axis], 1, *values.shape[axis + 1 :])),
        notes=(*stored.notes, f"{name} {chosen} of {size}"),
        cost=stored.cost and stored.cost * len(numbers),
    )
