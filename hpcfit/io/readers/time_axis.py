"""Finds time among a file's unnamed axes: by their sizes, unless the values say otherwise."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.analysis import waveforms
from hpcfit.errors import InputError
from hpcfit.io.formats.stored import Stored

LENGTH, LINES = 512, 1024  # of a sample along one axis
SHORTEST = 12  # frames that show a waveform
CLEAR = 0.25  # by which an axis must lead, to overrule the sizes
PLAUSIBLE = 0.6
LARGE = 2**26  # values; a sample across the frames of more can take long


def find_time_axis(
    path: Path, stored: Stored, axes: list[str], by_values: bool
) -> tuple[int, Stored]:
    """Also returns the file's content, with a note or a warning where the values had a say."""
    shape = tuple(stored.values.shape)
    usual = 0 if stored.axes else _by_sizes(shape, path.suffix.lower() == ".mat")
    free = [a for a, n in enumerate(shape) if n > 1 and axes[a] not in ("channel", "colour")]
    is_padding = usual is not None and usual not in free and (len(free) > 2 or shape[usual] > 1)
    usual = free[0] if is_padding and free else usual
    unnamed = [axis for axis in free if axes[axis] not in ("z", "y", "x", "point", "position")]
    candidates = [axis for axis in unnamed if shape[axis] >= SHORTEST]
    sides = {shape[axis] for axis in free if axis != usual}
    is_plain = math.prod(shape) > LARGE and len(free) > 2 and len(sides) == 1
    if by_values and len(free) > 1 and set(candidates) - {usual} and not is_plain:
        scores = _scores(stored.values, free, candidates)
        best = max(candidates, key=scores.__getitem__)
        rivals = [scores.get(usual, 1.0)] if usual is not None else sorted(scores.values())[-2:-1]
        lead = scores[best] - max(rivals, default=0.0)
        # Waves that are plane and periodic look the same along space as along time.
        is_plausible = usual is not None and scores.get(usual, 0) > PLAUSIBLE
        if lead > (4 * CLEAR if is_plausible else CLEAR):
            note = f"by its values, time is axis {best} of {shape}"
            return best, dataclasses.replace(stored, notes=(*stored.notes, note))
        if lead > CLEAR / 2 and usual is not None:
            doubt = (
                f"time is taken to be axis {usual} of {shape}, but axis {best} looks as much like "
                "it; say which with --time-axis"
            )
            return usual, dataclasses.replace(stored, warnings=(*stored.warnings, doubt))
    if usual is None:
        raise InputError(
            f"{path}: either end of {shape} could be time; pass --time-axis 0 or --time-axis -1"
        )
    return usual, stored


def _by_sizes(shape: tuple[int, ...], is_matlab: bool) -> int | None:
    """NumPy users put time first, and MATLAB users at either end."""
    if len(shape) != 3:
        return 0
    first, middle, last = shape
    if first == middle and last > 4 * first:
        return 2
    if not is_matlab or min(shape) == 1:
        return 0
    if first != last and middle in (first, last):
        return 0 if middle == last else 2
    if first >= max(middle, last) or last >= 2 * max(first, middle):
        return 0 if first >= last else 2
    return None


def _scores(values: Any, free: list[int], candidates: list[int]) -> dict[int, float]:
    """How much like time each axis is. Each of three signs adds up to 1.

    Along time the traces repeat, they all rise faster than they fall or all slower, and the
    picture of the tissue stands still. Square frames, its length or electrograms add to that.
    """
    lines = {axis: _lines(values, axis, free) for axis in free}
    spreads = {axis: _spread(x) for axis, x in lines.items()}
    scores = dict.fromkeys(candidates, 0.0)
    for axis in candidates:
        if not (traces := _traces(lines[axis])).size:
            continue
        steady = waveforms.detrended(waveforms.without_spikes(traces))
        repetition = waveforms.repetition(steady[:, waveforms.stronger(steady)])[1]
        consensus = abs(np.nanmean(np.clip(waveforms.asymmetry(traces) / 0.5, -1, 1)))
        others = [other for other in free if other != axis]
        if len(others) == 1:
            signs = repetition + consensus + bool(waveforms.electrogram_kind(traces))
        else:
            least, *_, most = sorted(spreads[x] / max(spreads[axis], 1e-300) for x in others)
            rows, columns = (values.shape[x] for x in others[-2:])
            is_square = rows == columns != values.shape[axis]
            # A profile that one other axis leaves as it is belongs to the picture, however regular.
            is_profile = least < 0.5 * min(most, 1)
            signs = (repetition + consensus) * (0.5 if is_profile else 1) + 0.5 * is_square
            signs += max(0, 1 - 2 / max(least, 1e-300))
        is_long = len(others) > 1 and all(values.shape[axis] > 2 * values.shape[x] for x in others)
        scores[axis] = float((signs + 0.5 * is_long) * np.clip(_smoothness(traces) / 0.3, 0, 1))
    return scores


def _lines(values: Any, axis: int, free: list[int]) -> np.ndarray:
    """(along the axis, *others), from the middle of the other axes."""
    side = round(LINES ** (1 / (len(free) - 1)))
    index = [slice(0, 1)] * len(values.shape)
    for other in free:
        size = min(values.shape[other], LENGTH)
        step = 1 + 2 * (size // side // 3)  # odd, to meet both of two channels that alternate
        first = max(0, size - side * step) // 2
        is_thin = size <= 2 * side  # as a wall is, of which only the faces may be observed
        index[other] = slice(None) if is_thin else slice(first, first + side * step, step)
    index[axis] = slice(0, LENGTH if len(free) > 2 else 8 * LENGTH)
    with np.errstate(all="ignore"):
        block = np.ma.filled(values[tuple(index)].astype(np.float32), np.nan)
    return np.moveaxis(np.where(np.isfinite(block), block, np.nan), axis, 0)


def _traces(lines: np.ndarray) -> np.ndarray:
    """Of one channel, without dark frames, and averaged with their neighbours if they are noisy."""
    traces = waveforms.without_gaps(waveforms.some_traces(lines, LINES))
    if not traces.size:
        return traces
    lags = range(1, 1 + int(np.clip(len(traces) // SHORTEST, 1, 4)))
    moves = [np.abs(traces[lag:] - traces[:-lag]).mean() for lag in lags]
    traces = traces[:: lags[np.argmin(moves)] if moves[0] > 1.5 * min(moves) else 1]
    traces = np.clip(traces, *np.quantile(traces, [0.02, 0.98], axis=0))
    group = min(traces.shape[1], 12 if _smoothness(traces) < 0.5 else 1)
    traces = traces[:, : traces.shape[1] // group * group].reshape(len(traces), -1, group).mean(2)
    return traces[:, :: -(-traces.shape[1] // waveforms.MOST_TRACES)]


def _smoothness(traces: np.ndarray) -> float:
    return float(waveforms.autocorrelation(waveforms.detrended(traces))[1])


def _spread(lines: np.ndarray) -> float:
    """The usual difference between far places on a line, in one of any channels that alternate."""
    unit = 12 if len(lines) > 84 else 2
    lags = {max(1, len(lines) // parts // unit) * unit for parts in (3, 5, 7)}
    moves = np.concatenate([np.abs(lines[lag:] - lines[:-lag]).ravel() for lag in lags])
    moves = moves[np.isfinite(moves)]
    return float(np.quantile(moves, 0.75)) if moves.size else 0.0
