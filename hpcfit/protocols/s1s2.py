"""Steady pacing (S1), and one premature stimulus (S2) after it, for every draw on a bench.

Each measurement has one value a draw, which is NaN where it could not be made.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcfit.models.ionic import height_of
from hpcfit.protocols.bench import FRAMES, Bench
from hpcfit.protocols.restitution import APPROACH, PULSE, SITE, STEADY, Pulse
from hpcfit.protocols.traces import beats, crossings

CHARGES = (2.0**-8, 2.0**3)  # in wave heights, between which the threshold is sought
BISECTIONS = 12
STRENGTHS = (2, 6)  # of S1, in thresholds; a rotor is often too fast for the first to keep up
STEADY_BEATS = (4, 40)  # the fewest and the most
RECORDED = 4  # beats, which hold two whole ones wherever the probe lies
PACING_SHARE = 0.25  # of the budget, after which the beats count as steady
MIDDLE = (0.3, 0.7)  # of the cable, over which the speed is taken
SAMPLES = (256, 2048)  # the fewest and the most in an action potential
OWN_RISE = 0.1  # wave heights that one cell must add to a premature stimulus
DELAYS = (0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64)  # of S2 after the earliest, in APD80s


class Steady(NamedTuple):
    """Means of the two last beats. The `state` is that which the next S1 meets."""

    apd50: np.ndarray
    apd80: np.ndarray
    speed: np.ndarray  # in cells for each unit of time
    level: np.ndarray  # of 80% repolarisation
    state: np.ndarray
    pulse: Pulse


class Strand:
    """A cable that is stimulated at one end and recorded in its middle; or else one cell."""

    def __init__(self, bench: Bench) -> None:
        model, (cells,) = bench.simulation.model, bench.shape
        self.bench, self.cells, self.probe = bench, cells, cells // 2
        self.site = height_of(model) * (np.arange(cells) < SITE * cells)
        self.rest = bench.each(np.array([np.full(cells, field.rest) for field in model.fields]))
        rate = float(model.fastest_rate({name: x[0] for name, x in bench.params.items()}))
        self.duration = self._resting_duration(1 / rate)
        self.dt = float(np.clip(2 / rate, self.duration / SAMPLES[1], self.duration / SAMPLES[0]))
        self.threshold = self._threshold()

    def pace(self, cycle: float, given: Pulse | None = None) -> Steady:
        """With the `given` pulse; or else with the weakest of STRENGTHS that every draw follows."""
        tried = []
        for pulse in [given] if given else map(self.pulse, STRENGTHS):
            tried.append(self._pace(cycle, pulse))
            if np.isfinite(tried[-1].apd50).all():
                break
        return max(tried, key=lambda x: (np.isfinite(x.apd50[0]), np.isfinite(x.apd50).sum()))

    def pulse(self, thresholds: float) -> Pulse:
        return Pulse(thresholds * np.nan_to_num(self.threshold), PULSE * self.duration)

    def stimulate(self, state: np.ndarray, pulse: Pulse) -> tuple[np.ndarray, np.ndarray]:
        current = np.reshape(pulse.charge, (-1, 1)) / pulse.duration * self.site
        return self.bench.run(state, pulse.duration, current)

    def record(
        self,
        state: np.ndarray,
        pulse: Pulse,
        longest: float,
        is_over: Callable[[np.ndarray], Any] = lambda _: False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times from a pulse's start, and the probe's v then, until its trace `is_over`."""
        later, v = self.stimulate(state, pulse)
        trace = v[..., self.probe]
        for _ in range(math.ceil(longest / (FRAMES * self.dt))):
            later, v = self.bench.run(later, FRAMES * self.dt)
            trace = np.hstack([trace, v[..., self.probe]])
            if np.all(is_over(trace) | np.isnan(trace[:, -1])):
                break
        return _times(pulse.duration, self.dt, trace.shape[1] - FRAMES), trace

    def _resting_duration(self, dt: float) -> float:
        """Roughly, of the first draw. A cable that is raised all over behaves as one cell."""
        state, elapsed = self.rest.copy(), 0.0
        state[:, 0] += 0.6 * self.site[0]
        while True:  # the budget ends it
            state, v = self.bench.run(state, FRAMES * dt)
            if (down := np.flatnonzero(~(v[0, :, 0] > 0.2))).size:
                return elapsed + dt * (int(down[0]) + 1)
            elapsed += FRAMES * dt
            dt = elapsed / FRAMES / 2

    def _threshold(self) -> np.ndarray:
        """The least charge that starts a wave at rest, to 0.2%."""
        low, high = (np.full(self.bench.count, charge) for charge in CHARGES)
        for _ in range(BISECTIONS):
            middle = np.sqrt(low * high)
            fired = self._fires(Pulse(middle, PULSE * self.duration))
            low, high = np.where(fired, low, middle), np.where(fired, middle, high)
        return np.where(high < CHARGES[1], high, np.nan)

    def _fires(self, pulse: Pulse) -> np.ndarray:
        state, v = self.stimulate(self.rest, pulse)
        trace, raised = v[..., self.cells // 4], np.minimum(v[:, -1].max(1), 0.5)
        for _ in range(40):
            state, v = self.bench.run(state, 0.05 * self.duration)
            trace = np.hstack([trace, v[..., self.cells // 4]])
            fired = trace.max(1) > 0.5
            if self.cells == 1:
                fired &= _own_rise(trace, pulse) > 1e-3
            if np.all(fired | ~(v[:, -1].max(1) > 0.3 * raised)):
                break
        return fired

    def _pace(self, cycle: float, pulse: Pulse) -> Steady:
        bench, state, length = self.bench, self.rest, 1.5 * self.duration
        reserve = (1 - PACING_SHARE) * bench.budget

        def beat(state: np.ndarray, length: float) -> np.ndarray:
            return bench.run(self.stimulate(state, pulse)[0], length - pulse.duration)[0]

        while (length := APPROACH * length) > cycle:
            state = beat(state, length)
        for pairs in range(1, STEADY_BEATS[1] // 2 + 1):
            before, state = state, beat(beat(state, cycle), cycle)
            scale = np.abs(state[0] - self.rest[0]).max(1, keepdims=True) + 1e-3
            is_steady = not (np.abs(state - before) > STEADY * scale).any()
            if 2 * pairs >= STEADY_BEATS[0] and (is_steady or bench.budget < reserve):
                break

        calls = math.ceil((cycle - pulse.duration) / (FRAMES * self.dt))
        span, parts = (cycle - pulse.duration) / calls, []
        middle = slice(int(MIDDLE[0] * self.cells), int(MIDDLE[1] * self.cells) + 1)
        for _ in range(RECORDED):
            for call in range(calls + 1):
                state, v = bench.run(state, span) if call else self.stimulate(state, pulse)
                parts.append(v[..., middle])
        one = _times(pulse.duration, span / FRAMES, calls * FRAMES)
        times = (cycle * np.arange(RECORDED)[:, None] + one).ravel()
        rows = [_measured(times, v, cycle) for v in np.concatenate(parts, 1)]
        apd50, apd80, speed, level = np.transpose(rows)
        return Steady(apd50, apd80, speed, level, state, pulse)


class Premature:
    """S2 at twice the threshold, after one more S1 of a `steady` train."""

    def __init__(self, strand: Strand, steady: Steady) -> None:
        self.strand, self.steady, self.pulse = strand, steady, strand.pulse(2)
        self.is_paced = np.isfinite(steady.apd80 + strand.threshold)
        travel = np.nanmax(strand.probe / steady.speed) if strand.probe else 0.0
        times, traces = strand.record(steady.state, steady.pulse, 1.3 * (travel + strand.duration))
        # When that S1 reaches the probe, and when it is over there.
        self.arrival, self.end = np.transpose(
            [
                [_last(times, v, level, rising) for rising in (True, False)]
                for v, level in zip(traces, steady.level, strict=True)
            ]
        )
        self.is_paced &= self.end > self.arrival
        self.wait = 1.5 * travel + 0.15 * strand.duration
        # The longest interval that is known to fail, and the state then.
        self.failed = np.maximum(0.5 * np.nan_to_num(steady.apd50), steady.pulse.duration)
        after = strand.stimulate(steady.state, steady.pulse)[0]
        self.state = strand.bench.run(after, self.failed - steady.pulse.duration)[0]

    def refractory_period(self) -> np.ndarray:
        """The longest interval from S1 to S2 at which S2 starts no wave."""
        first, width = self.failed, 3 * self.strand.duration
        ever = np.zeros(len(first), bool)
        for _ in range(BISECTIONS + 1):
            width /= 2
            state = self.strand.bench.run(self.state, width)[0]
            fired = self._fires(state, self.failed + width)
            self.state = np.where(fired[:, None, None], self.state, state)
            self.failed, ever = self.failed + width * ~fired, ever | fired
        return np.where(
            self.is_paced & ever & (self.failed > first), self.failed + width / 2, np.nan
        )

    def steepest_slope(self, refractory_period: np.ndarray) -> np.ndarray:
        """Of S2's APD80 against the diastolic interval before it, between neighbouring DELAYS."""
        apd80, level = np.nan_to_num(self.steady.apd80), self.steady.level[:, None]
        earliest = np.fmax(self.failed, self.end - self.arrival * bool(self.strand.probe))
        state, now, curve = self.state, self.failed, []
        for delay in DELAYS:
            interval = earliest + delay * apd80
            state, now = self.strand.bench.run(state, interval - now)[0], interval

            def is_over(trace: np.ndarray) -> np.ndarray:
                rose = (np.diff((trace > level) * 1) > 0).any(1)
                return ~self.is_paced | (rose & (trace[:, -1] < level[:, 0]) & has_come(trace))

            def has_come(trace: np.ndarray) -> np.ndarray:
                return np.array((trace.shape[1] - FRAMES) * self.strand.dt > self.wait)

            longest = self.wait + 1.5 * self.strand.duration
            times, traces = self.strand.record(state, self.pulse, longest, is_over)
            start, end = (
                np.array([_last(times, *x, rising) for x in zip(traces, level[:, 0], strict=True)])
                for rising in (True, False)
            )
            rest = interval + start - self.end
            curve.append((rest, np.where((rest > 0) & (end > start), end - start, np.nan)))
        rests, durations = np.diff(np.array(curve), axis=0).transpose(1, 0, 2)
        # Where an earlier S2 only travels more slowly, the probe sees no new interval.
        is_apart = rests > 0.2 * np.diff(DELAYS)[:, None] * apd80
        slopes = np.fmax.reduce(durations / np.where(is_apart, rests, np.nan))
        return np.where(np.isfinite(refractory_period), slopes, np.nan)

    def _fires(self, state: np.ndarray, interval: np.ndarray) -> np.ndarray:
        times, traces = self.strand.record(state, self.pulse, self.wait)
        if not self.strand.probe:
            return (traces.max(1) > 0.5) & (_own_rise(traces, self.pulse) > OWN_RISE)
        # A long cable still carries the S1.
        is_later = interval[:, None] + times > (self.arrival + self.steady.apd50 / 2)[:, None]
        lowest = np.minimum.accumulate(np.where(is_later, traces, np.inf), axis=1)
        return (traces - lowest > 0.3).any(1)


def _times(pulse: float, dt: float, later: int) -> np.ndarray:
    """Of a pulse's frames, and of so many `later` ones."""
    return np.append(
        pulse * np.arange(1, FRAMES + 1) / FRAMES, pulse + dt * np.arange(1, later + 1)
    )


def _at(times: np.ndarray, frames: np.ndarray) -> np.ndarray:
    return np.interp(frames, np.arange(len(times)), times)


def _last(times: np.ndarray, trace: np.ndarray, level: float, rising: bool) -> float:
    found = crossings(trace, level, rising)
    return float(_at(times, found)[-1]) if found.size else math.nan


def _own_rise(traces: np.ndarray, pulse: Pulse) -> np.ndarray:
    """The most by which each cell raised its own voltage, beside the charge that it was given."""
    given = np.minimum(np.arange(1, traces.shape[1] + 1) / FRAMES, 1)
    own = traces - np.reshape(pulse.charge, (-1, 1)) * given
    return (own - np.minimum.accumulate(own, axis=1)).max(1)


def _measured(times: np.ndarray, v: np.ndarray, cycle: float) -> list[float]:
    """APD50, APD80, the speed and the level of APD80, from v as (frame, cell). Block gives NaN."""
    trace, nothing = v[:, v.shape[1] // 2], [math.nan] * 4
    if not np.ptp(trace) > 0.3:
        return nothing
    half, level = trace.max() - np.ptp(trace) * np.array([0.5, 0.8])
    found: list[float] = []
    for each in level, half:
        starts, ends = (_at(times, x) for x in beats(trace, each))
        if len(starts) < RECORDED - 1 or np.diff(starts).max() > 1.5 * cycle:
            return nothing
        found.insert(0, float(np.mean((ends - starts)[-2:])))
    return [*found, _speed(times, v, half, starts[-2:]), level]


def _speed(times: np.ndarray, v: np.ndarray, level: float, starts: np.ndarray) -> float:
    """Of the beats with these `starts` in the middle cell, each followed as far as it was seen."""
    if v.shape[1] == 1:
        return math.nan
    rises, middle = [_at(times, crossings(x, level, True)) for x in v.T], v.shape[1] // 2
    near, slownesses = np.diff(starts)[0] / 2, []
    for start in starts:
        arrivals = {middle: start}
        for way, stop in (-1, -1), (1, len(rises)):
            for cell in range(middle + way, stop, way):
                gaps = np.abs(rises[cell] - arrivals[cell - way])
                if not gaps.min(initial=np.inf) < near:
                    break
                arrivals[cell] = rises[cell][gaps.argmin()]
        if len(arrivals) < 3:
            return math.nan
        slownesses.append(np.polyfit(list(arrivals), list(arrivals.values()), 1)[0])
    return float(1 / np.mean(slownesses))
