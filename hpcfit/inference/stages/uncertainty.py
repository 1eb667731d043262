"""Standard errors of the parameters, with the unknown state allowed for.

A nudged run has already eliminated the state. In a free run, the parameters are moved along each
of their principal directions, and the first state is refitted to the run as it was. What that
cannot undo is the evidence for the parameters: the Schur complement of the Gauss-Newton matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.inference.error_bars import covariance_of, principal_differences, prior_precision
from hpcfit.inference.estimate import Covariance, Estimate
from hpcfit.inference.probing import DIFFERENCE
from hpcfit.inference.problem import ProblemOf
from hpcfit.inference.replay import replay
from hpcfit.inference.stage import Stage, StageState
from hpcfit.inference.window import Window, WindowDescent, probe_window


@dataclass(kw_only=True)
class UncertaintyState(StageState):
    differences: np.ndarray  # of the logarithms, one a row
    states: Array | None = None  # the estimate's, then one refitted for each difference so far
    target: Array | None = None  # the estimate's own run, as the instrument would record it
    descent: WindowDescent | None = None
    done: int = 0


@dataclass(frozen=True, kw_only=True)
class Uncertainty(Stage[UncertaintyState]):
    """Maps are taken as known. `response` and `largest` are as in `principal_differences`."""

    problem_of: ProblemOf
    window_of: Callable[[Estimate], Window]
    response: float
    largest: float
    prior_deviation: float
    state_type: ClassVar = UncertaintyState

    def applies(self, estimate: Estimate) -> bool:
        return super().applies(estimate) and bool(estimate.logs.size) and not estimate.covariance

    def start(self, estimate: Estimate) -> UncertaintyState:
        problem, window, logs = self.problem_of(estimate), self.window_of(estimate), estimate.logs
        differences = DIFFERENCE * np.eye(len(logs))
        if not window.freedom.state:
            return UncertaintyState(estimate=estimate, differences=differences, done=len(logs))
        probed = probe_window(problem, estimate, window, logs + differences, estimate.steps)
        curvature = probed.gram.sum(0)[1:, 1:] / DIFFERENCE**2 / max(1, probed.observations.sum())
        run = replay(problem, estimate, window.frames, estimate.state, free=True)
        return UncertaintyState(
            estimate=estimate,
            differences=principal_differences(curvature, self.response, self.largest),
            states=estimate.state,
            target=jnp.concatenate([x.recorded[:, int(i > 0) :] for i, x in enumerate(run)], 1),
        )

    def step(self, state: UncertaintyState) -> UncertaintyState:
        estimate, count = state.estimate, len(state.differences)
        if state.done == count:
            state.progress = 1.0
            return state
        assert state.states is not None and state.target is not None
        problem, window = self.problem_of(estimate), self.window_of(estimate)
        logs, fixed = estimate.logs + state.differences[state.done], np.zeros((count, count))
        descent = state.descent = state.descent or WindowDescent.begin(
            problem, estimate, window.freedom, logs, estimate.steps, fixed
        )
        found = descent.advance(problem, estimate, window, state.target[0])
        state.progress = 0.99 * (state.done + descent.iteration / window.iterations) / count
        if descent.iteration >= window.iterations:
            state.states = jnp.concatenate([state.states, found.state], 1)
            state.done, state.descent = state.done + 1, None
        return state

    def finish(self, state: UncertaintyState) -> Estimate:
        estimate, differences = state.estimate, state.differences
        problem, window = self.problem_of(estimate), self.window_of(estimate)
        nearby = estimate.logs + differences
        probed = probe_window(problem, estimate, window, nearby, estimate.steps, state.states)
        prior = (
            differences @ prior_precision(problem.parameters, self.prior_deviation) @ differences.T
        )
        matrix, scatter = covariance_of(probed.gram, probed.observations.sum(), prior)
        matrix = differences.T @ matrix @ differences
        estimate.covariance = Covariance(
            matrix, "free run" if window.freedom.state else "nudged", scatter
        )
        return estimate
