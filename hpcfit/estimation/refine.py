"""Refinement by gradients: L-BFGS on the state, the parameters and their maps, window by window.

Synchronisation puts the recording into the model, and with it any noise or model error, which
bias the parameters. A free run has no such bias, but needs the start that synchronisation gives.
"""

import collections
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from hpcfit.estimation import lbfgs
from hpcfit.estimation.descent import NUDGE
from hpcfit.estimation.objective import HISTORIES, VECTORS, descend, increments
from hpcfit.estimation.probing import probe
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import replay
from hpcfit.estimation.state import LASTING, SKIPPED, FitState, Progress
from hpcfit.estimation.windows import Window
from hpcfit.solvers.simulation import common_steps

PARAMETER_CURVATURE = 10.0  # about that of the state at a wave front
MAP_HEADROOM = 1.5  # for a map to rise within a window, before the time step is chosen again

Plan = Callable[[Problem, FitState], list[Window]]


@dataclass(frozen=True)
class Refine:
    """Refines the best member over a plan's windows, which must not change as it goes."""

    problem: Problem
    plan: Plan
    name: str = "refine"
    cost: float = 0.5

    def advance(self, state: FitState) -> Progress:
        members, work = state.members, state.work
        windows = self.plan(self.problem, state) if members.active.size else []
        if not windows:
            return SKIPPED
        if not work:
            work |= {"window": 0, "iteration": 0}
        window = windows[int(work["window"])]
        if not work["iteration"]:
            self._begin(state, window)
        found = descend_a_chunk(self.problem, state, window, None)
        if np.isfinite(work["loss"]):
            members.logs[members.best], members.steps[members.best] = work["logs"], work["steps"]
            state.loss = float(work["mean_square"])
            state.fields |= found
            state.choices.free_run_fitted = not window.freedom.synchronised

        if ended := work["iteration"] >= window.iterations:
            state.fields = {name: x for name, x in state.fields.items() if name in LASTING}
            if window.freedom.maps:
                self._centre_maps(state)
            work |= {"window": work["window"] + 1, "iteration": 0}
        done = sum(w.length * w.iterations for w in windows[: int(work["window"])])
        total = sum(w.length * w.iterations for w in windows)
        fraction = (done + window.length * int(work["iteration"])) / total
        return Progress(
            fraction, milestone=bool(ended and window.length * window.iterations > 1500)
        )

    def _begin(self, state: FitState, window: Window) -> None:
        problem, layout, choices = self.problem, self.problem.whole.layout, state.choices
        space = problem.spaces[choices.model]
        if window.freedom.state and window.start > choices.anchor:
            run = replay(
                problem, state, choices.anchor, window.start + 1, state.fields["state"], True
            )
            state.fields["state"], choices.anchor = collections.deque(run, 1)[0].last, window.start
        if window.freedom.maps and "maps" not in state.fields:
            state.fields["maps"] = layout.zeros(1, len(space.mapped))
        logs = state.members.logs[state.members.best]
        steps = problem.steps or common_steps(self._steps_needed(state, window))
        whitening, restraint = np.zeros((len(logs), len(logs))), 0.0
        if math.isfinite(window.caution):
            # L-BFGS would learn the parameters' Gauss-Newton matrix only slowly.
            gram = gram_of(problem, state, window, logs + NUDGE * np.eye(len(logs)), steps).sum(0)
            curvatures, axes = np.linalg.eigh(gram[1:, 1:] / NUDGE**2)
            floor = 1e-8 * curvatures.max(initial=0) + window.caution * gram[0, 0] + 1e-12
            stiffness = PARAMETER_CURVATURE * (30 if window.freedom.shifts else 1)
            whitening = axes * np.sqrt(stiffness / (np.maximum(curvatures, 0) + floor))
            restraint = window.restrained * window.caution * gram[0, 0]
        begin_descent(problem, state, window, logs, whitening, steps)
        state.work["restraint"] = restraint

    def _steps_needed(self, state: FitState, window: Window) -> int:
        problem, members = self.problem, state.members
        space = problem.spaces[state.choices.model]
        params = space.params(members.logs[members.best])
        if "maps" in state.fields:
            peaks = (
                np.exp(problem.whole.layout.gather(state.fields["maps"])[0])
                .reshape(len(space.mapped), -1)
                .max(1)
            )
            for name, peak in zip(space.mapped, peaks, strict=True):
                params[name] *= MAP_HEADROOM * float(peak)
        simulation = problem.observer(state).simulation
        return simulation.steps_for(params, window.resolution or problem.resolution)

    def _centre_maps(self, state: FitState) -> None:
        """A mapped parameter's own value is its median over the observed tissue."""
        problem, members = self.problem, state.members
        space, scene = problem.spaces[state.choices.model], problem.whole
        maps = scene.layout.gather(state.fields["maps"])
        seen = np.isfinite(scene.recording.read(slice(4))).any(0)
        for values, name in zip(maps[0], space.mapped, strict=True):
            if name in space.free and seen.any():
                index, logs = space.free.index(name), members.logs[members.best]
                moved = np.clip(
                    logs[index] + np.median(values[seen]), space.low[index], space.high[index]
                )
                values -= moved - logs[index]
                logs[index] = moved
        state.fields["maps"] = scene.layout.scatter(maps)


