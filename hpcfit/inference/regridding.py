"""Carries parameters over to finer cells, so that the waves keep the data's pace there.

A coarse grid slows a sharp front, and a fit makes up for that. On a finer one its waves then run
away, which the filter would take several dear passes to mend. A few short shots do it too.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from hpcfit.inference import trust_region
from hpcfit.inference.filter import Filter
from hpcfit.inference.filtered import Filtered
from hpcfit.inference.posterior import Unknowns
from hpcfit.inference.shots import Shot, ShotErrors
from hpcfit.inference.trust_region import Iterate, TrustRegion


@dataclass(frozen=True, kw_only=True)
class Regridding:
    """Gauss-Newton steps, until the shots fit about as well as they did on the coarse grid.

    Args:
        tolerated: An RMS error in v that the finer grid may add to them without moving anything.
        enough: The ratio to the coarse grid's loss at which the steps end. Such short runs say
            little of the slow parameters, so their own minimum is not sought.
        least_gain: A step that promises a smaller share of the loss is not tried.
    """

    shot: Shot
    tolerated: float
    enough: float
    least_gain: float
    region: TrustRegion

    def point(
        self, filter_: Filter, coarse: Filtered, fine: Filtered, unknowns: Unknowns
    ) -> np.ndarray:
        """Both fits hold the same shots, each on its own cells."""

        def errors(fit: Filtered, is_free: np.ndarray) -> ShotErrors:
            grams = [self.shot.products(filter_, fit, is_free, start) for start in fit.shots]
            return ShotErrors(grams, unknowns, self.least_gain)

        before, after = (errors(x, np.zeros_like(unknowns.is_free)).loss for x in (coarse, fine))
        weight = self.shot.frames * filter_.precision(coarse).sum()
        iterate = Iterate(point=fine.point, trial=fine.point, radius=self.region.radius)
        iterate.running = any(unknowns.is_free) and after > before + weight * self.tolerated**2
        trial = dataclasses.replace(fine)
        while iterate.running and iterate.loss > self.enough * before:
            trial.move(iterate.trial)
            trust_region.advance(errors(trial, unknowns.is_free), [iterate], self.region)
        return iterate.point
