"""What several Gaussian estimates say together of the coordinates that they share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Gaussian:
    """`shared` indexes the coordinates that the others have too, in one order for all."""

    mean: np.ndarray
    covariance: np.ndarray
    shared: np.ndarray

    @property
    def marginal(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean[self.shared], self.covariance[np.ix_(self.shared, self.shared)]

    def given(self, mean: np.ndarray, covariance: np.ndarray) -> "Gaussian":
        """With these for the shared coordinates, which the others follow by their correlations."""
        own_mean, own = self.marginal
        gain = np.linalg.solve(own, self.covariance[self.shared]).T
        changed = self.covariance + gain @ (covariance - own) @ gain.T
        return Gaussian(self.mean + gain @ (mean - own_mean), changed, self.shared)


def pooled(
    estimates: Sequence[Gaussian], centre: np.ndarray, deviation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the shared coordinates.

    Every estimate has heeded one prior, of this `centre` and `deviation`, which counts only once.
    """
    precision, pull = np.eye(len(centre)), np.zeros(len(centre))
    for mean, covariance in (each.marginal for each in estimates):
        variances, axes = np.linalg.eigh(covariance / np.outer(deviation, deviation))
        gains = 1 / np.maximum(variances, 1e-12 * variances.max())
        # An estimate that is no surer than the prior has nothing to add to it.
        precision += (axes * np.maximum(gains - 1, 0)) @ axes.T
        pull += (axes * gains * (gains > 1)) @ axes.T @ ((mean - centre) / deviation)
    covariance = np.linalg.inv(precision)
    return centre + deviation * (covariance @ pull), covariance * np.outer(deviation, deviation)


def disagreement(estimates: Sequence[Gaussian]) -> tuple[np.ndarray, np.ndarray]:
    """For each shared coordinate, the largest gap between two estimates: in errors, and as is."""
    means, covariances = map(np.array, zip(*(each.marginal for each in estimates), strict=True))
    variances, gaps = np.diagonal(covariances, 0, 1, 2), np.abs(means[:, None] - means)
    return (gaps / np.sqrt(variances[:, None] + variances)).max((0, 1)), gaps.max((0, 1))
