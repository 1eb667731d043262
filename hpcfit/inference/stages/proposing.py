"""Tries several whole states as starts, where nudging would never find the right waves.

Gradients move a rotor, but neither make nor remove one. So many proposals are run, and the few that
follow the data best are fitted in turn, until one is convincing.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from jax import Array

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.probing import probe_one
from hpcfit.inference.replay import with_stable_steps
from hpcfit.inference.stage import Stage, StageState
from hpcfit.inference.stages.phase_fit import PhaseFit, PhaseFitState
from hpcfit.inference.stages.refine import Refine, RefineState


@dataclass(kw_only=True)
class ProposingState(StageState):
    starts: Array | None = None  # the best first, as (start, field, *space)
    done: int = 0
    fitting: RefineState | PhaseFitState | None = None
    best: Estimate | None = None
    finalists: list[Estimate] = field(default_factory=list)  # the best first


@dataclass(frozen=True, kw_only=True)
class Proposing(Stage[ProposingState]):
    """The estimate becomes that of the best start.

    Args:
        propose: States at the first of the `ranked` frames, as (proposal, field, *space).
        ranked: The frames over which their free runs are compared with the data.
        most: How many of them may be fitted.
        refine: Fits one.
        judge: The mean squared error of a fitted one.
        convincing: One that wrong waves never reach.
        finalists: So many of the best are then fitted `again`, and judged anew.
    """

    propose: Callable[[Estimate], np.ndarray]
    ranked: range
    most: int
    refine: Refine | PhaseFit
    judge: Callable[[Estimate], float]
    convincing: float = 0.0
    finalists: int = 0
    again: PhaseFit | None = None
    state_type: ClassVar = ProposingState

    def start(self, estimate: Estimate) -> ProposingState:
        problem = self.refine.problem_of(estimate)
        return ProposingState(estimate=with_stable_steps(problem, estimate))

    def step(self, state: ProposingState) -> ProposingState:
        layout = self.refine.problem_of(state.estimate).layout
        if state.starts is None:
            state.starts = layout.scatter(self._best_proposals(state.estimate))
            return state
        count, is_final = len(state.starts), state.done >= len(state.starts)
        refine: Stage[Any] = self.again if is_final and self.again else self.refine
        if state.fitting is None and is_final:
            state.fitting = refine.start(state.finalists.pop(0).copy())
        elif state.fitting is None:
            first = layout.select(state.starts, state.done)
            trial = dataclasses.replace(
                state.estimate.copy(), anchor=self.ranked.start, state=first
            )
            state.fitting = refine.start(trial)
        fitting = state.fitting = refine.step(state.fitting)
        state.progress = (state.done + fitting.progress) / (count + min(count, self.finalists))
        state.milestone = fitting.progress >= 1
        if state.milestone:
            fitted = refine.finish(fitting)
            loss = fitted.loss = self.judge(fitted)
            if not state.best or loss < (state.best.loss or 0):
                state.best = fitted
            if not is_final:
                ranked = sorted([*state.finalists, fitted], key=lambda each: each.loss or 0)
                state.finalists = ranked[: self.finalists]
            state.done, state.fitting = state.done + 1, None
            state.progress = 1.0 if loss < self.convincing else state.progress
        return state

    def finish(self, state: ProposingState) -> Estimate:
        return state.best or state.estimate

    def _best_proposals(self, estimate: Estimate) -> np.ndarray:
        problem, proposals = self.refine.problem_of(estimate), self.propose(estimate)
        if len(proposals) <= self.most:
            return proposals
        count, observer = problem.probes, problem.observer(free=True)
        runs = problem.runs(np.tile(estimate.logs, (count, 1)), 0, estimate.steps)
        squares = []
        for first in range(0, len(proposals), count):
            batch = proposals.take(range(first, first + count), 0, mode="clip")
            states = problem.layout.scatter(np.concatenate(batch)[None])
            probed = probe_one(problem.experiment, observer, runs, self.ranked, 0, states)
            squares.extend(probed.squares.sum(0))
        return proposals[np.argsort(squares[: len(proposals)])[: self.most]]
