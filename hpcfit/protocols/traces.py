"""The voltage that a protocol records, and the beats in it."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from hpcfit.forcing.forcing import Forcing
from hpcfit.models.ionic import height_of
from hpcfit.models.parameters import Params
from hpcfit.solvers.simulation import Frame, Simulation, Times, rollout


@functools.partial(jax.jit, static_argnames="frames")
def voltages(
    simulation: Simulation,
    params: Params,
    state: Array,
    dt: Any,
    steps: Any,
    forcing: Sequence[Forcing],
    frames: int,
    first: Any = 0.0,
) -> tuple[Array, Array]:
    """The state so many `frames` later, and v in each of them, from 0 at rest to about 1."""
    model, times = simulation.model, Times(dt, frames, steps, first)

    def v(frame: Frame) -> Array:
        return (frame.predicted[0] - model.fields[0].rest) / height_of(model)

    return rollout(simulation, params, state, times, forcing=forcing, output=v, for_gradient=False)


def crossings(trace: np.ndarray, level: float, rising: bool) -> np.ndarray:
    """In frames, interpolated."""
    above = trace > level
    before = np.flatnonzero((above[1:] == rising) & (above[:-1] != rising))
    return before + (level - trace[before]) / (trace[before + 1] - trace[before])


def beats(trace: np.ndarray, level: float) -> Sequence[np.ndarray]:
    """Where each whole beat rises and falls through this level. A mere bump is no beat."""
    starts, ends = (crossings(trace, level, rising) for rising in (True, False))
    ends = ends[ends > starts[0]] if len(starts) else ends[:0]
    pairs = np.array(list(zip(starts, ends, strict=False))).reshape(-1, 2)
    peaks = np.array([trace[int(start) : int(end) + 1].max() for start, end in pairs])
    return list(pairs[peaks > trace.min() + 0.6 * np.ptp(trace)].T)
