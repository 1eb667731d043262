"""Fits a wrong model's parameters to free runs from the filter's states: multiple shooting.

The filter puts a rotor's tip back at every frame, so its errors hardly show that the tip would
stray. Over a cycle or so it does stray, and that is what spoils a forecast.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from hpcfit.inference import trust_region
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.filter import Filter
from hpcfit.inference.filtered import Filtered
from hpcfit.inference.posterior import Unknowns
from hpcfit.inference.shots import Shot, ShotErrors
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
        fit.move(iterate.trial)
        shot = Shot(self.frames, self.difference)
        state.grams.append(shot.products(self.filter_of(estimate), fit, unknowns.is_free, start))
        state.milestone = len(state.grams) == len(fit.shots)
        if state.milestone:
            trust_region.advance(
                ShotErrors(state.grams, unknowns, self.least_gain), [iterate], self.region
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
