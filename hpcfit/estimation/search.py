"""The search for the right basin: many starts, on a patch, with coarse time steps."""

from dataclasses import dataclass

import numpy as np

from hpcfit.estimation.descent import Descent
from hpcfit.estimation.minima import SAME, group_minima, keep_leaders
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.scene import Scene
from hpcfit.estimation.state import SKIPPED, FitState, Members, Progress, Status

DRAWS = 16  # a member starts from the best of this many
OPENING_ROUNDS = 3
UNSETTLED = 2.5  # the unrest that keeps a noisy first frame from firing backwards
CONVINCING = 1e-4  # no other model is tried after a loss this low


def cautious_rim(problem: Problem, scene: Scene) -> int:
    return min(problem.scales.reach(scene.recording), scene.widest_rim)


@dataclass(frozen=True)
class Search:
    """Starts every member of one model, and descends unless `starts_only`.

    A model other than the first replaces the chosen one only if it fits clearly better: on the
    held-back frames, where there are any.
    """

    problem: Problem
    model: str
    drop: bool
    starts_only: bool = False
    scene: Scene | None = None  # if not the patch

    @property
    def name(self) -> str:
        return f"{'start' if self.starts_only else 'search'} {self.model}"

    @property
    def cost(self) -> float:
        return 0.001 if self.starts_only else 1.0

    def advance(self, state: FitState) -> Progress:
        problem, work = self.problem, state.work
        scene = self.scene or problem.patch
        rim = cautious_rim(problem, scene)
        space = problem.spaces[self.model]
        descent = Descent(problem, scene, space, state.choices.stencil, rim, fine=False)
        on_trial = self.model != state.choices.model
        if not work:
            if on_trial and state.members.loss.min() < CONVINCING:
                return SKIPPED
            if on_trial:
                state.rival = Members.create(len(problem.guesses), len(space.free))
            work["started"] = 0
        members = state.rival or state.members

        if work["started"] < len(problem.guesses):
            work["started"] = self._start(descent, members, int(work["started"]))
            share = work["started"] / len(problem.guesses)
            return Progress(share if self.starts_only else 0.15 * share)
        if "running" not in work:
            work |= descent.begin(members)
        running, iteration = work["running"], work["iteration"]
        # Everyone has a few rounds. Then the most promising go first, in case they settle it.
        rounds = np.minimum(iteration, OPENING_ROUNDS) if self.drop else iteration
        descent.iterate(members, work, np.lexsort((members.loss, rounds)))
        if self.drop:
            self._drop_hopeless(state, members)
        if running.any():
            return Progress(0.15 + 0.84 * float(np.mean(1 - running * 0.8**iteration)))

        group_minima(members)
        if self.drop:
            keep_leaders(members, most=3, worst_ratio=problem.margin**3)
        if on_trial:
            old = self._score(state, state.choices.model, state.members)
            if problem.margin * self._score(state, self.model, members) < old:
                state.members, state.choices.model = members, self.model
        state.rival = None
        return Progress(1.0)

    def _score(self, state: FitState, model: str, members: Members) -> float:
        problem, scene, best = self.problem, self.problem.whole, members.best
        score = float(members.loss.min())
        if scene.fitted < scene.recording.frames and not scene.depth and np.isfinite(score):
            rim, space = cautious_rim(problem, scene), problem.spaces[model]
            descent = Descent(problem, scene, space, state.choices.stencil, rim, fine=False)
            score = descent.held_back_loss(
                members.points[best], descent.steps_for(members.logs[best])
            )
        state.kept[f"score of {model}"] = score
        return score

    def _start(self, descent: Descent, members: Members, first: int) -> int:
        """Starts one batch of members, and returns the index of the next."""
        problem = self.problem
        batch = range(first, min(first + descent.batch, len(problem.guesses)))
        draws = [descent.space.draw(problem.seed, m, DRAWS, problem.guesses[m]) for m in batch]
        logs, unrest = np.concatenate(draws), UNSETTLED * bool(descent.scene.settling)
        if len(logs) == len(batch):
            losses = np.full(len(logs), np.inf)
        else:
            steps = np.array([descent.steps_for(drawn) for drawn in logs])
            losses = descent.losses(np.column_stack([logs, np.full(len(logs), unrest)]), steps)
        members.unrest[batch.start : batch.stop] = unrest
        ends = np.cumsum([len(drawn) for drawn in draws])[:-1]
        for member, drawn, tried in zip(batch, draws, np.split(losses, ends), strict=True):
            members.start[member] = members.logs[member] = drawn[tried.argmin()]
            members.loss[member] = tried.min()
        return batch.stop

    def _drop_hopeless(self, state: FitState, members: Members) -> None:
        """Stops the members that are left once the search is settled, or that cannot catch up.

        It is settled when a quarter have converged, the best of all is among them, and a second
        member or a convincing loss bears it out.
        """
        running, iteration = state.work["running"], state.work["iteration"]
        if (iteration[running] < OPENING_ROUNDS).any():
            return
        converged = ~running & (members.status == Status.ACTIVE)
        best = members.loss.argmin()
        alike = np.abs(members.logs - members.logs[best]).max(1, initial=0) < SAME
        alike |= members.loss < self.problem.margin**0.3 * members.loss[best]  # a flat valley
        borne_out = (converged & alike).sum() > 1 or members.loss[best] < CONVINCING
        settled = converged[best] and borne_out and converged.sum() >= max(2, len(running) // 4)
        hoped = members.loss * (1 - np.clip(state.work["gain"], 0, 0.999)) ** 10
        to_beat = state.members.loss.min() if state.rival else np.inf
        stopped = running & (settled | (hoped > to_beat))
        if self.problem.scales.noisy:
            # Above a floor of noise, the loss falls too slowly to be extrapolated.
            stopped &= settled | (iteration >= 2 * OPENING_ROUNDS)
            stopped[best] &= not self.problem.patch.driven and members.loss[best] > 2 * to_beat
        members.status[stopped] = Status.DROPPED
        running[stopped] = False


@dataclass(frozen=True)
class SetAnisotropy:
    """Starts D_ani after a search on a cable, whose D is that across the fibres, or else a mean."""

    problem: Problem
    ratio: float
    keeps_across: bool
    name: str = "start the anisotropy"
    cost: float = 0.001

    def advance(self, state: FitState) -> Progress:
        space = self.problem.spaces[state.choices.model]
        for logs in state.members.logs:
            if "D" in space.free and not self.keeps_across:
                logs[space.free.index("D")] -= np.log(self.ratio) / 2
            along = space.params(logs)["D"] * max(self.ratio - 1, 0.3)
            logs[space.free.index("D_ani")] = np.log(max(along, 1e-30))
            np.clip(logs, space.low, space.high, out=logs)
        return Progress(1.0)
