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
        points = np.tile(point, (self.coordinates + 1, 1))  # the shape that is already compiled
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
        layout, start = self.problem.whole.layout, self.state.fields["state"]
        copies, moves = np.zeros(layout.groups, int), points[:, len(self.space.free) :]
        slopes = [jnp.gradient(start, axis=axis) for axis in self._translated_axes]
        simulation = self.problem.observer(self.state, free=True).simulation
        count = round(self.steps * self._cycle * LONGEST_DELAY / TICKS)
        step = moves[:, -1] * self.problem.scales.cycle / TICKS / count
        values = [np.float32(x)[None][copies] for x in (self._vectors(points), moves[:, :-1], step)]
        fields = layout.take((start, slopes), copies)
        return layout.run(_moved, (simulation, np.int32(count)), fields, values)[0]


def _moved(shared: Any, fields: Any, values: Any) -> tuple[Array, None]:
    """Every delay takes as many steps, so that the state is smooth in it."""
    (simulation, count), (start, slopes) = shared, fields
    model = simulation.model

    def move(vector: Array, translations: Array, step: Array) -> Array:
        params = simulation.resolved(dict(zip(model.parameter_names, vector, strict=True)))
        moved = start + sum(x * slope for x, slope in zip(translations, slopes, strict=True))
        moved = within_limits(model, moved)
        return simulation.solver.flow(model, simulation.tissue, moved, params, step, count)

    return jax.vmap(move)(*values).reshape(-1, *start.shape[1:]), None
