"""A wave that had settled before the recording began, fitted through noise.

Its run starts many cycles before the first frame. By then the model has forgotten all of its
state but the wave's place and phase. So every frame counts, the state cannot mimic a slow
parameter, and Gauss-Newton can solve for the parameters and those few unknowns together.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from hpcfit.inference import trust_region
from hpcfit.inference.error_bars import VAGUEST, covariance_of, principal_differences
from hpcfit.inference.estimate import Covariance, Estimate
from hpcfit.inference.problem import Problem, ProblemOf
from hpcfit.inference.replay import replay
from hpcfit.inference.stage import Stage, StageState
from hpcfit.inference.stages.early_run import TICKS, EarlyRun
from hpcfit.inference.trust_region import Iterate, TrustRegion, gauss_newton_step
from hpcfit.solvers.simulation import common_steps


@dataclass(frozen=True, kw_only=True)
class SteadySettings:
    cycle: float  # these three are the `EarlyRun`'s
    lead_in: int
    translations: int
    noise: float  # its deviation
    near: float  # the RMS error that counts as only noise, relative to that
    hopeless: int  # iterations, after which the error must be so near
    recurring: float  # the best phase's error beyond the noise, relative to the average phase's
    region: TrustRegion
    resolution: float  # of the time step
    response: float  # these two are those of `principal_differences`
    largest_difference: float
    stiff: float  # a standard error, below which a direction is a wall of the valley
    decades: int  # of curvature, as in `gauss_newton_step`
    damping: float  # of the parameters, relative to the error that a step could still remove
    floor: float  # that share of the error, from which on steps follow the bends of the valley
    detour_hope: float  # how much more than its promise a detour is expected to gain
    converged: float  # a gain in chi-squared
    white: float  # a correlation of neighbouring errors
    agreeing: float  # the scatter between blocks of frames, relative to independent errors'


@dataclass
class Linearisation:
    blocks: np.ndarray  # a normal matrix for each block of frames
    bends: np.ndarray  # for each difference, the move that would undo its second-order effect
    amounts: np.ndarray  # from a step to its amount of each difference


@dataclass(kw_only=True)
class WaveIterate(Iterate):
    observations: float
    differences: np.ndarray
    at_point: Linearisation | None = None
    at_trial: Linearisation | None = None


@dataclass(frozen=True)
class _Wave:
    """The objective of the trust-region loop."""

    run: EarlyRun
    settings: SteadySettings

    def linearise(self, iterates: Sequence[WaveIterate]) -> list[tuple[float, np.ndarray]]:
        """By central differences, as second-order effects would swamp the slowest parameter."""
        (each,), run, size = iterates, self.run, self.run.coordinates
        gram = run.probe(
            each.trial + np.vstack([np.zeros(size), each.differences, -each.differences])
        ).gram
        inverse = np.linalg.inv(each.differences)
        first = np.vstack([np.eye(1, run.probes), np.c_[np.zeros(size), inverse, -inverse] / 2])
        flat = np.diag(
            np.linalg.norm(each.differences, axis=1) > self.settings.largest_difference / 10
        )
        second = np.c_[np.zeros(size), flat, flat] / 2
        blocks, total = first @ gram @ first.T, np.nan_to_num(gram.sum(0), posinf=0, neginf=0)
        held = np.eye(size) * (total[0, 0] / each.observations + 1e-12) / self.settings.stiff**2
        pulls = first[1:] @ total @ np.vstack([first[1:], second]).T
        bends = -np.linalg.solve(pulls[:, :size] + held, pulls[:, size:])
        each.at_trial, normal = Linearisation(blocks, bends, inverse.T), blocks.sum(0)
        return [(float(normal[0, 0]) if np.isfinite(normal).all() else math.inf, normal)]

    def accept(self, iterate: WaveIterate) -> None:
        curvature = np.asarray(iterate.normal)[1:, 1:] / iterate.observations
        settings = self.settings
        iterate.at_point = iterate.at_trial
        iterate.differences = principal_differences(
            curvature, settings.response, settings.largest_difference
        )

    def detour(self, iterate: WaveIterate, loss: float, normal: np.ndarray, radius: float) -> bool:
        held = normal + self._parameters * loss / iterate.observations / self.settings.stiff**2
        step, gain = self._step(held, iterate.trial, radius)
        if promising := loss * (1 - self.settings.detour_hope * gain) < iterate.loss:
            iterate.trial = iterate.trial + step
        return promising

    def propose(self, iterate: WaveIterate, trusted: bool) -> bool:
        assert iterate.at_point and iterate.normal is not None
        step, gain = self._step(iterate.normal, iterate.point, iterate.radius)
        if gain < self.settings.floor:
            step += iterate.at_point.bends @ (iterate.at_point.amounts @ step) ** 2
        iterate.trial = np.clip(iterate.point + step, *self.run.bounds)
        return bool(iterate.observations * gain > self.settings.converged and iterate.radius > 1e-3)

    def _step(
        self, normal: np.ndarray, point: np.ndarray, radius: float
    ) -> tuple[np.ndarray, float]:
        """And what a full step would gain. While that is much, the flat directions are held."""
        settings, bounds = self.settings, self.run.bounds
        gain = gauss_newton_step(normal, point, *bounds, 1.0, settings.decades)[1]
        damping = settings.damping * gain * normal[0, 0] * (gain > settings.floor)
        damped = normal + damping * self._parameters
        return gauss_newton_step(damped, point, *bounds, radius, settings.decades)[0], gain

    @property
    def _parameters(self) -> np.ndarray:
        """Their part of a normal matrix's diagonal."""
        return np.diag(np.r_[False, np.arange(self.run.coordinates) < self.run.free])


