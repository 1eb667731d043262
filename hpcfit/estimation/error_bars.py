"""Standard errors and correlations, in the parameters' own units."""

from dataclasses import dataclass

import numpy as np

from hpcfit.estimation.space import ParameterSpace

VAGUE = 0.3  # the standard error of a logarithm: a factor of two, either way, at 98%
VAGUEST = 10.0  # that of one which the data say nothing of
TANGLED = 0.995
FELT = 2e-3  # the RMS change in v that a nudge should make


def principal_nudges(curvature: np.ndarray, largest: float) -> np.ndarray:
    """One a row, along the axes of the mean squared error. Rounding would drown the flat ones."""
    curvatures, axes = np.linalg.eigh(curvature)
    return (axes * np.minimum(FELT / np.sqrt(np.maximum(curvatures, 1e-30)), largest)).T


def covariance_of(gram: np.ndarray, count: int, prior: np.ndarray) -> tuple[np.ndarray, float]:
    """From each block's products of `count` errors and their derivatives, and a prior precision.

    Also how far the blocks disagree, relative to independent errors. Above 1, that widens it.
    """
    total = gram.sum(0)
    variance = max(total[0, 0] / count, 1e-14)
    inverse = np.linalg.inv(total[1:, 1:] / variance + prior)
    pulls = (gram[:, 0, 1:] - gram[:, 1:, 1:] @ inverse @ total[0, 1:] / variance) / variance
    scatter = np.trace(pulls @ inverse @ pulls.T) / len(prior) * len(gram) / max(1, len(gram) - 1)
    return max(1.0, scatter) * inverse, float(scatter)


@dataclass(frozen=True)
class ErrorBars:
    """Of the reported parameters that were free. `relative` are the errors of their logarithms."""

    names: list[str]
    relative: np.ndarray
    standard: dict[str, float]
    correlations: np.ndarray

    @classmethod
    def of(cls, space: ParameterSpace, logs: np.ndarray, covariance: np.ndarray) -> "ErrorBars":
        values = space.reported(logs)
        kept = [index for index, name in enumerate(space.free) if name in values]
        names, own = [space.free[i] for i in kept], covariance[np.ix_(kept, kept)]
        relative = np.sqrt(np.maximum(np.diag(own), 1e-30))
        scales = [space.units[i] or values[space.free[i]] for i in kept]
        standard = dict(zip(names, (relative * scales).tolist(), strict=True))
        return cls(names, relative, standard, np.clip(own / np.outer(relative, relative), -1, 1))

    def warnings(self) -> list[str]:
        lines = []
        if vague := [
            n for n, error in zip(self.names, self.relative, strict=True) if error > VAGUE
        ]:
            lines.append(f"not identifiable from this recording: {', '.join(vague)}")
        loose = self.relative > VAGUE / 10
        tangled = np.triu(np.abs(self.correlations) > TANGLED, 1) & np.outer(loose, loose)
        if pairs := [f"{self.names[i]} and {self.names[j]}" for i, j in np.argwhere(tangled)]:
            lines.append(f"determined only in combination: {'; '.join(pairs[:4])}")
        return lines
