"""Short free runs from the filter's states, and their errors as a sum of squares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcfit.inference.filter import Filter
from hpcfit.inference.filtered import Filtered, Moment
from hpcfit.inference.posterior import Posterior, Unknowns
from hpcfit.inference.trust_region import Iterate


@dataclass(frozen=True)
class Shot:
    """A run of so many `frames`, beside probes that have each moved by `difference`."""

    frames: int
    difference: float

    def products(
        self, filter_: Filter, fit: Filtered, is_free: np.ndarray, start: Moment
    ) -> np.ndarray:
        """Of (e, J) with itself, over the noise's variance."""
        probes = self.difference * np.eye(len(is_free))[is_free]
        scale = np.append(1, np.full(len(probes), 1 / self.difference))
        return filter_.free_errors(fit, probes, start, self.frames) * np.outer(scale, scale)


@dataclass(frozen=True)
class ShotErrors:
    """As an `Objective`, whose normal holds each run's products of (e, J) over its own e^T e."""

    grams: list[np.ndarray]
    unknowns: Unknowns
    least_gain: float

    @property
    def loss(self) -> float:
        """The geometric mean of the runs' squared errors."""
        grams = self._observed
        if len(grams) < 2 or not np.isfinite(grams).all():
            return math.inf
        return math.exp(np.log(grams[:, 0, 0]).mean())

    @property
    def _observed(self) -> np.ndarray:
        """The others' frames were all lost."""
        return np.array([x for x in self.grams if x[0, 0]])

    def linearise(self, _: Sequence[Iterate]) -> list[tuple[float, np.ndarray]]:
        loss, grams = self.loss, self._observed
        return [(loss, grams / grams[:, :1, :1] if math.isfinite(loss) else grams)]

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
