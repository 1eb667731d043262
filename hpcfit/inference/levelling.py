"""Scales for the entries of a first state, under which the data feel each about equally.

A cell at a rotor's core moves every later wave, and one on a plateau moves nothing. The diagonal of
the Gauss-Newton matrix tells them apart, and needs only a few gradients (Hutchinson, 1990):

    diag(J^T J) = E[(J^T s)^2],  for errors s = +-1 at random
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.geometry import Geometry
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.losses import cell_count
from hpcfit.inference.problem import Problem
from hpcfit.inference.window import Window, WindowDescent

DRAWS = 5
WIDTH = 1.0  # cells, over which so few are pooled
FAR = 1e4  # a robust loss has the slope +-2 for a target this far off, whatever the model gives


def levelled_scales(
    problem: Problem, estimate: Estimate, window: Window, descent: WindowDescent
) -> Array:
    """1 / sqrt(diagonal + floor x its mean), for a `descent` that has not yet moved."""
    data = problem.experiment.data.window(window.frames.start, window.frames.stop)
    squares = jnp.zeros_like(descent.fields.point)
    one_gradient = dataclasses.replace(window, iterations=1)
    for draw in range(DRAWS):
        # With scales of its own, the trial shares the program of a descent with a robust loss.
        trial = dataclasses.replace(descent, outliers=1.0, scales=squares * 0 + 1)
        trial.advance(problem, estimate, one_gradient, _far_off(data, window.start * DRAWS + draw))
        squares += (trial.fields.gradient / 2) ** 2 / DRAWS
    shared = problem.simulation.geometry, np.float32(window.curvature_floor)
    return problem.layout.run_one(_scales, shared, squares, None)[0]


@jax.jit
def _far_off(data: Array, seed: Any) -> Array:
    return data + FAR * jax.random.rademacher(jax.random.key(seed), data.shape, data.dtype)


def _scales(shared: tuple[Geometry, Any], squares: Array, _: None) -> tuple[Array, None]:
    geometry, floor = shared
    diagonal = jnp.stack([geometry.smooth(x, WIDTH) for x in squares])
    mean = geometry.total(diagonal).mean() / cell_count(geometry)
    # Where no cell reaches the data, nothing has a gradient, and any scale will do.
    return jnp.where(mean > 0, jax.lax.rsqrt(jnp.abs(diagonal) + floor * mean), 1), None
