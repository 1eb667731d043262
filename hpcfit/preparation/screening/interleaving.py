"""Channels that take turns, frame by frame, as under two alternating lights."""

import dataclasses

import numpy as np

from hpcfit.errors import InputError
from hpcfit.geometry.view import Region
from hpcfit.io.formats.stored import MOST_CHANNELS
from hpcfit.io.readers import channels
from hpcfit.measurements.recording import Recording
from hpcfit.preparation.screening.overview import Overview

FRAMES, SECONDS = 1024, 0.3  # of the opening that is looked at
UNLIKE = 1.8  # times as far from the next frame as from the next of its own channel
VISIBLE = 0.03  # of a channel's range; flicker is less
SWAPPED = 5.0  # times as far from its own channel's last frame as from the other's


def one_channel(recording: Recording, choice: channels.Choice, count: int | None) -> Recording:
    """The recording itself, unless `count` channels alternate; by default its values tell.

    Channel 0 is the one in the file's first frame.
    """
    if count != 1 and recording.is_sheet:
        frames = min(FRAMES, recording.frames_within(SECONDS))
        count = count or _channels_in(Overview.of(recording.crop(slice(frames))).blocks)
    if count in (None, 1):
        channels.numbers_in(recording.name, choice or 0, [""], "--channel")
        return recording
    assert count
    if choice is None:
        by_number = f"--channel 0 to {count - 1}, or with " * (not recording.is_one_channel)
        raise InputError(
            f"{recording.name}: its frames alternate between {count} interleaved channels; choose "
            f"one with {by_number}--frames 0::{count} and the like. If they are one "
            "channel, set recording.interleaved=1"
        )
    numbers = channels.numbers_in(recording.name, choice, [""] * count, "--channel")
    turns = [recording.number_of(frame) % count for frame in range(count)]
    if len(set(turns)) < count:
        raise InputError(f"{recording.name}: that step skips channels; use --frames or --channel")
    _check_order(recording, count)
    parts = [recording.crop(slice(turns.index(number), None, count)) for number in numbers]
    opening = slice(8 * channels.OPENING), tuple(slice(0, n, 1 + n // 64) for n in recording.shape)
    dark = channels.dark_level(parts[1].read(*opening)) if len(parts) > 1 else 0.0

    def source(frames: slice, region: Region) -> np.ndarray:
        above, *below = (part.read(frames, region) for part in parts)
        return channels.ratio(above, below[0], dark) if below else above

    note = f"channel {' over '.join(map(str, numbers))} of {count} that alternate"
    return dataclasses.replace(
        parts[0],
        source=source,
        frames=min(part.frames for part in parts),
        notes=(note, *recording.notes),
        cost=parts[0].cost * len(parts),
    )


def _channels_in(blocks: np.ndarray) -> int:
    if not blocks.size:
        return 1
    distances = [_distance(blocks, lag) for lag in range(1, MOST_CHANNELS + 1)]
    for count in range(2, min(MOST_CHANNELS, len(blocks) // 5) + 1):
        if min(distances[: count - 1]) > UNLIKE * distances[count - 1]:
            ranges = [_distance(blocks, count * 2**power) for power in range(8)]
            return count if distances[0] > VISIBLE * np.nanmax(ranges) else 1
    return 1


def _distance(blocks: np.ndarray, lag: int) -> float:
    """The mean between frames this far apart, less the tenth that odd frames may make."""
    moves = np.abs(blocks[lag:] - blocks[:-lag])
    moves = np.sort(np.nanmean(moves[np.isfinite(moves).any(1)], 1))
    return float(moves[: -(-9 * len(moves) // 10)].mean()) if moves.size else np.nan


def _check_order(recording: Recording, count: int) -> None:
    """A frame that was lost without a trace makes the channels change places."""
    blocks = Overview.of(recording.crop(slice(recording.frames_within(5 * SECONDS)))).blocks
    rounds = blocks[: len(blocks) // count * count].reshape(-1, count, blocks.shape[1])
    straight, *crossed = (
        np.abs(np.nan_to_num(rounds[2:] - np.roll(rounds[:-2], shift, 1))).mean((1, 2))
        for shift in range(count)
    )
    is_swap = straight > SWAPPED * np.maximum(np.min(crossed, 0), np.median(straight))
    if is_swap.any():
        first, frame = (recording.number_of(x) for x in (0, count * int(is_swap.argmax())))
        raise InputError(
            f"{recording.name}: its channels change places just after frame {frame}, where one was "
            f"lost; keep to one side of it, as with --frames {first}:{frame}"
        )
