"""Finds beats that come at any times and from any sites: S1-S2, a burst, an ectopic beat."""

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np

from hpcfit.analysis.beats import find_beats, upstroke_times
from hpcfit.measurements.recording import Recording
from hpcfit.numerics.filters import filled_from_nearest, smoothed
from hpcfit.preparation.pacing import MOST_VALUES, Pacing, entry_of, site_of
from hpcfit.preparation.resampling import binned
from hpcfit.preparation.scales import Scales

USUAL_VALUES, LEAST_SIDE = 2**23, 24  # a larger movie is binned, down to so many cells
ALIKE = 0.8  # the correlation of two beats' arrival times, from which on they share a site
MAPPED = 0.6  # of the tissue; a beat that reaches less cannot show a site of its own
SOONEST = 0.7  # of the shortest interval, that the one before the first beat has at least
LONG = (0.95, 1.4)  # the least interval that ends in rest: in median ones, and in durations
REST, FOOT = 0.2, 0.12  # of a beat's duration: a rest's length, and how far before a beat it ends
BEGUN = 0.3  # of a site, that a beat must have reached by the last frame


@dataclass(frozen=True, eq=False)
class UnevenPacing(Pacing):
    """Its `period` is the median interval, and its other fields are those of the first beat.

    `history` has the intervals that lead up to that, the latest last. Only a trace's beats are
    listed even if the rhythm `is_steady`.
    """

    beats: tuple[Pacing, ...]
    history: tuple[float, ...]
    is_steady: bool = False

    @property
    def first_interval(self) -> float:
        return self.history[-1]

    @property
    def phase(self) -> float:
        return float(self.arrival.min())

    @property
    def every_beat(self) -> tuple[Pacing, ...]:
        """With those before the recording, which give the tissue its history."""
        first, gaps = self.beats[0], np.cumsum(self.history[::-1])[::-1].tolist()
        earlier = (dataclasses.replace(first, arrival=first.arrival - gap) for gap in gaps)
        return *earlier, *self.beats

    def rests(self, recording: Recording, duration: float) -> tuple[range, ...]:
        """The last frames before each beat that ends a long interval, if there are several."""
        dt, frames = recording.dt, recording.frames
        begins = np.array([*(float(beat.arrival.min()) for beat in self.beats), frames * dt])
        intervals = np.append(self.first_interval, np.diff(begins))
        is_long = intervals > max(LONG[0] * self.period, LONG[1] * duration)
        ends = (begins[is_long] - FOOT * duration) / dt
        length = max(1, round(REST * duration / dt))
        found = tuple(range(max(0, end - length), end) for end in ends.astype(int) if end > 0)
        return found if len(found) > 2 and not self.is_steady else ()

    def describe(self, start: float) -> str:
        times = [f"{start + beat.arrival.min():.5g}" for beat in self.beats]
        sites = len({beat.site for beat in self.beats})
        shown = ", ".join([*times[:12], *["..."] * (len(times) > 12)])
        return f"{len(times)} uneven beats from {sites} site(s), at {shown}"


