"""Leaves one movie of a file that holds several: a stage position, and a channel or a ratio."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats.lazy import Index, Lazy
from hpcfit.io.formats.stored import Stored

COLOURS = ("red", "green", "blue")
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


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    above, below = (np.ma.filled(x.astype(np.float32), np.nan) for x in (above, below))
    return above / np.where(below == 0, np.float32(np.nan), below)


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
        )
    numbers = numbers_in(str(path), choice or 0, labels, flag)
    if axis is None or size == 1:
        return stored
    values = stored.values

    def read(index: Index) -> np.ndarray:
        parts = [values[(*index[:axis], slice(n, n + 1), *index[axis + 1 :])] for n in numbers]
        return ratio(*parts) if len(parts) > 1 else parts[0]

    chosen = " over ".join(f"{n} ({labels[n]})" if labels[n] else str(n) for n in numbers)
    return dataclasses.replace(
        stored,
        values=Lazy(read, (*values.shape[:axis], 1, *values.shape[axis + 1 :])),
        notes=(*stored.notes, f"{name} {chosen} of {size}"),
        cost=stored.cost and stored.cost * len(numbers),
    )
