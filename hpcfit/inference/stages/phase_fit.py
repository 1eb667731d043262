"""Fits a first state as waves: a smooth complex field z, and the state that each z stands for.

Changes to the fields themselves move a front by its own width at most, and leave states that the
model never has. A change of z moves fronts and rotors much further, and leaves waves. It is only as
exact as the table of states, so it comes before L-BFGS and not in its place.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.geometry import Geometry
from hpcfit.inference import harmonics
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.losses import cell_count, horizon_errors, scored_count
from hpcfit.inference.own_waves import OwnWaves
from hpcfit.inference.problem import ProblemOf
from hpcfit.inference.replay import mean_square, move_anchor
from hpcfit.inference.space import ParameterSpace
from hpcfit.inference.stage import Stage, StageState
from hpcfit.inference.stages.adam_epochs import Moments
from hpcfit.inference.window import iterations_a_chunk
from hpcfit.solvers.simulation import common_steps

ROWS = 6  # a turn of z and a change of either part, each fine and broad
BROAD_WIDTH, BROAD_GAIN = 2.5, 3.0  # relative to the fine ones
CHANGE_GAIN = 0.7  # relative to a turn
RATE = 0.04
BETAS = (0.7, 0.9)  # short memories, for so few iterations
FLOOR = 0.3  # of the mean gradient; a cell that the data hardly feel would else move at full rate


@dataclass(kw_only=True)
class PhaseFitState(StageState):
    start: Array  # the parts of z
    table: np.ndarray
    moves: Moments
    logs: Moments
    before: Estimate
    iteration: int = 0


@dataclass(frozen=True, kw_only=True)
class PhaseFit(Stage[PhaseFitState]):
    """Adam, on the `frames` of a problem whose nudging is gentle.

    The estimate's `loss` becomes that run's mean squared error. If the state that came in has a
    lower one, as where no waves repeat, it is kept.

    Args:
        period: In frames.
        width: Of the finest changes, in cells.
        parameter_rate: Of their logarithms, relative to that of z.
        resolution: Of the time step.
    """

    problem_of: ProblemOf
    frames: range
    period: float
    width: float
    iterations: int
    parameter_rate: float
    resolution: float
    state_type: ClassVar = PhaseFitState

    def start(self, estimate: Estimate) -> PhaseFitState:
        problem = self.problem_of(estimate)
        needed = problem.steps_for(estimate.logs, self.resolution, estimate.maps)
        estimate.move(estimate.logs, problem.steps or common_steps(needed))
        move_anchor(problem, estimate, self.frames.start, free=False)
        estimate.loss = mean_square(problem, estimate, self.frames.stop, free=False)
        waves = OwnWaves.of(problem, estimate, self.period)
        return PhaseFitState(
            estimate=estimate.copy(),
            start=harmonics.parts_on(problem.layout, waves.z),
            table=waves.table,
            moves=Moments.of(problem.layout.zeros(1, ROWS)),
            logs=Moments.of(estimate.logs.astype(np.float32)),
            before=estimate,
        )

    def step(self, state: PhaseFitState) -> PhaseFitState:
        estimate, frames = state.estimate, self.frames
        problem = self.problem_of(estimate)
        count = iterations_a_chunk(problem, len(frames), estimate.steps)
        stop = min(state.iteration + count, self.iterations)
        shared = (
            problem.observer(estimate.rim, maps=estimate.maps),
            problem.experiment.data.window(frames.start, frames.stop),
            *np.array([frames.start, state.iteration, stop, self.iterations], np.int32),
            np.float32(self.parameter_rate),
        )
        (state.moves, estimate.state), (state.logs, loss) = problem.layout.run_one(
            _descend,
            shared,
            (state.moves, state.start),
            (state.logs, state.table),
            space=problem.parameters,
            steps=estimate.steps,
            width=self.width,
        )
        estimate.move(state.logs.value)
        estimate.loss, state.iteration = float(loss), stop
        state.progress = stop / self.iterations if math.isfinite(loss) else 1.0
        return state

    def finish(self, state: PhaseFitState) -> Estimate:
        fitted = state.estimate
        fitted.loss = mean_square(self.problem_of(fitted), fitted, self.frames.stop, free=False)
        assert state.before.loss is not None
        return fitted if fitted.loss < state.before.loss else state.before


def _moved(geometry: Geometry, start: Array, moves: Array, width: float) -> Array:
    turn, real, imaginary = (
        geometry.smooth(fine, width) + BROAD_GAIN * geometry.smooth(broad, BROAD_WIDTH * width)
        for fine, broad in zip(moves[::2], moves[1::2], strict=True)
    )
    z = (start[0] + 1j * start[1]) * jnp.exp(1j * turn) + CHANGE_GAIN * (real + 1j * imaginary)
    return z * jax.lax.rsqrt(jnp.maximum(z.real**2 + z.imag**2, 1))


def _descend(
    shared: Any, fields: Any, values: Any, space: ParameterSpace, steps: int, width: float
) -> tuple[Any, Any]:
    observer, window, first, done, stop, iterations, parameter_rate = shared
    (moves, start), (logs, table) = fields, values
    geometry, observations = observer.simulation.geometry, scored_count(observer, window)

    def state_of(moves: Array) -> Array:
        return harmonics.looked_up(table, _moved(geometry, start, moves, width))

    def loss_share(moves: Array, logs: Array) -> Array:
        params = observer.local(space.params(logs))
        errors = horizon_errors(observer, params, state_of(moves), window, first, steps)
        return errors.squares[1:].sum() / observations

    def typical(sizes: Array) -> Array:
        return geometry.total(sizes).mean() / cell_count(geometry)

    def iterate(index: Array, carry: Any) -> Any:
        moves, logs, _ = carry
        share, (by_moves, by_logs) = jax.value_and_grad(loss_share, (0, 1))(moves.value, logs.value)
        loss, by_logs = geometry.across_parts((share, by_logs))
        rate = RATE * jnp.minimum(1, 2 * (1 - index / iterations))
        step = functools.partial(_adam_step, count=index + 1)
        logs = step(logs, by_logs, parameter_rate * rate, lambda _: 0)
        logs = dataclasses.replace(logs, value=jnp.clip(logs.value, space.low, space.high))
        return step(moves, by_moves, rate, lambda sizes: FLOOR * typical(sizes)), logs, loss

    moves, logs, loss = jax.lax.fori_loop(done, stop, iterate, (moves, logs, jnp.float32(0)))
    return (moves, state_of(moves.value)), (logs, loss)


def _adam_step(old: Moments, gradient: Array, rate: Any, floor: Any, count: Array) -> Moments:
    """Optax's has no floor that follows the gradient's size."""
    mean = BETAS[0] * old.mean + (1 - BETAS[0]) * gradient
    square = BETAS[1] * old.square + (1 - BETAS[1]) * gradient**2
    sizes = jnp.sqrt(square / (1 - BETAS[1] ** count))
    move = mean / (1 - BETAS[0] ** count) / (sizes + floor(sizes) + 1e-30)
    return Moments(old.value - rate * move, mean, square)
