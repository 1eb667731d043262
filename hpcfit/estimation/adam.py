"""The paper's method: Adam on the first state and the parameters, horizon by horizon."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from hpcfit.estimation import first_states
from hpcfit.estimation.descent import MAX_STEPS
from hpcfit.estimation.learned import project_members
from hpcfit.estimation.losses import Perception, horizon_errors, range_excess, roughness
from hpcfit.estimation.minima import group_minima
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.scene import gradient_arrays
from hpcfit.estimation.schedule import AdamSettings, Horizon
from hpcfit.estimation.space import ParameterSpace
from hpcfit.estimation.state import FitState, Progress, Status
from hpcfit.solvers.simulation import COARSE, common_steps

LEEWAY = 0.01
RETIME_EVERY = 50  # epochs
HEADROOM, RETRIES = 1.5, 2  # for a member whose parameters outran its time step
HOPELESS = 100.0  # times the best loss, after a quarter of the schedule


@dataclass(frozen=True)
class Adam:
    """Members that need the same number of time steps share a batch, so none slows another."""

    problem: Problem
    settings: AdamSettings
    drop: bool
    rim: int
    reprojections: int = 0  # horizons after the first whose start goes through the prior
    name: str = "adam"
    cost: float = 100.0

    @functools.cached_property
    def schedule(self) -> list[Horizon]:
        return self.settings.schedule()

    def advance(self, state: FitState) -> Progress:
        if not state.work:
            self._begin(state)
        work, members = state.work, state.members
        horizon = self.schedule[int(work["horizon"])]
        if members.active.size:
            self._train_one_batch(state, horizon)
        if not members.active.size:
            return Progress(1.0)
        epoch = int(work["epoch"][members.active].min())
        effort = [h.length * h.epochs for h in self.schedule]
        fraction = (sum(effort[: int(work["horizon"])]) + horizon.length * epoch) / sum(effort)
        if epoch < horizon.epochs:
            return Progress(fraction)

        if self.drop and fraction > 0.25:
            hopeless = members.loss > HOPELESS * members.loss[members.best]
            members.status[hopeless & (members.status == Status.ACTIVE)] = Status.DROPPED
        if work["horizon"] + 1 < len(self.schedule):
            self._next_horizon(state)
            return Progress(fraction, milestone=True)
        group_minima(members)
        state.fields = {"state": self.problem.whole.layout.select(state.fields["y"], members.best)}
        state.choices.anchor, state.choices.free_run_fitted = horizon.start, True
        return Progress(1.0)

    def _batches(self, chosen: np.ndarray) -> list[np.ndarray]:
        """Padded with numbers past the last member."""
        count, longest = len(self.problem.guesses), max(h.length for h in self.schedule)
        size = self.problem.whole.batch_size(count, gradient_arrays(longest))
        padded = np.pad(chosen, (0, -len(chosen) % size), constant_values=count)
        return list(padded.reshape(-1, size))

    def _begin(self, state: FitState) -> None:
        space = self.problem.spaces[state.choices.model]
        unbounded = space.unbounded(state.members.logs).astype(np.float32)
        state.choices.rim, state.work = self.rim, {"horizon": 0, "u": unbounded}
        self._start_from_the_first_frame(state)

    def _start_from_the_first_frame(self, state: FitState) -> None:
        problem, members, settings = self.problem, state.members, self.settings
        scene, space, count = problem.whole, problem.spaces[state.choices.model], len(members.loss)
        units = [first_states.field_units(space.model, space.params(x)) for x in members.logs]
        state.work["units"] = np.array(units)
        if settings.voltage_start == "perlin":
            shared = scene.window(0, 1)[0], first_states.random_pattern(scene)
        else:
            v = first_states.first_voltage(scene, settings.voltage_start == "interpolated")
            v = scene.blend[0] * v.ravel()[scene.blend[1]] if scene.blend else v
            shared = v, first_states.cell_numbers(scene)
        y = scene.layout.zeros(count, len(space.model.fields))
        options = {"space": space, "settings": settings, "seed": problem.seed}
        for batch in self._batches(np.arange(count)):
            values = {"member": batch.astype(np.int32), "units": state.work["units"][batch % count]}
            y = scene.layout.put(
                y, batch, scene.layout.run(_first, shared, None, values, **options)[0]
            )
        self._reset_optimiser(state, project_members(problem, state, y, 0) if problem.prior else y)

    def _reset_optimiser(self, state: FitState, y: Array) -> None:
        zeros = self.problem.whole.layout.zeros(*y.shape[:2])
        state.fields = {"y": y, "y_mean": zeros, "y_square": zeros}
        for name in ("u_mean", "u_square"):
            state.work[name] = np.zeros_like(state.work["u"])
        state.work["epoch"] = np.zeros(len(y), np.int32)

    def _train_one_batch(self, state: FitState, horizon: Horizon) -> None:
        problem, members, work = self.problem, state.members, state.work
        scene, space = problem.whole, problem.spaces[state.choices.model]
        observer = problem.observer(state, free=True)
        epoch = int(work["epoch"][members.active].min())
        lagging = members.active[work["epoch"][members.active] == epoch]
        retries = work.setdefault("retries", np.zeros(len(members.loss), np.int32))
        if epoch % RETIME_EVERY == 0:
            for member in lagging:
                needed = observer.simulation.steps_for(space.params(members.logs[member]), COARSE)
                members.steps[member] = problem.steps or common_steps(
                    needed * HEADROOM ** retries[member]
                )
        steps = int(members.steps[lagging[0]])
        batch = self._batches(lagging[members.steps[lagging] == steps])[0]
        real = batch[batch < len(members.loss)]
        if steps > MAX_STEPS and not problem.steps:
            members.status[real], members.loss[real] = Status.DIVERGED, np.inf
            return

        affordable = scene.gradients_a_chunk(
            observer.simulation, len(batch), horizon.length * steps
        )
        epochs = min(affordable, horizon.epochs - epoch, RETIME_EVERY - epoch % RETIME_EVERY)
        earlier = sum(h.epochs for h in self.schedule[: int(work["horizon"])])
        decay = (0, horizon.epochs)
        if self.settings.decay_over == "schedule":
            decay = (earlier, sum(h.epochs for h in self.schedule))
        window = scene.window(horizon.start, horizon.start + horizon.length + 1)
        shared = observer, window, *np.array([horizon.start, epochs, *decay], np.int32)
        rows = np.where(batch < len(members.loss), batch, batch[0])
        values = {name: work[name][rows] for name in ("u", "u_mean", "u_square", "epoch", "units")}
        fields, values = scene.layout.run(
            _train,
            shared,
            scene.layout.take(state.fields, rows),
            values,
            space=space,
            settings=self.settings,
            steps=steps,
            cell=min(scene.recording.spacing, default=1.0),
            perception=problem.perception,
            perceptual=problem.perceptual,
            stretch=max(1.0, problem.scales.duration / scene.recording.dt / 4),
        )
        values = {name: x[: len(real)] for name, x in scene.layout.to_host(values).items()}
        sound = np.isfinite(values["loss"]) & np.isfinite(values["u"]).all(1)
        for member in real[~sound]:
            retries[member] += 1
            members.steps[member] = problem.steps or common_steps(HEADROOM * steps)
            if problem.steps or retries[member] > RETRIES:
                members.status[member], members.loss[member] = Status.DIVERGED, np.inf
        members.loss[real[sound]] = values.pop("loss")[sound]
        members.logs[real[sound]] = values.pop("logs")[sound]
        for name, x in values.items():
            work[name][real[sound]] = x[sound]
        kept = np.where(np.isin(batch, real[sound]), batch, len(members.loss))
        state.fields = scene.layout.put(state.fields, kept, fields)

    def _next_horizon(self, state: FitState) -> None:
        """Runs each member on to the next start, and anchors its voltage to the recording there."""
        scene, members, work = self.problem.whole, state.members, state.work
        space, y = self.problem.spaces[state.choices.model], state.fields["y"]
        now, then = (self.schedule[int(work["horizon"]) + ahead].start for ahead in (0, 1))
        work["horizon"] = work["horizon"] + 1
        if then < now:  # another pass, with the parameters found so far
            self._start_from_the_first_frame(state)
            return
        shared = (
            self.problem.observer(state, free=True).simulation,
            scene.window(then, then + 1),
            *np.array([now, then], np.int32),
        )
        for batch in self._batches(members.active):
            rows = np.where(batch < len(members.loss), batch, batch[0])
            values = {"logs": members.logs[rows].astype(np.float32), "steps": members.steps[rows]}
            moved, _ = scene.layout.run(
                _anchor, shared, scene.layout.take(y, rows), values, space=space
            )
            y = scene.layout.put(y, batch, moved)
        if self.problem.prior and work["horizon"] <= self.reprojections:
            y = project_members(self.problem, state, y, int(work["horizon"]))
        self._reset_optimiser(state, y)


def _first(
    shared: Any, _: None, values: Any, space: ParameterSpace, settings: AdamSettings, seed: int
) -> tuple[Array, None]:
    key = jax.random.fold_in(jax.random.key(seed), values["member"])
    kind, deviation = settings.hidden_start, settings.start_noise
    (v, cells), units = shared, values["units"]
    if settings.voltage_start == "perlin":
        return first_states.perlin_state(space.model, v, cells, key, units), None
    return first_states.first_state(space.model, v, cells, key, units, kind, deviation), None


def _anchor(shared: Any, y: Array, values: Any, space: ParameterSpace) -> tuple[Array, None]:
    simulation, (observed,), now, then = shared
    params = space.params(values["logs"])
    y = jax.lax.fori_loop(
        now, then, lambda t, y: simulation.advance(y, params, t, values["steps"]), y
    )
    return y.at[0].set(jnp.where(jnp.isnan(observed), y[0], observed)), None


def learning_rate(settings: AdamSettings, fraction: Array) -> Any:
    """After this fraction of a horizon, or of the schedule."""
    if settings.decay == "linear":
        return settings.rate + (settings.final_rate - settings.rate) * fraction
    if settings.decay == "exponential":
        return settings.rate * jnp.exp(math.log(settings.final_rate / settings.rate) * fraction)
    return settings.rate


def _train(
    shared: Any,
    fields: dict[str, Array],
    values: dict[str, Array],
    space: ParameterSpace,
    settings: AdamSettings,
    steps: int,
    cell: float,
    perception: Perception | None,
    perceptual: float,
    stretch: float,
) -> tuple[dict[str, Array], dict[str, Array]]:
    observer, window, first, epochs, decay_start, decay_length = shared
    simulation, units = observer.simulation, values["units"]
    tissue, weights = simulation.tissue, settings.loss
    scale = units.reshape(-1, *[1] * len(tissue.shape))
    # Whatever the range loss weighs, a stray cell must not reach a model's finite-time blow-up.
    limits = np.array([f.limits for f in space.model.fields], np.float32).T.reshape(2, *scale.shape)
    low, high = limits[0] - LEEWAY * scale, limits[1] + LEEWAY * scale
    points = jnp.maximum(tissue.total(jnp.sum(jnp.isfinite(window) & observer.scored, 0, float)), 1)
    cells = math.prod(tissue.shape) if tissue.mask is None else tissue.total(tissue.mask * 1.0)

    def loss_share(y: Array, u: Array) -> Array:
        params = space.params(space.bounded(u))
        phase_stretch = stretch if weights.phase else 0.0
        errors = horizon_errors(
            observer, window, first, y, params, steps, phase_stretch, 0, perception
        )
        share = (weights.observation * errors.squares + weights.phase * errors.phase) / points
        share += perceptual * errors.perceptual
        share += weights.range * range_excess(simulation, y, units)
        if weights.smoothness:
            share += weights.smoothness * cell**2 * roughness(simulation, y, units) / cells
        return share

    def epoch(_: Array, carry: Any) -> Any:
        (y, u), moments, _ = carry
        share, (dy, du) = jax.value_and_grad(loss_share, (0, 1))(y, u)
        loss, du = tissue.across_parts((share, du))
        rate = learning_rate(settings, (decay_start + moments.count) / decay_length)
        (dy, du), moments = optax.scale_by_adam().update((dy * scale, du), moments)
        return (jnp.clip(y - rate * dy * scale, low, high), u - rate * du), moments, loss

    moments = optax.ScaleByAdamState(
        values["epoch"],
        (fields["y_mean"], values["u_mean"]),
        (fields["y_square"], values["u_square"]),
    )
    start = (fields["y"], values["u"]), moments, jnp.float32(0)
    (y, u), (count, mean, square), loss = jax.lax.fori_loop(0, epochs, epoch, start)
    values = {"u": u, "u_mean": mean[1], "u_square": square[1], "epoch": count}
    fields = {"y": y, "y_mean": mean[0], "y_square": square[0]}
    return fields, values | {"loss": loss, "logs": space.bounded(u)}
