"""One pass of the filter that moves no parameter, and finds the latest states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.filter import CHUNK, Filter
from hpcfit.inference.filtered import Filtered
from hpcfit.inference.kalman import Ensemble
from hpcfit.inference.stage import Stage, StageState
from hpcfit.inference.stages.filtering import Passes, keep_moments


@dataclass(kw_only=True)
class FollowingState(StageState):
    runs: np.ndarray
    members: np.ndarray
    done: int = 0  # frames


@dataclass(frozen=True, kw_only=True)
class Following(Stage[FollowingState]):
    filter_of: Callable[[Estimate], Filter]
    passes_of: Callable[[Estimate, Filtered], Passes]
    state_type: ClassVar = FollowingState

    def start(self, estimate: Estimate) -> FollowingState:
        fit = estimate.filtered
        assert fit
        runs, members, _ = self.filter_of(estimate).first_ensemble(fit, fit.first[None])
        return FollowingState(estimate=estimate, runs=runs, members=members)

    def step(self, state: FollowingState) -> FollowingState:
        fit = state.estimate.filtered
        assert fit
        passes, no_probes = self.passes_of(state.estimate, fit), np.zeros((0, len(fit.point)))
        ensemble = Ensemble(state.runs, state.members, np.float32(fit.spread))
        chunk = passes.frames[state.done :][:CHUNK]
        followed = self.filter_of(state.estimate).follow(fit, no_probes, ensemble, chunk)
        if not np.isfinite(followed.ensemble.runs).all():  # the earlier states still serve
            state.progress = 1.0
            return state
        state.runs, state.members, spread = followed.ensemble
        fit.spread, state.done = float(spread), state.done + len(chunk)
        keep_moments(fit, passes, followed)
        state.progress = state.done / len(passes.frames)
        return state
