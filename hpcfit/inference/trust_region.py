"""Levenberg-Marquardt within bounds: the one trust-region loop, and its step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np


@dataclass(frozen=True)
class TrustRegion:
    """Its first and largest radius; the limits on `iterations`, and on `detours` in a row."""

    radius: float
    largest: float
    iterations: int
    detours: int


@dataclass(kw_only=True)
class Iterate:
    """One descent: the best `point` so far, with its `loss` and `normal`, and the next `trial`."""

    point: np.ndarray
    trial: np.ndarray
    radius: float
    loss: float = math.inf
    normal: np.ndarray | None = None
    iteration: int = 0
    detours: int = 0
    running: bool = True


It = TypeVar("It", bound=Iterate, contravariant=True)


class Objective(Protocol[It]):
    """A sum of squares, |e(x)|^2. Its normal matrix holds the products of (e, de/dx)."""

    def linearise(self, iterates: Sequence[It]) -> Sequence[tuple[float, np.ndarray]]:
        """The loss and the normal matrix at each one's trial. A diverged run's loss is infinite."""

    def accept(self, iterate: It) -> None:
        """The trial has become the point."""

    def detour(self, iterate: It, loss: float, normal: np.ndarray, radius: float) -> bool:
        """Moves a rejected trial on, if a step from there promises to beat the point."""

    def propose(self, iterate: It, trusted: bool) -> bool:
        """Sets the next trial, and says whether it is worth running.

        A step is `trusted` after a success at the full radius.
        """


def advance(objective: Objective[It], iterates: Sequence[It], region: TrustRegion) -> None:
    """One iteration of each. A success lets the radius grow, and a failure cuts it to a third."""
    for each, (loss, normal) in zip(iterates, objective.linearise(iterates), strict=True):
        each.iteration += 1
        length = float(np.linalg.norm(each.trial - each.point))
        may_detour = math.isfinite(loss) and each.detours < region.detours
        if loss < each.loss:
            trusted = each.radius >= region.radius
            each.point, each.loss, each.normal, each.detours = each.trial, loss, normal, 0
            each.radius = min(region.largest, max(each.radius, 2 * length))
            objective.accept(each)
            each.running = objective.propose(each, trusted)
        elif each.normal is None:
            each.running = False
        # A long step along a curved valley lands on its wall, one short step from the floor.
        elif may_detour and objective.detour(each, loss, normal, length / 2):
            each.detours += 1
        else:
            each.radius, each.detours = min(each.radius, length) / 3, 0
            each.running = objective.propose(each, False)
        each.running &= each.iteration < region.iterations


def gauss_newton_step(
    normal: np.ndarray,
    logs: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    radius: float,
    decades: int = 9,
) -> tuple[np.ndarray, float]:
    """A step no longer than `radius`, and the fraction of the squared error it should remove.

    It solves (J^T J + damping I) step = -J^T e, with the least damping that keeps it so short.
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
