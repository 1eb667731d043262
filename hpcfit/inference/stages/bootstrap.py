"""A parametric bootstrap, which takes the bias out of a noisy nudged fit and measures its scatter.

Replicates of the recording are simulated around the present estimate. Each gives the Gauss-Newton
step that a nudged fit would take from there. A regression of those steps on the replicates' known
parameters then says which parameters would have given the recording's own step, and how surely.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.view import Region
from hpcfit.inference.estimate import Covariance, Estimate
from hpcfit.inference.experiment import Data
from hpcfit.inference.observer import Runs
from hpcfit.inference.probing import DIFFERENCE, probe_one
from hpcfit.inference.problem import Problem, ProblemOf
from hpcfit.inference.stage import Stage, StageState


@dataclass(frozen=True, kw_only=True)
class BootstrapSettings:
    seed: int
    noise: float  # its deviation, as surveyed
    skipped: int  # frames, while a nudged run settles
    rounds: tuple[int, ...]  # the replicates in each; the last round's are spread out
    spread: float  # of those, in Gauss-Newton standard errors
    widest: float  # and at most this, in logarithms
    longest_move: float
    slope_doubt: float  # of a step's slope in the replicates' parameters, which is ideally 1
    unlike: float  # the ratio of activities at which a replicate is no likeness of the recording
    unexplained: float  # the noise that the errors may call for, relative to the survey's
    trial_rounds: int  # before that is judged


@dataclass
class Round:
    axes: np.ndarray  # the principal directions, each one standard error long
    loss: float  # of the recording, as are the next two
    activity: float
    move: np.ndarray
    offsets: np.ndarray  # of each replicate's parameters along the axes
    moves: list[np.ndarray]  # of each replicate so far, as are the losses
    losses: list[float]


@dataclass(kw_only=True)
class BootstrapState(StageState):
    logs: np.ndarray
    noise: float
    done: int = 0  # rounds
    round: Round | None = None
    covariance: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class Bootstrap(Stage[BootstrapState]):
    """Changes nothing if replicates are unlike the recording: the wave dies, or the model is wrong.

    Otherwise it calls `recover`, to find the state for the new parameters.
    """

    problem_of: ProblemOf
    settings: BootstrapSettings
    recover: Callable[[Estimate], None]
    state_type: ClassVar = BootstrapState

    def applies(self, estimate: Estimate) -> bool:
        is_open = not (estimate.rim or estimate.covariance)
        return super().applies(estimate) and bool(estimate.logs.size) and is_open

    def start(self, estimate: Estimate) -> BootstrapState:
        return BootstrapState(
            estimate=estimate, logs=estimate.logs.copy(), noise=self.settings.noise
        )

    def step(self, state: BootstrapState) -> BootstrapState:
        problem, settings = self.problem_of(state.estimate), self.settings
        state.progress, state.round = 1.0, state.round or self._begin_round(problem, state)
        if not (this := state.round):
            return state
        number = sum(settings.rounds[: state.done]) + len(this.moves)
        logs = state.logs + this.axes @ this.offsets[len(this.moves)]
        data = _Replicate(problem, state.estimate, logs, state.noise, (settings.seed, number))
        replicate = problem.of(dataclasses.replace(problem.experiment, data=data))
        normal, activity = self._measure(replicate, state)
        if not (
            np.isfinite(normal).all()
            and 1 / settings.unlike < activity / this.activity < settings.unlike
        ):
            return state
        this.moves.append(_step(normal, this.axes))
        this.losses.append(float(normal[0, 0]))
        if len(this.moves) < len(this.offsets) or self._end_round(problem, state, this):
            state.progress = (number + 1) / sum(settings.rounds)
        return state

    def finish(self, state: BootstrapState) -> Estimate:
        if state.covariance is not None:
            state.estimate.move(state.logs)
            state.estimate.covariance = Covariance(state.covariance, "bootstrap")
            self.recover(state.estimate)
        return state.estimate

    def _measure(self, problem: Problem, state: BootstrapState) -> tuple[np.ndarray, float]:
        """The mean squared error, bordered by a likelihood's slope and curvature; the activity."""
        estimate, experiment, free = state.estimate, problem.experiment, len(state.logs)
        points = state.logs + DIFFERENCE * np.eye(free + 1, free, -1)
        runs = problem.runs(points, estimate.refractoriness, estimate.steps)
        frames = range(experiment.fitted)
        probed = probe_one(experiment, problem.observer(), runs, frames, self.settings.skipped)
        gram, scale = probed.gram.sum(0), np.array([1, *[1 / DIFFERENCE] * free])
        variance = gram[0, 0] / max(1, probed.observations.sum())
        normal = gram * np.outer(scale, scale) / variance
        normal[0, 0] = variance
        return normal, float(probed.activity.sum() - 2 * gram[0, 0])  # less the noise's share

    def _begin_round(self, problem: Problem, state: BootstrapState) -> Round | None:
        settings, (normal, activity) = self.settings, self._measure(problem, state)
        if not (np.isfinite(normal).all() and activity > 0):
            return None
        curvatures, axes = np.linalg.eigh(normal[1:, 1:])
        errors, count = (np.maximum(curvatures, 0) + 1) ** -0.5, settings.rounds[state.done]
        axes, offsets = axes * errors, np.zeros((count, len(errors)))
        if state.done == len(settings.rounds) - 1:
            half = np.random.default_rng(0).standard_normal((count // 2, len(errors)))
            offsets = np.vstack([half, -half]) * np.minimum(
                settings.spread, settings.widest / errors
            )
        return Round(axes, float(normal[0, 0]), activity, _step(normal, axes), offsets, [], [])

    def _end_round(self, problem: Problem, state: BootstrapState, this: Round) -> bool:
        """Returns whether the bootstrap goes on."""
        settings, space, moves = self.settings, problem.parameters, np.array(this.moves)
        inverse, scatter = _regress(this.offsets, moves, this.axes, settings.slope_doubt)
        move = inverse @ (this.move - moves.mean(0))
        move *= settings.longest_move / max(settings.longest_move, float(np.linalg.norm(move)))
        state.logs = np.clip(state.logs + move, space.low, space.high)
        state.noise *= math.sqrt(this.loss / np.mean(this.losses))
        state.done, state.round = state.done + 1, None
        if (
            state.done > settings.trial_rounds
            and state.noise > settings.unexplained * settings.noise
        ):
            return False
        if state.done == len(settings.rounds):
            state.covariance = inverse @ scatter @ inverse.T
        return True


class _Replicate(Data):
    """A noisy free run from the fitted state, seen where the data is. Read it once, in order."""

    def __init__(
        self,
        problem: Problem,
        estimate: Estimate,
        logs: np.ndarray,
        noise: float,
        key: tuple[int, int],
    ) -> None:
        self._original = problem.experiment.data
        super().__init__(self._original.recording, problem.layout, self._original.length)
        self._observer = problem.observer(free=True)
        self._run = problem.runs(logs, 0, estimate.steps)
        self._state, self._noise, self._key = estimate.state, np.float32(noise), key

    def window(self, start: int, stop: int) -> Array:
        def noise(region: Region) -> np.ndarray:
            draws = (np.random.default_rng([*self._key, t]) for t in range(start, stop))
            frames = [rng.standard_normal(self.layout.shape, np.float32)[region] for rng in draws]
            return self._noise * np.stack(frames)

        shared = (
            self._observer,
            self._original.window(start, stop),
            self.layout.place(noise, (stop - start,)),
        )
        self._state, frames = self.layout.run_one(_film, shared, self._state, self._run)[0]
        return frames[0]


def _film(shared: Any, state: Array, run: Runs) -> tuple[Any, None]:
    observer, recorded, noise = shared
    params = observer.named(run.params)
    last, later = observer.run(params, state, recorded, 0, run.steps, lambda frame: frame.predicted)
    seen = observer.seen(params, jnp.concatenate([state[None], later]))
    return (last, seen + noise + 0 * recorded), None


def _step(normal: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """In units of `axes`, and damped as if each logarithm were known to within 1."""
    step = np.linalg.solve(normal[1:, 1:] + np.eye(len(axes)), -normal[0, 1:])
    return np.linalg.solve(axes, step)


def _regress(
    offsets: np.ndarray, moves: np.ndarray, axes: np.ndarray, slope_doubt: float
) -> tuple[np.ndarray, np.ndarray]:
    """The change in the logarithms that a unit of each move calls for, and the moves' scatter."""
    (count, free), damping = offsets.shape, axes.T @ axes
    left = moves - moves.mean(0) - offsets @ (np.eye(free) - damping)
    ridge = np.eye(free) * (left.var(0).mean() / slope_doubt**2 + 1e-12)
    bend = np.linalg.solve(offsets.T @ offsets + ridge, offsets.T @ left)
    left -= offsets @ bend
    # Damped directions hardly scatter, though the data say little of them.
    scatter = (1 + 3 / count) * left.T @ left / max(1, count - free - 1) + 4 * damping @ damping
    return axes @ np.linalg.inv(np.eye(free) + bend.T), scatter
