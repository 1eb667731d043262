"""The paper's ladder for a model that did not make the data: one cell, then a ring, then 2D."""

import dataclasses
from typing import Any

import numpy as np

from hpcfit.geometry.view import Region
from hpcfit.measurements.recording import PATCH_FRAMES, Recording
from hpcfit.preparation.scales import Scales

RING_CELLS = (16, 256)


def lower_rungs(patch: Recording, scales: Scales) -> tuple[Recording, Recording]:
    """The busiest pixel's trace; and a ring round which that trace travels at the waves' speed."""
    from scipy.interpolate import PchipInterpolator

    traces = patch.read(slice(PATCH_FRAMES))
    traces = traces.reshape(len(traces), -1)[:, np.isfinite(traces).any(0).ravel()]
    spread = np.nanstd(traces, 0)
    trace = traces[:, np.argsort(spread)[3 * len(spread) // 4]]
    known = np.flatnonzero(np.isfinite(trace))
    rises = known[1:][(trace[known[1:]] > 0.5) & (trace[known[:-1]] <= 0.5)]
    rises = rises[np.diff(rises, prepend=-np.inf) > scales.duration / patch.dt]
    first, period = (rises[-2], rises[-1] - rises[-2]) if len(rises) > 1 else (0, len(trace) - 1)
    length = scales.speed * period * patch.dt
    cells = int(np.clip(round(length / min(patch.spacing)), *RING_CELLS))
    ages = np.arange(len(trace))[:, None] - period * np.arange(cells) / cells
    ring = PchipInterpolator(known, trace[known])(first + ages % period)

    def recording(values: np.ndarray, spacing: tuple[float, ...]) -> Recording:
        def source(frames: slice, region: Region) -> np.ndarray:
            return values[(frames, *region)]

        view: Any = {"shape": values.shape[1:], "spacing": spacing, "origin": (0.0,) * len(spacing)}
        return dataclasses.replace(
            patch, source=source, frames=len(values), mask=None, offsets=None, **view
        )

    return recording(trace, ()), recording(ring, (length / cells,))
