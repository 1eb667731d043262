"""95% intervals of whatever a model predicts, from two draws along each axis of a covariance."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

Z = 1.96
STEPS = (0.02, 0.4)  # in logarithms: a shorter one is lost in rounding, and a longer in block
SAMPLES = 20_000


@dataclass(frozen=True)
class Axes:
    """`steps` has a row for each principal axis, and `reach` their lengths in its deviations."""

    steps: np.ndarray
    reach: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray) -> "Axes":
        variances, vectors = np.linalg.eigh(covariance)
        deviations = np.sqrt(np.maximum(variances, 1e-30))
        lengths = np.clip(Z * deviations, *STEPS)
        return cls((vectors * lengths).T, lengths / deviations)

    @property
    def offsets(self) -> np.ndarray:
        """From the estimate to each draw: itself, a step along each axis, and a step back."""
        return np.vstack([np.zeros((1, self.steps.shape[1])), self.steps, -self.steps])

    def interval(self, values: np.ndarray) -> tuple[float, float] | None:
        """From a quantity's value in each draw, which is NaN where it could not be measured.

        Its logarithm is taken to be a parabola along each axis, and the interval holds the middle
        95% of their sum. Where a step falls short, the bend counts only as far as it was measured.
        """
        is_positive = not (values <= 0).any()
        y = np.log(values) if is_positive else values
        ahead, behind = np.split(y[1:] - y[0], 2)
        if not len(ahead) or (np.isnan(ahead) & np.isnan(behind)).any():
            return None
        ahead = np.where(np.isnan(ahead), -behind, ahead)
        behind = np.where(np.isnan(behind), -ahead, behind)
        slopes = (ahead - behind) / 2 / self.reach
        bends = (ahead + behind) / 2 / np.maximum(self.reach, Z) ** 2
        quantiles = np.tile(ndtri((np.arange(SAMPLES) + 0.5) / SAMPLES), (len(slopes), 1))
        z = np.random.default_rng(0).permuted(quantiles, axis=1)
        low, high = np.quantile(slopes @ z + bends @ z**2, [0.025, 0.975])
        ends = y[0] + np.array([min(low, 0), max(high, 0)])
        low, high = np.exp(np.minimum(ends, math.log(1e30))) if is_positive else ends
        return min(float(low), float(values[0])), max(float(high), float(values[0]))
