"""Refinement by gradients, window by window.

Nudging puts the recording into the model, and with it any noise or model error, which bias the
parameters. A free run has no such bias, but needs the start that nudging gives.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.levelling import levelled_scales
from hpcfit.inference.losses import Perception
from hpcfit.inference.probing import DIFFERENCE
from hpcfit.inference.problem import Problem, ProblemOf
from hpcfit.inference.replay import move_anchor
from hpcfit.inference.stage import Stage, StageState
from hpcfit.inference.window import Window, WindowDescent, probe_window
from hpcfit.solvers.simulation import common_steps

WORTH_A_CHECKPOINT = 1500  # frames x iterations
SAMPLED_FRAMES = 8  # that show which cells are observed, though some frames may be lost


@dataclass(kw_only=True)
class RefineState(StageState):
    windows: list[Window]
    done: int = 0
    descent: WindowDescent | None = None


@dataclass(frozen=True, kw_only=True)
class Refine(Stage[RefineState]):
    """Refines the best member over the windows of a `plan`.

    Time steps are chosen for each window, so that a map may move by the factor `headroom` in it,
    and again where it has moved further. `prepare` may change the estimate before each window.
    If it `centres_maps`, a mapped parameter becomes its map's median.
    """

    problem_of: ProblemOf
    plan: Callable[[Estimate], list[Window]]
    headroom: float
    perception: Perception | None = None
    prepare: Callable[[Estimate], None] = lambda _: None
    centres_maps: bool = True
    state_type: ClassVar = RefineState

    def applies(self, estimate: Estimate) -> bool:
        return super().applies(estimate) and bool(self.plan(estimate))

    def start(self, estimate: Estimate) -> RefineState:
        return RefineState(estimate=estimate, windows=self.plan(estimate))

    def step(self, state: RefineState) -> RefineState:
        estimate, window = state.estimate, state.windows[state.done]
        if not state.descent:
            self.prepare(estimate)
        problem = self.problem_of(estimate)
        descent = state.descent = state.descent or self._begin(problem, estimate, window)
        found = descent.advance(problem, estimate, window, perception=self.perception)
        if math.isfinite(found.mean_square):
            estimate.move(found.logs, descent.steps)
            estimate.state, estimate.loss = found.state, found.mean_square
            estimate.maps = found.maps if window.freedom.maps else estimate.maps
            estimate.free_run_fitted = not window.freedom.nudged
            if window.freedom.maps:
                state.descent = self._with_enough_steps(problem, estimate, window, descent)

        efforts = [each.length * each.iterations for each in state.windows]
        state.progress = (sum(efforts[: state.done]) + window.length * descent.iteration) / sum(
            efforts
        )
        ended = descent.iteration >= window.iterations
        state.milestone = ended and efforts[state.done] > WORTH_A_CHECKPOINT
        if ended:
            state.done, state.descent = state.done + 1, None
            if np.abs(estimate.logs - descent.start_logs).max(initial=0) < window.tolerance:
                for later in state.windows[state.done :]:
                    if later.resolution != window.resolution:
                        break
                    state.done += 1
                state.progress = sum(efforts[: state.done]) / sum(efforts)
            if window.freedom.maps and self.centres_maps:
                _centre_maps(problem, estimate)
        return state

    def _with_enough_steps(
        self, problem: Problem, estimate: Estimate, window: Window, descent: WindowDescent
    ) -> WindowDescent:
        """A map that has outgrown its headroom would be held back by the solver's instability."""
        needed = problem.steps_for(estimate.logs, window.resolution, estimate.maps)
        if needed <= descent.steps:
            return descent
        estimate.move(estimate.logs, needed)
        if descent.iteration >= window.iterations:
            return descent
        anew = self._begin(problem, estimate, window)
        return dataclasses.replace(anew, iteration=descent.iteration)

    def _begin(self, problem: Problem, estimate: Estimate, window: Window) -> WindowDescent:
        freedom, logs = window.freedom, estimate.logs
        if freedom.state:
            move_anchor(problem, estimate, window.start)
        if freedom.maps and estimate.maps is None:
            estimate.maps = problem.layout.zeros(1, len(problem.parameters.mapped))
        needed = problem.steps_for(logs, window.resolution, estimate.maps, self.headroom)
        steps = problem.steps or common_steps(needed)
        whitening, restraint, outliers = np.zeros((len(logs), len(logs))), 0.0, 0.0
        if math.isfinite(window.damping) or window.outlier_share:
            nearby = logs + DIFFERENCE * np.eye(len(logs))
            probed = probe_window(problem, estimate, window, nearby, steps)
            gram = probed.gram.sum(0)
        if window.outlier_share:
            error = math.sqrt(gram[0, 0] / max(1, probed.observations.sum()))
            outliers = max(window.outlier_share * error, window.least_outlier)
        if math.isfinite(window.damping):
            # L-BFGS would learn the parameters' Gauss-Newton matrix only slowly.
            curvatures, axes = np.linalg.eigh(gram[1:, 1:] / DIFFERENCE**2)
            floor = 1e-8 * curvatures.max(initial=0) + window.damping * gram[0, 0] + 1e-12
            whitening = axes * np.sqrt(freedom.curvature / (np.maximum(curvatures, 0) + floor))
            restraint = window.restrained * window.damping * gram[0, 0]
        descent = WindowDescent.begin(problem, estimate, freedom, logs, steps, whitening, restraint)
        descent.outliers = outliers
        if math.isfinite(window.curvature_floor):
            descent.scales = levelled_scales(problem, estimate, window, descent)
        return descent


def _centre_maps(problem: Problem, estimate: Estimate) -> None:
    """A mapped parameter's own value is its median over the observed tissue."""
    assert estimate.maps is not None
    space, logs, maps = problem.parameters, estimate.logs, problem.layout.gather(estimate.maps)
    recording = problem.experiment.data.recording
    sampled = np.linspace(0, recording.frames - 1, SAMPLED_FRAMES).astype(int).tolist()
    seen = np.any([np.isfinite(recording.read(slice(n, n + 1))[0]) for n in sampled], 0)
    for values, name in zip(maps[0], space.mapped, strict=True):
        if name in space.free and seen.any():
            index = space.free.index(name)
            moved = np.clip(
                logs[index] + np.median(values[seen]), space.low[index], space.high[index]
            )
            values -= moved - logs[index]
            logs[index] = moved
    estimate.maps = problem.layout.scatter(maps)
