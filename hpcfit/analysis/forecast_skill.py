"""How a forecast compares with what happened, cycle by cycle."""

import numpy as np


def repeat_the_last_cycle(past: np.ndarray, period: float, frames: int) -> np.ndarray:
    """The forecast that needs no model. `period` is in frames, and need not be whole."""
    period = min(period, len(past) - 1)
    ahead = np.arange(1, frames + 1)
    times = len(past) - 1 + ahead - period * np.ceil(ahead / period)
    before = np.minimum(times.astype(int), len(past) - 2)
    share = (times - before).astype(np.float32).reshape(-1, *[1] * (past.ndim - 1))
    return (1 - share) * past[before] + share * past[before + 1]


def frame_errors(forecast: np.ndarray, recorded: np.ndarray) -> np.ndarray:
    """Each frame's RMS error where both have values; NaN where they share none."""
    squares = ((forecast - recorded) ** 2).reshape(len(recorded), -1)
    counts = np.isfinite(squares).sum(1)
    return np.sqrt(np.nansum(squares, 1) / np.where(counts, counts, np.nan))
