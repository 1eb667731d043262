"""Stages that ready a fit for forecasting, and test its forecast on frames that it has not seen."""

import collections
from dataclasses import dataclass

import numpy as np

from hpcfit.estimation.descent import Descent
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import replay
from hpcfit.estimation.state import SKIPPED, FitState, Progress

TRIES = 16


@dataclass(frozen=True)
class Entrain:
    """Finds the pacemaker's latency, which a synchronised fit has no use for."""

    problem: Problem
    name: str = "time the pacing"
    cost: float = 0.1

    def advance(self, state: FitState) -> Progress:
        problem, members = self.problem, state.members
        space = problem.spaces[state.choices.model]
        if not members.active.size:
            return SKIPPED
        scene, index = problem.whole.as_driven(), space.free.index("latency")
        descent = Descent(problem, scene, space, state.choices.stencil, 0, fine=True)
        points = np.tile(members.points[members.best], (TRIES, 1))
        low, high = space.low[index], space.high[index]
        for _ in range(2):
            points[:, index], gap = np.linspace(low, high, TRIES, retstep=True)
            losses = descent.losses(points, np.full(TRIES, members.steps[members.best]))
            members.logs[members.best, index] = best = points[losses.argmin(), index]
            low, high = best - gap, best + gap
        return Progress(1.0)


@dataclass(frozen=True)
class Validate:
    """Keeps each held-back frame's summed errors, for a forecast that nothing corrects."""

    problem: Problem
    name: str = "forecast the held-back frames"
    cost: float = 0.05

    def advance(self, state: FitState) -> Progress:
        problem, scene, choices = self.problem, self.problem.whole, state.choices
        if not state.members.active.size:
            return SKIPPED
        begin, free = state.fields["state"], choices.free_run_fitted
        (fitted,) = collections.deque(
            replay(problem, state, choices.anchor, scene.fitted, begin, free), 1
        )
        ahead = replay(
            problem, state, scene.fitted - 1, scene.recording.frames, fitted.last, True, 0
        )
        state.kept["held_back"] = np.concatenate([stretch.sums for stretch in ahead])
        return Progress(1.0)
