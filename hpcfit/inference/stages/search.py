"""The search for the right basin: many starts, with coarse time steps."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcfit.inference.descent import Descent, MemberIterate
from hpcfit.inference.ensemble import Members, Selection, Status
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.stage import Stage, StageState


@dataclass(frozen=True)
class Starts:
    """Each member starts from the best of its `draws`, with whatever its guess gives put in.

    The `inherited` parameters of a second model start where the first one has them.
    """

    guesses: Sequence[Mapping[str, float]]
    seed: int
    draws: int
    refractoriness: float
    inherited: Callable[[Estimate], Mapping[str, float]] = lambda _: {}


@dataclass(frozen=True, kw_only=True)
class Dropping:
    """When members stop early: once the search is settled, or they cannot catch up with a rival.

    Args:
        opening: Iterations that every member has first.
        quorum: The search is settled when this share have converged, the best of all is among
            them, and a second member or a convincing loss bears it out.
        alike: The ratio of losses within which another member bears it out.
        horizon: A member cannot catch up if this many steps at its present gain would not do it.
        patience: Iterations that a member has before that is judged.
        best_behind: The best member stops only if its loss is this many times the rival's.
    """

    opening: int
    quorum: float
    alike: float
    horizon: int
    patience: int
    best_behind: float


@dataclass(kw_only=True)
class SearchState(StageState):
    challenger: Members | None  # of a model other than the estimate's
    started: int = 0
    iterates: list[MemberIterate] | None = None

    @property
    def members(self) -> Members:
        return self.challenger or self.estimate.members


@dataclass(frozen=True, kw_only=True)
class Search(Stage[SearchState]):
    """Starts every member of one model, and descends unless `starts_only`.

    Another model than the estimate's is tried unless the loss is `convincing` already. It takes
    over if it has a member left, and its `score` is lower by the factor `margin` or it
    `is_judged_later`.
    """

    model: str
    descent_of: Callable[[Estimate], Descent]
    starts: Starts
    dropping: Dropping | None
    selection: Selection
    convincing: float
    score: Callable[[Estimate], float]
    margin: float
    starts_only: bool = False
    is_judged_later: bool = False
    state_type: ClassVar = SearchState

    def applies(self, estimate: Estimate) -> bool:
        is_open = estimate.model == self.model or estimate.members.loss.min() >= self.convincing
        return bool(is_open) and self.is_wanted(estimate)

    def start(self, estimate: Estimate) -> SearchState:
        free = self._descent(estimate).problem.parameters.free
        members = Members.create(len(self.starts.guesses), len(free))
        if estimate.model != self.model:
            return SearchState(estimate=estimate, challenger=members)
        return SearchState(estimate=dataclasses.replace(estimate, members=members), challenger=None)

    def step(self, state: SearchState) -> SearchState:
        descent, members = self._descent(state.estimate), state.members
        if state.started < len(members):
            state.started = self._start_a_batch(descent, state)
            state.progress = state.started / len(members) * (1 if self.starts_only else 0.15)
            return state
        iterates = state.iterates = state.iterates or descent.begin(members)
        # Everyone has a few rounds. Then the most promising go first, in case they settle it.
        opening = self.dropping.opening if self.dropping else np.inf
        rounds = np.minimum([each.iteration for each in iterates], opening)
        descent.advance(members, iterates, np.lexsort((members.loss, rounds)))
        if self.dropping:
            self._drop_hopeless(state, iterates, self.dropping)
        left = [0.8**each.iteration for each in iterates if each.running]
        state.progress = 0.99 - 0.84 * sum(left) / len(members) if left else 1.0
        return state

    def finish(self, state: SearchState) -> Estimate:
        holder = state.estimate
        if not self.starts_only:
            self.selection.apply(state.members)
        if not state.challenger:
            return holder
        challenger = dataclasses.replace(holder, model=self.model, members=state.challenger)
        known = holder.model_scores
        scores = {x.model: known.get(x.model) or self.score(x) for x in (holder, challenger)}
        is_better = self.is_judged_later or self.margin * scores[self.model] < scores[holder.model]
        winner = challenger if is_better and challenger.members.active.size else holder
        return dataclasses.replace(winner, model_scores=known | scores)

    def _descent(self, estimate: Estimate) -> Descent:
        return self.descent_of(dataclasses.replace(estimate, model=self.model))

    def _start_a_batch(self, descent: Descent, state: SearchState) -> int:
        """Returns the index of the next member."""
        starts, space = self.starts, descent.problem.parameters
        members, inherited = state.members, starts.inherited(state.estimate)
        batch = range(state.started, min(state.started + descent.batch, len(members)))
        draws = [
            space.draw(starts.seed, m, starts.draws, {**inherited, **starts.guesses[m]})
            for m in batch
        ]
        logs = np.concatenate(draws)
        losses = np.full(len(logs), np.inf)
        if len(logs) > len(batch):
            points = np.column_stack([logs, np.full(len(logs), starts.refractoriness)])
            losses = descent.losses(points, [descent.steps_for(drawn) for drawn in logs])
        ends = np.cumsum([len(drawn) for drawn in draws])[:-1]
        for member, drawn, tried in zip(batch, draws, np.split(losses, ends), strict=True):
            members.start[member] = members.logs[member] = drawn[tried.argmin()]
            members.loss[member] = tried.min()
            members.refractoriness[member] = starts.refractoriness
        return batch.stop

    def _drop_hopeless(
        self, state: SearchState, iterates: list[MemberIterate], rule: Dropping
    ) -> None:
        members, best = state.members, state.members.loss.argmin()
        columns = zip(*((x.running, x.iteration, x.gain) for x in iterates), strict=True)
        running, iteration, gain = map(np.array, columns)
        if (iteration[running] < rule.opening).any():
            return
        converged = ~running & (members.status == Status.ACTIVE)
        alike = np.abs(members.logs - members.logs[best]).max(1, initial=0) < self.selection.same
        alike |= members.loss < rule.alike * members.loss[best]
        borne_out = (converged & alike).sum() > 1 or members.loss[best] < self.convincing
        quorate = converged.sum() >= max(2, int(rule.quorum * len(members)))
        stopped = running & (converged[best] and borne_out and quorate)
        if state.challenger:
            to_beat = float(state.estimate.members.loss.min())
            hoped = members.loss * (1 - np.clip(gain, 0, 0.999)) ** rule.horizon
            stopped |= running & (hoped > to_beat) & (iteration >= rule.patience)
            is_far_behind = members.loss[best] > rule.best_behind * to_beat
            stopped[best] &= is_far_behind and not self.is_judged_later
        members.status[stopped] = Status.DROPPED
        for member in np.flatnonzero(stopped):
            iterates[member].running = False
