"""A wave that had settled before the recording began, fitted through noise.

Its run starts many cycles before the first frame. By then the model has forgotten all of its
state but the wave's place and phase. So every frame counts, the state cannot mimic a slow
parameter, and Gauss-Newton can solve for the parameters and those few unknowns together.
"""

import dataclasses
import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.estimation.early_run import TICKS, EarlyRun
from hpcfit.estimation.error_bars import VAGUEST, covariance_of, principal_nudges
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import replay
from hpcfit.estimation.state import SKIPPED, FitState, Progress
from hpcfit.estimation.trust_region import gauss_newton_step
from hpcfit.solvers.simulation import common_steps

ITERATIONS, DETOURS = 40, 3
HOPELESS = 12  # iterations, after which the error must be near the noise
RECURRING = 0.35  # the best phase's error beyond the noise, relative to the average phase's
RESOLUTION = 1.4  # of the time step
LARGEST_NUDGE = 0.03
STIFF = 0.003  # a standard error, below which a direction is a wall of the valley
DECADES = 14  # of curvature: so long a run fixes the period far better than the slow parameters
CAUTION = 3.0  # in the parameters, relative to the error that a step could still remove
FLOOR = 1e-3  # that share of the error, from which on steps follow the bends of the valley
CONVERGED = 0.1  # a gain in chi-squared
WHITE = 0.003  # a correlation of neighbouring errors
AGREEING = 4.0  # the scatter between blocks of frames, relative to independent errors'


