"""Fits a wrong model's parameters to free runs from the filter's states: multiple shooting.

The filter puts a rotor's tip back at every frame, so its errors hardly show that the tip would
stray. Over a cycle or so it does stray, and that is what spoils a forecast.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from hpcfit.inference import trust_region
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.filter import Filter
from hpcfit.inference.filtered import Filtered
from hpcfit.inference.posterior import Posterior, Unknowns
from hpcfit.inference.stage import Stage, StageState
from hpcfit.inference.trust_region import Iterate, TrustRegion


@dataclass(kw_only=True)
class ShootingState(StageState):
    iterate: Iterate  # of the whole point
    grams: list[np.ndarray] = field(default_factory=list)  # of the trial's runs so far


@dataclass(frozen=True, kw_only=True)
class Shooting(Stage[ShootingState]):
    """Minimises the geometric mean of the runs' squared errors, so one from a poor state fades.

    Args:
        frames: The length of each run.
        difference: A probe's move.
        least_gain: A step that promises a smaller share of the loss is not tried.
    """

    filter_of: Callable[[Estimate], Filter]
    unknowns_of: Callable[[Estimate, Filtered], Unknowns]
    conclude: Callable[[Estimate, Filtered], None]
    frames: int
    difference: float
    least_gain: float
    region: TrustRegion
    state_type: ClassVar = ShootingState

    def start(self, estimate: Estimate) -> ShootingState:
        assert estimate.filtered
        point = estimate.filtered.point
        iterate = Iterate(point=point, trial=point, radius=self.region.radius)
        return ShootingState(estimate=estimate, iterate=iterate)

    def step(self, state: ShootingState) -> ShootingState:
        """One run, beside its probes."""
        estimate, iterate, fit = state.estimate, state.iterate, state.estimate.filtered
        assert fit
        unknowns, start = self.unknowns_of(estimate, fit), fit.shots[len(state.grams)]
        probes = self.difference * np.eye(len(iterate.trial))[unknowns.is_free]
        fit.move(iterate.trial)
        gram = self.filter_of(estimate).free_errors(fit, probes, start, self.frames)
        scale = np.append(1, np.full(len(probes), 1 / self.difference))
        state.grams.append(gram * np.outer(scale, scale))
        state.milestone = len(state.grams) == len(fit.shots)
        if state.milestone:
            trust_region.advance(
                _Runs(state.grams, unknowns, self.least_gain), [iterate], self.region
            )
            state.grams = []
        fit.move(iterate.point)
        estimate.move(fit.logs)
        done = iterate.iteration + len(state.grams) / len(fit.shots)
        state.progress = done / self.region.iterations if iterate.running else 1.0
        return state

    def finish(self, state: ShootingState) -> Estimate:
        assert state.estimate.filtered
        self.conclude(state.estimate, state.estimate.filtered)
        return state.estimate


@dataclass(frozen=True)
class _Runs:
    """As an `Objective`, whose normal holds each run's products of (e, J) over its own e^T e."""

    grams: list[np.ndarray]
    unknowns: Unknowns
    least_gain: float

    def linearise(self, _: Sequence[Iterate]) -> list[tuple[float, np.ndarray]]:
        grams = np.array([x for x in self.grams if x[0, 0]])  # the others' frames were all lost
        if len(grams) < 2 or not np.isfinite(grams).all():
            return [(math.inf, grams)]
        return [(math.exp(np.log(grams[:, 0, 0]).mean()), grams / grams[:, :1, :1])]

    def accept(self, iterate: Iterate) -> None:
        pass

    def detour(self, iterate: Iterate, loss: float, normal: np.ndarray, radius: float) -> bool:
        return False

    def propose(self, iterate: Iterate, trusted: bool) -> bool:
        assert iterate.normal is not None
        information, pulls = iterate.normal[:, 1:, 1:].sum(0), iterate.normal[:, 0, 1:]
        # A run's errors are far from independent, so the runs' disagreement alone weighs the prior.
        posterior = Posterior.of(self.unknowns, iterate.point, 1e6 * information, 1e6 * pulls)
        step = posterior.step(iterate.radius)
        iterate.trial = iterate.point.copy()
        iterate.trial[self.unknowns.is_free] += step
        gain = 2 * pulls.sum(0) @ step - step @ information @ step
        return bool(gain / len(pulls) > self.least_gain)
