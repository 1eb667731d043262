"""Every active member descends from where it stands."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcfit.inference.descent import Descent, MemberIterate
from hpcfit.inference.ensemble import Selection
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.stage import Stage, StageState

USUAL_ITERATIONS = 5


@dataclass(kw_only=True)
class PolishState(StageState):
    iterates: list[MemberIterate]


@dataclass(frozen=True, kw_only=True)
class Polish(Stage[PolishState]):
    """With `keep_steps`, members go on with the time steps that they have found."""

    descent_of: Callable[[Estimate], Descent]
    selection: Selection
    keep_steps: bool = False
    state_type: ClassVar = PolishState

    def start(self, estimate: Estimate) -> PolishState:
        iterates = self.descent_of(estimate).begin(estimate.members, self.keep_steps)
        return PolishState(estimate=estimate, iterates=iterates)

    def step(self, state: PolishState) -> PolishState:
        members, iterates = state.estimate.members, state.iterates
        queue = np.argsort([each.iteration for each in iterates], kind="stable")
        (descent := self.descent_of(state.estimate)).advance(members, iterates, queue)
        most = descent.settings.region.iterations
        done = [each.iteration for each in iterates if each.running]
        # A descent that outlasts the usual one is in a valley, and may take as long again.
        left = [1 - n / min(most, max(USUAL_ITERATIONS, 2 * n)) for n in done]
        state.progress = 0.99 * (1 - sum(left) / len(members.active)) if left else 1.0
        return state

    def finish(self, state: PolishState) -> Estimate:
        self.selection.apply(state.estimate.members)
        return state.estimate