@dataclass(frozen=True)
class SteadyWave:
    """Changes nothing unless only noise is left in the end. Then it keeps the covariance too."""

    problem: Problem
    name: str = "fit a steady wave"
    cost: float = 3.0

    def advance(self, state: FitState) -> Progress:
        work = state.work
        if not state.members.active.size or state.choices.rim:
            return SKIPPED
        if not work:
            return Progress(0.0) if self._begin(state) else SKIPPED
        run = EarlyRun(self.problem, state, int(work["steps"]))
        goes_on, work["iteration"] = self._iterate(run), work["iteration"] + 1
        is_near = work["loss"] / work["count"] < (1.1 * self.problem.scales.noise) ** 2
        if goes_on and work["iteration"] < (ITERATIONS if is_near else HOPELESS):
            return Progress(float(1 - 0.85 ** work["iteration"]))
        if is_near:
            self._adopt(run)
        return Progress(1.0)

    def _begin(self, state: FitState) -> bool:
        """From the phase that best fits the recording, if any does."""
        problem, logs = self.problem, state.members.logs[state.members.best]
        params = problem.spaces[state.choices.model].params(logs)
        needed = problem.observer(state).simulation.steps_for(params, RESOLUTION)
        run = EarlyRun(problem, state, problem.steps or common_steps(needed))
        batches = math.ceil(TICKS / run.probes)
        points = np.zeros((batches * run.probes, run.coordinates))
        points[:, : len(logs)], points[:, -1] = logs, TICKS * np.linspace(0.5, 1.5, len(points))
        squares = np.concatenate([run.probe(x).squares.sum(0) for x in np.split(points, batches)])
        count = problem.whole.observations(0, problem.whole.fitted)
        excess = squares / count - problem.scales.noise**2
        if not excess.min() < RECURRING * excess.mean():
            return False
        point = points[excess.argmin()]
        state.work |= {"point": point, "trial": point, "nudges": 1e-3 * np.eye(len(point))}
        state.work |= {"steps": run.steps, "count": count, "loss": np.inf}
        state.work |= {"radius": 0.5, "length": 0.0, "iteration": 0, "detours": 0}
        return True

    def _linearise(self, run: EarlyRun) -> tuple[np.ndarray, np.ndarray]:
        """For each block of frames, the products of the errors and their derivatives.

        Also, for each long nudge, the move that would undo its second-order effect. The differences
        are central, as that effect would swamp the first-order one of the slowest parameter.
        """
        work, size = run.state.work, run.coordinates
        nudges = np.vstack([np.zeros(size), work["nudges"], -work["nudges"]])
        gram, back = run.probe(work["trial"] + nudges).gram, np.linalg.inv(work["nudges"]) / 2
        first = np.vstack([np.eye(1, run.probes), np.c_[np.zeros(size), back, -back]])
        flat = np.diag(np.linalg.norm(work["nudges"], axis=1) > LARGEST_NUDGE / 10)
        second = np.c_[np.zeros(size), flat, flat] / 2
        blocks, total = first @ gram @ first.T, np.nan_to_num(gram.sum(0), posinf=0, neginf=0)
        held = np.eye(size) * (total[0, 0] / work["count"] + 1e-12) / STIFF**2
        pulls = first[1:] @ total @ np.vstack([first[1:], second]).T
        return blocks, -np.linalg.solve(pulls[:, :size] + held, pulls[:, size:])

    def _iterate(self, run: EarlyRun) -> bool:
        """Takes in the trial and sets the next. Returns whether that is worth running."""
        work, (blocks, bends) = run.state.work, self._linearise(run)
        normal = blocks.sum(0)
        loss = normal[0, 0] if np.isfinite(normal).all() else np.inf
        if loss < work["loss"]:
            work |= {"loss": loss, "point": work["trial"], "blocks": blocks, "detours": 0}
            work |= {"bends": bends, "amounts": np.linalg.inv(work["nudges"]).T}
            work["nudges"] = principal_nudges(normal[1:, 1:] / work["count"], LARGEST_NUDGE)
            work["radius"] = min(1.0, 2 * work["radius"])
        elif not math.isfinite(work["loss"]):
            return False
        elif math.isfinite(loss) and self._detour(run, normal):
            return True
        else:
            work |= {"detours": 0, "radius": min(work["radius"], work["length"]) / 3}
        work["trial"] = work["point"]
        step, gain = self._step(run, work["blocks"].sum(0), work["radius"])
        bent = step + work["bends"] @ (work["amounts"] @ step) ** 2 * (gain < FLOOR)
        work |= {
            "length": np.linalg.norm(step),
            "trial": np.clip(work["point"] + bent, *run.bounds),
        }
        return bool(work["count"] * gain > CONVERGED and work["radius"] > 1e-3)

    def _detour(self, run: EarlyRun, normal: np.ndarray) -> bool:
        """A long step along a curved valley lands on its wall, one short step from the floor."""
        work = run.state.work
        held = normal + np.diag(_parameters(run)) * normal[0, 0] / work["count"] / STIFF**2
        step, gain = self._step(run, held, work["length"] / 2)
        if work["detours"] >= DETOURS or normal[0, 0] * (1 - 1.1 * gain) >= work["loss"]:
            return False
        work["detours"] = work["detours"] + 1
        work["trial"] = work["trial"] + step
        return True

    def _step(self, run: EarlyRun, normal: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
        """And what a full step would gain. While that is much, the flat directions are held."""
        point, (low, high) = run.state.work["trial"], run.bounds
        gain = gauss_newton_step(normal, point, low, high, 1.0, DECADES)[1]
        damped = normal + np.diag(_parameters(run) * CAUTION * gain * normal[0, 0] * (gain > FLOOR))
        return gauss_newton_step(damped, point, low, high, radius, DECADES)[0], gain

    def _adopt(self, run: EarlyRun) -> None:
        """Unless the parameters may have been bent to mimic a wave that is still changing."""
        state, work, free, old = run.state, run.state.work, len(run.space.free), run.state.members
        prior = np.eye(run.coordinates) / VAGUEST**2
        covariance, scatter = covariance_of(work["blocks"], int(work["count"]), prior)
        members = dataclasses.replace(old, logs=old.logs.copy(), steps=old.steps.copy())
        members.logs[old.best], members.steps[old.best] = work["point"][:free], run.steps
        fitted = dataclasses.replace(state, members=members)
        start = dataclasses.replace(run, state=fitted).at_first_frame(work["point"])
        alike, chance = self._likeness_of_errors(fitted, start), 3 / math.sqrt(work["count"])
        # A faint transient biases this fit less than a rehearsal would scatter.
        if alike < WHITE + chance and (scatter < AGREEING or chance < 2 * WHITE):
            state.members, state.fields["state"] = members, start
            state.loss = float(work["loss"] / work["count"])
            state.choices.anchor, state.choices.free_run_fitted = 0, True
            state.kept |= {"covariance": covariance[:free, :free], "scatter": scatter}

    def _likeness_of_errors(self, state: FitState, start: Array) -> float:
        """The larger of their correlations with the next frame's and with the next cell's."""
        scene, sums = self.problem.whole, np.zeros(3)
        for part in replay(self.problem, state, 0, scene.fitted, start, True):
            errors = part.recorded[0] - scene.window(part.start, part.stop)
            products = errors**2, errors[1:] * errors[:-1], errors[..., 1:] * errors[..., :-1]
            sums += [float(jnp.nansum(x)) for x in products]
        return float(sums[1:].max() / sums[0])


def _parameters(run: EarlyRun) -> np.ndarray:
    """Which rows of a normal matrix are theirs."""
    return np.r_[False, np.arange(run.coordinates) < len(run.space.free)]
