"""The uncertainty of a hidden state, from fits that start with other waves inside.

Where the surfaces determine the inside, every restart comes to the estimate's own waves. Where they
do not, each keeps its own. No linear error bar would show that: resting tissue and a hidden rotor
can give the same surface, and no small change leads from one to the other.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.problem import Problem, ProblemOf
from hpcfit.inference.replay import Stretch, last_state, replay
from hpcfit.inference.stage import Stage, StageState
from hpcfit.inference.stages.phase_fit import PhaseFitState
from hpcfit.inference.stages.proposing import ProposingState
from hpcfit.inference.stages.refine import RefineState

LOST = 0.5  # the RMS difference in v between unrelated waves, which stands for a run that diverged


@dataclass(kw_only=True)
class RestartsState(StageState):
    squares: Array  # summed over the restarts that are done
    done: int = 0
    fitting: RefineState | PhaseFitState | ProposingState | None = None
    stage: int = 0  # of the present restart


@dataclass(frozen=True, kw_only=True)
class Restarts(Stage[RestartsState]):
    """Gives the estimate its `uncertainty`: the RMS difference in v from its restarts.

    Args:
        prepare: Gives a copy of the estimate the anchor and state of a restart, by its number.
        stages: Those of each restart, which fit that copy in turn.
        compared: The frames over which the free runs are compared.
        counts: Whether a fitted restart does. If one does not, there is no uncertainty.
    """

    problem_of: ProblemOf
    prepare: Callable[[Estimate, int], None]
    stages: Sequence[Sequence[Stage[Any]]]
    compared: range
    counts: Callable[[Estimate], bool] = lambda _: True
    state_type: ClassVar = RestartsState

    def applies(self, estimate: Estimate) -> bool:
        return super().applies(estimate) and self.stages[0][-1].applies(estimate)

    def start(self, estimate: Estimate) -> RestartsState:
        squares = self.problem_of(estimate).layout.zeros(1, 1)
        return RestartsState(estimate=estimate, squares=squares)

    def step(self, state: RestartsState) -> RestartsState:
        estimate, stages = state.estimate, self.stages[state.done]
        if state.fitting is None:
            self.prepare(other := estimate.copy(), state.done)
            state.fitting = stages[0].start(other)
        fitting = state.fitting = stages[state.stage].step(state.fitting)
        share = (state.stage + fitting.progress) / len(stages)
        state.progress, state.milestone = (state.done + share) / len(self.stages), share >= 1
        if fitting.progress < 1:
            return state
        other = stages[state.stage].finish(fitting)
        if (following := state.stage + 1) < len(stages):
            state.stage, state.fitting = following, stages[following].start(other)
        elif not self.counts(other):
            state.progress = 1.0
        else:
            state.squares += _mean_square(self.problem_of(estimate), estimate, other, self.compared)
            state.done, state.stage, state.fitting = state.done + 1, 0, None
        return state

    def finish(self, state: RestartsState) -> Estimate:
        if state.done == len(self.stages):
            state.estimate.uncertainty = jnp.sqrt(state.squares / len(self.stages))
        return state.estimate


def _mean_square(problem: Problem, one: Estimate, other: Estimate, frames: range) -> Array:
    """Of the difference in v between their free runs, at each cell."""
    first = max(one.anchor, other.anchor, frames.start)

    def run(estimate: Estimate) -> Iterator[Stretch]:
        before = range(estimate.anchor, first + 1)
        state = last_state(replay(problem, estimate, before, estimate.state, free=True))
        return replay(problem, estimate, range(first, frames.stop), state, free=True)

    total = problem.layout.zeros(1, 1)
    for ours, theirs in zip(run(one), run(other), strict=True):
        difference = (ours.frames[0] - theirs.frames[0])[:, 1:]
        difference = jnp.where(jnp.isfinite(difference), jnp.clip(difference, -1, 1), LOST)
        total += jnp.sum(difference**2, 1, keepdims=True)
    return total / max(1, frames.stop - 1 - first)
