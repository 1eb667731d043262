"""How many foci there are: one is silenced, added or moved at a time, and all are fitted again.

Shortest paths are too crude to say. Their own errors pass for one more focus, or hide a deep one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Protocol, runtime_checkable

import numpy as np

from hpcfit.inference import trust_region
from hpcfit.inference.descent import Descent, MemberIterate
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.stage import Stage, StageState

USUAL_ITERATIONS = 15


@runtime_checkable
class Sites(Protocol):
    """The foci in a member's point, which has room for more than fire."""

    def firing(self, point: np.ndarray) -> list[int]: ...

    def overlaps(self, point: np.ndarray) -> int:
        """How many pairs lie so close that they are one source."""

    def without(self, point: np.ndarray, site: int) -> np.ndarray: ...

    def with_another(self, point: np.ndarray) -> np.ndarray:
        """Where the waves most need one."""

    def descent(self, point: np.ndarray) -> Descent:
        """In which those that fire move."""


@dataclass
class Change:
    silenced: int | None
    adds: bool


@dataclass(kw_only=True)
class CountingState(StageState):
    members: list[int]  # that are left, the present one first
    trial: MemberIterate
    kept: MemberIterate | None = None
    untried: list[Change] = field(default_factory=list)
    changes: int = 0  # that were kept


@dataclass(frozen=True, kw_only=True)
class Counting(Stage[CountingState]):
    """Each active member in turn goes on until no single change is worth keeping.

    Args:
        counts: How many may fire.
        margin: A change must lower the loss by this factor, but one focus fewer may raise it so.
        negligible: And by this amount beyond that, as no source is quite the true one.
        hopeless: A trial ends once its next step promises so many times the loss to beat.
        most_changes: How many it may keep.
    """

    sites_of: Callable[[Estimate, int], Sites]
    counts: range
    margin: float
    negligible: float
    hopeless: float
    most_changes: int
    state_type: ClassVar = CountingState

    def start(self, estimate: Estimate) -> CountingState:
        return self._first_trial(estimate, estimate.members.active.tolist())

    def step(self, state: CountingState) -> CountingState:
        sites, trial = self.sites_of(state.estimate, state.members[0]), state.trial
        descent = sites.descent(trial.point)
        trust_region.advance(descent, [trial], descent.settings.region)
        to_beat = self._loss_to_beat(sites, state)
        state.progress += (0.99 - state.progress) / USUAL_ITERATIONS / len(state.members)
        is_hopeful = trial.loss * (1 - trial.gain) < self.hopeless * to_beat
        if trial.running and is_hopeful and trial.loss > self.negligible / 4:
            return state
        is_split = state.kept and sites.overlaps(trial.point) > sites.overlaps(state.kept.point)
        if trial.loss < to_beat and not is_split:
            state.kept, state.changes = trial, state.changes + 1
            state.untried = self._changes(sites, trial) * (state.changes <= self.most_changes)
        if not (state.kept and state.untried):
            return self._next_member(state)
        change, point = state.untried.pop(0), state.kept.point
        point = point if change.silenced is None else sites.without(point, change.silenced)
        point = sites.with_another(point) if change.adds else point
        state.trial = sites.descent(point).at(point)
        return state

    def _first_trial(self, estimate: Estimate, members: list[int]) -> CountingState:
        point = estimate.members.points[members[0]]
        trial = self.sites_of(estimate, members[0]).descent(point).at(point)
        return CountingState(estimate=estimate, members=members, trial=trial)

    def _next_member(self, state: CountingState) -> CountingState:
        members, (done, *left) = state.estimate.members, state.members
        if state.kept:
            members.logs[done], members.loss[done] = state.kept.point[:-1], state.kept.loss
        following = self._first_trial(state.estimate, left) if left else state
        following.progress = state.progress if left else 1.0
        return following

    def _loss_to_beat(self, sites: Sites, state: CountingState) -> float:
        if state.kept is None:
            return math.inf
        old, new = state.kept.point, state.trial.point
        is_fewer = len(sites.firing(new)) < len(sites.firing(old))
        if is_fewer and sites.overlaps(new) < sites.overlaps(old):
            return math.inf
        if is_fewer:
            return state.kept.loss * self.margin + self.negligible
        return (state.kept.loss - self.negligible) / self.margin

    def _changes(self, sites: Sites, kept: MemberIterate) -> list[Change]:
        """The focus that would be missed least comes first."""
        firing = sites.firing(kept.point)
        fewer = np.array([sites.without(kept.point, site) for site in firing])
        order = np.take(firing, sites.descent(kept.point).losses(fewer, kept.steps).argsort())
        changes = [Change(int(site), False) for site in order if len(firing) - 1 in self.counts]
        if kept.loss <= self.negligible:
            return changes
        if len(firing) + 1 in self.counts:
            return [*changes, Change(None, True)]
        return [*changes, *(Change(int(site), True) for site in order)]
