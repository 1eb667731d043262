"""What a pass of the filter has shown of the parameters and of the pixels' calibration."""

from dataclasses import dataclass

import numpy as np

from hpcfit.inference.kalman import Innovations
from hpcfit.measurements.calibration import OWN, Calibration, own_inverse, regression
from hpcfit.numerics.filters import smoothed

BLOCKS = 8  # of frames, whose disagreement widens the standard errors
ROUNDING = 1e-4  # an error in v below which no frame counts for more
SHARED = 2  # of the calibration's terms: all pixels' offset and gain have probes of their own


@dataclass
class Evidence:
    """Sums over the frames, of the errors e and the predictions' derivatives J.

    Each frame counts over its own level, which is its mean squared error over the pixels' variance.
    So frames that still remember a wrong first state lose their say as the others come to fit.
    Likewise, a place where a wave is astray says little of the unknowns, though it is in the loss.

    Args:
        gram: The products of (e, J) with itself over the noise's variance, in each block.
        products: At each pixel, those of the calibration's terms with each other.
        moments: Those of the terms with e in each block, and then with J.
        squares: Those of e with itself, and with the error that is left after the update.
        counts: Each pixel's observations.
        levels: The number of scored observations, and the sum of their levels' logarithms.
        local: At each pixel, the products of (e, J) with the first probe's J.
        late: At each pixel, the counts, squares and levels' logarithms of the last cycle alone.
    """

    gram: np.ndarray
    products: np.ndarray
    moments: np.ndarray
    squares: np.ndarray
    counts: np.ndarray
    levels: np.ndarray
    local: np.ndarray | None = None
    late: np.ndarray | None = None

    @classmethod
    def none(cls, calibration: Calibration, probes: int) -> "Evidence":
        *shape, terms = calibration.weights.shape
        by_pixel = (terms, terms), (terms, BLOCKS + probes), (2,), ()
        products, moments, squares, counts = (np.zeros((*x, *shape)) for x in by_pixel)
        gram = np.zeros((BLOCKS, 1 + probes, 1 + probes))
        local, late = np.zeros((1 + probes, *shape)), np.zeros((3, *shape))
        return cls(gram, products, moments, squares, counts, np.zeros(2), local, late)

    def add(
        self,
        frame: Innovations,
        difference: float,
        weight: np.ndarray,
        precision: np.ndarray,
        time: float,
        block: int,
        is_late: bool = False,
    ) -> None:
        """`difference` is a probe's move, and `weight` is 0 where nothing was observed."""
        error = frame.errors[0].astype(float)
        if not (scored := weight[precision > 0].sum()):
            return
        level = np.sum(weight * precision * (error**2 + ROUNDING**2)) / scored
        self.counts += weight
        self.levels += scored, scored * np.log(level)
        self.squares += weight / level * error * np.stack([error, frame.left])
        if is_late and self.late is not None:
            self.late += weight, weight / level * error**2, weight * np.log(level)
        weight = weight / level / (1 + precision * frame.astray)
        columns = np.concatenate([error[None], (error - frame.errors[1:]) / difference])
        scaled = (columns * np.sqrt(weight * precision)).reshape(len(columns), -1)
        self.gram[block] += np.einsum("ap,bp->ab", scaled, scaled)
        if self.local is not None and len(columns) > 1:
            self.local += (scaled * scaled[1]).reshape(self.local.shape)
        terms = np.moveaxis(Calibration.terms(frame.predicted, time), -1, 0).copy()
        for index, weighted in enumerate(terms * weight):
            self.products[index] += weighted * terms
            self.moments[index, block] += weighted * error
            self.moments[index, BLOCKS:] += weighted * columns[1:]

    @property
    def level(self) -> float:
        """The frames' geometric mean."""
        return float(np.exp(self.levels[1] / max(self.levels[0], 1e-30)))

    def normal_equations(
        self, precision: np.ndarray, calibrates: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """J^T J and each block's J^T e, over the errors' own variance.

        If it `calibrates`, all that the pixels' own baselines and gains could explain is taken out.
        """
        both = np.concatenate([self.gram[:, 0, 1:], self.gram[:, 1:, 1:].sum(0)])
        if calibrates:
            products, own = _by_pixel(self.products), _by_pixel(self.moments[:OWN])
            answers = precision[..., None, None] * own_inverse(products) @ own[..., BLOCKS:]
            shared, together = (
                np.einsum("yx,yxta->ta", precision, x[..., :SHARED, :]) for x in (own, products)
            )
            both -= np.einsum("yxta,yxtb->ab", own, answers)
            both += shared.T @ np.linalg.solve(together[:, :SHARED], shared[:, BLOCKS:])
        return both[BLOCKS:], both[:BLOCKS]

    def share_left(self, information: np.ndarray, pulls: np.ndarray, step: np.ndarray) -> float:
        """Of the squared errors after a step, by the `normal_equations`."""
        gain = 2 * pulls.sum(0) @ step - step @ information @ step
        return float(1 - gain / self.gram[:, 0, 0].sum())

    def recalibrated(self, calibration: Calibration, step: np.ndarray) -> np.ndarray:
        """The weights that suit the parameters after this step."""
        left = _by_pixel(self.moments) @ np.append(np.ones(BLOCKS), -step)
        change = regression(_by_pixel(self.products), left, np.ones(left.shape[:2]))
        shares = self.products[0, 0] / calibration.variance
        change[..., :SHARED] -= np.average(change[..., :SHARED], (0, 1), shares)
        return calibration.weights + np.nan_to_num(calibration.gain())[..., None] * change

    def variance(self, width: float) -> np.ndarray:
        """Of the noise near each pixel: the mean of e times the error after the update."""
        means = self.level * self.squares[1] / np.where(self.counts > 0, self.counts, np.nan)
        near = smoothed(means[None], width, fill=True)[0]
        return np.where(np.isnan(near), np.nanmedian(means), near)

    def mean_square(self, gain: np.ndarray) -> float:
        """The pixels' geometric mean, in counts, which compares two fits as a likelihood does."""
        return _geometric_mean(self.counts, self.level * self.squares[0], gain)

    def late_mean_square(self, gain: np.ndarray, frames: int) -> float | None:
        """Likewise of the last cycle, if half of its `frames` were added as late."""
        if self.late is None or self.late[0][np.isfinite(gain)].max(initial=0) < frames / 2:
            return None
        counts, squares, logs = self.late
        return _geometric_mean(counts, np.exp(logs.sum() / counts.sum()) * squares, gain)


def _geometric_mean(counts: np.ndarray, squares: np.ndarray, gain: np.ndarray) -> float:
    is_seen = (counts > 0) & np.isfinite(gain)
    means = squares[is_seen] / counts[is_seen]
    return float(np.exp(np.mean(np.log((means + 1e-14) * gain[is_seen] ** 2))))


def _by_pixel(sums: np.ndarray) -> np.ndarray:
    return np.moveaxis(sums, (0, 1), (2, 3))
