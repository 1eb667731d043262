"""Directions in which Adam can move the parameters independently.

Adam scales each coordinate alone. But the parameters that set a wave's timing can stand in for one
another, so the loss has a valley, about a thousand times as long as wide, that follows no axis.
"""

import numpy as np
from jax import Array

from hpcfit.inference.probing import DIFFERENCE, probe_one
from hpcfit.inference.problem import Problem


def whitened_axes(
    problem: Problem,
    logs: np.ndarray,
    state: Array,
    frames: range,
    steps: int,
    rim: int,
    reach: float,
    least_error: float = 0.0,
) -> np.ndarray:
    """Columns of moves of the unbounded parameters, each of which changes v by an RMS of about 1.

    They are those of the Gauss-Newton matrix of the free run from `state` over the `frames`. It is
    damped, so that a step as long as the present error moves no logarithm by more than `reach`.
    That error counts as at least `least_error`.
    """
    space, count = problem.parameters, len(logs)
    runs = problem.runs(logs + DIFFERENCE * np.eye(count + 1, count, -1), 0, steps)
    observer = problem.observer(rim, free=True)
    probed = probe_one(problem.experiment, observer, runs, frames, states=state)
    gram = probed.gram.sum(0) / max(probed.observations.sum(), 1)
    if not (np.isfinite(gram).all() and gram[0, 0] > 0):
        return np.eye(count)
    damping = max(gram[0, 0], least_error**2) / reach**2
    curvatures, axes = np.linalg.eigh(gram[1:, 1:] / DIFFERENCE**2)
    # Near a bound the sigmoid is flat, and one step must not carry a parameter across its range.
    slopes = np.maximum(space.slopes(logs), 0.5)
    return axes / np.sqrt(np.maximum(curvatures, 0) + damping) / slopes[:, None]
