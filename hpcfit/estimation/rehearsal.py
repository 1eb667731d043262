"""Takes the bias out of a noisy synchronised fit, and measures its scatter, by rehearsing it.

Twins of the recording are simulated around the present estimate. Each gives the Gauss-Newton step
that synchronisation would take from there. A regression of those steps on the twins' known
parameters then says which parameters would have given the recording's own step, and how surely.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from hpcfit.estimation.descent import NUDGE
from hpcfit.estimation.probing import probe
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import Anchor
from hpcfit.estimation.scene import Scene
from hpcfit.estimation.state import SKIPPED, FitState, Progress
from hpcfit.estimation.twins import twin

ROUNDS = (1, 1, 2, 2, 4, 8, 32)  # twins in each; the last round's are spread out
DIRECT_GAIN = 0.4  # more than the search's: its bias is taken out here, and it scatters far less
SPREAD, WIDEST = 2.5, 0.15  # of the twins: in Gauss-Newton standard errors, and in logarithms
LONGEST_MOVE = 0.7
SLOPE_DOUBT = 0.3  # of a step's slope in the twins' parameters, which is ideally the identity
UNLIKE = 2.0  # a ratio of activities
UNEXPLAINED = 1.15  # the noise that the errors call for, relative to the survey's


@dataclass(frozen=True)
class Rehearse:
    """Changes nothing if twins are unlike the recording: the wave dies, or the model is wrong."""

    problem: Problem
    name: str = "rehearse on simulations"
    cost: float = 2.0

    def advance(self, state: FitState) -> Progress:
        problem, members, work = self.problem, state.members, state.work
        if not members.active.size or not members.logs.size:
            return SKIPPED
        if state.choices.rim or "covariance" in state.kept:
            return SKIPPED
        if not work:
            work |= {"round": 0, "twin": 0, "logs": members.logs[members.best].copy()}
            work["noise"] = problem.scales.noise
        index, done = int(work["twin"]), sum(ROUNDS[: int(work["round"])])
        if not index and not self._begin_round(state):
            return Progress(1.0)
        logs = work["logs"] + work["axes"] @ work["offsets"][index]
        normal, activity = self._measure(
            state, twin(problem, state, logs, float(work["noise"]), done + index)
        )
        if not (np.isfinite(normal).all() and 1 / UNLIKE < activity / work["activity"] < UNLIKE):
            return Progress(1.0)
        work["moves"][index], work["losses"][index] = _step(normal, work["axes"]), normal[0, 0]
        work["twin"] = index + 1
        if work["twin"] == len(work["offsets"]) and not self._end_round(state):
            return Progress(1.0)
        return Progress((done + index + 1) / sum(ROUNDS))

    def _measure(self, state: FitState, scene: Scene) -> tuple[np.ndarray, float]:
        """The mean squared error, bordered by a likelihood's slope and curvature; the activity."""
        problem, members, logs = self.problem, state.members, state.work["logs"]
        space, shape = problem.spaces[state.choices.model], (scene.layout.groups, len(logs) + 1)
        points = logs + NUDGE * np.eye(len(logs) + 1, len(logs), -1)
        values = {
            "params": np.tile([space.vector(point) for point in points], (shape[0], 1, 1)),
            "unrest": np.full(shape, members.unrest[members.best], np.float32),
            "steps": np.full(shape, members.steps[members.best], np.int32),
        }
        observer = dataclasses.replace(problem.observer(state), direct_gain=np.float32(DIRECT_GAIN))
        skipped = scene.settling or scene.fitted // 2
        probed = probe(scene, observer, values, skipped=skipped)[0]
        gram, scale = probed.gram.sum(0), np.array([1, *[1 / NUDGE] * len(logs)])
        variance = gram[0, 0] / problem.whole.observations(skipped + 1, scene.fitted)
        normal = gram * np.outer(scale, scale) / variance
        normal[0, 0] = variance
        return normal, float(probed.activity.sum() - 2 * gram[0, 0])  # less the noise's share

    def _begin_round(self, state: FitState) -> bool:
        work, (normal, activity) = state.work, self._measure(state, self.problem.whole)
        if not (np.isfinite(normal).all() and activity > 0):
            return False
        curvatures, axes = np.linalg.eigh(normal[1:, 1:])
        errors, count = (np.maximum(curvatures, 0) + 1) ** -0.5, ROUNDS[int(work["round"])]
        work |= {"axes": axes * errors, "loss": normal[0, 0], "activity": activity}
        work |= {"move": _step(normal, work["axes"]), "losses": np.zeros(count)}
        work |= {name: np.zeros((count, len(errors))) for name in ("offsets", "moves")}
        if work["round"] == len(ROUNDS) - 1:
            half = np.random.default_rng(0).standard_normal((count // 2, len(errors)))
            work["offsets"] = np.vstack([half, -half]) * np.minimum(SPREAD, WIDEST / errors)
        return True

    def _end_round(self, state: FitState) -> bool:
        """Returns whether the rehearsal goes on."""
        work, space = state.work, self.problem.spaces[state.choices.model]
        inverse, scatter = _regress(work["offsets"], work["moves"], work["axes"])
        move = inverse @ (work["move"] - work["moves"].mean(0))
        move *= LONGEST_MOVE / max(LONGEST_MOVE, float(np.linalg.norm(move)))
        work["logs"] = np.clip(work["logs"] + move, space.low, space.high)
        work["noise"] = work["noise"] * math.sqrt(work["loss"] / work["losses"].mean())
        work |= {"round": work["round"] + 1, "twin": 0}
        if work["round"] > 2 and work["noise"] > UNEXPLAINED * self.problem.scales.noise:
            return False
        if work["round"] == len(ROUNDS):
            state.members.logs[state.members.best] = work["logs"]
            state.kept |= {"covariance": inverse @ scatter @ inverse.T, "rehearsed": True}
            Anchor(self.problem).advance(state)
        return True


def _step(normal: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """In units of `axes`, and damped as if each logarithm were known to within 1."""
    step = np.linalg.solve(normal[1:, 1:] + np.eye(len(axes)), -normal[0, 1:])
    return np.linalg.solve(axes, step)


def _regress(
    offsets: np.ndarray, moves: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The change in the logarithms that a unit of each move calls for, and the moves' scatter."""
    (count, free), damping = offsets.shape, axes.T @ axes
    left = moves - moves.mean(0) - offsets @ (np.eye(free) - damping)
    ridge = np.eye(free) * (left.var(0).mean() / SLOPE_DOUBT**2 + 1e-12)
    bend = np.linalg.solve(offsets.T @ offsets + ridge, offsets.T @ left)
    left -= offsets @ bend
    # Damped directions hardly scatter, though the data say little of them.
    scatter = (1 + 3 / count) * left.T @ left / max(1, count - free - 1) + 4 * damping @ damping
    return axes @ np.linalg.inv(np.eye(free) + bend.T), scatter
