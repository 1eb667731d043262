"""Standard errors and correlations, in the parameters' own units."""

from dataclasses import dataclass

import numpy as np

from hpcfit.inference.space import ParameterSpace

ON_A_BOUND = 0.01  # in logarithms
VAGUEST = 10.0  # the standard error of a logarithm that the data say nothing of


def principal_differences(curvature: np.ndarray, response: float, largest: float) -> np.ndarray:
    """Finite differences, one a row, along the axes of the mean squared error's curvature.

    Each changes the data by the RMS `response`, as rounding would drown the flat ones otherwise.
    """
    curvatures, axes = np.linalg.eigh(curvature)
    return (axes * np.minimum(response / np.sqrt(np.maximum(curvatures, 1e-30)), largest)).T


def prior_precision(space: ParameterSpace, deviation: float) -> np.ndarray:
    """A positive parameter's logarithm has this deviation. Angles and the like stay vague."""
    return np.diag([(VAGUEST if unit else deviation) ** -2.0 for unit in space.units])


def covariance_of(gram: np.ndarray, count: float, prior: np.ndarray) -> tuple[np.ndarray, float]:
    """From each block's products of `count` errors and their derivatives, and a prior precision.

    Also how far the blocks disagree, relative to independent errors. Above 1, the data counts for
    that much less.
    """
    total = gram.sum(0)
    variance = max(total[0, 0] / max(count, 1), 1e-14)
    inverse = np.linalg.inv(total[1:, 1:] / variance + prior)
    pulls = (gram[:, 0, 1:] - gram[:, 1:, 1:] @ inverse @ total[0, 1:] / variance) / variance
    scatter = np.trace(pulls @ inverse @ pulls.T) / len(prior) * len(gram) / max(1, len(gram) - 1)
    return np.linalg.inv(total[1:, 1:] / variance / max(1.0, scatter) + prior), float(scatter)


def on_a_bound(space: ParameterSpace, logs: np.ndarray) -> list[str]:
    gaps = zip(space.free, np.minimum(logs - space.low, space.high - logs), strict=True)
    return [name for name, gap in gaps if gap < ON_A_BOUND and name in space.reported(logs)]


@dataclass(frozen=True)
class ErrorBars:
    """Of the reported parameters that were free. `relative` are the errors of their logarithms."""

    names: list[str]
    relative: np.ndarray
    standard: dict[str, float]
    correlations: np.ndarray
    on_a_bound: list[str]

    @classmethod
    def of(cls, space: ParameterSpace, logs: np.ndarray, covariance: np.ndarray) -> "ErrorBars":
        values = space.reported(logs)
        kept = [index for index, name in enumerate(space.free) if name in values]
        names, own = [space.free[i] for i in kept], covariance[np.ix_(kept, kept)]
        relative = np.sqrt(np.maximum(np.diag(own), 1e-30))
        scales = [space.units[i] or values[space.free[i]] for i in kept]
        standard = dict(zip(names, (relative * scales).tolist(), strict=True))
        correlations = np.clip(own / np.outer(relative, relative), -1, 1)
        return cls(names, relative, standard, correlations, on_a_bound(space, logs))
