"""When each cell is excited."""

import numpy as np


def activation_map(v: np.ndarray, level: float = 0.5) -> np.ndarray:
    """The frame, interpolated, at which each cell first exceeds `level`; NaN if it never does."""
    above = v > level
    first = above.argmax(0)[None]
    after, before = (np.take_along_axis(v, i, 0)[0] for i in (first, np.maximum(first - 1, 0)))
    overshoot = np.where(first[0] > 0, (after - level) / np.maximum(after - before, 1e-9), 0)
    return np.where(above.any(0), first[0] - overshoot, np.nan)


def beat_maps(v: np.ndarray, level: float = 0.5) -> tuple[np.ndarray, np.ndarray]:
    """The frame at which each cell's last whole action potential began, and how long it lasted.

    Cells that a newer wave has reached keep the beat before, so that the map is of one wave.
    """
    shape, v = v.shape[1:], v.reshape(len(v), -1)
    above, frames = v > level, np.arange(1, len(v))[:, None]
    with np.errstate(all="ignore"):
        crossing = frames - (v[1:] - level) / (v[1:] - v[:-1])
    rises = np.where(above[1:] & (v[:-1] <= level), crossing, np.nan)
    latest_rise = np.fmax.accumulate(rises)
    lengths = np.where(above[:-1] & (v[1:] <= level), crossing - latest_rise, np.nan)
    if not np.isfinite(lengths).any():
        return np.fmax.reduce(rises).reshape(shape), np.full(shape, np.nan)
    whole = np.where(lengths > 0.3 * np.nanquantile(lengths, 0.9), latest_rise, np.nan)
    last = np.fmax.reduce(whole)
    # Of the moments by which every cell has had a beat, the one after which fewest begin.
    counts = np.histogram(whole[np.isfinite(whole)], np.arange(len(v) + 1))[0]
    earliest = int(np.nanquantile(last, 0.02))
    cut = (
        earliest
        + 1
        + int(np.argmin(counts[earliest:][: max(1, int(np.nanmax(last)) + 2 - earliest)]))
    )
    chosen = np.nan_to_num(np.where(whole < cut, whole, np.nan), nan=-1).argmax(0)[None]
    start, length = (np.take_along_axis(x, chosen, 0).reshape(shape) for x in (whole, lengths))
    return start, np.where(np.isfinite(start), length, np.nan)


def conduction_speed(activation: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    """In lengths a frame, from the map's median slope nearby, which its jumps do not disturb."""
    from scipy import ndimage

    slopes = np.reshape(np.gradient(activation, *spacing), (-1, *activation.shape))
    steady = [ndimage.median_filter(np.nan_to_num(slope), 5) for slope in slopes]
    slowness = np.linalg.norm(steady, axis=0)
    return 1 / np.where(np.isfinite(activation) & (slowness > 0), slowness, np.nan)


def activations(
    v: np.ndarray, rise: float = 0.6, fall: float = 0.35
) -> tuple[np.ndarray, np.ndarray]:
    """Where the tissue is excited, and the frame of each cell's latest upstroke so far."""
    peak = np.quantile(np.fmax.reduce(v)[np.isfinite(v).any(0)], 0.9)
    rise, fall = rise * peak, fall * peak  # the gap between them ignores noise
    excited, upstrokes = np.zeros(v.shape, bool), np.full(v.shape, np.nan, np.float32)
    excited[0] = v[0] > rise
    for t in range(1, len(v)):
        excited[t] = np.where(excited[t - 1], ~(v[t] < fall), v[t] > rise)
        overshoot = (v[t] - rise) / np.maximum(v[t] - v[t - 1], 1e-6)
        upstrokes[t] = np.where(excited[t] & ~excited[t - 1], t - overshoot, upstrokes[t - 1])
    return excited, upstrokes
