"""A free run that starts many cycles before the recording's first frame."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.nudging import within_limits
from hpcfit.inference.probing import Probed, probe_one
from hpcfit.inference.problem import Problem
from hpcfit.inference.replay import last_state, replay
from hpcfit.solvers.simulation import Times, rollout

TICKS = 16  # a cycle
LONGEST_DELAY = 2 * TICKS


@dataclass(frozen=True)
class EarlyRun:
    """The estimate's state is translated, and runs on for a delay, to give its first one.

    A point holds the parameters' logarithms, the translations in cells, and the delay in ticks.

    Args:
        cycle: The time from one wave to the next.
        lead_in: How many cycles early it starts.
        translations: Along how many of the last axes the state is translated.
    """

    problem: Problem
    estimate: Estimate
    steps: int
    cycle: float
    lead_in: int
    translations: int

    @property
    def free(self) -> int:
        return len(self.problem.parameters.free)

    @property
    def coordinates(self) -> int:
        return self.free + self.translations + 1

    @property
    def probes(self) -> int:
        """How many points run at once: enough for central differences."""
        return 2 * self.coordinates + 1

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        space, far = self.problem.parameters, np.full(self.translations, np.inf)
        return np.r_[space.low, -far, 0], np.r_[space.high, far, LONGEST_DELAY]

    def probe(self, points: np.ndarray) -> Probed:
        experiment, observer = self.problem.experiment, self.problem.observer(free=True)
        runs = self.problem.runs(points, 0, self.steps)
        frames = range(self._first, experiment.fitted)
        return probe_one(experiment, observer, runs, frames, -self._first - 1, self._starts(points))

    def at_first_frame(self, point: np.ndarray, estimate: Estimate) -> Array:
        """`estimate` holds this point's parameters."""
        points = np.tile(point, (self.probes, 1))  # the shape that is already compiled
        early = self._starts(points)[:, : len(self.problem.simulation.model.fields)]
        return last_state(replay(self.problem, estimate, range(self._first, 1), early, free=True))

    @property
    def _first(self) -> int:
        return -round(self.lead_in * self.cycle / self.problem.experiment.dt)

    def _starts(self, points: np.ndarray) -> Array:
        assert self.estimate.state is not None
        problem, layout, moves = self.problem, self.problem.layout, points[:, self.free :]
        starts = jnp.broadcast_to(
            self.estimate.state, (len(points), *self.estimate.state.shape[1:])
        )
        for axis, amounts in zip((-1, -2)[: self.translations], moves.T, strict=False):
            shifts = [_shift(layout.shape[axis], starts.shape[axis], x) for x in amounts]
            along = "p...x,pXx->p...X" if axis == -1 else "p...yx,pYy->p...Yx"
            starts = jnp.einsum(along, starts, np.stack(shifts), precision="highest")
        # Every delay takes as many steps, so that the state is smooth in it.
        steps = round(self.steps * self.cycle / problem.experiment.dt * LONGEST_DELAY / TICKS)
        values = problem.runs(points, 0, steps), np.float32(moves[:, -1] * self.cycle / TICKS)
        starts = starts.reshape(1, -1, *starts.shape[2:])
        return layout.run_one(_delayed, problem.observer(free=True), starts, values)[0]


def _shift(cells: int, padded: int, amount: float) -> np.ndarray:
    """The matrix of a translation by splines. A linear one would soon stop moving a steep front."""
    from scipy import ndimage  # slow to import

    places = [np.arange(cells) + amount]
    columns = [ndimage.map_coordinates(x, places, mode="nearest") for x in np.eye(cells)]
    return np.pad(np.array(columns, np.float32).T, (0, padded - cells))


def _delayed(observer: Any, starts: Array, values: Any) -> tuple[Array, None]:
    simulation, space = observer.simulation, starts.shape[1:]

    def run_on(start: Array, run: Any, delay: Array) -> Array:
        start, times = within_limits(simulation.model, start), Times(delay, 1, run.steps)
        return rollout(simulation, observer.named(run.params), start, times)[0]

    starts = starts.reshape(-1, len(simulation.model.fields), *space)
    return jax.vmap(run_on)(starts, *values).reshape(-1, *space), None