@dataclass(kw_only=True)
class SteadyState(StageState):
    steps: int
    iterate: WaveIterate


@dataclass(frozen=True, kw_only=True)
class SteadyWave(Stage[SteadyState]):
    """Changes nothing unless only noise is left in the end. Then it gives the covariance too."""

    problem_of: ProblemOf
    settings: SteadySettings
    state_type: ClassVar = SteadyState

    def applies(self, estimate: Estimate) -> bool:
        return super().applies(estimate) and not estimate.rim

    def start(self, estimate: Estimate) -> SteadyState:
        """From the phase that best fits the recording, if any does."""
        problem, settings = self.problem_of(estimate), self.settings
        steps = problem.steps or common_steps(problem.steps_for(estimate.logs, settings.resolution))
        run = self._run(estimate, steps)
        batches = math.ceil(TICKS / run.probes)
        points = np.zeros((batches * run.probes, run.coordinates))
        points[:, : run.free] = estimate.logs
        points[:, -1] = TICKS * np.linspace(0.5, 1.5, len(points))
        probed = [run.probe(batch) for batch in np.split(points, batches)]
        observations = float(probed[0].observations.sum())
        excess = (
            np.concatenate([x.squares.sum(0) for x in probed]) / observations - settings.noise**2
        )
        iterate = WaveIterate(
            point=points[excess.argmin()],
            trial=points[excess.argmin()],
            radius=settings.region.radius,
            running=bool(excess.min() < settings.recurring * excess.mean()),
            observations=observations,
            differences=1e-3 * np.eye(run.coordinates),
        )
        return SteadyState(estimate=estimate, steps=steps, iterate=iterate)

    def step(self, state: SteadyState) -> SteadyState:
        settings, iterate = self.settings, state.iterate
        if iterate.running:
            wave = _Wave(self._run(state.estimate, state.steps), settings)
            trust_region.advance(wave, [iterate], settings.region)
        has_hope = self._is_near(iterate) or iterate.iteration < settings.hopeless
        state.progress = 1 - 0.85**iterate.iteration if iterate.running and has_hope else 1.0
        return state

    def finish(self, state: SteadyState) -> Estimate:
        """Unless the parameters may have been bent to mimic a wave that is still changing."""
        old, iterate, settings = state.estimate, state.iterate, self.settings
        if not (iterate.at_point and self._is_near(iterate)):
            return old
        run, prior = self._run(old, state.steps), np.eye(len(iterate.point)) / VAGUEST**2
        matrix, scatter = covariance_of(iterate.at_point.blocks, iterate.observations, prior)
        new = dataclasses.replace(old.copy(), anchor=0, free_run_fitted=True)
        new.move(iterate.point[: run.free], run.steps)
        new.state = run.at_first_frame(iterate.point, new)
        new.loss = iterate.loss / iterate.observations
        new.covariance = Covariance(matrix[: run.free, : run.free], "steady wave", scatter)
        chance = 3 / math.sqrt(iterate.observations)
        is_white = _likeness_of_errors(run.problem, new) < settings.white + chance
        # A faint transient biases this fit less than a bootstrap would scatter.
        is_faint = chance < 2 * settings.white
        return new if is_white and (scatter < settings.agreeing or is_faint) else old

    def _run(self, estimate: Estimate, steps: int) -> EarlyRun:
        shape = self.settings.cycle, self.settings.lead_in, self.settings.translations
        return EarlyRun(self.problem_of(estimate), estimate, steps, *shape)

    def _is_near(self, iterate: WaveIterate) -> bool:
        return iterate.loss / iterate.observations < (self.settings.near * self.settings.noise) ** 2


def _likeness_of_errors(problem: Problem, estimate: Estimate) -> float:
    """The larger of their correlations with the next frame's and with the next cell's."""
    experiment, sums = problem.experiment, np.zeros(3)
    for part in replay(problem, estimate, range(experiment.fitted), estimate.state, free=True):
        errors = part.recorded[0] - experiment.data.window(part.start, part.stop)
        products = errors**2, errors[1:] * errors[:-1], errors[..., 1:] * errors[..., :-1]
        sums += [float(jnp.nansum(x)) for x in products]
    return float(sums[1:].max() / sums[0])
