"""One tissue under several sets of parameters, which run side by side in one compiled call."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.forcing.forcing import Forcing
from hpcfit.models.parameters import Params
from hpcfit.numerics.shapes import Scalar, State
from hpcfit.protocols.traces import voltages
from hpcfit.solvers.simulation import Simulation, steps_for

FRAMES = 64  # of one call
LEAST_CELLS = 16  # fewer take as long, as the kernels work on vectors


class OverBudget(Exception):
    """The next call would take more work than is left."""


class Current(Forcing):
    """A steady one. Its calls are brief, so it is applied around whole frames."""

    current: Array

    def apply(self, state: State, parameters: Params, begin: Scalar, end: Scalar) -> State:
        return state.at[0].add((jnp.subtract(end, begin) * self.current).astype(state.dtype))

    def is_slow(self, dt: Any) -> bool:
        return True


class Bench:
    """Arrays have one row for each of the `draws`. All take the same number of time steps, so that
    they differ smoothly.

    The `budget` counts updates of one field in one cell. It is no time, or reruns would differ.
    """

    def __init__(self, simulation: Simulation, draws: Sequence[Params], budget: float) -> None:
        self.simulation, self.count, self.budget = simulation, len(draws), budget
        self.params = {name: np.array([x[name] for x in draws], float) for name in draws[0]}
        self.shape, long = simulation.geometry.shape, 1e6 / simulation.model.fastest_rate(draws[0])
        self.step = float(long / max(steps_for(simulation, draw, long) for draw in draws))

    def cost(self, span: float) -> float:
        cells = max(math.prod(self.shape), LEAST_CELLS)
        stages = self.simulation.solver.order
        return self.count * cells * len(self.simulation.model.fields) * stages * span / self.step

    def each(self, state: np.ndarray) -> np.ndarray:
        return np.broadcast_to(state, (self.count, *state.shape)).astype(np.float32)

    def run(self, state: Any, span: Any, current: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The state a `span` later, and v as (draw, frame, *space) at FRAMES times up to then."""
        dt = np.broadcast_to(span, self.count) / FRAMES
        steps = max(1, math.ceil(dt.max() / self.step))
        if (cost := self.cost(FRAMES * steps * self.step)) > self.budget:
            raise OverBudget
        self.budget -= cost
        current = np.broadcast_to(np.asarray(current, float), (self.count, *self.shape))
        later, v = _run(self.simulation, self.params, state, dt, steps, current)
        return np.asarray(later), np.asarray(v)


@jax.jit
def _run(
    simulation: Simulation, params: Params, state: Array, dt: Array, steps: Array, current: Array
) -> tuple[Array, Array]:
    def one(params: Params, state: Array, dt: Array, current: Array) -> tuple[Array, Array]:
        return voltages(simulation, params, state, dt, steps, [Current(current)], FRAMES)

    return jax.vmap(one)(params, state, dt, current)
