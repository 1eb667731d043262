"""A wave that had settled before the recording began, fitted through noise.

Its run starts some cycles before the first frame. By then the model has forgotten all of its
state but the wave's place and phase. So every frame counts, the state cannot mimic a slow
parameter, and Gauss-Newton can solve for the parameters and those few unknowns together.
"""

import dataclasses
import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.estimation.early_run import LONGEST_DELAY, EarlyRun
from hpcfit.estimation.error_bars import VAGUEST, covariance_of
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import replay
from hpcfit.estimation.state import LASTING, SKIPPED, FitState, Progress
from hpcfit.estimation.trust_region import gauss_newton_step
from hpcfit.solvers.simulation import common_steps

SMALL = 1024  # cells, up to which more rounds and iterations cost little
DETOURS = 2
RESOLUTION = 1.4  # of the time step
FELT = 2e-3  # the RMS change in v that a nudge should make
LARGEST_NUDGE = 0.01
CAUTION = 3.0  # in the parameters, relative to the error that a step could still remove
RIPPLE = 0.5  # its expected size
RECURRING = 0.35  # the best phase's error beyond the noise, relative to the average phase's
NEAR, CONVERGED = 100.0, 0.3  # gains in chi-squared
STALE = 0.05  # the change in a logarithm that calls for another round
WHITE, USABLE = 0.01, 0.3  # correlations of neighbouring errors


