"""A free run that starts many cycles before the recording's first frame."""

import collections
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.estimation.observer import within_limits
from hpcfit.estimation.probing import Probed, probe
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import replay
from hpcfit.estimation.space import ParameterSpace
from hpcfit.estimation.state import FitState

LEAD_IN = 9  # cycles; after three, a spiral still has the shape that other parameters gave it
TICKS = 16  # a cycle
LONGEST_DELAY = 2 * TICKS


@dataclass(frozen=True)
class EarlyRun:
    """The fit's state is translated, and runs on for a delay, to give its first one.

    A point holds the parameters' logarithms, the translations in cells, and the delay in ticks.
    """

    problem: Problem
    state: FitState
    steps: int

    @property
    def space(self) -> ParameterSpace:
        return self.problem.spaces[self.state.choices.model]

    @property
    def coordinates(self) -> int:
        return len(self.space.free) + len(self._translated_axes) + 1

    @property
    def probes(self) -> int:
        """How many points run at once: enough for central differences."""
        return 2 * self.coordinates + 1

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        far = np.full(len(self._translated_axes), np.inf)
        return np.r_[self.space.low, -far, 0], np.r_[self.space.high, far, LONGEST_DELAY]

    def probe(self, points: np.ndarray) -> Probed:
        scene, copies = self.problem.whole, np.zeros(self.problem.whole.layout.groups, int)
        values = {
            "params": self._vectors(points)[None][copies],
            "steps": np.full((len(copies), len(points)), self.steps, np.int32),
        }
        observer = self.problem.observer(self.state, free=True)
        starts = self._starts(points)
        return probe(scene, observer, values, starts, self._first, None, -self._first - 1)[0]

    def at_first_frame(self, point: np.ndarray) -> Array:
        """The best member must hold this point's parameters."""
        points = np.tile(point, (self.probes, 1))  # the shape that is already compiled
        starts = self.problem.whole.layout.select(self._starts(points), 0)
        early = starts[:, : len(self.space.model.fields)]
        run = replay(self.problem, self.state, self._first, 1, early, True)
        return collections.deque(run, 1)[0].last

    @property
    def _cycle(self) -> float:
        """In frames."""
        return self.problem.scales.cycle / self.problem.whole.recording.dt

    @property
    def _first(self) -> int:
        return -round(LEAD_IN * self._cycle)

    @property
    def _translated_axes(self) -> tuple[int, ...]:
        """Along a cable, a translation is a delay."""
        return (-1, -2) if len(self.problem.whole.recording.shape) > 1 else ()

    def _vectors(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.space.vector(point) for point in points])

    def _starts(self, points: np.ndarray) -> Array:
        layout, starts = self.problem.whole.layout, self.state.fields["state"]
        copies, moves = np.zeros(layout.groups, int), points[:, len(self.space.free) :]
        starts = jnp.broadcast_to(starts, (len(points), *starts.shape[1:]))
        for axis, amounts in zip(self._translated_axes, moves.T, strict=False):
            shifts = [_shift(layout.shape[axis], starts.shape[axis], x) for x in amounts]
            along = "p...x,pXx->p...X" if axis == -1 else "p...yx,pYy->p...Yx"
            starts = jnp.einsum(along, starts, np.stack(shifts), precision="highest")
        simulation = self.problem.observer(self.state, free=True).simulation
        count = round(self.steps * self._cycle * LONGEST_DELAY / TICKS)
        step = moves[:, -1] * self.problem.scales.cycle / TICKS / count
        values = [x.astype(np.float32)[None][copies] for x in (self._vectors(points), step)]
        batch = layout.take(starts.reshape(1, -1, *starts.shape[2:]), copies)
        return layout.run(_delayed, (simulation, np.int32(count)), batch, values)[0]


def _shift(cells: int, padded: int, amount: float) -> np.ndarray:
    """The matrix of a translation by splines. A linear one would soon stop moving a steep front."""
    from scipy import ndimage  # slow to import

    places = [np.arange(cells) + amount]
    columns = [ndimage.map_coordinates(x, places, mode="nearest") for x in np.eye(cells)]
    return np.pad(np.array(columns, np.float32).T, (0, padded - cells))


def _delayed(shared: Any, starts: Array, values: Any) -> tuple[Array, None]:
    """Every delay takes as many steps, so that the state is smooth in it."""
    (simulation, count), space = shared, starts.shape[1:]
    model = simulation.model

    def run_on(start: Array, vector: Array, step: Array) -> Array:
        params = simulation.resolved(dict(zip(model.parameter_names, vector, strict=True)))
        start = within_limits(model, start)
        return simulation.solver.flow(model, simulation.tissue, start, params, step, count)

    starts = starts.reshape(-1, len(model.fields), *space)
    return jax.vmap(run_on)(starts, *values).reshape(-1, *space), None
