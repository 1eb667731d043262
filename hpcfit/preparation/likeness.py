"""A cable along which a recording's mean action potential travels.

Fitting it costs next to nothing, and gives a heart's kinetics well enough to start from.
"""

import dataclasses
from typing import Any

import numpy as np

from hpcfit.analysis.activation import activations
from hpcfit.geometry.view import Region
from hpcfit.measurements.recording import PATCH_FRAMES, Recording
from hpcfit.preparation.scales import Scales

CELLS = 32  # enough for a front to form and travel
BINS = 6  # a frame
MOST_TRACES = 2000  # more would not improve the mean beat


def as_a_cable(recording: Recording, scales: Scales, speed: float) -> Recording:
    v = recording.read(slice(PATCH_FRAMES)).reshape(min(recording.frames, PATCH_FRAMES), -1)
    v = v[:, np.isfinite(v).any(0)]
    traces = v[:, :: -(-v.shape[1] // MOST_TRACES)]
    ages, shape = _mean_beat(traces, scales.duration / recording.dt, scales.noise)
    spacing = min(recording.spacing)
    delays = 3 + np.arange(CELLS) * spacing / speed / recording.dt
    times = np.arange(max(8, round(ages[-1] + delays[CELLS // 4])))
    values = np.interp(times[:, None] - delays, ages, shape, right=np.nan)

    def source(frames: slice, region: Region) -> np.ndarray:
        return values[(frames, *region)]

    view: Any = {"shape": (CELLS,), "spacing": (spacing,), "origin": (0.0,)}
    view |= dict.fromkeys(("mask", "cloud", "offsets"))
    return dataclasses.replace(recording, source=source, frames=len(values), **view)


def _mean_beat(v: np.ndarray, duration: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Frames since the upstroke, and the mean voltage then. Each trace samples other ages."""
    was_excited = activations(v)[0][:-1]  # noise also crosses upwards as a beat ends
    frame, trace = np.nonzero((v[1:] > 0.5) & (v[:-1] <= 0.5) & ~was_excited)
    if not len(frame):
        return np.arange(len(v)), np.nan_to_num(np.nanmean(v, 1))
    # A front is a logistic curve in time, so its middle is best interpolated in log-odds.
    before, after = (np.clip(v[frame + i, trace], 0.01, 0.97) for i in (0, 1))
    before, after = np.log(before / (1 - before)), np.log(after / (1 - after))
    upstroke = frame + before / np.minimum(before - after, -1e-9)
    frames = frame[:, None] + np.arange(-3, round(1.6 * duration) + 2)
    values = v[np.clip(frames, 0, len(v) - 1), trace[:, None]]
    ages = frames - upstroke[:, None]
    rises = np.diff(values, prepend=0) > 0.05 + 5 * noise
    again = np.cumsum(rises & (ages > duration / 2), 1) > 0
    usable = (frames >= 0) & (frames < len(v)) & np.isfinite(values) & ~again
    bins = np.rint(BINS * (ages[usable] + 4)).astype(int)
    counts = np.bincount(bins)
    full = counts >= max(1, 0.15 * len(frame) / BINS)
    age, voltage = (np.bincount(bins, x[usable])[full] / counts[full] for x in (ages, values))
    return age, voltage
