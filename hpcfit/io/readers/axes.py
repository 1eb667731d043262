"""Names the axes that a file leaves unnamed."""

import dataclasses
from pathlib import Path

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats.stored import MOST_CHANNELS, Stored
from hpcfit.io.readers.time_axis import find_time_axis


def with_named_axes(
    path: Path, stored: Stored, time_axis: int | None, has_channels: bool, by_values: bool
) -> Stored:
    """Exactly one axis is then "time". `has_channels` if the user asked for one."""
    shape = tuple(stored.values.shape)
    axes = list(stored.axes or [""] * len(shape))
    if time_axis is not None and not -len(shape) <= time_axis < len(shape):
        raise InputError(f"{path}: --time-axis {time_axis} is no axis of {shape}")
    if time_axis is None and "time" in axes:
        time_axis = _mislabelled_time(stored)
        if axes[time_axis] != "time":
            note = f"it has one time, so its {shape[time_axis]} along {axes[time_axis]} are frames"
            stored = dataclasses.replace(stored, notes=(*stored.notes, note))
    if by_values:
        stored = _name_a_short_axis(stored, axes, time_axis, has_channels)
    if time_axis is None:
        time_axis, stored = find_time_axis(path, stored, axes, by_values)
    axes = ["" if name == "time" else name for name in axes]
    axes[time_axis] = "time"
    return dataclasses.replace(stored, axes=tuple(axes))


def _mislabelled_time(stored: Stored) -> int:
    """ImageJ and tifffile call a stack's pictures slices or channels, unless told otherwise."""
    axes, shape = stored.axes, stored.values.shape
    time = axes.index("time")
    stacked = [axis for axis, name in enumerate(axes) if name in ("z", "channel")]
    is_a_stack = shape[time] == 1 and stacked and not stored.variable
    longest = max(stacked, key=shape.__getitem__) if is_a_stack else time
    return longest if shape[longest] > MOST_CHANNELS else time


def _name_a_short_axis(
    stored: Stored, axes: list[str], time_axis: int | None, has_channels: bool
) -> Stored:
    """Beside time and a picture's two, it may be colour, channels or a thin wall's depth."""
    shape = stored.values.shape
    long = [axis for axis, size in enumerate(shape) if size > 1]
    time = None if time_axis is None else time_axis % len(shape)
    short = [a for a in long if shape[a] <= MOST_CHANNELS and a != time and axes[a] != "z"]
    if len(long) < 4 or not short or {"channel", "colour", "position"} & set(axes):
        return stored
    axis = min(reversed(short), key=shape.__getitem__)
    if axis == len(shape) - 1 and shape[axis] == 3 and stored.values.dtype == np.uint8:
        axes[axis] = "colour"
    elif has_channels or len(long) > 4:
        axes[axis] = "channel"
    elif not stored.axes:
        doubt = f"its axis of {shape[axis]} is read as space; if those are channels, pass --channel"
        return dataclasses.replace(stored, warnings=(*stored.warnings, doubt))
    return stored
