"""The Gaussian that the data's normal equations and a prior make, and the step to its peak."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

DAMPINGS = np.geomspace(1e-10, 1e3, 100)  # relative to the curvature's trace


class Unknowns(NamedTuple):
    """For each entry of a point: whether it moves, its bounds, and its Gaussian prior."""

    is_free: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    deviation: np.ndarray


@dataclass(frozen=True)
class Posterior:
    """Of a step of the free entries, which must lie from `low` to `high`.

    `scatter` says how far the blocks of frames disagree, relative to independent errors. The data
    counts for that much less beside the prior.
    """

    curvature: np.ndarray
    pull: np.ndarray
    low: np.ndarray
    high: np.ndarray
    scatter: float
    covariance: np.ndarray

    @classmethod
    def of(
        cls, unknowns: Unknowns, point: np.ndarray, information: np.ndarray, pulls: np.ndarray
    ) -> "Posterior":
        """From J^T J, and J^T e for each block of frames, both over the noise's variance."""
        low, high, centre, deviation = (x[unknowns.is_free] for x in unknowns[1:])
        point, prior = point[unknowns.is_free], np.diag(deviation**-2.0)
        apart = pulls - pulls.mean(0)
        scatter = np.trace(apart @ np.linalg.solve(information + prior, apart.T))
        scatter = float(scatter / max(1, len(point)) * len(pulls) / (len(pulls) - 1))
        curvature = information / max(1.0, scatter) + prior
        pull = pulls.sum(0) / max(1.0, scatter) + prior @ (centre - point)
        return cls(curvature, pull, low - point, high - point, scatter, np.linalg.inv(curvature))

    def step(self, radius: float) -> np.ndarray:
        """The Levenberg-Marquardt step with the least damping that keeps it this short."""
        from scipy.optimize import lsq_linear  # slow to import

        bounds = np.minimum(self.low, 0) - 1e-12, np.maximum(self.high, 0)
        for damping in 0, *DAMPINGS * np.trace(self.curvature):
            root = np.linalg.cholesky(self.curvature + damping * np.eye(len(self.pull)))
            step = lsq_linear(root.T, np.linalg.solve(root, self.pull), bounds, "bvls").x
            if np.linalg.norm(step) <= radius:
                break
        return step
