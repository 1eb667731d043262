"""The beats of one site's trace, and those that must have come before it."""

import math
from dataclasses import dataclass

import numpy as np

from hpcfit.analysis.beats import find_beats
from hpcfit.measurements.recording import Recording
from hpcfit.preparation.pacing import Pacing
from hpcfit.preparation.scales import Scales
from hpcfit.preparation.uneven_pacing import UnevenPacing, first_interval

RESTED = 3.5  # action potentials at a fast rate; a cycle this long captures a rested cell too
APPROACH = 0.85  # each cycle over the one before, on the way down from there
MEMORY = 80  # beats in which the way down is forgotten, over the cube of the cycle in durations


@dataclass(frozen=True, eq=False)
class TracePacing(UnevenPacing):
    """The beats of one cell."""

    def describe(self, start: float) -> str:
        if not self.is_steady:
            return super().describe(start)
        first = start + self.phase
        return f"{len(self.beats)} beats, every {self.period:.5g}, first at {first:.4g}"


def find_trace_pacing(trace: Recording, scales: Scales) -> TracePacing | None:
    v, dt = trace.read(), trace.dt
    found = find_beats(v, scales.duration / dt, scales.rise / dt, is_grid=False)
    if len(found.times) < 2:
        return None
    period = dt * (found.period or float(np.median(np.diff(found.times))))
    beats = tuple(
        Pacing(trace, period, np.array(dt * time), np.array(True), (), True) for time in found.times
    )
    if found.period:
        history = _steady_history(period, scales.duration, _is_first_short(v, found.times))
    else:
        history = period, dt * first_interval(v, found.times)
    return TracePacing(
        **vars(beats[0]),
        beats=beats,
        history=history,
        is_steady=bool(found.period),
    )


def _steady_history(period: float, duration: float, is_first_short: bool) -> tuple[float, ...]:
    """The last step down gives a short beat, which sets the phase of any alternans."""
    steps = max(0, math.ceil(math.log(period / (RESTED * duration), APPROACH)))
    steady = max(2, math.ceil(MEMORY * (duration / period) ** 3))
    steady += (steady + is_first_short) % 2 if steps else 0
    return *(period / APPROACH**n for n in range(steps, 0, -1)), *[period] * steady


def _is_first_short(v: np.ndarray, times: np.ndarray) -> bool:
    length = int(np.diff(times).min())
    sizes = [np.nansum(v[int(t) :][:length]) for t in times if t + length <= len(v)]
    return len(sizes) > 1 and bool(np.mean(sizes[::2]) < np.mean(sizes[1::2]))
