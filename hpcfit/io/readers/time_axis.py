"""Finds time among a file's unnamed axes: by their sizes, unless the values say otherwise."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.analysis import waveforms
from hpcfit.errors import InputError
from hpcfit.io.formats.stored import Stored

LENGTH, LINES = 512, 144  # of a sample along one axis
SHORTEST = 12  # frames that show a waveform
CLEAR = 0.25  # by which an axis must lead, to overrule the sizes
LARGE = 2**26  # values; a sample across the frames of more can take long


def find_time_axis(
    path: Path, stored: Stored, axes: list[str], by_values: bool
) -> tuple[int, Stored]:
    """Also returns the file's content, with a note or a warning where the values had a say."""
    shape = tuple(stored.values.shape)
    usual = 0 if stored.axes else _by_sizes(shape, path.suffix.lower() == ".mat")
    free = [a for a, n in enumerate(shape) if n > 1 and axes[a] not in ("channel", "colour")]
    usual = usual if usual in (*free, None) or not free else free[0]
    unnamed = [axis for axis in free if axes[axis] not in ("z", "y", "x", "point", "position")]
    candidates = [axis for axis in unnamed if shape[axis] >= SHORTEST]
    sides = {shape[axis] for axis in free if axis != usual}
    is_plain = math.prod(shape) > LARGE and len(free) > 2 and len(sides) == 1
    if by_values and len(free) > 1 and set(candidates) - {usual} and not is_plain:
        scores = _scores(stored.values, free, candidates)
        best = max(candidates, key=scores.__getitem__)
        rivals = [scores.get(usual, 1.0)] if usual is not None else sorted(scores.values())[-2:-1]
        lead = scores[best] - max(rivals, default=0.0)
        if lead > CLEAR:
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
    picture of the tissue stands still. A matrix of leads is smooth along time alone.
    """
    lines = {axis: _lines(values, axis, free) for axis in free}
    spreads = {axis: _spread(x) for axis, x in lines.items()}
    scores = {}
    for axis in candidates:
        traces = waveforms.some_traces(lines[axis])
        if not traces.size:
            scores[axis] = 0.0
            continue
        # Two channels may alternate along it, and a few frames may be dark.
        traces = waveforms.without_gaps(traces[:: 2 if _alternates(traces) else 1])
        traces = np.clip(traces, *np.quantile(traces, [0.02, 0.98], axis=0))
        steady = waveforms.detrended(waveforms.without_spikes(traces))
        steady = steady[:, waveforms.stronger(steady)]
        smoothness = waveforms.autocorrelation(waveforms.detrended(traces))[1]
        least_other = min(spread for other, spread in spreads.items() if other != axis)
        stillness = max(0, 1 - 2 * spreads[axis] / max(least_other, 1e-300))
        consensus = abs(np.nanmean(np.clip(waveforms.asymmetry(traces) / 0.5, -1, 1)))
        signs = waveforms.repetition(steady)[1] + consensus + stillness * (len(free) > 2)
        is_leads = len(free) == 2 and waveforms.electrogram_kind(traces)
        scores[axis] = float(signs * min(1, max(smoothness, 0) / 0.3) + bool(is_leads))
    return scores


def _lines(values: Any, axis: int, free: list[int]) -> np.ndarray:
    """(along the axis, line), from the middle of the other axes."""
    side = round(LINES ** (1 / (len(free) - 1)))
    index = [slice(0, 1)] * len(values.shape)
    for other in free:
        size = min(values.shape[other], LENGTH)
        step = 1 + 2 * (size * 2 // 3 // side // 2)
        index[other] = slice(size // 6, min(size, size // 6 + side * step), step)
    index[axis] = slice(0, LENGTH if len(free) > 2 else 8 * LENGTH)
    with np.errstate(all="ignore"):
        block = np.ma.filled(values[tuple(index)].astype(np.float32), np.nan)
    block = np.moveaxis(np.where(np.isfinite(block), block, np.nan), axis, 0)
    return block.reshape(len(block), -1)


def _spread(lines: np.ndarray) -> float:
    """The usual difference between far ends of a line, an even number of steps apart."""
    lags = {max(2, len(lines) // parts // 2 * 2) for parts in (3, 5, 7)}
    moves = np.concatenate([np.abs(lines[lag:] - lines[:-lag]).ravel() for lag in lags])
    moves = moves[np.isfinite(moves)]
    return float(np.quantile(moves, 0.75)) if moves.size else 0.0


def _alternates(traces: np.ndarray) -> bool:
    near, far = (np.nanmean(np.abs(traces[lag:] - traces[:-lag])) for lag in (1, 2))
    return bool(near > 1.5 * far and len(traces) >= 2 * SHORTEST)
