"""The paper's ladder for a model that did not make the data: one cell, then a ring, then 2D."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.estimation.descent import Descent
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.scene import Scene
from hpcfit.estimation.search import cautious_rim
from hpcfit.estimation.state import SKIPPED, FitState, Progress
from hpcfit.recordings.recording import Recording, Region
from hpcfit.recordings.survey import PATCH_FRAMES, Scales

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


@dataclass(frozen=True)
class Rung:
    """Every member descends on one scene, from where the rung before left it."""

    problem: Problem
    scene: Scene
    name: str
    cost: float = 0.3

    def advance(self, state: FitState) -> Progress:
        problem, members, work = self.problem, state.members, state.work
        if not members.active.size:
            return SKIPPED
        space, rim = problem.spaces[state.choices.model], cautious_rim(problem, self.scene)
        descent = Descent(problem, self.scene, space, state.choices.stencil, rim, fine=False)
        if not work:
            work |= descent.begin(members)
        descent.iterate(members, work, np.argsort(work["iteration"], kind="stable"))
        left = float(np.mean(work["running"] * 0.8 ** work["iteration"]))
        return Progress(0.99 - 0.99 * left if work["running"].any() else 1.0)
