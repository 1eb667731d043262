"""The uncertainty of a hidden state, from fits that start with other waves inside.

Where the surfaces determine the inside, every restart comes to the estimate's own waves. Where they
do not, each keeps its own. No linear error bar would show that: resting tissue and a hidden rotor
can give the same surface, and no small change leads from one to the other.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.problem import Problem
from hpcfit.inference.replay import Stretch, last_state, replay
from hpcfit.inference.stage import Stage, StageState
from hpcfit.inference.stages.refine import Refine, RefineState

LOST = 0.5  # the RMS difference in v between unrelated waves, which stands for a run that diverged


@dataclass(kw_only=True)
class RestartsState(StageState):
    squares: Array  # summed over the restarts that are done
    done: int = 0
    fitting: RefineState | None = None


@dataclass(frozen=True, kw_only=True)
class Restarts(Stage[RestartsState]):
    """Gives the estimate its `uncertainty`: the RMS difference in v from `count` restarts.

    Args:
        scramble: Gives a copy of the estimate another anchor and state, by the restart's number.
        refine: Fits that state.
        compared: The frames over which the free runs are compared.
    """

    count: int
    scramble: Callable[[Estimate, int], None]
    refine: Refine
    compared: range
    state_type: ClassVar = RestartsState

    def applies(self, estimate: Estimate) -> bool:
        return super().applies(estimate) and self.refine.applies(estimate)

    def start(self, estimate: Estimate) -> RestartsState:
        squares = self.refine.problem_of(estimate).layout.zeros(1, 1)
        return RestartsState(estimate=estimate, squares=squares)

    def step(self, state: RestartsState) -> RestartsState:
        estimate = state.estimate
        if state.fitting is None:
            other = dataclasses.replace(estimate, members=copy.deepcopy(estimate.members))
            self.scramble(other, state.done)
            state.fitting = self.refine.start(other)
        fitting = state.fitting = self.refine.step(state.fitting)
        state.progress, state.milestone = (state.done + fitting.progress) / self.count, False
        if fitting.progress >= 1:
            problem = self.refine.problem_of(estimate)
            state.squares += _mean_square(problem, estimate, fitting.estimate, self.compared)
            state.done, state.fitting, state.milestone = state.done + 1, None, True
        return state

    def finish(self, state: RestartsState) -> Estimate:
        state.estimate.uncertainty = jnp.sqrt(state.squares / self.count)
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
