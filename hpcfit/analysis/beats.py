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
    sweep: float | None
    duration: float | None  # the typical APD50

    @property
    def is_regular(self) -> bool:
        intervals = np.diff(self.times)
        if not intervals.size:
            return True
        usual = np.median(intervals)
        return bool(np.abs(intervals - usual).max() < max(REGULAR * usual, 1))

    @property
    def period(self) -> float | None:
        return (
            float(np.diff(self.times).mean()) if len(self.times) > 1 and self.is_regular else None
        )


def find_beats(v: np.ndarray, duration: float, rise: float, is_grid: bool = True) -> Beats:
    """From a voltage (time, *space) of amplitude 1, and its waves' `duration` and `rise` in frames.

    A beat is a set of upstrokes that join up in space and time.
    """
    upstrokes = _upstrokes(v.reshape(len(v), -1), duration, rise)
    is_upstroke = np.isfinite(upstrokes)
    counts = is_upstroke.sum(0)
    if not counts.any():
        return Beats(np.empty(0), None, None)
    apd = _typical_duration(v, duration)
    if is_grid:
        reach = int(max(2, duration / 3))
        near = ndimage.maximum_filter1d(is_upstroke, reach, axis=0).reshape(v.shape)
        waves = ndimage.label(near)[0].reshape(len(v), -1)[is_upstroke]
        sizes, cells = np.bincount(waves), np.count_nonzero(counts)
        whole = np.flatnonzero(sizes >= LEAST_REACH * cells)
        if sizes.max() <= 1.2 * cells and sizes[whole].sum() > 0.7 * sizes.sum():
            times = upstrokes[is_upstroke]
            spans = np.array([np.quantile(times[waves == n], [0, 0.01, 0.99]) for n in whole])
            # One that is under way in the first frames began at a time that is not known.
            begins = np.sort(spans[spans[:, 0] > 1.5, 1])
            return Beats(begins, float(np.median(spans[:, 2] - spans[:, 1])), apd)
    typical = np.flatnonzero(counts == np.quantile(counts[counts > 0], 0.5, method="higher"))
    place = typical[np.nanstd(v.reshape(len(v), -1)[:, typical], 0).argmax()]
    return Beats(upstrokes[is_upstroke[:, place], place], None, apd)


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


def _upstrokes(traces: np.ndarray, duration: float, rise: float) -> np.ndarray:
    """The time of each steepest rise, at its nearest frame, and NaN elsewhere."""
    span, filled = _span(duration, rise), without_gaps(traces)
    calm = np.pad(
        ndimage.gaussian_filter1d(filled, span / 2, axis=0), ((span, span), (0, 0)), "edge"
    )
    rises = calm[2 * span :] - calm[: -2 * span]
    noise = np.median(np.abs(np.diff(filled, 2, axis=0)), 0) / np.sqrt(5 * span)
    is_peak = rises == ndimage.maximum_filter1d(rises, 2 * int(max(span, duration / 2)) + 1, axis=0)
    is_peak &= (rises > np.maximum(LEAST_RISE, 5 * noise)) & (rises > np.roll(rises, 1, 0))
    is_peak[[0, -1]] = False
    # A long gap hides when a wave came.
    is_peak &= ~ndimage.maximum_filter1d(np.isnan(traces), 3, axis=0)
    frame, trace = np.nonzero(is_peak)
    before, top, after = (rises[frame + shift, trace] for shift in (-1, 0, 1))
    times = np.full(traces.shape, np.nan)
    times[frame, trace] = frame + (after - before) / (2 * (2 * top - before - after))
    return times