def find_uneven_pacing(recording: Recording, scales: Scales) -> UnevenPacing | None:
    """None unless the waves part from each other, and differ in their intervals or their sites."""
    excess = (recording.frames * math.prod(recording.shape) / USUAL_VALUES) ** (
        1 / len(recording.shape)
    )
    factor = max(1, min(math.ceil(excess), min(recording.shape) // LEAST_SIDE))
    recording = binned(recording, factor)
    if recording.frames * math.prod(recording.shape) > MOST_VALUES or min(recording.shape) < 8:
        return None
    tissue = np.ones(recording.shape, bool) if recording.mask is None else recording.mask
    v = np.where(tissue, recording.read(), np.float32(np.nan))
    v = smoothed(v, 1.0, 0.7) if scales.noisy else v
    duration, rise = scales.duration / recording.dt, scales.rise / recording.dt
    found = find_beats(v, duration, rise)
    if found.sweep is None or len(found.times) < 2 or found.sweep > np.diff(found.times).min():
        return None
    upstrokes = upstroke_times(v, duration, rise)
    cuts = np.append(found.times, found.times[-1] + 2 * found.sweep + duration / 2) - duration / 4
    arrivals = [_first_of(upstrokes, *pair) for pair in itertools.pairwise(cuts)]
    patterns, of_beat = _patterns(arrivals, tissue, max(rise, 1))
    if not patterns or (found.is_regular and len(patterns) == 1):
        return None

    width = scales.rise_length / min(recording.spacing)
    sites = [(entry_of(x, tissue, width), *site_of(recording, x, tissue)) for x in patterns]
    times = [_along(patterns[n], arrival) for n, arrival in zip(of_beat, arrivals, strict=True)]
    late, entry = _first_of(upstrokes, cuts[-1], np.inf), sites[of_beat[-1]][0]
    if np.isfinite(late[entry]).mean() > BEGUN:
        times.append(times[-1] + np.nanmedian((late - times[-1])[entry]))
        of_beat.append(of_beat[-1])
    period = float(np.median(np.diff(found.times))) * recording.dt
    beats = tuple(
        Pacing(recording, period, recording.dt * x, *sites[n])
        for x, n in zip(times, of_beat, strict=True)
    )
    before = recording.dt * first_interval(v, found.times)
    return UnevenPacing(**vars(beats[0]), beats=beats, history=(period, before))


def _first_of(upstrokes: np.ndarray, begin: float, end: float) -> np.ndarray:
    within = upstrokes[max(0, int(begin)) : int(min(end, len(upstrokes)))]
    return np.fmin.reduce(within, initial=np.nan)


def _patterns(
    arrivals: list[np.ndarray], tissue: np.ndarray, rise: float
) -> tuple[list[np.ndarray], list[int]]:
    """The mean arrival map of each site's beats, and each beat's site.

    Maps that differ by less than half of an upstroke's `rise` may differ by their noise alone.
    """
    groups: list[list[np.ndarray]] = []
    for arrival in sorted(arrivals, key=lambda x: -np.isfinite(x).sum()):
        if np.isfinite(arrival).sum() < MAPPED * tissue.sum():
            continue
        own = _completed(arrival) - np.nanmedian(arrival)
        alike = (
            group
            for group in groups
            if _likeness(group[0], arrival) > ALIKE or np.nanstd(group[0] - arrival) < rise / 2
        )
        if (home := next(alike, None)) is None:
            groups.append(home := [])
        home.append(own)
    patterns = [np.mean(group, 0) for group in groups]
    likenesses = ([_likeness(pattern, x) for pattern in patterns] for x in arrivals)
    return patterns, [int(np.argmax(each)) for each in likenesses if each]


def _completed(arrival: np.ndarray) -> np.ndarray:
    return smoothed(filled_from_nearest(arrival, np.isfinite(arrival))[None], 0.7)[0]


def _likeness(pattern: np.ndarray, arrival: np.ndarray) -> float:
    known = np.isfinite(arrival)
    if known.sum() < 3 or not (np.ptp(pattern[known]) and np.ptp(arrival[known])):
        return 1.0
    return float(np.corrcoef(pattern[known], _completed(arrival)[known])[0, 1])


def _along(pattern: np.ndarray, arrival: np.ndarray) -> np.ndarray:
    """The site's pattern at this beat's time and speed, which is less noisy than its own map."""
    known = np.isfinite(arrival)
    spread = np.var(pattern[known])
    slope = np.cov(pattern[known], arrival[known], ddof=0)[0, 1] / spread if spread else 1
    stretched = np.clip(slope, 0.5, 3) * pattern
    return stretched + np.nanmedian(arrival - stretched)


def first_interval(v: np.ndarray, times: np.ndarray) -> float:
    """In frames. It must explain the opening, and is near that before beats of the same size."""
    mean = np.nan_to_num(np.nanmean(v.reshape(len(v), -1), 1))
    intervals = np.diff(times)
    longest, first = int(intervals.argmax()), max(1, int(times[0]))
    beat = mean[int(times[longest]) : int(times[longest + 1])]
    beat = np.pad(beat, (0, len(beat) + 2 * first + 2), constant_values=beat[-3:].mean())
    ages = np.arange(max(-2, int(SOONEST * intervals.min()) - first), len(beat) - first)
    misses = np.array([np.mean((beat[max(age, 0) :][:first] - mean[:first]) ** 2) for age in ages])
    likely = first + ages[misses <= 2 * misses.min() + 1e-4]
    length = int(intervals.min())
    sizes = np.array([mean[int(t) :][:length].sum() for t in times if t + length <= len(mean)])
    order = np.argsort(sizes[1:])
    guess = np.interp(sizes[0], sizes[1:][order], intervals[order]) if order.size else intervals[0]
    return float(likely[np.abs(likely - guess).argmin()])
