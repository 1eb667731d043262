"""How a rotor's period answers to the parameters."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.geometry.grid import Grid
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params
from hpcfit.protocols.bench import FRAMES, Bench
from hpcfit.protocols.traces import crossings
from hpcfit.solvers.simulation import Simulation

TURNS = 3  # the first lets it adapt to its parameters
PROBES = 200
LEAST_SIDE = 24  # cells
MOST_VALUES = 2**25  # in the frames of one call
ALIKE = 0.15  # of the period; a rotor that is further off is another one


@dataclass(frozen=True)
class Rotor:
    """A sheet's `state`, in which a rotor turns with this `period`, if the state is known."""

    period: float
    state: Any
    spacing: tuple[float, ...]
    mask: np.ndarray | None = None
    stencil: int = 9

    def coarser(self, stride: int) -> "Rotor":
        cells: Any = (..., *[slice(stride // 2, None, stride)] * 2)
        return dataclasses.replace(
            self,
            state=self.state[cells],
            spacing=tuple(stride * h for h in self.spacing),
            mask=None if self.mask is None else self.mask[cells],
        )


def rotor_periods(model: Model, draws: Sequence[Params], rotor: Rotor, budget: float) -> np.ndarray:
    """The first draw's is the rotor's own, and the others' are in proportion; or else NaN.

    They run on the finest cells that the `budget` allows.
    """
    periods = np.append(rotor.period, np.full(len(draws) - 1, np.nan))
    if rotor.state is None or len(draws) == 1:
        return periods
    for stride in range(1, max(1, min(rotor.state.shape[1:]) // LEAST_SIDE) + 1):
        sheet = rotor.coarser(stride)
        grid = Grid(sheet.state.shape[1:], sheet.spacing, sheet.mask, sheet.stencil)
        bench = Bench(Simulation(model, grid), draws, math.inf)
        is_small = len(draws) * FRAMES * sheet.state[0].size <= MOST_VALUES
        if is_small and bench.cost(TURNS * max(rotor.period, FRAMES * bench.step)) <= budget:
            found = _periods(bench, sheet)
            if abs(found[0] / rotor.period - 1) < ALIKE:
                periods[1:] = rotor.period * found[1:] / found[0]
            break
    return periods


def _periods(bench: Bench, rotor: Rotor) -> np.ndarray:
    tissue = np.flatnonzero(np.ones(bench.shape) if rotor.mask is None else rotor.mask)
    probes = np.random.default_rng(0).permutation(tissue)[:PROBES]
    state, parts = bench.each(rotor.state), []
    for _ in range(TURNS):
        state, v = bench.run(state, rotor.period)
        parts.append(v.reshape(bench.count, FRAMES, -1)[..., probes])
    return np.array([_period(v) for v in np.hstack(parts)]) * rotor.period / FRAMES


def _period(v: np.ndarray) -> float:
    """In frames: the mean of the middle half of the probes' last intervals between upstrokes."""
    rises = (crossings(trace, (v.min() + v.max()) / 2, True) for trace in v.T)
    intervals = np.sort([x[-1] - x[-2] for x in rises if len(x) > 1])
    if len(intervals) < v.shape[1] / 2:
        return math.nan
    return float(intervals[len(intervals) // 4 : len(intervals) - len(intervals) // 4].mean())
