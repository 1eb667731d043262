"""Refinement by gradients: L-BFGS on the state and the parameters of a free run.

Synchronisation puts the recording into the model, and with it any noise or model error, which
bias the parameters. A free run has no such bias, but needs the start that synchronisation gives.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.estimation import lbfgs
from hpcfit.estimation.descent import NUDGE
from hpcfit.estimation.losses import horizon_errors
from hpcfit.estimation.observer import VOLTAGE_LIMITS, Observer
from hpcfit.estimation.probing import probe
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.space import ParameterSpace
from hpcfit.estimation.state import SKIPPED, FitState, Progress
from hpcfit.solvers.simulation import common_steps

UNBIASED = 1e-3  # below this synchronised loss, a free run has nothing to add
GROWTH = (0.25, 0.55, 1.0)  # a long run from a poor start would only meet a local minimum
PARAMETER_CURVATURE = 10.0  # about that of the state at a wave front
VECTORS = ("point", "gradient", "move", "moves", "changes")


@dataclass(frozen=True)
class Refine:
    """Refines the best member. With `wanted` None, only where the synchronised fit is inexact."""

    problem: Problem
    wanted: bool | None
    iterations: int
    name: str = "refine"
    cost: float = 0.5

    def advance(self, state: FitState) -> Progress:
        members, work, scene = state.members, state.work, self.problem.whole
        if not work:
            inexact = members.loss[members.best] > UNBIASED
            if not members.active.size or not (inexact if self.wanted is None else self.wanted):
                return SKIPPED
            work |= {"window": 0, "iteration": 0}
        space, anchor = self.problem.spaces[state.choices.model], state.choices.anchor
        observer = self.problem.observer(state.choices, free=True)
        length = max(1, round(GROWTH[int(work["window"])] * (scene.recording.frames - 1 - anchor)))
        if not work["iteration"]:
            self._begin_window(state, observer, length)

        steps, copies = int(work["steps"]), np.zeros(scene.layout.groups, int)
        count = scene.gradients_a_chunk(observer.simulation, len(copies), length * steps)
        count = min(count, 20, self.iterations - int(work["iteration"]))
        shared = (
            observer,
            scene.window(anchor, anchor + length + 1),
            *np.array([anchor, count], np.int32),
        )
        names = ("start_logs", "whitening", "loss", *VECTORS)
        fields, values = scene.layout.run(
            _refine,
            shared,
            scene.layout.take(state.fields, copies),
            {name: np.asarray(work[name], np.float32)[None][copies] for name in names},
            space=space,
            steps=steps,
            smoothing=1.0 if self.problem.scales.noisy else 0.0,
        )
        state.fields |= scene.layout.select(fields, 0)
        work |= {name: x[0] for name, x in scene.layout.to_host(values).items()}
        work["iteration"] = work["iteration"] + count
        if np.isfinite(work["loss"]):
            members.logs[members.best], members.steps[members.best] = work["logs"], steps
            state.choices.free_run_fitted, state.loss = True, float(work["mean_square"])

        if work["iteration"] >= self.iterations:
            state.fields = {"state": state.fields["state"]}
            work |= {"window": work["window"] + 1, "iteration": 0}
        done = int(work["window"])
        partly = GROWTH[done] * work["iteration"] / self.iterations if done < len(GROWTH) else 0
        return Progress(float((sum(GROWTH[:done]) + partly) / sum(GROWTH)))

    def _begin_window(self, state: FitState, observer: Observer, length: int) -> None:
        """Scales the parameters by their Gauss-Newton matrix, which L-BFGS would learn slowly."""
        scene, space = self.problem.whole, self.problem.spaces[state.choices.model]
        logs, copies = state.members.logs[state.members.best], np.zeros(scene.layout.groups, int)
        params, count = space.params(logs), len(logs)
        needed = observer.simulation.steps_for(params, self.problem.resolution)
        steps = self.problem.steps or common_steps(needed)
        nudged = logs + NUDGE * np.eye(count + 1, count, -1)
        values = {
            "params": np.array([space.vector(point) for point in nudged])[None][copies],
            "steps": np.full((len(copies), count + 1), steps, np.int32),
        }
        start, anchor = state.fields["state"], state.choices.anchor
        batch = scene.layout.take(start, copies)
        probed = probe(scene, observer, values, batch, anchor, anchor + length + 1)[0]
        gram = np.nan_to_num(probed.gram.sum(0), posinf=0, neginf=0)
        curvatures, axes = np.linalg.eigh(gram[1:, 1:] / NUDGE**2)
        floor = 1e-5 * curvatures.max(initial=0) + 0.01 * gram[0, 0] + 1e-12
        state.work |= {
            "steps": steps,
            "start_logs": logs.copy(),
            "whitening": axes * np.sqrt(PARAMETER_CURVATURE / (np.maximum(curvatures, 0) + floor)),
            "loss": np.inf,
        }
        state.fields = {"state": start, "start": start}
        for name in VECTORS:
            rows = lbfgs.MEMORY if name in ("moves", "changes") else 1
            state.work[name] = np.zeros(rows * count)
            state.fields[name] = scene.layout.zeros(1, rows * start.shape[1])


def _refine(
    shared: Any,
    fields: dict[str, Array],
    values: dict[str, Array],
    space: ParameterSpace,
    steps: int,
    smoothing: float,
) -> tuple[dict[str, Array], dict[str, Array]]:
    observer, window, first, count = shared
    tissue, start, start_logs = observer.simulation.tissue, fields["start"], values["start_logs"]
    limits = [VOLTAGE_LIMITS, *(field.limits for field in space.model.fields[1:])]
    # Near rest a hidden field can grow exponentially, so it moves in proportion to its distance.
    params = space.params(start_logs)
    scales = [1.0] + [
        jnp.abs(y - field.rest) + 0.02 * jnp.abs(field.refractory(params) - field.rest)
        for y, field in zip(start[1:], space.model.fields[1:], strict=True)
    ]

    def state_and_logs(point: lbfgs.Point) -> tuple[Array, Array]:
        parts = zip(start, point[0], scales, limits, strict=True)
        state = [
            jnp.clip(y + unit * tissue.smooth(z, smoothing), *span) for y, z, unit, span in parts
        ]
        logs = start_logs + jnp.matmul(values["whitening"], point[1], precision="highest")
        return jnp.stack(state), jnp.clip(logs, space.low, space.high)

    def loss_share(point: lbfgs.Point) -> Array:
        state, logs = state_and_logs(point)
        return horizon_errors(observer, window, first, state, space.params(logs), steps)[0]

    def loss_and_gradient(point: lbfgs.Point) -> tuple[Array, lbfgs.Point]:
        share, (by_state, by_parameters) = jax.value_and_grad(loss_share)(point)
        return tissue.across_parts(share), (by_state, tissue.across_parts(by_parameters))

    def dot(a: lbfgs.Point, b: lbfgs.Point) -> Array:
        return tissue.across_parts(jnp.sum(a[0] * b[0])) + jnp.sum(a[1] * b[1])

    def unflatten(name: str) -> lbfgs.Point:
        rows = (lbfgs.MEMORY,) if name in ("moves", "changes") else ()
        return fields[name].reshape(*rows, *start.shape), values[name].reshape(
            *rows, len(start_logs)
        )

    optimiser = lbfgs.Optimiser(**{name: unflatten(name) for name in VECTORS}, loss=values["loss"])
    optimiser = jax.lax.fori_loop(
        0, count, lambda _, old: lbfgs.iterate(old, loss_and_gradient, dot), optimiser
    )
    state, logs = state_and_logs(optimiser.point)
    points = tissue.total(jnp.sum(jnp.isfinite(window) & observer.scored, 0, float))
    fields = {name: getattr(optimiser, name)[0].reshape(-1, *start.shape[1:]) for name in VECTORS}
    values = {name: getattr(optimiser, name)[1].ravel() for name in VECTORS}
    report = {"loss": optimiser.loss, "mean_square": optimiser.loss / points, "logs": logs}
    return fields | {"state": state}, values | report
