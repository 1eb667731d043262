"""Standard errors of the parameters, with the unknown state allowed for.

A synchronised run has already eliminated the state. In a free run, the parameters are nudged along
each of their principal directions, and the first state is refitted to the run as it was. What that
cannot undo is the evidence for the parameters: the Schur complement of the Gauss-Newton matrix.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from hpcfit.estimation.descent import NUDGE
from hpcfit.estimation.error_bars import VAGUEST, covariance_of, principal_nudges
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.refine import begin_descent, descend_a_chunk, gram_of
from hpcfit.estimation.replay import replay
from hpcfit.estimation.state import LASTING, SKIPPED, FitState, Progress
from hpcfit.estimation.windows import Freedom, Window

LARGEST_NUDGE = 0.1


@dataclass(frozen=True)
class Uncertainty:
    """Keeps the covariance of the free parameters' logarithms. Maps are taken as known."""

    problem: Problem
    iterations: int
    name: str = "standard errors"
    cost: float = 0.3

    def advance(self, state: FitState) -> Progress:
        problem, members, work = self.problem, state.members, state.work
        logs, steps = members.logs[members.best], int(members.steps[members.best])
        if not members.active.size or not logs.size or "covariance" in state.kept:
            return SKIPPED
        window = self._window(state)
        if not work:
            nudges = NUDGE * np.eye(len(logs))
            gram = gram_of(problem, state, window, logs + nudges, steps)
            if not window.freedom.state:
                return self._conclude(state, window, gram, nudges)
            curvature = gram.sum(0)[1:, 1:] / NUDGE**2 / self._count(window)
            work |= {"direction": 0, "iteration": 0}
            work["nudges"] = principal_nudges(curvature, LARGEST_NUDGE)
            state.fields["refitted"] = state.fields["state"]
            state.fields["target"] = self._own_frames(state, window)

        direction, nudged = int(work["direction"]), logs + work["nudges"]
        if direction == len(logs):
            gram = gram_of(problem, state, window, nudged, steps, state.fields["refitted"])
            state.fields = {name: x for name, x in state.fields.items() if name in LASTING}
            return self._conclude(state, window, gram, work["nudges"])
        if not work["iteration"]:
            begin_descent(
                problem, state, window, nudged[direction], np.zeros(2 * logs.shape), steps
            )
        found = descend_a_chunk(problem, state, window, state.fields["target"][0])
        if work["iteration"] >= window.iterations:
            state.fields["refitted"] = jnp.concatenate(
                [state.fields["refitted"], found["state"]], 1
            )
            work |= {"direction": direction + 1, "iteration": 0}
        return Progress(
            float(0.99 * (work["direction"] + work["iteration"] / window.iterations) / len(logs))
        )

    def _window(self, state: FitState) -> Window:
        scene, scales, choices = self.problem.whole, self.problem.scales, state.choices
        if scene.driven:
            return Window(0, (scene.enough or scene.fitted) - 1, 0, Freedom(state=False))
        if not choices.free_run_fitted:
            freedom = Freedom(state=False, synchronised=True)
            return Window(0, scene.fitted - 1, 0, freedom, settling=scene.fitted // 2)
        longest = math.ceil(
            (1.5 if scene.recording.cloud else 5) * scales.cycle / scene.recording.dt
        )
        length = min(longest, scene.recording.frames - 1 - choices.anchor)
        freedom = Freedom(smoothing=self.problem.smoothing, shifts=True)
        return Window(choices.anchor, length, self.iterations, freedom)

    def _count(self, window: Window) -> int:
        """Of the scored observations."""
        first = window.start + window.settling + 1
        return self.problem.whole.observations(first, window.start + window.length + 1)

    def _own_frames(self, state: FitState, window: Window) -> jnp.ndarray:
        """The best member's run as the instrument would have recorded it, (1, time, *space)."""
        stop = window.start + window.length + 1
        run = replay(self.problem, state, window.start, stop, state.fields["state"], True)
        return jnp.concatenate([part.recorded[:, int(i > 0) :] for i, part in enumerate(run)], 1)

    def _conclude(
        self, state: FitState, window: Window, gram: np.ndarray, nudges: np.ndarray
    ) -> Progress:
        covariance, scatter = covariance_of(
            gram, self._count(window), nudges @ nudges.T / VAGUEST**2
        )
        state.kept |= {"covariance": nudges.T @ covariance @ nudges, "scatter": scatter}
        state.kept["errors_are_bounds"] = window.freedom.state  # the refitting is never complete
        return Progress(1.0)
