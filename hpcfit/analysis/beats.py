"""The beats of a recording, one by one. They need not be periodic."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hpcfit.analysis.waveforms import some_traces, without_gaps

LEAST_RISE = 0.22  # of the amplitude; a premature beat's is under half
LEAST_REACH = 0.25  # of the cells that beat at all
REGULAR = 0.08  # of the usual interval


@dataclass(frozen=True)
class Beats:
    """In frames. Each begins at its time, and crosses the view within its `sweep`.

    A rotor's waves never part, so they have no sweep, and their times are those at one place.
    """

    times: np.ndarray
    intervals: np.ndarray  # but for those in which a gap may hide a beat
    sweep: float | None
    duration: float | None  # the typical APD50
    rising: np.ndarray  # how many cells are on an upstroke in each frame, be it a gap

    @property
    def is_regular(self) -> bool:
        if not self.intervals.size:
            return True
        usual = np.median(self.intervals)
        return bool(np.abs(self.intervals - usual).max() < max(REGULAR * usual, 1))

    @property
    def period(self) -> float | None:
        return float(self.intervals.mean()) if self.intervals.size and self.is_regular else None


def find_beats(v: np.ndarray, duration: float, rise: float, is_grid: bool = True) -> Beats:
    """From a voltage (time, *space) of amplitude 1, and its waves' `duration` and `rise` in frames.

    Unless it `is_grid`, no cell is known to be another's neighbour.
    """
    traces = v.reshape(len(v), -1)
    upstrokes, by_frame = _upstrokes(traces, duration, rise)
    unseen = _long_gaps(traces, duration)
    upstrokes[ndimage.maximum_filter1d(unseen, 3, axis=0)] = np.nan
    if not (counts := np.isfinite(upstrokes).sum(0)).any():
        return Beats(np.empty(0), np.empty(0), None, None, by_frame)
    times, sweep = _separate(upstrokes.reshape(v.shape), duration) if is_grid else (None, None)
    if times is None:
        typical = np.flatnonzero(counts == np.quantile(counts[counts > 0], 0.5, method="higher"))
        place = upstrokes[:, typical[np.nanstd(traces[:, typical], 0).argmax()]]
        times = place[np.isfinite(place)]
    gaps_before = np.searchsorted(np.flatnonzero(unseen.all(1)), times)
    intervals = np.diff(times)[np.diff(gaps_before) == 0]
    return Beats(times, intervals, sweep, _typical_duration(v, duration), by_frame)


def upstroke_times(v: np.ndarray, duration: float, rise: float) -> np.ndarray:
    """Shaped like v: the time of each upstroke at its nearest frame, and elsewhere NaN."""
    return _upstrokes(v.reshape(len(v), -1), duration, rise)[0].reshape(v.shape)


def _long_gaps(traces: np.ndarray, duration: float) -> np.ndarray:
    """Those that can hide a whole wave, or when it came."""
    length = 2 * int(duration / 2) + 1
    cores = ndimage.minimum_filter1d(np.isnan(traces), length, axis=0)
    return ndimage.maximum_filter1d(cores, length, axis=0)


def _separate(upstrokes: np.ndarray, duration: float) -> tuple[np.ndarray | None, float | None]:
    """The beginnings and the sweep of the sets of upstrokes that join up in space and time."""
    is_upstroke = np.isfinite(upstrokes)
    near = ndimage.maximum_filter1d(is_upstroke, int(max(2, duration / 3)), axis=0)
    waves, times = ndimage.label(near)[0][is_upstroke], upstrokes[is_upstroke]
    sizes, cells = np.bincount(waves), np.count_nonzero(is_upstroke.any(0))
    whole = np.flatnonzero(sizes >= LEAST_REACH * cells)
    if sizes.max() > 1.2 * cells or sizes[whole].sum() < 0.7 * sizes.sum():
        return None, None
    first, begin, end = np.transpose(
        [np.quantile(times[waves == n], [0, 0.01, 0.99]) for n in whole]
    )
    # One that is under way in the first frames began at a time that is not known.
    begins = np.sort(begin[first > 1.5])
    # The parts of a divided view show one beat each.
    return begins[np.diff(begins, prepend=-np.inf) > duration / 2], float(np.median(end - begin))


def _typical_duration(v: np.ndarray, roughly: float) -> float | None:
    """The median of the whole stretches above half of each trace's height."""
    traces = ndimage.gaussian_filter1d(without_gaps(some_traces(v)), roughly / 20, axis=0)
    excess = (traces - np.quantile(traces, 0.99, axis=0) / 2).T
    trace, frame = np.nonzero(np.diff(excess > 0))
    before, after = excess[trace, frame], excess[trace, frame + 1]
    is_whole = (after > 0)[:-1] & (np.diff(trace) == 0)
    widths = np.diff(frame + before / (before - after))[is_whole]
    if not widths.size:
        return None
    return float(np.median(widths[widths > 0.3 * np.quantile(widths, 0.75)]))  # not noise's


def _span(duration: float, rise: float) -> int:
    """Frames to either side of an upstroke's middle."""
    return max(1, round(max(rise / 2, duration / 8)))


def _upstrokes(traces: np.ndarray, duration: float, rise: float) -> tuple[np.ndarray, np.ndarray]:
    """The time of each steepest rise, at its nearest frame; and the cells that rise, by frame."""
    span, filled = _span(duration, rise), without_gaps(traces)
    calm = np.pad(
        ndimage.gaussian_filter1d(filled, span / 2, axis=0), ((span, span), (0, 0)), "edge"
    )
    rises = calm[2 * span :] - calm[: -2 * span]
    noise = np.median(np.abs(np.diff(filled, 2, axis=0)), 0) / np.sqrt(5 * span)
    is_rising = rises > np.maximum(LEAST_RISE, 5 * noise)
    is_peak = rises == ndimage.maximum_filter1d(rises, 2 * int(max(span, duration / 2)) + 1, axis=0)
    is_peak &= is_rising & (rises > np.roll(rises, 1, 0))
    is_peak[[0, -1]] = False
    frame, trace = np.nonzero(is_peak)
    before, top, after = (rises[frame + shift, trace] for shift in (-1, 0, 1))
    times = np.full(traces.shape, np.nan)
    times[frame, trace] = frame + (after - before) / (2 * (2 * top - before - after))
    return times, is_rising.sum(1)
