"""The paper's method: Adam on the first state and the parameters, horizon by horizon."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.inference.descent import MAX_STEPS
from hpcfit.inference.ensemble import Selection, Status
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.problem import Problem, ProblemOf
from hpcfit.inference.stage import Stage, StageState
from hpcfit.inference.stages import adam_starts
from hpcfit.inference.stages.adam_axes import whitened_axes
from hpcfit.inference.stages.adam_epochs import AdamLoss, Moments, train
from hpcfit.inference.stages.adam_schedule import Horizon
from hpcfit.numerics.loops import TAPE
from hpcfit.solvers.simulation import COARSE, FINE, common_steps


@dataclass(frozen=True, kw_only=True)
class Supervision:
    retime_every: int  # epochs between choices of the time step
    headroom: float  # more steps, for a member whose parameters outran its time step
    retries: int
    hopeless: float  # times the best loss, at which a member is dropped
    opening: float  # the share of the schedule before that is judged
    flat_reach: float  # in logarithms: the furthest that the error's curvature is trusted


@dataclass(kw_only=True)
class AdamState(StageState):
    """One row a member."""

    states: Moments  # at the horizon's start
    unbounded: Moments  # the parameters, as in `ParameterSpace.bounded`
    units: np.ndarray  # of the fields
    epoch: np.ndarray
    retries: np.ndarray
    horizon: int = 0
    least_loss: np.ndarray | None = None  # in this horizon
    axes: np.ndarray | None = None  # columns, along which the parameters move in this horizon


@dataclass(frozen=True, kw_only=True)
class Adam(Stage[AdamState]):
    """Members that need the same number of time steps share a batch, so none slows another.

    `project` may replace the states at which a horizon starts: (estimate, states, its number).
    """

    problem_of: ProblemOf
    loss: AdamLoss
    supervision: Supervision
    selection: Selection
    seed: int
    rim: int
    project: Callable[[Estimate, Array, int], Array] | None = None
    state_type: ClassVar = AdamState

    @functools.cached_property
    def schedule(self) -> list[Horizon]:
        return self.loss.settings.schedule()

    def start(self, estimate: Estimate) -> AdamState:
        estimate.rim = self.rim
        return self.state_of(estimate, *self._first_states(estimate))

    def state_of(self, estimate: Estimate, states: Array, units: np.ndarray) -> AdamState:
        space, count = self.problem_of(estimate).parameters, len(estimate.members)
        return AdamState(
            estimate=estimate,
            states=Moments.of(states),
            unbounded=Moments.of(space.unbounded(estimate.members.logs).astype(np.float32)),
            units=units,
            epoch=np.zeros(count, np.int32),
            retries=np.zeros(count, np.int32),
        )

    def step(self, state: AdamState) -> AdamState:
        members, horizon = state.estimate.members, self.schedule[state.horizon]
        problem, state.milestone = self.problem_of(state.estimate), False
        if self.loss.settings.whiten and self._whiten_one_batch(problem, state, horizon):
            return state
        self.train_one_batch(problem, state, horizon)
        if not members.active.size:
            state.progress = 1.0
            return state
        epoch = int(state.epoch[members.active].min())
        efforts = [h.length * h.epochs for h in self.schedule]
        state.progress = (sum(efforts[: state.horizon]) + horizon.length * epoch) / sum(efforts)
        state.milestone = epoch >= horizon.epochs
        if state.milestone and state.progress > self.supervision.opening:
            hopeless = members.loss > self.supervision.hopeless * float(members.loss[members.best])
            members.status[hopeless & (members.status == Status.ACTIVE)] = Status.DROPPED
        if state.milestone and state.progress < 1:
            self._next_horizon(problem, state)
        return state

    def finish(self, state: AdamState) -> Estimate:
        estimate, members = state.estimate, state.estimate.members
        self.selection.apply(members)
        estimate.state = self.problem_of(estimate).layout.select(state.states.value, members.best)
        estimate.anchor, estimate.free_run_fitted = self.schedule[state.horizon].start, True
        return estimate

    def steps_for(
        self, problem: Problem, logs: np.ndarray, horizon: Horizon, retries: int = 0
    ) -> int:
        stable, accurate = (
            common_steps(problem.steps_for(logs, x) * self.supervision.headroom**retries)
            for x in (COARSE, FINE)
        )
        return problem.steps or max(stable, horizon.is_fine * min(accurate, MAX_STEPS))

    def batch_size(self, problem: Problem, count: int) -> int:
        """It allows for a full tape, and so stays the same as the members' steps change."""
        frames = max(horizon.length for horizon in self.schedule) + 1
        footprint = problem.footprint(problem.steps or TAPE)
        return problem.budget.batch_size(count, footprint.adam(1, frames))

    def _batches(self, problem: Problem, count: int, chosen: np.ndarray) -> np.ndarray:
        """One a row, padded with the number past the last member."""
        size = self.batch_size(problem, count)
        return np.pad(chosen, (0, -len(chosen) % size), constant_values=count).reshape(-1, size)

    def _first_states(self, estimate: Estimate) -> tuple[Array, np.ndarray]:
        problem = self.problem_of(estimate)
        count = len(estimate.members)
        settings = self.loss.settings
        model, layout, space = problem.simulation.model, problem.layout, problem.parameters
        units = np.array(
            [adam_starts.field_units(model, space.params(x)) for x in estimate.members.logs]
        )
        shared = adam_starts.ingredients(problem, settings)
        states = layout.zeros(count, len(model.fields))
        for batch in self._batches(problem, count, np.arange(count)):
            values = batch.astype(np.int32), units[batch % count]
            options = {"model": model, "settings": settings, "seed": self.seed}
            drawn, _ = layout.run(adam_starts.draw, shared, None, values, **options)
            states = layout.put(states, batch, drawn)
        return self.project(estimate, states, 0) if self.project else states, units

    def _whiten_one_batch(self, problem: Problem, state: AdamState, horizon: Horizon) -> bool:
        """Whether other members still wait for their axes, which are NaN until then."""
        members, settings = state.estimate.members, self.loss.settings
        if state.axes is None:
            state.axes = np.nan * _own_axes(state)
        waiting = members.active[np.isnan(state.axes[members.active]).any((1, 2))]
        size = self.batch_size(problem, len(members))
        frames = range(horizon.start, horizon.start + horizon.length + 1)
        # A rate that does not fall with the error would otherwise throw a flat parameter far.
        limits = self.supervision.flat_reach, 0.0 if settings.relative_rate else 10 * settings.rate
        for member in waiting[:size]:
            logs, first = members.logs[member], problem.layout.select(state.states.value, member)
            steps = self.steps_for(problem, logs, horizon, state.retries[member])
            state.axes[member] = (
                whitened_axes(problem, logs, first, frames, steps, self.rim, *limits)
                if steps <= MAX_STEPS or problem.steps
                else np.eye(len(logs))
            )
        return len(waiting) > size

    def train_one_batch(self, problem: Problem, state: AdamState, horizon: Horizon) -> None:
        members, layout, rule = state.estimate.members, problem.layout, self.supervision
        epoch = int(state.epoch[members.active].min())
        lagging = members.active[state.epoch[members.active] == epoch]
        for member in lagging if epoch % rule.retime_every == 0 else ():
            logs, retries = members.logs[member], state.retries[member]
            members.steps[member] = self.steps_for(problem, logs, horizon, retries)
        steps = int(members.steps[lagging[0]])
        batch = self._batches(problem, len(members), lagging[members.steps[lagging] == steps])[0]
        real, rows = batch[batch < len(members)], np.where(batch < len(members), batch, batch[0])
        if steps > MAX_STEPS and not problem.steps:
            members.diverge(real)
            return

        cost = horizon.length * steps * problem.simulation.solver.relative_cost
        affordable = problem.budget.gradients_a_chunk(len(batch), cost)
        epochs = min(
            affordable, horizon.epochs - epoch, rule.retime_every - epoch % rule.retime_every
        )
        decay = (0, horizon.epochs)
        if self.loss.settings.decay_over == "schedule":
            lengths = [h.epochs for h in self.schedule]
            decay = (sum(lengths[: state.horizon]), sum(lengths))
        shared = (
            problem.observer(self.rim, free=True),
            problem.experiment.data.window(horizon.start, horizon.start + horizon.length + 1),
            *np.array([horizon.start, epochs, *decay], np.int32),
        )
        if state.least_loss is None:
            state.least_loss = np.full(len(members), np.inf, np.float32)
        axes = _own_axes(state) if state.axes is None else state.axes
        values = jax.tree.map(
            lambda x: x[rows], (state.unbounded, state.epoch, state.least_loss, state.units, axes)
        )
        options = {"space": problem.parameters, "loss": self.loss, "steps": steps}
        states, found = layout.run(
            train, shared, layout.take(state.states, rows), values, **options
        )
        found = jax.tree.map(lambda x: x[: len(real)], layout.to_host(found))
        sound = np.isfinite(found.loss) & np.isfinite(found.unbounded.value).all(1)
        for member in real[~sound]:
            state.retries[member] += 1
            members.steps[member] = problem.steps or common_steps(rule.headroom * steps)
            if problem.steps or state.retries[member] > rule.retries:
                members.diverge(member)
        stores = state.unbounded, state.epoch, members.loss, members.logs, state.least_loss
        for store, new in zip(jax.tree.leaves(stores), jax.tree.leaves(found), strict=True):
            store[real[sound]] = new[sound]
        kept = np.where(np.isin(batch, real[sound]), batch, len(members))
        state.states = layout.put(state.states, kept, states)

    def _next_horizon(self, problem: Problem, state: AdamState) -> None:
        """Runs each member on to the next start, and sets its voltage to the recording there."""
        members, layout, states = state.estimate.members, problem.layout, state.states.value
        now, then = (self.schedule[state.horizon + ahead].start for ahead in (0, 1))
        state.horizon += 1
        if then < now:  # another pass, with the parameters found so far
            states, state.units = self._first_states(state.estimate)
        else:
            shared = (
                problem.observer(free=True),
                problem.experiment.data.window(now, then + 1),
                np.int32(now),
            )
            for batch in self._batches(problem, len(members), members.active):
                rows = np.where(batch < len(members), batch, batch[0])
                runs = problem.runs(members.logs[rows], 0, members.steps[rows])
                moved, _ = layout.run(_run_on, shared, layout.take(states, rows), runs)
                states = layout.put(states, batch, moved)
            states = self.project(state.estimate, states, state.horizon) if self.project else states
        state.states, state.unbounded = Moments.of(states), Moments.of(state.unbounded.value)
        state.epoch[:], state.least_loss, state.axes = 0, None, None


def _own_axes(state: AdamState) -> np.ndarray:
    members, count = state.unbounded.value.shape
    return np.tile(np.eye(count, dtype=np.float32), (members, 1, 1))


def _run_on(shared: Any, state: Array, run: Any) -> tuple[Array, None]:
    observer, window, first = shared
    params = observer.named(run.params)
    state = observer.run(params, state, window, first, run.steps, lambda _: None)[0]
    return state.at[0].set(jnp.where(jnp.isnan(window[-1]), state[0], window[-1])), None
