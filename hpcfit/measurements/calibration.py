"""Each pixel's baseline, gain and noise, which turn a camera's counts into a voltage."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

OWN = 3  # of the terms: the baseline, the gain and the drift belong to each pixel
# The other terms are smooth over this share of the view, as a lamp is. Over less, they would take
# up the errors of a rotor's core.
BLEACHING_WIDTH = 0.5
RIDGE = 1e-3  # holds the terms of a pixel that saw nothing, or no wave
LEAST_GAIN = 0.05  # of the typical one


@dataclass
class Calibration:
    """counts = b0 + b1 t + b2 t^2 + (g0 + g1 t) v + noise, with t from -1 to 1 over the frames.

    Args:
        weights: Of the `terms`, as (row, column, term).
        variance: Each pixel's squared error in v, which shot noise makes larger where it is dim.
    """

    weights: np.ndarray
    variance: np.ndarray

    @classmethod
    def of_a_voltage(cls, shape: tuple[int, ...], noise: float) -> "Calibration":
        return cls(np.tile([0.0, 1, 0, 0, 0], (*shape, 1)), np.full(shape, noise**2))

    def regress(self, frames: Iterable[tuple[np.ndarray, np.ndarray, float]]) -> None:
        """Takes the weights from each frame's counts, a rough voltage, and the time."""
        count = self.weights.shape[-1]
        sums = np.zeros((*self.variance.shape, count + 1, count + 1))
        for counts, v, time in frames:
            columns = np.concatenate([self.terms(v, time), counts[..., None]], -1)
            columns = np.where(np.isfinite(counts + v)[..., None], columns, 0)
            sums += columns[..., None] * columns[..., None, :]
        mean, square = (sums[..., i, -1] / np.maximum(sums[..., 0, 0], 1) for i in (0, -1))
        # Without a floor, a dead pixel's rounding errors would swamp its neighbours' bleaching.
        deviation = np.sqrt(np.maximum(square - mean**2, 1e-12 * square + 1e-60))
        moments = sums[..., :-1, -1] - mean[..., None] * sums[..., :-1, 0]
        self.weights = regression(sums[..., :-1, :-1], moments, deviation)
        self.weights[..., 0] += mean

    @staticmethod
    def terms(v: np.ndarray, time: float) -> np.ndarray:
        return np.stack(np.broadcast_arrays(1.0, v, time, time**2 - 1 / 3, time * v), -1)

    def gain(self, time: float = 0.0) -> np.ndarray:
        """NaN where a pixel shows no wave."""
        gain = self.weights[..., 1] + time * self.weights[..., 4]
        typical = max(np.quantile(gain[gain != 0], [0.1, 0.9]), key=abs)
        return np.where(gain / typical > LEAST_GAIN, gain, np.nan)

    def voltage(self, counts: np.ndarray, time: float) -> np.ndarray:
        baseline = self.weights @ self.terms(np.zeros(()), time)
        return ((counts - baseline) / self.gain(time)).astype(np.float32)


def own_inverse(products: np.ndarray) -> np.ndarray:
    """From the summed products of the terms, the inverse for those that are each pixel's own."""
    return np.linalg.inv(products[..., :OWN, :OWN] + RIDGE * np.eye(OWN))


def regression(products: np.ndarray, moments: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The weights that best explain a signal, from its summed products with the terms.

    One pixel is too noisy to show bleaching, so neighbours share it, in proportion to `scale`.
    """
    inverse, cross = own_inverse(products), products[..., OWN:, :OWN]
    signal = (moments / scale[..., None])[..., None]
    left = products[..., OWN:, OWN:] - cross @ inverse @ cross.swapaxes(-1, -2)
    right = signal[..., OWN:, :] - cross @ inverse @ signal[..., :OWN, :]
    widths = [BLEACHING_WIDTH * n for n in scale.shape]
    left, right = (ndimage.gaussian_filter(x, widths, axes=(0, 1)) for x in (left, right))
    shared = np.linalg.solve(left + RIDGE * np.eye(left.shape[-1]), right)
    own = inverse @ (signal[..., :OWN, :] - cross.swapaxes(-1, -2) @ shared)
    return np.concatenate([own, shared], -2)[..., 0] * scale[..., None]
