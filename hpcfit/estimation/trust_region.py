"""The Levenberg-Marquardt step, within bounds."""

import numpy as np


def gauss_newton_step(
    normal: np.ndarray,
    logs: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    radius: float,
    decades: int = 9,
) -> tuple[np.ndarray, float]:
    """A step no longer than `radius`, and the fraction of the squared error it should remove.

    `normal` holds the products of (errors, their derivative in each logarithm). Curvatures that lie
    more than `decades` below the largest are taken for rounding.
    """
    gradient, curvature = normal[0, 1:], normal[1:, 1:]
    step, moving = np.zeros_like(logs), np.ones(len(logs), bool)
    while moving.any():
        pull = gradient[moving] + curvature[np.ix_(moving, ~moving)] @ step[~moving]
        step[moving] = _damped(curvature[np.ix_(moving, moving)], pull, radius, decades)
        inside = np.clip(step, low - logs, high - logs)
        if np.array_equal(inside, step):
            break
        moving &= inside == step
        step = inside
    gain = -(2 * gradient @ step + step @ curvature @ step) / max(normal[0, 0], 1e-30)
    return step, float(gain)


def _damped(curvature: np.ndarray, gradient: np.ndarray, radius: float, decades: int) -> np.ndarray:
    eigenvalues, vectors = np.linalg.eigh(curvature)
    dampings = max(eigenvalues[-1], 1e-30) * np.logspace(-decades, 6, 10 * decades + 61)
    steps = (gradient @ vectors) / (np.maximum(eigenvalues, 0) + dampings[:, None])
    lengths = np.linalg.norm(steps, axis=1)
    least = int(np.argmax(lengths <= max(radius, lengths[-1])))
    return -vectors @ steps[least] * min(1.0, radius / max(lengths[least], 1e-30))


def least_squares(normal: np.ndarray) -> tuple[np.ndarray, float]:
    """The unconstrained step, and the squared error that it leaves."""
    scale = np.sqrt(np.diag(normal)[1:]) + 1e-30
    scaled = normal[1:, 1:] / np.outer(scale, scale)
    step = -np.linalg.lstsq(scaled, normal[0, 1:] / scale, rcond=1e-7)[0] / scale
    return step, float(normal[0, 0] + normal[0, 1:] @ step)