@dataclass(frozen=True)
class SteadyWave:
    """Changes nothing unless the wave recurs.

    The first state still owes a little to the parameters that made it, so each round starts afresh
    from the last one's result. Where only noise is left in the end, the covariance is kept.
    """

    problem: Problem
    name: str = "fit a steady wave"
    cost: float = 3.0

    def advance(self, state: FitState) -> Progress:
        run, work = EarlyRun(self.problem, state), state.work
        if not state.members.active.size or state.choices.rim:
            return SKIPPED
        if not work:
            work["round"] = 0
            return Progress(0.0) if self._begin(run) else SKIPPED
        work["iteration"] = work["iteration"] + 1
        if not self._iterate(run) or work["iteration"] >= (40 if self._is_small else 16):
            again = self._needs_another_round(run)
            work["round"] = work["round"] + 1
            if not (
                math.isfinite(work["loss"]) and self._adopt(run) and again and self._begin(run)
            ):
                state.fields = {name: x for name, x in state.fields.items() if name in LASTING}
                return Progress(1.0)
        return Progress(float(1 - 0.4 ** (work["round"] + 1 - 0.85 ** work["iteration"])))

    @property
    def _is_small(self) -> bool:
        return math.prod(self.problem.whole.recording.shape) <= SMALL

    def _needs_another_round(self, run: EarlyRun) -> bool:
        work, members = run.state.work, run.state.members
        moved = work["point"][: len(run.space.free)] - members.logs[members.best]
        return bool(work["round"] < (5 if self._is_small else 1) and max(abs(moved)) > STALE)

    def _begin(self, run: EarlyRun) -> bool:
        """From the phase that best fits the recording, if any does."""
        problem, state = self.problem, run.state
        logs = state.members.logs[state.members.best]
        needed = problem.observer(state).simulation.steps_for(run.space.params(logs), RESOLUTION)
        state.work["steps"] = problem.steps or common_steps(needed)
        point, phases = np.pad(logs, (0, run.coordinates - len(logs))), run.phases(logs)
        point[run.delay] = LONGEST_DELAY / 2
        squares = run.probe(phases, np.tile(point, (run.coordinates + 1, 1))).squares
        count = problem.whole.observations(0, problem.whole.fitted)
        excess = squares.sum(0) / count - problem.scales.noise**2
        if not excess.min() < RECURRING * excess.mean():
            return False
        width, best = len(run.space.model.fields), int(excess.argmin())
        state.fields["early"] = phases[:, best * width :][:, :width]
        state.work |= {"point": point, "trial": point, "nudges": 1e-3 * np.eye(len(point))}
        state.work |= {"count": count, "variance": problem.scales.noise**2}
        state.work |= {"loss": np.inf, "radius": 0.5, "length": 0.0, "iteration": 0, "detours": 0}
        return True

    def _linearise(self, run: EarlyRun) -> np.ndarray:
        """For each block of frames, the products of the errors and their derivatives."""
        work = run.state.work
        points = work["trial"] + np.pad(work["nudges"], ((1, 0), (0, 0)))
        probed = run.probe(run.state.fields["early"], points)
        back = np.eye(len(points))
        back[1:, 1:] = np.linalg.inv(work["nudges"])
        return back @ probed.gram @ back.T

    def _prior(self, run: EarlyRun) -> np.ndarray:
        """Each coordinate's precision."""
        return (np.arange(run.coordinates) > run.delay) / RIPPLE**2

    def _normal(self, run: EarlyRun, blocks: np.ndarray, point: np.ndarray) -> np.ndarray:
        rows = np.vstack([point, np.eye(len(point))])
        return blocks.sum(0) + run.state.work["variance"] * (rows * self._prior(run)) @ rows.T

    def _iterate(self, run: EarlyRun) -> bool:
        """Takes in the trial and sets the next. Returns whether that is worth running."""
        work, blocks = run.state.work, self._linearise(run)
        normal = self._normal(run, blocks, work["trial"])
        loss = normal[0, 0] if np.isfinite(normal).all() else np.inf
        if loss < work["loss"]:
            self._accept(run, blocks, normal)
        elif not math.isfinite(work["loss"]):
            return False
        elif math.isfinite(loss) and self._detour(run, normal):
            return True
        else:
            work |= {"detours": 0, "radius": min(work["radius"], work["length"]) / 3}
        work["trial"] = work["point"]
        normal = self._normal(run, work["blocks"], work["point"])
        step, gain = self._step(run, normal, work["radius"])
        work |= {"length": np.linalg.norm(step), "trial": work["point"] + step}
        is_rough = self._needs_another_round(run) and not self._is_small
        return bool(work["count"] * gain > (NEAR if is_rough else CONVERGED))

    def _accept(self, run: EarlyRun, blocks: np.ndarray, normal: np.ndarray) -> None:
        """Later nudges follow the principal axes, as rounding would drown the flat ones."""
        work = run.state.work
        curvatures, axes = np.linalg.eigh(normal[1:, 1:] / work["count"])
        sizes = np.minimum(FELT / np.sqrt(np.maximum(curvatures, 1e-30)), LARGEST_NUDGE)
        work |= {"loss": normal[0, 0], "point": work["trial"], "blocks": blocks, "detours": 0}
        work |= {"nudges": (axes * sizes).T, "radius": min(0.5, 2 * work["radius"])}

    def _detour(self, run: EarlyRun, normal: np.ndarray) -> bool:
        """A long step along a curved valley lands on its wall, one short step from the floor."""
        work = run.state.work
        step, gain = self._step(run, normal, work["length"] / 2)
        if work["detours"] >= DETOURS or normal[0, 0] * (1 - gain) >= work["loss"]:
            return False
        work["detours"] = work["detours"] + 1
        work["trial"] = work["trial"] + step
        return True

    def _step(self, run: EarlyRun, normal: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
        """And what a full step would gain. While that is much, the flat directions are held."""
        point, space = run.state.work["trial"], run.space
        moves = (0, len(point) - len(space.free))
        low = np.pad(space.low, moves, constant_values=-np.inf)
        high = np.pad(space.high, moves, constant_values=np.inf)
        low[run.delay], high[run.delay] = 0, LONGEST_DELAY
        gain = gauss_newton_step(normal, point, low, high, 1.0)[1]
        cautious = ~np.isin(np.arange(len(normal)), (0, 1 + run.delay))
        damped = normal + np.diag(cautious * CAUTION * gain * normal[0, 0] * (gain > 1e-3))
        return gauss_newton_step(damped, point, low, high, radius)[0], gain

    def _adopt(self, run: EarlyRun) -> bool:
        state, work, free, old = run.state, run.state.work, len(run.space.free), run.state.members
        members = dataclasses.replace(old, logs=old.logs.copy(), steps=old.steps.copy())
        members.logs[old.best], members.steps[old.best] = work["point"][:free], work["steps"]
        fitted = dataclasses.replace(state, members=members)
        start = EarlyRun(self.problem, fitted).at_first_frame(state.fields["early"], work["point"])
        alike = self._likeness_of_errors(fitted, start) - 3 / math.sqrt(work["count"])
        if not alike < USABLE:
            return False
        state.members, state.fields["state"] = members, start
        state.loss = float(work["blocks"][:, 0, 0].sum() / work["count"])
        state.choices.anchor, state.choices.free_run_fitted = 0, True
        state.kept = {name: x for name, x in state.kept.items() if name != "covariance"}
        if alike < WHITE:
            prior = np.diag(self._prior(run) + VAGUEST**-2)
            covariance, scatter = covariance_of(work["blocks"], int(work["count"]), prior)
            state.kept |= {"covariance": covariance[:free, :free], "scatter": scatter}
        return True

    def _likeness_of_errors(self, state: FitState, start: Array) -> float:
        """The larger of their correlations with the next frame's and with the next cell's."""
        scene, sums = self.problem.whole, np.zeros(3)
        for part in replay(self.problem, state, 0, scene.fitted, start, True):
            errors = part.recorded[0] - scene.window(part.start, part.stop)
            products = errors**2, errors[1:] * errors[:-1], errors[..., 1:] * errors[..., :-1]
            sums += [float(jnp.nansum(x)) for x in products]
        return float(sums[1:].max() / sums[0])