def gram_of(
    problem: Problem,
    state: FitState,
    window: Window,
    nearby: np.ndarray,
    steps: int,
    states: Array | None = None,
) -> np.ndarray:
    """For each block of frames, the products of the errors and their changes at `nearby` points.

    The runs start from `states`, the best member's first, or else as the window's own does.
    """
    scene, members = problem.whole, state.members
    space, copies = problem.spaces[state.choices.model], np.zeros(scene.layout.groups, int)
    points = [members.logs[members.best], *nearby]
    values = {
        "params": np.array([space.vector(point) for point in points])[None][copies],
        "unrest": np.full((len(copies), len(points)), members.unrest[members.best], np.float32),
        "steps": np.full((len(copies), len(points)), steps, np.int32),
    }
    if states is None and window.freedom.state:
        states = state.fields["state"]
    batch = None if states is None else scene.layout.take(states, copies)
    observer = problem.observer(state, free=not window.freedom.synchronised)
    stop = window.start + window.length + 1
    probed = probe(scene, observer, values, batch, window.start, stop, window.settling)[0]
    return np.nan_to_num(probed.gram, posinf=0, neginf=0)


def begin_descent(
    problem: Problem,
    state: FitState,
    window: Window,
    logs: np.ndarray,
    whitening: np.ndarray,
    steps: int,
) -> None:
    fields, space = state.fields, problem.spaces[state.choices.model]
    state.work |= {
        "steps": steps,
        "start_logs": logs.copy(),
        "whitening": whitening,
        "loss": np.inf,
    }
    fields["start"] = fields["state"]
    if window.freedom.maps:
        fields["start_maps"] = fields["maps"]
    rows = increments(fields["state"].shape[1], len(space.mapped), window.freedom)
    memory = lbfgs.LONG_MEMORY if window.freedom.shifts or window.freedom.maps else lbfgs.MEMORY
    for name in VECTORS:
        kept = memory if name in HISTORIES else 1
        state.work[name] = np.zeros(kept * len(logs))
        fields[name] = problem.whole.layout.zeros(1, kept * rows)


def descend_a_chunk(
    problem: Problem, state: FitState, window: Window, frames: Array | None
) -> dict[str, Array]:
    """Towards `frames`, or else the recording. Returns the first state and any maps, as found."""
    scene, work, freedom = problem.whole, state.work, window.freedom
    observer = problem.observer(state, free=not freedom.synchronised)
    steps, copies = int(work["steps"]), np.zeros(scene.layout.groups, int)
    count = scene.gradients_a_chunk(observer.simulation, len(copies), window.length * steps)
    count = min(count, 20, window.iterations - int(work["iteration"]))
    shared = (
        observer,
        scene.window(window.start, window.start + window.length + 1) if frames is None else frames,
        *np.array([window.start, count, window.settling], np.int32),
        *np.array([window.tie, work.get("restraint", 0)], np.float32),
    )
    names = ("start_logs", "whitening", "loss", *VECTORS)
    values: dict[str, Any] = {name: work[name] for name in names}
    values["unrest"] = state.members.unrest[state.members.best]
    needed = {
        name: x for name, x in state.fields.items() if name in ("start", "start_maps", *VECTORS)
    }
    fields, values = scene.layout.run(
        descend,
        shared,
        scene.layout.take(needed, copies),
        {name: np.asarray(x, np.float32)[None][copies] for name, x in values.items()},
        space=problem.spaces[state.choices.model],
        steps=steps,
        freedom=freedom,
        perception=problem.perception if freedom.perceptual else None,
    )
    fields = scene.layout.select(fields, 0)
    state.fields |= {name: fields.pop(name) for name in VECTORS}
    work |= {name: x[0] for name, x in scene.layout.to_host(values).items()}
    work["iteration"] = work["iteration"] + count
    return fields
