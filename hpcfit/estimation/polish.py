"""From the right basin to the answer: the stencil, the border, and fine Gauss-Newton steps."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from hpcfit.estimation.descent import Descent
from hpcfit.estimation.minima import group_minima, keep_leaders
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.scene import Scene
from hpcfit.estimation.search import cautious_rim
from hpcfit.estimation.state import SKIPPED, FitState, Progress

RIMS = (0, 4, 8, 12, 16, 24, 32, 48)
SEALED = 1e-6  # an open edge leaves a far larger loss than this
HARMLESS = 2.0  # a rim may raise the loss by this factor over the best one's


def fine_descent(
    problem: Problem, state: FitState, scene: Scene, rim: int, stencil: int | None = None
) -> Descent:
    space = problem.spaces[state.choices.model]
    return Descent(problem, scene, space, stencil or state.choices.stencil, rim, fine=True)


@dataclass(frozen=True)
class ChooseStencil:
    problem: Problem
    name: str = "choose the stencil"
    cost: float = 0.1

    def advance(self, state: FitState) -> Progress:
        problem, point = self.problem, state.members.points[state.members.best]
        if len(problem.stencils) == 1 or not state.members.active.size:
            return SKIPPED
        rim = cautious_rim(problem, problem.patch)
        descents = (fine_descent(problem, state, problem.patch, rim, s) for s in problem.stencils)
        usual, other = (descent.reachable_loss(point) for descent in descents)
        state.choices.stencil = problem.stencils[int(problem.margin * other < usual)]
        return Progress(1.0)


@dataclass(frozen=True)
class Polish:
    """First on the patch, behind a cautious rim; then on the whole recording.

    There the rim is the narrowest that does no harm, unless one is given.
    """

    problem: Problem
    rim: int | None
    drop: bool
    name: str = "polish"
    cost: float = 1.0

    def advance(self, state: FitState) -> Progress:
        problem, members, work = self.problem, state.members, state.work
        if not members.active.size:
            return SKIPPED
        on_whole = bool(work.get("on_whole"))
        scene = problem.whole if on_whole else problem.patch
        rim = state.choices.rim if on_whole else cautious_rim(problem, scene)
        descent = fine_descent(problem, state, scene, rim)
        if work.get("timing"):
            descent = self._timing_only(descent)
        if "running" not in work:
            work |= descent.begin(members)
        if work["running"].any():
            descent.iterate(members, work, np.argsort(work["iteration"], kind="stable"))
            left = np.sum(work["running"] * 0.6 ** work["iteration"]) / max(1, members.active.size)
            return Progress(
                0.99 - 0.59 * left if on_whole and not work.get("timing") else 0.4 - 0.4 * left
            )
        if work.get("timing"):
            work |= fine_descent(problem, state, scene, rim).begin(members) | {"timing": False}
            return Progress(0.4)

        group_minima(members)
        if on_whole or problem.patch is problem.whole:
            return Progress(1.0)
        is_heart = bool(problem.whole.recording.cloud)
        if self.drop:
            keep_leaders(
                members, most=1 if is_heart or scene.driven else 3, worst_ratio=problem.margin
            )
        state.choices.rim = self._narrowest_rim(state) if self.rim is None else self.rim
        descent = fine_descent(problem, state, problem.whole, state.choices.rim)
        is_alike = problem.patch.recording.spacing == problem.whole.recording.spacing
        start = descent.begin(members, members.steps if is_alike else None)
        start = self._timing_only(descent).begin(members) if is_heart else start
        work |= start | {"on_whole": True, "timing": is_heart}
        return Progress(0.4)

    def _timing_only(self, descent: Descent) -> Descent:
        """While waves arrive at the wrong times, a step in the kinetics would only do harm."""
        kinetics = (
            p for p in descent.space.model.parameters if not (p.auxiliary or p.length_power)
        )
        held = ("site_radius", *(p.name for p in kinetics))
        return dataclasses.replace(descent, fine=False, held=held)

    def _narrowest_rim(self, state: FitState) -> int:
        scene, members = self.problem.whole, state.members
        rims = sorted({min(rim, scene.widest_rim) for rim in RIMS})
        if len(rims) == 1:
            return 0
        point = members.points[[members.best]], members.steps[[members.best]]
        losses = [fine_descent(self.problem, state, scene, rim).losses(*point)[0] for rim in rims]
        if losses[0] < SEALED:
            return 0
        return rims[int(np.argmax(np.array(losses) <= HARMLESS * min(losses)))]
